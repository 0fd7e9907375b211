"""Gives the PCRLB of the model that was chosen, for the budget's floor and for the record."""

import math

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.geometry import Geometry
from blocks.estimation.budget.angles import Angles
from blocks.estimation.budget.arrivals import Arrival
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import LOG_AMPLITUDE, Hypothesis
from blocks.estimation.selection.assessment import Assessment
from blocks.estimation.weights.bounds import Placed, one_bit_variances
from blocks.estimation.weights.full import FullWeights
from blocks.estimation.weights.table import HIGHEST_SNR, Table


def bounds_reached(assessed: Assessment, table: Table | None) -> list[float]:
    """Gives the bound's root for every source's coordinates in turn, if the weights are optimal
    for the fit's model. Otherwise the fit does not reach the bound, and nothing is given."""
    fit, weights = assessed.fit, assessed.fit.weights
    if table and weights.is_tabled:
        source = fit.parameters[LOG_AMPLITUDE - 1 :]
        snr = math.exp(2 * source.item(LOG_AMPLITUDE))
        return [_tabled(table, fit.space, source, snr, weights.pairs.snapshots)]
    is_gaussian = fit.hypothesis == Hypothesis(fit.hypothesis.sources)
    if isinstance(weights, FullWeights) and is_gaussian and weights.is_optimal:
        places = [
            first + axis for first in fit.unknowns.block_starts for axis in range(fit.space.axes)
        ]
        return [math.sqrt(abs(assessed.inverse.item(u, u))) for u in places]
    return []


def bounds_deg(
    assessed: Assessment,
    arrivals: list[Arrival],
    located: list[Angles],
    whole: Space,
    table: Table | None,
) -> list[float]:
    """Gives the bound's root for each bearing, with all of the sources there.

    `whole` is the array with no element left out, for which the table holds.
    """
    snapshots, first, geometry = assessed.fit.weights.pairs.snapshots, arrivals[0], whole.geometry
    if table and assessed.fit.hypothesis.sources == 1:
        root = first.bound or _tabled(
            table, whole, first.direction, first.snr, snapshots * first.duty
        )
        return [_in_degrees(root, geometry, located[0])]
    if table and all(each.bound for each in arrivals):
        return [_in_degrees(a.bound, geometry, b) for a, b in zip(arrivals, located, strict=True)]
    scale, placed = min(1.0, HIGHEST_SNR / sum(each.snr for each in arrivals)), []
    for arrival, angles in zip(arrivals, located, strict=True):
        bearing_deg, elevation_deg = angles.bearing_deg, angles.elevation_deg
        if angles.outside:
            bearing_deg = math.degrees(angles.outside.bearing)
            elevation_deg = None if table else math.degrees(angles.outside.elevation)
        placed.append(Placed(bearing_deg, elevation_deg, 10 * math.log10(scale * arrival.snr)))
    of_one_snapshot = one_bit_variances(assessed.fit.space.geometry, placed, is_quick=True)
    variances = np.abs(of_one_snapshot[:, 0]) / snapshots
    return [min(180.0, math.degrees(math.sqrt(variance))) for variance in variances.tolist()]


def _in_degrees(root: float, geometry: Geometry, angles: Angles) -> float:
    return min(180.0, math.degrees(root / geometry.coordinate_per_rad(angles.bearing_deg)))


def _tabled(table: Table, space: Space, direction: Floats, snr: float, snapshots: float) -> float:
    return 1 / math.sqrt(snapshots * table.information(space, direction, snr))
