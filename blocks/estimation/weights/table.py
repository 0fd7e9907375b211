"""The table of optimal weights and information over coordinate and SNR.

Each SNR row has its own coordinates, bisected until interpolation holds: at high SNR the bound has
narrow peaks wherever comparators of different elements switch together.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import Geometry
from blocks.estimation.model.manifold import steer
from blocks.estimation.model.space import space_of
from blocks.estimation.weights.moments import ProductCovariance, mean_derivatives

TABLE_VERSION = 1
LOWEST_SNR_DB, SNR_STEP_DB, ROWS = -25.0, 5.0, 11
_LOG_TOLERANCE = 0.02
_ROUGH_TOP_SNR = 11.0
ROUGH_IS_EXACT_DB = 5.0
"""Below it, no lookup touches the rows that a rough table lacks."""
_BATCH_BYTES = 1 << 20


class Table(NamedTuple):
    """The entries of every row, one row after another."""

    row_starts: Array
    coordinates: Floats
    log_information: Floats
    """It is for one snapshot, and over the sum of the squared phase slopes."""
    weights: Array
    """R_φ⁻¹ ∂μ by coordinate and by SNR: [entry, 2, pair], with each pair's phase turned out."""


_Row = tuple[Floats, Floats, Array]


def build_table(
    geometry: Geometry,
    rough: bool = False,
    advance: Callable[[float], None] = lambda _: None,
    map_rows: Callable[..., Iterable[_Row]] = map,
) -> Table:
    """`advance` is told each share of the work as it is done.

    A `rough` table takes a twentieth of the time: its row for 10 dB stands for the higher ones too.
    """
    snrs = 10 ** ((LOWEST_SNR_DB + SNR_STEP_DB * np.arange(ROWS)) / 10)
    built = snrs[snrs < (_ROUGH_TOP_SNR if rough else np.inf)][::-1]  # the slowest first
    efforts = 0.3 + built**0.75

    def build(snr: float, share: float) -> _Row:
        row = _build_row(geometry, snr)
        advance(share)
        return row

    rows = [*map_rows(build, built.tolist(), (efforts / efforts.sum()).tolist())][::-1]
    rows += rows[-1:] * (ROWS - len(rows))
    row_starts = np.cumsum([0] + [len(row[0]) for row in rows])
    return Table(row_starts, *(np.concatenate(column) for column in zip(*rows, strict=True)))


def period_of(geometry: Geometry) -> float:
    """Gives the step of the coordinate that only relabels the comparators, or 0 if none does.

    On an evenly spaced, uncalibrated line, 90° more phase per element does that.
    """
    space = space_of(geometry)
    steps, is_ideal = np.diff(space.manifold.wavenumbers[0]), not space.is_measured
    if geometry.is_linear and np.ptp(steps) < 1e-9 and is_ideal and not any(geometry.phases_rad):
        return float(np.pi / 2 / abs(steps[0]))
    return 0.0


def _build_row(geometry: Geometry, snr: float) -> tuple[Floats, Floats, Array]:
    period = period_of(geometry)
    first, last = (0.0, period / 2) if period else geometry.search_range(None)
    # The cap bounds start-up time and memory for large arrays without symmetry.
    most_entries = min(4000, int(2e6 / geometry.elements**2))
    step_rad = min(4.0, 2.4 / np.sqrt(snr))
    cells = min(int((last - first) / (space_of(geometry).stride * step_rad)) + 2, most_entries // 3)
    coordinates = np.linspace(first, last, cells + 1)
    log_information, weights = _solve_entries(geometry, coordinates, snr)
    to_split = np.arange(cells)
    while to_split.size:
        middles = (coordinates[to_split] + coordinates[to_split + 1]) / 2
        found, new_weights = _solve_entries(geometry, middles, snr)
        errors = np.abs(found - (log_information[to_split] + log_information[to_split + 1]) / 2)
        coordinates = np.insert(coordinates, to_split + 1, middles)
        log_information = np.insert(log_information, to_split + 1, found)
        weights = np.insert(weights, to_split + 1, new_weights, axis=0)
        worst = np.argsort(-errors)[: max(0, most_entries - len(coordinates)) // 2]
        worst = worst[errors[worst] > _LOG_TOLERANCE]
        left_halves = to_split[worst] + worst
        to_split = np.sort(np.concatenate([left_halves, left_halves + 1]))
    return coordinates, log_information, weights


def _solve_entries(geometry: Geometry, coordinates: Floats, snr: float) -> tuple[Floats, Array]:
    later, earlier = np.tril_indices(geometry.elements, -1)
    entry_bytes = 16 * geometry.elements * (40 + 15 * np.sqrt(snr))
    batch = max(1, int(_BATCH_BYTES / entry_bytes))
    informations, all_weights = [], []
    for begin in range(0, len(coordinates), batch):
        at = coordinates[begin : begin + batch] + 1e-9  # just off any bearing with no information
        responses, slopes = steer(space_of(geometry).manifold, at[:, None])
        slopes /= np.linalg.norm(slopes, axis=-1, keepdims=True)
        covariance = ProductCovariance(responses, snr, fineness=1.0, dtype=np.complex64)
        solution, forms = covariance.solve(mean_derivatives(responses, slopes, snr), 3e-4)
        unturn = np.sign(responses[:, later].conj() * responses[:, earlier])
        weights = solution[..., later, earlier] * unturn[:, None]
        weights /= np.linalg.norm(weights, axis=-1, keepdims=True)
        informations.append(forms[:, 0])
        all_weights.append(weights.astype(np.complex64))
    return np.log(np.concatenate(informations)), np.ascontiguousarray(np.concatenate(all_weights))
