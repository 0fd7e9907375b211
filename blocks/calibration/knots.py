"""Turns a table into the `Response` that a stream carries: a series at each of a few knots."""

import math
from functools import lru_cache

import numpy as np
from msgspec.structs import replace

from blocks.calibration.coverage import NEAR_SHARE, covered
from blocks.calibration.smoothing import LocalFit, SmoothedTable
from blocks.calibration.table import IdealArray, ResponseTable, without_common_phase
from blocks.core.arrays import Array, Floats
from blocks.core.response import BEARINGS_DEG, MOST_KNOTS, Response, evaluate_series

_TRUNCATION_RAD = 2e-4  # the rms of all the last harmonics that are left off a series
_NARROW_SHARE = 5e-4  # of the frequency: over it a response changes by under a tenth of a degree
# A line's back differs from its front where their phases do by the first of these, plus so many
# sigmas of the response. Both are empirical.
_LEAST_ASYMMETRY_RAD = math.radians(1)
_ASYMMETRY_SIGMAS = 3.0
# For each of `BEARINGS_DEG`: its mirror image in a line, and whether it is well behind that line.
_MIRROR_INDEX = np.searchsorted(BEARINGS_DEG, (180 - BEARINGS_DEG) % 360)
_IS_BEHIND = np.abs(BEARINGS_DEG - 180) < 80


@lru_cache(maxsize=16)
def response_across(
    table: ResponseTable, ideal: IdealArray, low_hz: float, high_hz: float
) -> Response:
    """Returns the table's smoothed response between two frequencies, which are 0 if not known."""
    smoothed = SmoothedTable(table, ideal)
    middle_hz = (low_hz + high_hz) / 2
    knots_hz = _knots_hz(low_hz, high_hz)
    series: list[Array] = []
    uncertainties_rad: list[Floats] = []
    for knot_hz in knots_hz.tolist():
        fit = smoothed.fit_near(knot_hz if len(knots_hz) > 2 else middle_hz)
        coefficients = fit.series(knot_hz)
        if series:  # local fits differ by a common phase, which must not be interpolated
            coefficients *= np.exp(-1j * np.angle(np.vdot(series[-1], coefficients)))
        series.append(coefficients)
        uncertainties_rad.append(fit.uncertainties_all_round_rad(knot_hz))
    is_covered = np.array([covered(table, knot_hz) for knot_hz in knots_hz.tolist()])
    response = Response.of(
        knots_hz, _truncated(np.array(series)), np.array(uncertainties_rad), is_covered
    )
    if not ideal.geometry.is_linear:
        return response
    all_round = _tells_front_from_back(smoothed.fit_near(middle_hz), middle_hz)
    return replace(response, all_round=all_round)


def _knots_hz(low_hz: float, high_hz: float) -> Floats:
    """Returns the middle of a narrow band, or else frequencies about `NEAR_SHARE` apart."""
    log_width = math.log(high_hz / low_hz) if low_hz else 0.0
    if log_width > _NARROW_SHARE:
        return np.geomspace(low_hz, high_hz, min(MOST_KNOTS, 2 + int(log_width / NEAR_SHARE)))
    return np.array([(low_hz + high_hz) / 2])


def _truncated(series: Array) -> Array:
    """Returns the series [knot, harmonic, element] without the last harmonics that hardly count."""
    harmonics = series.shape[1] // 2
    powers = np.mean(np.abs(series) ** 2, axis=(0, 2))
    from_both_ends = np.cumsum(powers[:harmonics] + powers[:harmonics:-1])
    dropped = int(np.count_nonzero(from_both_ends < _TRUNCATION_RAD**2))
    return series[:, dropped : series.shape[1] - dropped]


def _tells_front_from_back(fit: LocalFit, frequency_hz: float) -> bool:
    """Returns whether a line was measured from behind, and mostly differs there from its front."""
    is_measured = covered(fit.table, 0.0)
    is_measured_behind = is_measured & _IS_BEHIND
    if not is_measured_behind.any():
        return False
    measured_hz = fit.table.cell_frequencies_hz
    nearest_hz = measured_hz[np.abs(measured_hz - frequency_hz).argmin()]
    departures = evaluate_series(fit.series(nearest_hz), BEARINGS_DEG)
    against_mirror = without_common_phase(departures * departures[_MIRROR_INDEX].conj())
    sigmas_rad = fit.uncertainties_rad(BEARINGS_DEG, nearest_hz)
    thresholds_rad = _LEAST_ASYMMETRY_RAD + _ASYMMETRY_SIGMAS * sigmas_rad
    differs = (np.angle(against_mirror).std(axis=1) > thresholds_rad) | ~is_measured[_MIRROR_INDEX]
    return bool(differs[is_measured_behind].mean() > 0.5)
