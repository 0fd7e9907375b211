"""The description that travels with every message, in parts that change at different rates.

Blocks take all their settings from it, so a capture or a remote limiter needs none repeated. What
is stored or sent is another type, `replay_data.header.Header`.
"""

import itertools
from functools import cached_property
from typing import Any

import msgspec
from msgspec.structs import replace

from blocks.core.analysis import Analysis
from blocks.core.array_model import ArrayModel, geometry_of
from blocks.core.band import Band
from blocks.core.detection import Passband
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.geometry import Geometry
from blocks.core.site import Route, Site


class Telemetry(msgspec.Struct, frozen=True):
    """What changes all the time. Nothing begins again when it does."""

    route: Route = ()
    """The latest positions and headings of a station that moves."""
    clip_level: float | None = None
    """While the ADC has clipped within the last window: the most that I or Q could reach."""


class Pending(msgspec.Struct, frozen=True):
    """What the blocks before the accumulator have still to do to the samples."""

    band: Band | None = None
    """The channels that the channeliser is to cut."""
    channel_map: tuple[int, ...] = ()
    """The input that the limiter is to take for each element."""
    conjugation: bool = False
    """Whether Q is to be inverted, by the first block that reads the samples."""
    lags_samples: tuple[int, ...] = ()
    """The whole delays that --align has found, which the aligner is to take out."""


