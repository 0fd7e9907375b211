"""The description that travels with every message.

Blocks take all their settings from it, so a capture or a remote limiter needs none repeated.
Its fields are stored in `.1bit` files: add fields with defaults, and never change one.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from blocks.core.analysis import Analysis
from blocks.core.band import Band, Finite, Positive
from blocks.core.detection import Passband
from blocks.core.errors import InputError
from blocks.core.geometry import MAX_ELEMENTS, Geometry
from blocks.core.response import Response
from blocks.core.scan import Scan
from blocks.core.site import Route, Site

LIGHT_SPEED_M_S = 299_792_458.0
_FASTEST_SOUND_M_S = 20_000.0
_MOST_IN_VERSION_2 = 64
MAX_SAMPLE_INDEX = 1 << 62
MAX_APERTURE_WAVELENGTHS = 200
MAX_DELAY_SAMPLES = 100_000

Delay = Annotated[float, Meta(ge=-4 * MAX_DELAY_SAMPLES, le=4 * MAX_DELAY_SAMPLES)]


class Layout(msgspec.Struct, frozen=True):
    """The array as its owner gave it, so that one given in metres follows a retune."""

    kind: Literal["ula", "uca", "custom"] = "ula"
    size: Positive = 0.5
    """A line's spacing or a circle's radius."""
    in_metres: bool = False
    left_to_right: bool = False
    points: tuple[tuple[Finite, Finite], ...] = ()
    heights: tuple[Finite, ...] = ()
    """Of the points; empty if all are 0."""

    @classmethod
    def listing(cls, places: Sequence[Sequence[float]], in_metres: bool) -> "Layout":
        """Makes one from each element's x, y and perhaps z."""
        points, heights = tuple((x, y) for x, y, *_ in places), [sum(p[2:3], 0.0) for p in places]
        return cls("custom", in_metres=in_metres, points=points, heights=(*heights,) * any(heights))

    def __str__(self) -> str:
        size = f"{self.size:.4g} {'m' if self.in_metres else 'wavelengths'}"
        if self.kind == "ula":
            return (
                f"ula, spacing {size}, {'left-to-right' if self.left_to_right else 'right-to-left'}"
            )
        return (
            f"uca, radius {size}" if self.kind == "uca" else f"{len(self.points)} listed positions"
        )

    def positions(self, elements: int, scale: float = 1.0) -> list[tuple[float, float, float]]:
        """Gives each element's x, y and z, with `scale` wavelengths to the layout's own unit."""
        if self.kind == "custom":
            if len(self.points) != elements or len(self.heights) not in (0, elements):
                raise InputError(
                    f"the array lists {len(self.points)} elements but the input has {elements}: "
                    "list one for each channel, or choose channels with --channel-map"
                )
            places = zip(self.points, self.heights or (0.0,) * elements, strict=True)
            return [(x * scale, y * scale, z * scale) for (x, y), z in places]
        size = self.size * scale
        if self.kind == "ula":
            return [(0.0, (-k if self.left_to_right else k) * size, 0.0) for k in range(elements)]
        turns = [2 * math.pi * k / elements for k in range(elements)]
        return [(size * math.cos(turn), -size * math.sin(turn), 0.0) for turn in turns]


