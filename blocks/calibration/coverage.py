"""Which directions and frequencies count as measured, and what antennas may do elsewhere."""

import math

import numpy as np

from blocks.calibration.table import ResponseTable
from blocks.core.arrays import Array, Floats
from blocks.core.geometry import wrap_180
from blocks.core.response import BEARINGS_DEG

FEWEST_BEARINGS = 4
"""Fewer cannot show how a response changes with the bearing."""
WIDEST_STEP_DEG = 56.0
"""Between pilots that are further apart, one phase for each element gives better bearings."""
_SAME_BEARING_DEG = 4.0  # nearer bearings count as one

NEAR_SHARE = 0.01
"""A frequency counts as measured if a measured one is within this share of it."""
_BRIDGED_SHARE = 0.15  # it also does if it has one within this share on each side

# A gap between bearings counts as measured within either of the first two, but never beyond the
# third. They are empirical.
_BRIDGED_DEG = 31.0
_BRIDGED_STEPS = 2.5  # of the table's usual step
_WIDEST_BRIDGED_DEG = 135.0
# So does half a step beyond the last bearing, within these bounds.
_LEAST_MARGIN_DEG = 3.0
_MOST_MARGIN_DEG = 10.0

_UNMEASURED_RAD = math.radians(15)  # by which antennas on masts and cars depart from known phases
_UNMEASURED_WITHIN_DEG = 20.0  # over which they do so, from the bearing where those were measured


def distinct(bearings_deg: Floats) -> Floats:
    """Returns the different whole degrees among these, in order from 0."""
    return np.unique(np.round(bearings_deg) % 360)


def can_be_followed(bearings_deg: Floats) -> bool:
    """Returns whether enough of these are close together to show a response between them."""
    rounded_deg = np.unique(np.round(bearings_deg / _SAME_BEARING_DEG) * _SAME_BEARING_DEG % 360)
    return int(np.sum(_gaps_deg(rounded_deg) < WIDEST_STEP_DEG)) >= FEWEST_BEARINGS - 1


def covered(table: ResponseTable, frequency_hz: float) -> Array:
    """Returns whether each of `BEARINGS_DEG` counts as measured at this frequency, or with 0, at
    any."""
    if not (frequency_hz and table.frequencies_hz.any()):
        return _spanned(table.bearings_deg)
    logs = np.log(table.frequencies_hz / frequency_hz)
    # A row that is near enough counts on both sides.
    is_below = (logs > -_BRIDGED_SHARE) & (logs < NEAR_SHARE)
    is_above = (logs > -NEAR_SHARE) & (logs < _BRIDGED_SHARE)
    return np.asarray(
        _spanned(table.bearings_deg[is_below]) & _spanned(table.bearings_deg[is_above])
    )


def prior_uncertainty_rad(measured_deg: Floats) -> Floats:
    """Returns how far the phases at each of `BEARINGS_DEG` may be from the nearest measured ones.

    At a distance d from those, it is _UNMEASURED_RAD √(1 − exp(−(d / _UNMEASURED_WITHIN_DEG)²)).
    """
    distances = _distances_deg(measured_deg) / _UNMEASURED_WITHIN_DEG
    return np.asarray(_UNMEASURED_RAD * np.sqrt(-np.expm1(-(distances**2))))


def arcs_of(is_chosen: Array) -> list[tuple[float, float]]:
    """Returns the first and the last bearing of each chosen run of `BEARINGS_DEG`, clockwise."""
    firsts_deg = BEARINGS_DEG[is_chosen & ~np.roll(is_chosen, 1)]
    lasts_deg = BEARINGS_DEG[is_chosen & ~np.roll(is_chosen, -1)]
    if len(lasts_deg) and lasts_deg[0] < firsts_deg[0]:  # an arc runs through 0°
        lasts_deg = np.roll(lasts_deg, -1)
    return list(zip(firsts_deg.tolist(), lasts_deg.tolist(), strict=True))


def bands_hz(table: ResponseTable) -> list[tuple[float, float]]:
    """Returns the ranges of frequency that count as measured."""
    measured_hz = np.unique(table.frequencies_hz)
    is_gap = np.diff(np.log(measured_hz.clip(1e-9))) > _BRIDGED_SHARE
    runs = np.split(measured_hz, np.flatnonzero(is_gap) + 1)
    return [(run[0] * (1 - NEAR_SHARE), run[-1] * (1 + NEAR_SHARE)) for run in runs]


def _spanned(bearings_deg: Floats) -> Array:
    """Returns whether each of `BEARINGS_DEG` is near one of these, or in a narrow gap of them."""
    measured_deg = distinct(bearings_deg)
    if not len(measured_deg):
        return np.zeros(len(BEARINGS_DEG), bool)
    gaps_deg = _gaps_deg(measured_deg)
    step_deg = 0.0
    if len(measured_deg) >= FEWEST_BEARINGS:  # the widest gap may be the side that was left out
        step_deg = float(np.median(np.sort(gaps_deg)[:-1]))
    bridged_deg = min(_WIDEST_BRIDGED_DEG, max(_BRIDGED_DEG, _BRIDGED_STEPS * step_deg))
    is_bridged = gaps_deg[np.searchsorted(measured_deg, BEARINGS_DEG) - 1] <= bridged_deg
    margin_deg = np.clip(step_deg / 2, _LEAST_MARGIN_DEG, _MOST_MARGIN_DEG)
    return np.asarray(is_bridged | (_distances_deg(measured_deg) <= margin_deg))


def _gaps_deg(sorted_deg: Floats) -> Floats:
    """Returns the step from each bearing to the next, and from the last round to the first."""
    return np.diff(sorted_deg, append=sorted_deg[0] + 360)


def _distances_deg(measured_deg: Floats) -> Floats:
    """Returns how far each of `BEARINGS_DEG` is from the nearest of these."""
    apart_deg = np.abs(wrap_180(BEARINGS_DEG[:, None] - measured_deg))
    return np.asarray(apart_deg.min(axis=1, initial=180))
