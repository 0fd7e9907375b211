"""Reads the weights R_φ⁻¹ ∂μ and the information from the table."""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation.steering import Manifold, steer
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Array, Floats, Geometry
from blocks.theory.table import LOWEST_SNR_DB, ROWS, SNR_STEP_DB, Table


class Lookup(NamedTuple):
    """A `Table`, with its weights as [entry, unknown, value], and the geometry that it is for."""

    row_starts: Array
    coordinates: Floats
    log_information: Floats
    weights: Array
    manifold: Manifold
    period: float
    stretch: float
    """The table's coordinate for each unit of the geometry's."""

    @classmethod
    def of(cls, table: Table, geometry: Geometry, tabled: Geometry | None = None) -> "Lookup":
        """`tabled` is the table's own geometry, if that is the same array at another wavelength.

        Any fixed weights are consistent. On a line the table is even exact, at another coordinate.
        """
        tabled = tabled or geometry
        return cls(
            row_starts=table.row_starts,
            coordinates=table.coordinates,
            log_information=table.log_information,
            weights=table.weights.view(np.float32),
            manifold=Manifold.of(geometry),
            period=tabled.period,
            stretch=geometry.span_rad / tabled.span_rad if geometry.is_linear else 1.0,
        )


class _Place(NamedTuple):
    entry: int
    next_share: float
    mirror: float
    """−1 where the table holds the mirror image, whose weights are the conjugates."""


@helper
def _locate(lookup: Lookup, row: int, coordinate: float) -> _Place:
    coordinates, mirror = lookup.coordinates, 1.0
    coordinate *= lookup.stretch
    if lookup.period:
        coordinate -= lookup.period * math.floor(coordinate / lookup.period + 0.5)
        mirror = -1.0 if coordinate < 0 else 1.0
        coordinate *= mirror
    elif not lookup.manifold.linear:
        coordinate -= 2 * math.pi * math.floor(coordinate / (2 * math.pi) + 0.5)
    low, high = lookup.row_starts[row], lookup.row_starts[row + 1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if coordinates[middle] <= coordinate else (low, middle)
    share = (coordinate - coordinates[low]) / (coordinates[high] - coordinates[low])
    return _Place(low, min(1.0, max(0.0, share)), mirror)


@helper
def _row_of(coherence: float) -> float:
    return (10 * math.log10(coherence**2 / (1 - coherence**2)) - LOWEST_SNR_DB) / SNR_STEP_DB


@kernel
def information(lookup: Lookup, coordinate: float, coherence: float) -> float:
    """Pessimistic information on the coordinate, per snapshot. Above the table's SNRs, its top."""
    logs, wanted = lookup.log_information, _row_of(coherence)
    at = min(ROWS - 1.0, max(0.0, wanted))
    first = min(ROWS - 4, max(0, int(at) - 1))
    log = min(0.0, wanted) * SNR_STEP_DB * math.log(10) / 5  # below the table it falls as SNR²
    for row in range(first, first + 4):
        cubic = 1.0
        for other in range(first, first + 4):
            cubic *= (at - other) / (row - other) if other != row else 1.0
        entry, share, _ = _locate(lookup, row, coordinate)
        log += cubic * (logs[entry] * (1 - share) + logs[entry + 1] * share)
    squares = 0.0
    for slope in steer(lookup.manifold, coordinate).slopes:
        squares += slope**2
    return max(math.exp(log) * squares, 1e-30)


@helper
def weights_at(lookup: Lookup, coordinate: float, coherence: float, phases: Floats) -> Floats:
    """The paper's β as [unknown, value], for the coordinate and the SNR, each to its own scale."""
    stored, values = lookup.weights, lookup.weights.shape[2]
    beta = np.zeros((2, values))
    at = min(ROWS - 1.0, max(0.0, _row_of(coherence)))
    below, mirror = min(ROWS - 2, int(at)), 1.0
    for row in range(below, below + 2):
        entry, share, mirror = _locate(lookup, row, coordinate)
        late = (1 - abs(at - row)) * share
        early = (1 - abs(at - row)) - late
        for by in range(2):
            for v in range(values):
                beta[by, v] += early * stored[entry, by, v] + late * stored[entry + 1, by, v]
    # Each pair's phase was turned out of the table, so that it can be interpolated.
    xs, ys, v = np.zeros(len(phases)), np.zeros(len(phases)), 0
    for k in range(len(phases)):
        xs[k], ys[k] = math.cos(phases[k]), math.sin(phases[k])
        for l in range(k):
            cos, sin = xs[k] * xs[l] + ys[k] * ys[l], ys[k] * xs[l] - xs[k] * ys[l]
            for by in range(2):
                x, y = beta[by, v], beta[by, v + 1] * mirror
                beta[by, v], beta[by, v + 1] = x * cos - y * sin, x * sin + y * cos
            v += 2
    return beta