class Stream(msgspec.Struct, frozen=True):
    id: int
    """Changes when sample indices stop being comparable: a restart, or loss of unknown size."""
    inputs: Annotated[int, Meta(ge=1, le=MAX_ELEMENTS)] = msgspec.field(name="channels")
    """How many receivers its samples come from, one for each antenna."""
    sample_rate_hz: Positive | None = None
    frequency_hz: Positive | None = None
    start_unix_ns: int | None = None
    """The time of sample 0."""
    layout: Layout = Layout()
    phases_deg: tuple[Finite, ...] = ()
    """Each element's calibration phase; empty if there is none."""
    phase_error_deg: Annotated[float, Meta(ge=0, le=180)] = 0.0
    analysis: Analysis = Analysis()
    due_band: Band | None = msgspec.field(default=None, name="channel")
    """Still to be cut, by the channeliser."""
    channel_map: tuple[int, ...] = ()
    """Still to be applied, by the limiter: the input channel of each element."""
    conjugation: Literal["none", "due", "done"] = "none"
    """Of input whose Q is inverted. The first block that reads the samples sees to it."""
    roll_deg: Finite = 0.0
    """Of the layout, about boresight."""
    band: Band | None = None
    """What the channeliser cut it from. A lone channel has become the centre frequency."""
    wave_speed_m_s: Positive = LIGHT_SPEED_M_S
    delays_samples: tuple[Delay, ...] = ()
    """How late each element is by the calibration, at the input's rate; empty if none is."""
    delays_removed: tuple[Delay, ...] = ()
    """How much of that has been taken out of the samples."""
    lags_due: tuple[int, ...] = ()
    """Whole samples more that --align has found, and that the aligner is to take out."""
    site_error_deg: Annotated[float, Meta(ge=0, le=1e4)] = 0.0
    """The 95% error of each element's phase that the calibration's pilots say echoes bring."""
    tuning_id: int = 0
    """Changes whenever the radio's phases may have; 0 for a source whose phases hold."""
    uncalibrated: bool = False
    changes: int = 0
    """How often the running station's settings have changed. Nothing is followed across one."""
    rough_table: bool = False
    """Nothing reads it. It stays because it is a field of the released formats."""
    site: Site = Site()
    route: Route = ()
    """If the site moves, its latest reports."""
    response: Response | UnsetType = UNSET
    """How the antennas depart from ideal ones at the layout's positions, or how far they may."""
    clip_level: Positive | UnsetType = UNSET
    """While the ADC has clipped within the last window: the most that I or Q could reach."""
    requantised_deg: Annotated[float, Meta(ge=0, le=180)] | UnsetType = UNSET
    """The standard error of each element's phase, where the radio rounds its corrected samples."""
    scan: Scan | UnsetType = UNSET
    mapped_from: tuple[int, ...] | UnsetType = UNSET
    """The radio's channel that each of the inputs was. Empty if a recording does not say."""

    @property
    def radio_channels(self) -> tuple[int, ...]:
        """Returns the radio's channel of each element through every map, or none if not known."""
        own = tuple(range(self.inputs)) if self.mapped_from is UNSET else self.mapped_from
        if len(own) != self.inputs:
            return ()
        return tuple(own[channel] for channel in self.channel_map) or own

    def as_recorded(self) -> "Stream":
        """A description with no `mapped_from` may have been stored after any channel map."""
        return msgspec.structs.replace(self, mapped_from=self.mapped_from or ())

    @property
    def measured_response(self) -> Response | None:
        return self.response if self.response and self.response.elements else None

    @property
    def receiver_phases_deg(self) -> list[float]:
        """Gives the calibration's phases, unless they are a pilot's and hold the antennas' too."""
        is_a_pilots = self.site_error_deg or (self.response and not self.measured_response)
        return [] if is_a_pilots or self.uncalibrated else list(self.phases_deg)

    @property
    def delays_due(self) -> tuple[float, ...]:
        """Gives what is still in the samples; empty if nothing is."""
        pairs = itertools.zip_longest(self.delays_samples, self.delays_removed, fillvalue=0.0)
        due = (
            tuple(round(delay - removed, 9) for delay, removed in pairs)
            if self.delays_samples
            else ()
        )
        return due if any(due) else ()

    @property
    def elements(self) -> int:
        return len(self.channel_map) or self.inputs

    @property
    def bank_size(self) -> int:
        """Gives how many channels its messages hold. A lone channel, or the whole band, is one."""
        return self.band.count if self.band else 1

    @property
    def bank_shape(self) -> tuple[int, ...]:
        """The leading axis of its signs. Version 1 of the formats has none, for one channel."""
        return (self.band.count,) if self.band and self.band.is_bank else ()

    def from_centre_hz(self, offset_hz: float) -> float:
        """Turns an offset from the input's centre into one from this stream's own."""
        return offset_hz if self.bank_shape else 0.0

    @property
    def false_alarm_in_a_channel(self) -> float:
        """A survey's rate counts over the whole band."""
        is_survey = self.band and self.band.is_survey
        return self.analysis.false_alarm / (self.bank_size if is_survey else 1)

    @property
    def is_sound(self) -> bool:
        return self.wave_speed_m_s < _FASTEST_SOUND_M_S

    @property
    def has_several_emitters(self) -> bool:
        return self.analysis.sources != 1 or bool(self.band and len(self.band.listed_hz) != 1)

    @property
    def emitters_come_and_go(self) -> bool:
        """Tells whether only its number says whose a record is. Otherwise its channel does."""
        return self.analysis.sources != 1 or bool(self.band and self.band.is_survey)

    @property
    def coverage(self) -> object:
        """The same for as long as it listens to the same frequencies, which a hop does not end."""
        return self.scan.spans_hz if self.scan else (self.frequency_hz, self.band)

    @property
    def format_version(self) -> int:
        """Gives the oldest version of `.1bit` and the wire whose readers would not misread it."""
        is_plain = self.wave_speed_m_s == LIGHT_SPEED_M_S and not self.delays_due
        sources = 1 if self.analysis.sources == "auto" else self.analysis.sources
        is_beyond = self.inputs > _MOST_IN_VERSION_2 or sources >= max(2, self.elements)
        if self.measured_response or is_beyond:
            return 3
        return 1 if is_plain and not self.bank_shape else 2

    @property
    def geometry(self) -> Geometry:
        """Gives it at the centre frequency. Real samples with none take their highest channel's."""
        stream = self.filtered()
        if stream.band and stream.frequency_hz is None:
            return stream.geometry_at(stream.from_centre_hz(stream.band.offsets_hz.max()))
        return stream.geometry_at(0.0)

    @property
    def table_geometry(self) -> Geometry:
        """Gives that whose weights are used. Any are consistent, so a scan's tunings share them."""
        geometry = self.geometry
        if not self.scan:
            return geometry
        scale = self.scan.middle_hz / self.wave_speed_m_s if self.layout.in_metres else 1.0
        shape = self.layout, self.elements, scale, (), self.roll_deg, geometry.part_of_planar
        return _geometry(*shape, None, None)

    def geometry_at(self, offset_hz: float) -> Geometry:
        """A size in wavelengths holds at the centre frequency."""
        frequency_hz, scale = self.frequency_at(float(offset_hz)), 1.0
        if {len(self.delays_samples), len(self.delays_removed)} - {0, self.elements}:
            raise InputError(
                f"the calibration has {len(self.delays_samples or self.delays_removed)} elements "
                f"but the array has {self.elements}: calibrate this array"
            )
        if self.layout.in_metres:
            if frequency_hz is None:
                raise InputError(
                    "the array is given in metres, which needs a frequency: add --frequency"
                )
            scale = frequency_hz / self.wave_speed_m_s
        elif frequency_hz and self.frequency_hz:
            scale = frequency_hz / self.frequency_hz
        phases_deg = self.phases_deg
        if self.band and not self.due_band and (due := self.delays_due):
            offset_hz += 0 if self.band.is_bank else self.band.listed_hz[0]
            turn_deg = 360 * offset_hz / self.band.input_rate_hz
            phases_deg = tuple(
                phase - turn_deg * late for phase, late in zip(phases_deg, due, strict=False)
            )
        all_round = self.analysis.elevation_deg is not None
        shape = self.layout, self.elements, scale, phases_deg, self.roll_deg, all_round
        return _geometry(*shape, self.response or None, frequency_hz if self.response else None)

    def frequency_at(self, offset_hz: float) -> float | None:
        band = self.due_band or self.band
        if self.frequency_hz is None:
            return offset_hz if band and band.real_at_hz == 0 else None
        return self.frequency_hz + offset_hz

    def passband(self, channels: range) -> Passband | None:
        """Returns that of one listed channel or a run of the raster, if the stream has channels."""
        if self.band is None:
            return None
        offset_hz = self.band.centre_hz(channels)
        frequency_hz = self.frequency_at(self.from_centre_hz(offset_hz))
        return Passband(offset_hz, frequency_hz, self.band.span_hz(channels))

    def filtered(self) -> "Stream":
        """This stream as it leaves the channeliser."""
        if (band := self.due_band) is None:
            return self
        centre_hz = self.frequency_hz if band.is_bank else self.frequency_at(band.listed_hz[0])
        return msgspec.structs.replace(
            self,
            due_band=None,
            band=band,
            conjugation="none" if self.conjugation == "none" else "done",
            sample_rate_hz=band.rate_hz,
            frequency_hz=centre_hz,
            delays_removed=self.delays_samples or self.delays_removed,
        )

    def unix_ns(self, sample: float) -> int | None:
        if self.start_unix_ns is None or self.sample_rate_hz is None:
            return None
        return self.start_unix_ns + round(sample / self.sample_rate_hz * 1e9)