class Stream(msgspec.Struct, frozen=True, dict=True):
    """The parts, and what can be told only from several of them together."""

    format: Format
    array: ArrayModel = ArrayModel()
    analysis: Analysis = Analysis()
    site: Site = Site()
    telemetry: Telemetry = Telemetry()
    pending: Pending = Pending()

    def with_format(self, **changes: Any) -> "Stream":
        return replace(self, format=replace(self.format, **changes))

    def with_array(self, **changes: Any) -> "Stream":
        return replace(self, array=replace(self.array, **changes))

    def with_telemetry(self, **changes: Any) -> "Stream":
        return replace(self, telemetry=replace(self.telemetry, **changes))

    def with_pending(self, **changes: Any) -> "Stream":
        return replace(self, pending=replace(self.pending, **changes))

    def conjugated(self) -> "Stream":
        """Returns this stream once any pending conjugation is done."""
        if not self.pending.conjugation:
            return self
        return self.with_format(is_conjugated=True).with_pending(conjugation=False)

    def channelised(self) -> "Stream":
        """Returns this stream as it leaves the channeliser."""
        band = self.pending.band
        if band is None:
            return self
        centre_hz = self.format.frequency_hz
        if not band.is_bank:
            centre_hz = self.frequency_at(band.listed_hz[0])
        cut = self.with_format(
            band=band,
            sample_rate_hz=band.rate_hz,
            frequency_hz=centre_hz,
            delays_removed=self.array.delays_samples or self.format.delays_removed,
        )
        return cut.with_pending(band=None).conjugated()

    @property
    def is_channelised(self) -> bool:
        """Whether its channels have been cut, with nothing narrower still to be cut from them."""
        return self.format.band is not None and self.pending.band is None

    @property
    def elements(self) -> int:
        return len(self.pending.channel_map) or self.format.inputs

    @property
    def radio_channels(self) -> tuple[int, ...]:
        """The radio's channel of each element, through every map. Empty if that is not known."""
        inputs = self.format.mapped_from
        if inputs is None:
            inputs = tuple(range(self.format.inputs))
        if len(inputs) != self.format.inputs:
            return ()
        return tuple(inputs[channel] for channel in self.pending.channel_map) or inputs

    @property
    def delays_due(self) -> tuple[float, ...]:
        """Each element's delay that is still in the samples. Empty if none is."""
        if not self.array.delays_samples:
            return ()
        pairs = itertools.zip_longest(
            self.array.delays_samples, self.format.delays_removed, fillvalue=0.0
        )
        due = tuple(round(delay - removed, 9) for delay, removed in pairs)
        return due if any(due) else ()

    @property
    def false_alarm_in_a_channel(self) -> float:
        """A survey shares its false-alarm rate among all its channels."""
        return self.analysis.false_alarm / (self.format.bank_size if self.format.is_survey else 1)

    @cached_property
    def has_several_emitters(self) -> bool:
        """Whether a window may give more than one record."""
        return self.analysis.sources != 1 or self.format.has_several_channels

    @cached_property
    def has_one_track_a_channel(self) -> bool:
        """Whether each listed channel gives just one record in each window."""
        return self.analysis.sources == 1 and not self.format.is_survey

    def frequency_at(self, offset_hz: float) -> float | None:
        """Returns the frequency that is so far from the centre, if that is known."""
        if self.format.frequency_hz is not None:
            return self.format.frequency_hz + offset_hz
        band = self.pending.band or self.format.band
        return offset_hz if band and band.real_at_hz == 0 else None

    def passband(self, channels: range) -> Passband | None:
        """Returns that of one listed channel or a run of the raster, if the stream has channels."""
        band = self.format.band
        if band is None:
            return None
        offset_hz = band.centre_hz(channels)
        frequency_hz = self.frequency_at(self.format.from_centre_hz(offset_hz))
        return Passband(offset_hz, frequency_hz, band.span_hz(channels))

    @cached_property
    def geometry(self) -> Geometry:
        """The array at the centre frequency. Real samples with none take their top channel's."""
        cut = self.channelised()
        band = cut.format.band
        if band and cut.format.frequency_hz is None:
            return cut.geometry_at(cut.format.from_centre_hz(band.offsets_hz.max()))
        return cut.geometry_at(0.0)

    @property
    def table_geometry(self) -> Geometry:
        """The array whose weights are used. Any are consistent, so a scan's tunings share them."""
        geometry = self.geometry
        array = self.array
        if self.format.scan is None:
            return geometry
        scale = self.format.scan.middle_hz / array.wave_speed_m_s if array.layout.in_metres else 1.0
        ideal = ArrayModel(array.layout, array.roll_deg)
        return geometry_of(ideal, self.elements, scale, None, geometry.part_of_planar)

    def geometry_at(self, offset_hz: float) -> Geometry:
        """Returns the array at that offset from the centre frequency."""
        array = self.array
        delays = array.delays_samples or self.format.delays_removed
        if {len(array.delays_samples), len(self.format.delays_removed)} - {0, self.elements}:
            raise InputError(
                f"the calibration has {len(delays)} elements but the array has {self.elements}: "
                "calibrate this array"
            )
        if self.format.band and not self.pending.band and self.delays_due:
            array = replace(array, phases_deg=self._delayed_phases_deg(self.format.band, offset_hz))
        frequency_hz = self.frequency_at(float(offset_hz))
        return geometry_of(
            array,
            self.elements,
            self._wavelengths_a_unit(frequency_hz),
            frequency_hz if array.response else None,
            self.analysis.elevation_deg is not None,
        )

    def _delayed_phases_deg(self, band: Band, offset_hz: float) -> tuple[float, ...]:
        """Returns the calibration's phases in one channel, where a delay has become a phase."""
        if not band.is_bank:
            offset_hz += band.listed_hz[0]
        deg_a_sample = 360 * offset_hz / band.input_rate_hz
        pairs = zip(self.array.phases_deg, self.delays_due, strict=False)
        return tuple(phase_deg - deg_a_sample * delay for phase_deg, delay in pairs)

    def _wavelengths_a_unit(self, frequency_hz: float | None) -> float:
        """Returns the size of the layout's unit. One in wavelengths holds at the centre."""
        if self.array.layout.in_metres:
            if frequency_hz is None:
                raise InputError(
                    "the array is given in metres, which needs a frequency: add --frequency"
                )
            return frequency_hz / self.array.wave_speed_m_s
        if frequency_hz and self.format.frequency_hz:
            return frequency_hz / self.format.frequency_hz
        return 1.0
