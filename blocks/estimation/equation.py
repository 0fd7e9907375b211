"""The paper's equation (∂μ)ᵀ R_φ⁻¹ (φ̃ − μ) = 0, with weights and bound read from the table."""

import math

import numpy as np

from blocks.estimation.models import BY_EARLIER, BY_LATER, BY_PHASE, MEAN, moved_coherence
from blocks.estimation.scan import steer
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Array, Floats, Geometry
from blocks.theory.table import LOWEST_SNR_DB, ROWS, SNR_STEP_DB, Table

Lookup = tuple[Array, Floats, Floats, Array, Floats, bool, float]
"""The table's four columns, then the geometry's terms, is_linear and period."""


def lookup_of(table: Table, geometry: Geometry) -> Lookup:
    return (
        table.row_starts,
        table.coordinates,
        table.log_information,
        table.weights.view(np.float32),
        geometry.terms,
        geometry.is_linear,
        geometry.period,
    )


@helper
def _locate(lookup: Lookup, row: int, coordinate: float) -> tuple[int, float, float]:
    """The entry before `coordinate`, the share of the next, and −1 where the table is mirrored."""
    row_starts, coordinates, _, _, _, linear, period = lookup
    mirror = 1.0
    if period:
        coordinate -= period * math.floor(coordinate / period + 0.5)
        mirror = -1.0 if coordinate < 0 else 1.0
        coordinate *= mirror
    elif not linear:
        coordinate -= 2 * math.pi * math.floor(coordinate / (2 * math.pi) + 0.5)
    low, high = row_starts[row], row_starts[row + 1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if coordinates[middle] <= coordinate else (low, middle)
    share = (coordinate - coordinates[low]) / (coordinates[high] - coordinates[low])
    return low, min(1.0, max(0.0, share)), mirror


@helper
def _row_of(coherence: float) -> float:
    return (10 * math.log10(coherence**2 / (1 - coherence**2)) - LOWEST_SNR_DB) / SNR_STEP_DB


@kernel
def information(lookup: Lookup, coordinate: float, coherence: float) -> float:
    """Pessimistic information on the coordinate, per snapshot. Above the table's SNRs, its top."""
    logs, terms, linear = lookup[2], lookup[4], lookup[5]
    wanted = _row_of(coherence)
    at = min(ROWS - 1.0, max(0.0, wanted))
    first = min(ROWS - 4, max(0, int(at) - 1))
    log = min(0.0, wanted) * SNR_STEP_DB * math.log(10) / 5  # below the table it falls as SNR²
    for row in range(first, first + 4):
        cubic = 1.0
        for other in range(first, first + 4):
            cubic *= (at - other) / (row - other) if other != row else 1.0
        entry, share, _ = _locate(lookup, row, coordinate)
        log += cubic * (logs[entry] * (1 - share) + logs[entry + 1] * share)
    phases, slopes = np.zeros(terms.shape[1]), np.zeros(terms.shape[1])
    steer(terms, linear, coordinate, phases, slopes)
    squares = 0.0
    for k in range(len(slopes)):
        squares += slopes[k] ** 2
    return max(math.exp(log) * squares, 1e-30)


@kernel
def plane_wave(terms: Floats, linear: bool, coordinate: float) -> tuple[Floats, Floats]:
    """The elements' phases and their slopes."""
    phases, slopes = np.zeros(terms.shape[1]), np.zeros(terms.shape[1])
    steer(terms, linear, coordinate, phases, slopes)
    return phases, slopes


@kernel
def scoring_step(
    lookup: Lookup,
    pairs: Floats,
    model: Floats,
    coordinate: float,
    coherence: float,
    snr_known: bool,
) -> tuple[float, float, float, Floats]:
    """One step of Fisher scoring.

    Returns the coordinate's step, the next coherence, the step's variance from the parts'
    scatter, and the influence of each value of `pairs` on the step.
    """
    stored, terms, linear = lookup[3], lookup[4], lookup[5]
    elements, values = terms.shape[1], len(pairs)
    weights = np.zeros((2, values))
    at = min(ROWS - 1.0, max(0.0, _row_of(coherence)))
    below = min(ROWS - 2, int(at))
    mirror = 1.0
    for row in range(below, below + 2):
        entry, share, mirror = _locate(lookup, row, coordinate)
        late = (1 - abs(at - row)) * share
        early = (1 - abs(at - row)) - late
        for by in range(2):
            for v in range(values):
                weights[by, v] += early * stored[entry, by, v] + late * stored[entry + 1, by, v]

    phases, slopes = np.zeros(elements), np.zeros(elements)
    steer(terms, linear, coordinate, phases, slopes)
    xs, ys, system = np.zeros(elements), phases, np.zeros((2, 3))
    seen = expected = 0.0
    v = 0
    for k in range(elements):
        xs[k], ys[k] = math.cos(phases[k]), math.sin(phases[k])
        for l in range(k):
            cos, sin = xs[k] * xs[l] + ys[k] * ys[l], ys[k] * xs[l] - xs[k] * ys[l]
            for by in range(2):
                x, y = weights[by, v], weights[by, v + 1] * mirror
                weights[by, v], weights[by, v + 1] = x * cos - y * sin, x * sin + y * cos
                for w in range(v, v + 2):
                    system[by, 0] += weights[by, w] * model[BY_PHASE, w] * (slopes[k] - slopes[l])
                    system[by, 1] += weights[by, w] * (model[BY_LATER, w] + model[BY_EARLIER, w])
                    system[by, 2] += weights[by, w] * (pairs[w, 0] - model[MEAN, w])
            for w in range(v, v + 2):
                leverage = (slopes[k] - slopes[l]) ** 2 * model[MEAN, w]
                seen, expected = seen + leverage * pairs[w, 0], expected + leverage * model[MEAN, w]
            v += 2

    # Eliminating the SNR leaves one equation in the coordinate.
    cross = 0.0 if snr_known else system[0, 1] / system[1, 1]
    gain = 1 / (system[0, 0] - cross * system[1, 0])
    step = gain * (system[0, 2] - cross * system[1, 2])
    if not snr_known:
        coherence = moved_coherence(coherence, (system[1, 2] - system[1, 0] * step) / system[1, 1])
    influence, scatter = np.zeros(values), np.zeros(pairs.shape[1])
    for v in range(values):
        influence[v] = gain * (weights[0, v] - cross * weights[1, v])
        for p in range(len(scatter)):
            scatter[p] += influence[v] * pairs[v, p]
    variance = 0.0
    for p in range(1, len(scatter)):
        variance += scatter[p] ** 2
    # If the outer elements are weaker than the model has them, the root is that much less sharp.
    sharpness = min(1.0, max(0.3, seen / expected))
    return step, coherence, variance / sharpness**2, influence
