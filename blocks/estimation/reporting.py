"""From an estimate to the record's fields."""

import math

import numpy as np

from blocks.core.messages import ArrayView
from blocks.core.record import Bearing
from blocks.core.stream import Analysis
from blocks.estimation.faults import FAULT_NAMES
from blocks.estimation.lookup import Lookup, information
from blocks.estimation.models import snr_db_of
from blocks.estimation.pairs import correlation_of
from blocks.estimation.problem import Estimate
from blocks.estimation.scan import rank_one
from blocks.estimation.window import Window
from blocks.theory.geometry import Geometry, wrap_180

_ENDFIRE_MARGIN_DEG = 1e-9  # an interval that reaches endfire holds it, however the reader rounds
OUTSIDE_HALF_WIDTHS = 2  # about 4σ beyond the sector's edge is no longer noise


def fill(
    record: Bearing, estimate: Estimate, geometry: Geometry, analysis: Analysis, lookup: Lookup
) -> None:
    coordinate, half_width, poor_fit = estimate.coordinate, estimate.half_width, estimate.poor_fit
    if geometry.is_linear or analysis.sector_deg:
        first, last = geometry.search_range(analysis.sector_deg)
        coordinate = min(last, max(first, coordinate))
        if (beyond := abs(coordinate - estimate.coordinate)) > OUTSIDE_HALF_WIDTHS * half_width:
            poor_fit, half_width = True, half_width + beyond
    bearing_deg = geometry.bearing_deg(coordinate)
    ci95_deg = reach_deg(geometry, bearing_deg, coordinate, half_width)
    if poor_fit:
        record.flags.append("poor_fit")
    if estimate.rivals:
        record.flags.append("ambiguous")
    for rival in estimate.rivals:
        ci95_deg = max(ci95_deg, reach_deg(geometry, bearing_deg, rival, half_width))
    per_rad = estimate.snapshots * information(lookup, coordinate, estimate.coherence)
    per_rad *= geometry.coordinate_per_rad(bearing_deg) ** 2
    record.detected, record.bearing_deg, record.ci95_deg = True, bearing_deg, ci95_deg
    record.pcrlb_deg = min(180.0, math.degrees(per_rad**-0.5))
    record.snr_db = snr_db_of(estimate.coherence)


def reach_deg(
    geometry: Geometry, bearing_deg: float, coordinate: float, half_width: float
) -> float:
    """How far from `bearing_deg` the interval around `coordinate` reaches."""
    to_bearing = geometry.bearing_deg
    if geometry.is_linear:
        low, high = to_bearing(coordinate - half_width), to_bearing(coordinate + half_width)
        widest_deg = max(bearing_deg - low, high - bearing_deg)
        at_endfire = abs(coordinate) + half_width >= 1
        return min(180.0, widest_deg + _ENDFIRE_MARGIN_DEG * at_endfire)
    apart_deg = abs(wrap_180(to_bearing(coordinate) - bearing_deg))
    return min(180.0, apart_deg + math.degrees(half_width))


def view_of(window: Window, sources: int) -> ArrayView:
    pairs, faults = window.whole if window.kept is not None else window.pairs, window.faults
    heard, names = rank_one(pairs), [FAULT_NAMES[fault] for fault in faults.tolist()]
    coherences = heard.coherences
    if sources > 1:  # of all of them together
        powers, vectors = np.linalg.eigh(correlation_of(pairs.covariances))
        above = powers[-sources:] - powers[:-sources].mean()
        coherences = np.sqrt(np.abs(vectors[:, -sources:]) ** 2 @ above).clip(0, 1)
    return ArrayView(heard.phases.tolist(), coherences.tolist(), pairs.biases.tolist(), names)
