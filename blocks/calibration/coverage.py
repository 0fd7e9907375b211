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
_APART_DEG = 4.0  # nearer bearings count as one
NEAR_SHARE = 0.01
BRIDGED_SHARE = 0.15
"""A frequency is measured if one is that near, or if it has one within the second on each side."""
# A gap is bridged if it is no wider than that, or than so many of the usual step.
_BRIDGED_DEG = 31.0
_BRIDGED_STEPS = 2.5
_MARGINS_DEG = (3.0, 10.0)  # beyond the last bearing: half a step, within these
# Antennas on masts and cars depart from one bearing's phases by so much, within so many degrees.
_UNKNOWN_RAD = math.radians(15)
_UNKNOWN_WITHIN_DEG = 20.0


def distinct(bearings_deg: Floats) -> Floats:
    return np.unique(np.round(bearings_deg) % 360)


def can_be_followed(bearings_deg: Floats) -> bool:
    """Returns whether enough of these are close together to show a response between them."""
    known = np.unique(np.round(bearings_deg / _APART_DEG) * _APART_DEG % 360)
    gaps = np.diff(known, append=known[0] + 360)
    return int(np.sum(gaps < WIDEST_STEP_DEG)) >= FEWEST_BEARINGS - 1


def covered(table: ResponseTable, frequency_hz: float) -> Array:
    """Tells it of each of `BEARINGS_DEG`."""
    if not (frequency_hz and table.frequencies_hz.any()):
        return _spanned(table.bearings_deg)
    logs = np.log(table.frequencies_hz / frequency_hz)
    sides = ((way * logs > -NEAR_SHARE) & (way * logs < BRIDGED_SHARE) for way in (-1, 1))
    return np.asarray(np.logical_and(*(_spanned(table.bearings_deg[side]) for side in sides)))


def allowance_rad(known_deg: Floats) -> Floats:
    """Returns how far the phases at each of `BEARINGS_DEG` may be from those of the nearest
    known."""
    return np.asarray(
        _UNKNOWN_RAD * np.sqrt(-np.expm1(-((_apart(known_deg) / _UNKNOWN_WITHIN_DEG) ** 2)))
    )


def arcs_of(chosen: Array) -> list[tuple[float, float]]:
    """Returns the first and the last of each run of `BEARINGS_DEG`, clockwise."""
    firsts, lasts = (BEARINGS_DEG[chosen & ~np.roll(chosen, way)] for way in (1, -1))
    lasts = np.roll(lasts, -1) if len(lasts) and lasts[0] < firsts[0] else lasts
    return list(zip(firsts.tolist(), lasts.tolist(), strict=True))


def bands_hz(table: ResponseTable) -> list[tuple[float, float]]:
    """Returns the ranges of frequency that are measured."""
    known = np.unique(table.frequencies_hz)
    runs = np.split(known, np.flatnonzero(np.diff(np.log(known.clip(1e-9))) > BRIDGED_SHARE) + 1)
    return [(run[0] * (1 - NEAR_SHARE), run[-1] * (1 + NEAR_SHARE)) for run in runs]


def _spanned(bearings_deg: Floats) -> Array:
    if not len(known := distinct(bearings_deg)):
        return np.zeros(len(BEARINGS_DEG), bool)
    gaps = np.diff(known, append=known[0] + 360)
    step = float(np.median(np.sort(gaps)[:-1])) if len(known) >= FEWEST_BEARINGS else 0.0
    is_bridged = gaps <= min(135.0, max(_BRIDGED_DEG, _BRIDGED_STEPS * step))
    is_between = is_bridged[np.searchsorted(known, BEARINGS_DEG) - 1]
    return np.asarray(is_between | (_apart(known) <= np.clip(step / 2, *_MARGINS_DEG)))


def _apart(known_deg: Floats) -> Floats:
    turns = np.abs(wrap_180(BEARINGS_DEG[:, None] - known_deg))
    return np.asarray(turns.min(axis=1, initial=180))
