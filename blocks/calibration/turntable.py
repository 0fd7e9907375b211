"""Measures a turntable's true rate, from where the response comes round to its start."""

from functools import cache

import numpy as np

from blocks.calibration.conventions import misfit_of
from blocks.calibration.smoothing import LocalFit
from blocks.calibration.table import IdealArray, ResponseTable, merged
from blocks.core.arrays import Floats
from blocks.core.geometry import wrap_180

WHOLE_TURN_DEG = 355.0
"""A turn this long shows the rate to about 1%."""
OVERLAPPING_DEG = 375.0
"""A turn this long shows it to tenths of that."""
_MOST_HALF_TURNS = 3  # more would add time, and little else
_ROUGH_SCALES = np.geomspace(0.4, 2.5, 185)  # of the stated rate, 1% apart, which are tried first
_REFINING_STEPS = 0.016 / 4.0 ** np.arange(4)  # as shares of the scale, two to each side in turn
_DECISIVE_LOG_EVIDENCE = 15.0  # by which another rate must beat the stated one; empirical


def turned_deg(bearings_deg: Floats, first_deg: float) -> Floats:
    """Returns how far the turntable had turned at each bearing in turn, through any whole turns."""
    return np.asarray(np.unwrap(np.append(first_deg, bearings_deg), period=360)[1:] - first_deg)


def rate_scale(measured: ResponseTable, first_deg: float, ideal: IdealArray) -> float:
    """Returns the true rate over the one that labelled these rows, or 1 if they allow that.

    The true rate is the one that makes the response smoothest, by the regression's evidence. With
    less than a whole turn it rests on the ideal array, and is only rough.
    """
    by_angle = _merged_by_angle_turned(measured, first_deg, ideal)

    def relabelled(scale: float) -> ResponseTable:
        return by_angle.with_bearings(first_deg + scale * by_angle.bearings_deg)

    @cache
    def log_evidence(scale: float) -> float:
        return LocalFit(relabelled(scale), ideal).log_evidence

    rough = min(_ROUGH_SCALES.tolist(), key=lambda scale: misfit_of(relabelled(scale), ideal))
    best = max(1.0, rough, key=log_evidence)
    for step in _REFINING_STEPS.tolist():
        best = max((best * (1 + n * step) for n in range(-2, 3)), key=log_evidence)
    return best if log_evidence(best) > log_evidence(1.0) + _DECISIVE_LOG_EVIDENCE else 1.0


def _merged_by_angle_turned(
    measured: ResponseTable, first_deg: float, ideal: IdealArray
) -> ResponseTable:
    """Returns merged rows, with the angle turned since the start in place of each bearing.

    Each half turn is merged apart, so that rows a whole turn from each other stay apart.
    """
    angles_deg = turned_deg(measured.bearings_deg, first_deg)
    half_turns = np.abs(angles_deg) // 180
    halves = []
    for half_turn in np.unique(half_turns)[:_MOST_HALF_TURNS]:
        rows = half_turns == half_turn
        half = merged(measured.picked(rows), ideal)
        middle_deg = angles_deg[rows].mean()
        unwrapped_deg = middle_deg + wrap_180(half.bearings_deg - first_deg - middle_deg)
        halves.append(half.with_bearings(unwrapped_deg))
    return ResponseTable(
        np.concatenate([half.frequencies_hz for half in halves]),
        np.concatenate([half.bearings_deg for half in halves]),
        np.concatenate([half.values for half in halves]),
        np.concatenate([half.errors_rad for half in halves]),
    )
