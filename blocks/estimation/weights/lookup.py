"""Reads the weights R_φ⁻¹ ∂μ and the information from the table."""

import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from blocks.core.arrays import Array, ComplexMatrix, Indices, Matrix, Vector
from blocks.core.geometry import Geometry
from blocks.estimation.model.manifold import Manifold, steer_into
from blocks.estimation.weights.table import (
    LOWEST_SNR_DB,
    ROUGH_IS_EXACT_DB,
    ROWS,
    SNR_STEP_DB,
    Table,
    period_of,
)
from blocks.kernels.jit import helper, kernel

TableFor = Callable[[Geometry, bool], Table]
"""Gives that geometry's rough table, or its whole one."""

_Stored = Annotated[Array, "complex64[:, :, ::1]"]


class Entries(NamedTuple):
    """A table in the form that kernels take, as seen from one wavelength."""

    row_starts: Indices
    coordinates: Vector
    log_information: Vector
    weights: _Stored
    scale: float
    """The table's coordinate for each unit of the geometry's."""
    period: float
    """Of the table's coordinate, or 0 if it has none."""
    is_mirrored: bool
    """Whether only half of a period is stored."""


NO_ENTRIES = Entries(
    np.zeros(0, np.int64),
    np.zeros(0),
    np.zeros(0),
    np.zeros((0, 0, 0), np.complex64),
    0.0,
    0.0,
    False,
)


class Lookup:
    """One stream's table, which also serves the same array at other wavelengths.

    Any fixed weights are consistent. On a line the table is even exact, at a scaled coordinate.
    """

    def __init__(self, geometry: Geometry, table_for: TableFor, rough: bool, defers: bool) -> None:
        """If it `defers`, the slow rows wait until a source is strong enough to need them."""
        self._geometry, self._table_for = geometry, table_for
        self._load(rough or defers)
        self._is_deferred = defers and not rough

    def entries(self, geometry: Geometry, highest_snr: float) -> Entries:
        if self._is_deferred and highest_snr >= 10 ** (ROUGH_IS_EXACT_DB / 10):
            self._load(rough=False)
            self._is_deferred = False
        if geometry.is_linear and geometry.span_rad != self._geometry.span_rad:
            return self._entries._replace(scale=geometry.span_rad / self._geometry.span_rad)
        return self._entries

    def _load(self, rough: bool) -> None:
        period, table = period_of(self._geometry), self._table_for(self._geometry, rough)
        whole_turn = 0.0 if self._geometry.is_linear else 2 * math.pi
        self._entries = Entries(*table, 1.0, period or whole_turn, period > 0)


@helper
def _row_of(snr: float) -> float:
    return (10 * math.log10(snr) - LOWEST_SNR_DB) / SNR_STEP_DB


@helper
def _locate(table: Entries, row: int, coordinate: float) -> tuple[int, float, bool]:
    """Gives an entry, the next one's share, and whether they are of the mirror image."""
    coordinates, coordinate = table.coordinates, coordinate * table.scale
    if table.period:
        coordinate -= table.period * math.floor(coordinate / table.period + 0.5)
    is_image = table.is_mirrored and coordinate < 0
    coordinate = -coordinate if is_image else coordinate
    low, high = table.row_starts[row], table.row_starts[row + 1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if coordinates[middle] <= coordinate else (low, middle)
    share = (coordinate - coordinates[low]) / (coordinates[high] - coordinates[low])
    return low, min(1.0, max(0.0, share)), is_image


@kernel
def information(table: Entries, manifold: Manifold, direction: Vector, snr: float) -> float:
    """Gives the pessimistic information on the coordinate, for one snapshot.

    Above the table's SNRs it is that of the highest, and below them it falls as SNR².
    """
    logs, coordinate, wanted = table.log_information, direction[0], _row_of(snr)
    at = min(ROWS - 1.0, max(0.0, wanted))
    first = int(min(ROWS - 4.0, max(0.0, at - 1)))
    log = min(0.0, wanted) * SNR_STEP_DB * math.log(10) / 5
    for row in range(first, first + 4):
        cubic = 1.0
        for other in range(first, first + 4):
            cubic *= (at - other) / (row - other) if other != row else 1.0
        entry, share, _ = _locate(table, row, coordinate)
        log += cubic * (logs[entry] * (1 - share) + logs[entry + 1] * share)
    each, sharpness = np.empty((2, len(manifold.phases_rad)), np.complex128), 0.0
    steer_into(manifold, direction, each[0], each[1:])
    for slope in each[1]:
        sharpness += (slope * slope.conjugate()).real
    return max(1e-30, math.exp(log) * sharpness)


@kernel
def fill_weights(table: Entries, coordinate: float, incident: ComplexMatrix, beta: Matrix) -> None:
    """Fills in the paper's β, for the coordinate and the SNR, each to its own scale."""
    stored, snr, phasors = table.weights, 0.0, np.empty(incident.shape[1], np.complex128)
    for k in range(len(phasors)):
        power = (incident[0, k] * incident[0, k].conjugate()).real
        snr, phasors[k] = snr + power / len(phasors), incident[0, k] * (1 / math.sqrt(power))
    at = min(ROWS - 1.001, max(0.0, _row_of(snr)))
    row, above = int(at), at - int(at)
    low, low_share, is_image = _locate(table, row, coordinate)
    high, high_share, _ = _locate(table, row + 1, coordinate)
    for by in range(2):
        pair = 0
        for k in range(incident.shape[1]):
            for l in range(k):
                own = stored[low, by, pair] * ((1 - above) * (1 - low_share))
                own += stored[low + 1, by, pair] * ((1 - above) * low_share)
                own += stored[high, by, pair] * (above * (1 - high_share))
                own += stored[high + 1, by, pair] * (above * high_share)
                # Each pair's phase was turned out of the table, so that it can be interpolated.
                own = own.conjugate() if is_image else own
                own *= phasors[k] * phasors[l].conjugate()
                beta[by, 2 * pair], beta[by, 2 * pair + 1] = own.real, own.imag
                pair += 1