def rolled(places: Sequence[Sequence[float]], roll_deg: float) -> list[tuple[float, float, float]]:
    """Turned about boresight, right-handed."""
    cos, sin = (round(turn(math.radians(roll_deg)), 15) for turn in (math.cos, math.sin))
    whole = ((x, y, sum(z[:1])) for x, y, *z in places)
    return [(x, y * cos - z * sin, y * sin + z * cos) for x, y, z in whole]


@lru_cache(maxsize=16)
def _geometry(
    layout: Layout,
    elements: int,
    scale: float,
    phases_deg: tuple[float, ...],
    roll_deg: float,
    all_round: bool,
    response: Response | None,
    frequency_hz: float | None,
) -> Geometry:
    if elements < 2:
        raise InputError("a bearing needs at least 2 elements, but there is 1: give every channel")
    if len(phases_deg) not in (0, elements):
        raise InputError(
            f"the calibration has {len(phases_deg)} elements but the array has {elements}: "
            "calibrate this array"
        )
    if response and response.elements not in (0, elements):
        raise InputError(
            f"the response has {response.elements} elements but the array has {elements}: give "
            "this array's, or choose its channels with --channel-map"
        )
    if response:
        response, all_round = response.at(frequency_hz), all_round or response.all_round
    phases_rad = tuple(map(math.radians, phases_deg)) or (0.0,) * elements
    placed = Layout.listing(rolled(layout.positions(elements, scale), roll_deg), False)
    geometry = Geometry(placed.points, phases_rad, all_round, placed.heights, response)
    aperture = geometry.span_rad / (2 * math.pi)
    if aperture < 1e-3 < max(placed.heights, default=0) - min(placed.heights, default=0):
        raise InputError("the array is a vertical line, which has no bearing: spread it in x or y")
    if not 1e-3 <= aperture <= MAX_APERTURE_WAVELENGTHS:
        raise InputError(
            f"the array spans {aperture:.3g} wavelengths, outside 0.001 to "
            f"{MAX_APERTURE_WAVELENGTHS}: check the units of its size, --frequency and --wave-speed"
        )
    return geometry
