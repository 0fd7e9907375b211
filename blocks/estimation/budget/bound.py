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
from blocks.estimation.weights.lookup import NO_ENTRIES, Entries, Lookup, information
from blocks.estimation.weights.weights import ExactWeights

_HIGHEST_SNR = 10**2.5  # that of the table's last row


def bounds_reached(assessed: Assessment) -> list[float]:
    """Gives the bound's root for every source's coordinates in turn, if the weights are optimal
    for the fit's model. Otherwise the fit does not reach the bound, and nothing is given."""
    fit, weights = assessed.fit, assessed.fit.weights
    if weights.table is not NO_ENTRIES:
        source = fit.values[LOG_AMPLITUDE - 1 :]
        snr = math.exp(2 * source.item(LOG_AMPLITUDE))
        return [_tabled(weights.table, fit.space, source, snr, weights.pairs.snapshots)]
    is_gaussian = fit.hypothesis == Hypothesis(fit.hypothesis.sources)
    if isinstance(weights, ExactWeights) and is_gaussian and not weights.is_regularised:
        places = [first + axis for first in fit.unknowns.starts for axis in range(fit.space.axes)]
        return [math.sqrt(abs(assessed.inverse.item(u, u))) for u in places]
    return []


def bounds_deg(
    assessed: Assessment,
    arrivals: list[Arrival],
    located: list[Angles],
    whole: Space,
    lookup: Lookup | None,
) -> list[float]:
    """Gives the bound's root for each bearing, with all of the sources there.

    `whole` is the array with no element left out, for which the table holds.
    """
    snapshots, first, geometry = assessed.fit.weights.pairs.snapshots, arrivals[0], whole.geometry
    if lookup and assessed.fit.hypothesis.sources == 1:
        root = first.bound or _tabled(
            lookup.entries(geometry, first.snr),
            whole,
            first.direction,
            first.snr,
            snapshots * first.duty,
        )
        return [_in_degrees(root, geometry, located[0])]
    if lookup and all(each.bound for each in arrivals):
        return [_in_degrees(a.bound, geometry, b) for a, b in zip(arrivals, located, strict=True)]
    scale, placed = min(1.0, _HIGHEST_SNR / sum(each.snr for each in arrivals)), []
    for arrival, angles in zip(arrivals, located, strict=True):
        bearing_deg, elevation_deg = angles.bearing_deg, angles.elevation_deg
        if angles.outside:
            bearing_deg = math.degrees(angles.outside.bearing)
            elevation_deg = None if lookup else math.degrees(angles.outside.elevation)
        placed.append(Placed(bearing_deg, elevation_deg, 10 * math.log10(scale * arrival.snr)))
    variances = np.abs(one_bit_variances(assessed.fit.space.geometry, placed)[:, 0]) / snapshots
    return [min(180.0, math.degrees(math.sqrt(variance))) for variance in variances.tolist()]


def _in_degrees(root: float, geometry: Geometry, angles: Angles) -> float:
    return min(180.0, math.degrees(root / geometry.coordinate_per_rad(angles.bearing_deg)))


def _tabled(table: Entries, space: Space, direction: Floats, snr: float, snapshots: float) -> float:
    return 1 / math.sqrt(snapshots * information(table, space.manifold, direction, snr))
