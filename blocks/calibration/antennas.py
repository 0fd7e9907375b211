"""Returns a stream its antennas: a table's response across its band, or what pilots leave open."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.calibration.conventions import (
    check_conventions,
    check_sense,
    check_sense_without_positions,
    layout_of,
)
from blocks.calibration.coverage import NEAR_SHARE, allowance_rad, covered
from blocks.calibration.smoothing import Neighbourhood, Smoothed
from blocks.calibration.table import IdealArray, ResponseTable, turned_to
from blocks.core.arrays import Array, Floats
from blocks.core.errors import InputError
from blocks.core.layout import Layout
from blocks.core.response import BEARINGS_DEG, MOST_KNOTS, Response, summed
from blocks.core.stream import Stream

_LEFT_OFF_RAD = 2e-4  # of the series' last harmonics together
_NARROW_SHARE = 5e-4  # of the frequency: over it a response changes by under a tenth of a degree
_WRONG_UNIT_SHARE = 0.01  # of the frequency: a table that ends below it is in MHz or the like
_LEAST_ASYMMETRY_RAD = math.radians(1)
_ASYMMETRY_DOUBTS = 3.0
_MIRRORED = np.searchsorted(BEARINGS_DEG, (180 - BEARINGS_DEG) % 360)
_IS_BEHIND = np.abs(BEARINGS_DEG - 180) < 80


class Antennas(NamedTuple):
    table: ResponseTable
    layout: Layout | None = None
    """Where they stand, if that came with the table."""
    name: str = "the response"
    holds_receivers: bool = False
    """Whether it was measured through receivers whose own phases were not known."""
    is_sense_named: bool = True
    """Whether the table says which way round its bearings run."""

    def taken_at(self, frequency_hz: float, wave_speed_m_s: float) -> "Antennas":
        """Returns a frequency to a table that has none."""
        table = self.table
        layout = self.layout
        if table.frequencies_hz.any():
            return self
        if layout and not layout.in_metres:
            points_m = layout.positions(table.elements, wave_speed_m_s / frequency_hz)
            layout = Layout.listing(points_m, in_metres=True)
        return self._replace(table=table.with_frequency(frequency_hz), layout=layout)

    def on(self, stream: Stream, is_placed: bool = True) -> Stream:
        """Returns the stream these antennas. If neither says where they stand, their phases do."""
        table = self.table
        layout = self.layout
        if table.elements == stream.format.inputs > stream.elements:
            order = list(stream.pending.channel_map)
            table = table.with_values(table.values[:, order])
            layout = layout and Layout.listing(
                [layout.positions(stream.format.inputs)[k] for k in order], layout.in_metres
            )
        if table.elements != stream.elements:
            raise InputError(
                f"{self.name} has {table.elements} elements but the array has {stream.elements}: "
                "give this array's, or choose its channels with --channel-map"
            )
        tuned_hz = stream.channelised().frequency_at(1)
        measured_hz = table.cell_frequencies_hz
        if tuned_hz is None and len(measured_hz) > 1:
            raise InputError(f"{self.name} has several frequencies: add --frequency")
        if 0 < measured_hz[-1] < _WRONG_UNIT_SHARE * (stream.format.frequency_hz or 0):
            raise InputError(
                f"{self.name} ends at {measured_hz[-1]:g} Hz, far below --frequency: give its "
                "frequencies in hertz"
            )
        if layout is None and not is_placed:
            layout = layout_of(
                table, stream.format.frequency_hz or 0.0, stream.array.wave_speed_m_s
            )
            check_sense_without_positions(layout, self.is_sense_named, self.name)
        if layout and layout.in_metres and tuned_hz is None and measured_hz.any():
            scale = float(measured_hz[0]) / stream.array.wave_speed_m_s
            layout = Layout.listing(layout.positions(table.elements, scale), in_metres=False)
        if layout:
            stream = stream.with_array(layout=layout, roll_deg=0.0)
        check_conventions(table, ideal := ideal_array_of(stream), self.name)
        if not self.is_sense_named:
            check_sense(table, ideal, self.name)
        return stream.with_array(response=_response(table, ideal, *_band_hz(stream)))


def ideal_array_of(stream: Stream) -> IdealArray:
    plain = stream.channelised().with_array(response=None, phases_deg=(), delays_samples=())
    plain = replace(plain, analysis=replace(plain.analysis, elevation_deg=None))
    highest_hz = (
        plain.frequency_at(plain.format.band.offsets_hz.max()) if plain.format.band else None
    )
    return IdealArray(plain.geometry, plain.format.frequency_hz or highest_hz or 0.0)


def with_pilots(stream: Stream, bearings_deg: Sequence[float]) -> Stream:
    """So few give one phase for each element, which holds less far from them."""
    return stream.with_array(response=_allowance(tuple(bearings_deg), stream.geometry.is_linear))


def _band_hz(stream: Stream) -> tuple[float, float]:
    """A recording may be cut into any channels later, so it is all that the samples hold."""
    cut = stream.channelised()
    if cut.format.band and (cut.format.band.is_bank or not cut.format.frequency_hz):
        ends_hz = (
            cut.format.from_centre_hz(cut.format.band.offsets_hz.min()),
            cut.format.from_centre_hz(cut.format.band.offsets_hz.max()),
        )
        low_hz, high_hz = (cut.frequency_at(end_hz) or 0.0 for end_hz in ends_hz)
        return low_hz, high_hz
    centre_hz = cut.format.frequency_hz or 0.0
    half_hz = (cut.format.sample_rate_hz or 0.0) / 2
    return (max(centre_hz / 2, centre_hz - half_hz), centre_hz + half_hz) if centre_hz else (0, 0)


@lru_cache(maxsize=16)
def _allowance(bearings_deg: tuple[float, ...], is_linear: bool) -> Response:
    known_deg = np.array(bearings_deg)
    doubts_rad = allowance_rad(np.append(known_deg, 180 - known_deg) if is_linear else known_deg)
    return Response.of(np.zeros(1), np.zeros((1, 1, 0)), doubts_rad[None], np.array(True))


@lru_cache(maxsize=16)
def _response(table: ResponseTable, ideal: IdealArray, low_hz: float, high_hz: float) -> Response:
    smoothed = Smoothed(table, ideal)
    width = math.log(high_hz / low_hz) if low_hz else 0.0
    middle_hz = (low_hz + high_hz) / 2
    knots_hz = np.array([middle_hz])
    if width > _NARROW_SHARE:
        knots_hz = np.geomspace(low_hz, high_hz, min(MOST_KNOTS, 2 + int(width / NEAR_SHARE)))
    series: list[Array] = []
    doubts_rad: list[Floats] = []
    for knot_hz in knots_hz.tolist():
        near = smoothed.near(knot_hz if len(knots_hz) > 2 else middle_hz)
        own = near.series(knot_hz)
        if series:  # neighbourhoods differ by a common phase, which must not be interpolated
            own *= np.exp(-1j * np.angle(np.vdot(series[-1], own)))
        series.append(own)
        doubts_rad.append(smoothed.doubts_rad(near, knot_hz))
    is_covered = np.array([covered(table, knot_hz) for knot_hz in knots_hz.tolist()])
    response = Response.of(knots_hz, _trimmed(np.array(series)), np.array(doubts_rad), is_covered)
    if not ideal.geometry.is_linear:
        return response
    return replace(response, all_round=_has_a_back(smoothed.near(middle_hz), middle_hz))


def _trimmed(series: Array) -> Array:
    middle = series.shape[1] // 2
    powers = np.mean(np.abs(series) ** 2, axis=(0, 2))
    tails = np.cumsum(powers[:middle] + powers[:middle:-1])
    spare = int(np.count_nonzero(tails < _LEFT_OFF_RAD**2))
    return series[:, spare : series.shape[1] - spare]


def _has_a_back(near: Neighbourhood, frequency_hz: float) -> bool:
    """Returns whether a line was measured from behind, and mostly differs there from its front."""
    is_known = covered(near.table, 0.0)
    measured_hz = near.table.cell_frequencies_hz
    if not (behind := is_known & _IS_BEHIND).any():
        return False
    frequency_hz = measured_hz[np.abs(measured_hz - frequency_hz).argmin()]
    factors = summed(near.series(frequency_hz), BEARINGS_DEG)
    turns = turned_to(factors * factors[_MIRRORED].conj(), np.ones(near.table.elements))
    least_rad = _LEAST_ASYMMETRY_RAD + _ASYMMETRY_DOUBTS * near.doubts_rad(
        BEARINGS_DEG, frequency_hz
    )
    differs = (np.angle(turns).std(axis=1) > least_rad) | ~is_known[_MIRRORED]
    return bool(differs[behind].mean() > 0.5)
