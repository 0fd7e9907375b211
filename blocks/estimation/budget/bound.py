"""Gives the PCRLB (55) of the model that was chosen, for the budget's floor and for the record."""

import math

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.geometry import Geometry
from blocks.estimation.budget.angles import Angles
from blocks.estimation.budget.sources import SourceEstimate
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import LOG_AMPLITUDE, Hypothesis
from blocks.estimation.selection.diagnosis import Diagnosis
from blocks.estimation.weights.bounds import StatedSource, one_bit_variances
from blocks.estimation.weights.full import FullWeights
from blocks.estimation.weights.nodes import HIGHEST_SNR
from blocks.estimation.weights.table import Table


def bounds_if_attained(diagnosis: Diagnosis, table: Table | None) -> list[float]:
    """Returns the PCRLB, as a standard deviation, for every source's coordinates in turn.

    They are all 0 unless the weights are optimal for the fit's model, since only then does the fit
    reach the bound.
    """
    fit = diagnosis.fit
    weights = fit.weights
    unknowns = fit.unknowns
    if table and weights.is_tabled:
        direction = fit.parameters[unknowns.block_starts[0] :]
        snr = math.exp(2 * fit.parameters.item(LOG_AMPLITUDE))
        return [_tabled_sigma(table, fit.space, direction, snr, weights.pairs.snapshots)]
    sources = fit.hypothesis.sources
    is_gaussian = fit.hypothesis == Hypothesis(sources)
    if is_gaussian and isinstance(weights, FullWeights) and weights.is_optimal:
        indices = [first + axis for first in unknowns.block_starts for axis in range(unknowns.axes)]
        return [math.sqrt(abs(diagnosis.inverse_information.item(u, u))) for u in indices]
    return [0.0] * (sources * unknowns.axes)


def bounds_deg(
    fit: Fit,
    sources: list[SourceEstimate],
    angles: list[Angles],
    whole: Space,
    table: Table | None,
) -> list[float]:
    """Returns each bearing's PCRLB as a standard deviation, as if all the sources were Gaussian.

    `whole` is the array with no element left out, for which the table holds. With elevation there
    is no table.
    """
    if table and fit.hypothesis.sources == 1:
        (source,) = sources
        sigma = source.bound
        if not sigma:
            snapshots_on = fit.weights.pairs.snapshots * source.duty
            sigma = _tabled_sigma(table, whole, source.direction, source.snr, snapshots_on)
        return [_of_the_bearing(sigma, whole.geometry, angles[0])]
    if table and all(source.bound for source in sources):
        return [
            _of_the_bearing(source.bound, whole.geometry, its_angles)
            for source, its_angles in zip(sources, angles, strict=True)
        ]
    return _computed_deg(fit, sources, angles)


def _computed_deg(fit: Fit, sources: list[SourceEstimate], angles: list[Angles]) -> list[float]:
    """Returns the same, computed afresh. As in the table, the total SNR counts only up to 25 dB."""
    attenuation = min(1.0, HIGHEST_SNR / sum(source.snr for source in sources))
    placed = []
    for source, its_angles in zip(sources, angles, strict=True):
        snr_db = 10 * math.log10(attenuation * source.snr)
        outside = its_angles.outside
        if outside is None:
            placed.append(StatedSource(its_angles.bearing_deg, its_angles.elevation_deg, snr_db))
        else:
            elevation_deg = math.degrees(outside.elevation) if fit.space.is_sky else None
            placed.append(StatedSource(math.degrees(outside.bearing), elevation_deg, snr_db))
    of_one_snapshot = one_bit_variances(fit.space.geometry, placed, is_quick=True)
    variances = np.abs(of_one_snapshot[:, 0]) / fit.weights.pairs.snapshots
    return [min(180.0, math.degrees(math.sqrt(variance))) for variance in variances.tolist()]


def _of_the_bearing(sigma: float, geometry: Geometry, angles: Angles) -> float:
    return in_degrees(sigma, geometry.coordinate_per_rad(angles.bearing_deg))


def in_degrees(sigma: float, coordinate_per_rad: float) -> float:
    """Returns a coordinate's standard deviation as that of the bearing."""
    return min(180.0, math.degrees(sigma / coordinate_per_rad))


def _tabled_sigma(
    table: Table, space: Space, direction: Floats, snr: float, snapshots: float
) -> float:
    return 1 / math.sqrt(snapshots * table.information(space, direction, snr))
