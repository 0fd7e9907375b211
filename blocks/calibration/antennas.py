"""Gives a stream its antennas: a table's response across its band, or what pilots leave open."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.calibration.conventions import (
    check_conventions,
    check_sense,
    check_sense_without_positions,
)
from blocks.calibration.coverage import prior_uncertainty_rad
from blocks.calibration.knots import response_across
from blocks.calibration.phase_centres import layout_of
from blocks.calibration.table import IdealArray, ResponseTable
from blocks.core.errors import InputError
from blocks.core.layout import Layout
from blocks.core.response import Response
from blocks.core.stream import Stream

_WRONG_UNIT_SHARE = 0.01  # of the frequency: a table that ends below it is in MHz or the like


class Antennas(NamedTuple):
    """A response table, with what its source says about it."""

    table: ResponseTable
    layout: Layout | None = None
    """Where they stand, if that came with the table."""
    name: str = "the response"
    """What messages call it."""
    includes_receiver_phases: bool = False
    """Whether it was measured through receivers whose own phases were not known."""
    is_sense_named: bool = True
    """Whether the table says which way round its bearings run."""

    def taken_at(self, frequency_hz: float, wave_speed_m_s: float) -> "Antennas":
        """Returns these antennas as measured at this frequency, if their table has none."""
        table = self.table
        layout = self.layout
        if table.frequencies_hz.any():
            return self
        if layout and not layout.in_metres:
            points_m = layout.positions(table.elements, wave_speed_m_s / frequency_hz)
            layout = Layout.listing(points_m, in_metres=True)
        return self._replace(table=table.with_frequency(frequency_hz), layout=layout)

    def on(self, stream: Stream, has_layout: bool = True) -> Stream:
        """Returns the stream with these antennas, or raises InputError if they do not suit it.

        If neither the stream nor the antennas say where the elements stand, their phases do.
        """
        antennas = self._in_channel_order(stream)
        antennas._check_suits(stream)
        layout = antennas._layout_for(stream, has_layout)
        if layout:
            stream = stream.with_array(layout=layout, roll_deg=0.0)
        table = antennas.table
        ideal = ideal_array_of(stream)
        check_conventions(table, ideal, self.name)
        if not self.is_sense_named:
            check_sense(table, ideal, self.name)
        low_hz, high_hz = _band_hz(stream)
        return stream.with_array(response=response_across(table, ideal, low_hz, high_hz))

    def _in_channel_order(self, stream: Stream) -> "Antennas":
        """Returns the antennas that the stream uses, if the table has all its inputs and it uses
        fewer."""
        inputs = stream.format.inputs
        if self.table.elements != inputs or inputs <= stream.elements:
            return self
        order = list(stream.pending.channel_map)
        layout = self.layout
        if layout:
            positions = layout.positions(inputs)
            layout = Layout.listing([positions[k] for k in order], layout.in_metres)
        table = self.table.with_values(self.table.values[:, order])
        return self._replace(table=table, layout=layout)

    def _check_suits(self, stream: Stream) -> None:
        """Raises InputError unless the table's elements and frequencies can be the stream's."""
        table = self.table
        if table.elements != stream.elements:
            raise InputError(
                f"{self.name} has {table.elements} elements but the array has {stream.elements}: "
                "give this array's, or choose its channels with --channel-map"
            )
        measured_hz = table.cell_frequencies_hz
        if not _has_frequency(stream) and len(measured_hz) > 1:
            raise InputError(f"{self.name} has several frequencies: add --frequency")
        centre_hz = stream.format.frequency_hz
        if centre_hz is not None and 0 < measured_hz[-1] < _WRONG_UNIT_SHARE * centre_hz:
            raise InputError(
                f"{self.name} ends at {measured_hz[-1]:g} Hz, far below --frequency: give its "
                "frequencies in hertz"
            )

    def _layout_for(self, stream: Stream, has_layout: bool) -> Layout | None:
        """Returns the layout that is to replace the stream's own, if any."""
        table = self.table
        layout = self.layout
        wave_speed_m_s = stream.array.wave_speed_m_s
        if layout is None and not has_layout:
            layout = layout_of(table, _centre_hz(stream), wave_speed_m_s)
            check_sense_without_positions(layout, self.is_sense_named, self.name)
        measured_hz = table.cell_frequencies_hz
        if layout and layout.in_metres and not _has_frequency(stream) and measured_hz.any():
            # Metres are of no use without a frequency, so the table's own is taken.
            wavelengths_per_m = float(measured_hz[0]) / wave_speed_m_s
            points = layout.positions(table.elements, wavelengths_per_m)
            layout = Layout.listing(points, in_metres=False)
        return layout


def ideal_array_of(stream: Stream) -> IdealArray:
    """Returns the stream's array with no response, calibration or elevation."""
    plain = stream.channelised().with_array(response=None, phases_deg=(), delays_samples=())
    plain = replace(plain, analysis=replace(plain.analysis, elevation_deg=None))
    frequency_hz = plain.format.frequency_hz
    if not frequency_hz and plain.format.band:
        frequency_hz = plain.frequency_at(plain.format.band.offsets_hz.max())
    return IdealArray(plain.geometry, 0.0 if frequency_hz is None else frequency_hz)


def with_pilots(stream: Stream, bearings_deg: Sequence[float]) -> Stream:
    """Returns the stream with the uncertainty that pilots at these few bearings leave.

    So few give one phase for each element, which holds less well far from them.
    """
    response = _uncertainty_only(tuple(bearings_deg), stream.geometry.is_linear)
    return stream.with_array(response=response)


@lru_cache(maxsize=16)
def _uncertainty_only(bearings_deg: tuple[float, ...], is_linear: bool) -> Response:
    """Returns a response with no series, whose uncertainty grows away from these bearings."""
    measured_deg = np.array(bearings_deg)
    if is_linear:  # a line cannot tell a bearing from its mirror image
        measured_deg = np.append(measured_deg, 180 - measured_deg)
    return Response.of(
        knots_hz=np.zeros(1),
        series=np.zeros((1, 1, 0)),
        uncertainties_rad=prior_uncertainty_rad(measured_deg)[None],
        is_measured=np.array(True),
    )


def _has_frequency(stream: Stream) -> bool:
    return stream.channelised().frequency_at(1) is not None


def _centre_hz(stream: Stream) -> float:
    """Returns the centre frequency, or 0 if it is not known, as a table has it."""
    frequency_hz = stream.format.frequency_hz
    return 0.0 if frequency_hz is None else frequency_hz


def _band_hz(stream: Stream) -> tuple[float, float]:
    """Returns the lowest and the highest frequency that a response must serve, or 0 if not known.

    A recording may be cut into any channels later, so it is all that the samples hold.
    """
    channelised = stream.channelised()
    band = channelised.format.band
    centre_hz = _centre_hz(channelised)

    def channel_hz(offset_hz: float) -> float:
        frequency_hz = channelised.frequency_at(channelised.format.from_centre_hz(offset_hz))
        return 0.0 if frequency_hz is None else frequency_hz

    if band and (band.is_bank or not centre_hz):
        return channel_hz(band.offsets_hz.min()), channel_hz(band.offsets_hz.max())
    rate_hz = channelised.format.sample_rate_hz
    if not centre_hz or rate_hz is None:
        return centre_hz, centre_hz
    return max(centre_hz / 2, centre_hz - rate_hz / 2), centre_hz + rate_hz / 2
