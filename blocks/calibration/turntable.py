"""A turntable's true rate, from where the response comes round to its start."""

from functools import cache

import numpy as np

from blocks.calibration.conventions import misfit_of
from blocks.calibration.smoothing import Neighbourhood
from blocks.calibration.table import IdealArray, ResponseTable, merged
from blocks.core.arrays import Floats
from blocks.core.geometry import wrap_180

WHOLE_TURN_DEG = 355.0
OVERLAPPING_DEG = 375.0
"""A turn as long as the first shows the rate to about 1%, and the second to tenths of that."""
_HALF_TURNS = 3  # more would add time, and little else
_ROUGH_SCALES = np.geomspace(0.4, 2.5, 185)
_STEPS = 0.016 / 4.0 ** np.arange(4)  # of the scale
_DECISIVE_EVIDENCE = 15.0  # its logarithm


def turned_deg(bearings_deg: Floats, first_deg: float) -> Floats:
    return np.asarray(np.unwrap(np.append(first_deg, bearings_deg), period=360)[1:] - first_deg)


def rate_scale(measured: ResponseTable, first_deg: float, ideal: IdealArray) -> float:
    """Returns the true rate over the one that labelled these rows, or 1 if they do not contradict
    that. With less than a whole turn it rests on the ideal array, and is only rough."""
    turns_deg = turned_deg(measured.bearings_deg, first_deg)
    halves = np.abs(turns_deg) // 180
    pieces = []
    for half in np.unique(halves)[:_HALF_TURNS]:
        rows = halves == half
        piece = merged(measured.picked(rows), ideal)
        middle_deg = turns_deg[rows].mean()
        own_deg = middle_deg + wrap_180(piece.bearings_deg - first_deg - middle_deg)
        pieces.append((piece.frequencies_hz, own_deg, piece.values, piece.errors_rad))
    frequencies_hz, turns_deg, values, errors_rad = map(np.concatenate, zip(*pieces, strict=True))

    def scaled(scale: float) -> ResponseTable:
        return ResponseTable(frequencies_hz, first_deg + scale * turns_deg, values, errors_rad)

    @cache
    def evidence(scale: float) -> float:
        return Neighbourhood(scaled(scale), ideal).evidence

    rough = min(_ROUGH_SCALES.tolist(), key=lambda scale: misfit_of(scaled(scale), ideal))
    best = max(1.0, rough, key=evidence)
    for step in _STEPS.tolist():
        best = max((best * (1 + n * step) for n in range(-2, 3)), key=evidence)
    return best if evidence(best) > evidence(1.0) + _DECISIVE_EVIDENCE else 1.0
