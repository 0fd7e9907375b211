"""One Gauss-Newton step with a free phase for every element, and equal weights on the pairs.

It shows whether the paper's model holds. Elements share one coherence unless `uneven`.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation.flatness import Flatness, peakiest, weigh_flatness
from blocks.estimation.models import Model, moved_coherence
from blocks.estimation.normal import excess_sigmas
from blocks.estimation.pairs import Pairs
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Floats

# A coherence that the data bear on less than this only passes noise on, unless plainly wrong.
_VAGUEST_COHERENCE, _PLAINLY_WRONG_SIGMAS = 0.15, 3
_VAGUEST_FLATNESS = 1e3  # stands for infinity
_DEPENDENT = 1e-9  # the share of a column that rounding leaves, when it adds no direction


_ENTRIES = 7  # of a row of the Jacobian and the residual, those that are not 0


class _Columns(NamedTuple):
    """Where each begins in the normal equations. The K phases come first."""

    shared_coherence: int
    own_coherences: int
    flatness: int
    residual: int
    parts: int


class ElementStep(NamedTuple):
    phase_steps: Floats
    phase_deviations: Floats
    """[element, part]: the parts' scatter, as it reaches the phases."""
    phase_doubts: Floats
    """The pull of one sigma of flatness."""
    coherences: Floats
    """After the step."""
    flatness: Flatness
    keyed_sigmas: float
    """Evidence that the source is peakier than the model allows."""
    uneven_power: float
    uneven_sigmas: float
    """Evidence that the elements' SNRs differ."""
    rest_sigmas: float
    """Evidence of what no single source explains."""
    rest_power: float


@helper
def _columns(elements: int) -> _Columns:
    return _Columns(elements, elements + 1, 2 * elements + 1, 2 * elements + 2, 2 * elements + 3)


@kernel
def normal_equations(pairs: Pairs, gaussian: Model, flat: Model, flatness: float) -> Floats:
    """The upper triangle of XᵀX, where X holds the Jacobian, the residual and the deviations."""
    deviations, elements = pairs.deviations, len(pairs.biases) // 2
    values, parts = deviations.shape
    at = _columns(elements)
    products = np.zeros((at.parts + parts, at.parts + parts))
    # Both of a pair's rows of X, without their zeros
    rows, places = np.zeros((2, _ENTRIES)), np.zeros(_ENTRIES, np.uint64)
    places[2], places[5], places[6] = at.shared_coherence, at.flatness, at.residual
    steep, with_parts = 1 - flatness, np.zeros((at.parts, parts))
    for k in range(elements):
        for l in range(k):
            first = np.uint64(k * (k - 1) + 2 * l)  # unsigned, to skip the test for wrapping round
            second = first + np.uint64(1)
            places[0], places[1] = l, k
            places[3], places[4] = at.own_coherences + l, at.own_coherences + k
            for r in range(2):
                n = second if r else first
                by_phase = steep * gaussian.by_phase[n] + flatness * flat.by_phase[n]
                by_earlier = steep * gaussian.by_earlier[n] + flatness * flat.by_earlier[n]
                by_later = steep * gaussian.by_later[n] + flatness * flat.by_later[n]
                by_flatness = flat.mean[n] - gaussian.mean[n]
                rows[r, 0], rows[r, 1], rows[r, 2] = -by_phase, by_phase, by_earlier + by_later
                rows[r, 3], rows[r, 4], rows[r, 5] = by_earlier, by_later, by_flatness
                rows[r, 6] = pairs.covariances[n] - gaussian.mean[n] - flatness * by_flatness
            for a in range(_ENTRIES):
                one, other, c = rows[0, a], rows[1, a], places[a]
                for b in range(a, _ENTRIES):
                    products[c, places[b]] += one * rows[0, b] + other * rows[1, b]
                for p in range(parts):
                    with_parts[c, p] += one * deviations[first, p] + other * deviations[second, p]
    for column in range(at.parts):
        for p in range(parts):
            products[column, at.parts + p] = with_parts[column, p]
    by_part = np.empty((parts, values))
    for p in range(parts):
        for v in range(values):
            by_part[p, v] = deviations[v, p]
        for q in range(p + 1):
            total = 0.0
            for v in range(values):
                total += by_part[p, v] * by_part[q, v]
            products[at.parts + q, at.parts + p] = total
    return products


@helper
def _eliminate(products: Floats, at: _Columns) -> Floats:
    """Cholesky, in a copy, of all the unknowns but flatness. A row that adds nothing becomes 0.

    Each row then holds the later columns' coordinates along one new direction, and the corner
    holds what is left of flatness and the residual.
    """
    work, size, elements = products.copy(), len(products), at.shared_coherence
    noise = 0.0
    for p in range(at.parts, size):
        noise += products[p, p] / (elements * (elements - 1))
    for i in range(at.flatness):
        source = work[i]
        independent = source[i] > _DEPENDENT * products[i, i] + 1e-300
        scale = 1 / math.sqrt(source[i]) if independent else 0.0
        if i >= at.shared_coherence and source[i] < noise / _VAGUEST_COHERENCE**2:
            scatter = 0.0
            for p in range(at.parts, size):
                scatter += source[p] ** 2
            scale *= source[at.residual] ** 2 > _PLAINLY_WRONG_SIGMAS**2 * scatter
        for j in range(i, size):
            source[j] *= scale
        for j in range(i + 1, size):
            factor, target, rest = source[j], work[j, j:], source[j:]
            for n in range(len(rest)):
                target[n] -= factor * rest[n]
    return work


@helper
def _measure_flatness(work: Floats, solved: int, at: _Columns, whole: float) -> tuple[float, float]:
    """The step and its sigma, once the first `solved` unknowns are out."""
    size = step = variance = 0.0
    for p in range(at.flatness, len(work)):
        total = work[at.flatness, p]
        for i in range(solved, at.flatness):
            total += work[i, at.flatness] * work[i, p]
        if p == at.flatness:
            size = total
        elif p == at.residual:
            step = total
        else:
            variance += total**2
    if size <= _DEPENDENT * whole + 1e-300:
        return 0.0, _VAGUEST_FLATNESS
    return step / size, min(_VAGUEST_FLATNESS, math.sqrt(variance / size**2 + 1e-12))


@helper
def _unevenness(work: Floats, at: _Columns) -> tuple[float, float]:
    """The power that the elements' own coherences explain, and its sigmas."""
    parts = len(work) - at.parts
    gram, power, directions = np.zeros((parts, parts)), 0.0, 0
    for i in range(at.own_coherences, at.flatness):
        directions += work[i, i] > 0
        power += work[i, at.residual] ** 2
        for p in range(parts):
            for q in range(parts):
                gram[p, q] += work[i, at.parts + p] * work[i, at.parts + q]
    return power, excess_sigmas(power, gram, directions)


@helper
def _rest_sigmas(work: Floats, at: _Columns, power: float) -> float:
    parts, elements = len(work) - at.parts, at.shared_coherence
    gram, directions = np.zeros((parts, parts)), elements * (elements - 1)
    for i in range(at.flatness):
        directions -= work[i, i] > 0
    for p in range(parts):
        for q in range(p, parts):
            gram[p, q] = gram[q, p] = work[at.parts + p, at.parts + q]
    return excess_sigmas(power, gram, directions)


@kernel
def solve_step(
    products: Floats, coherences: Floats, flatness: float, uneven: bool, flatness_known: bool
) -> ElementStep:
    elements = len(coherences)
    at = _columns(elements)
    parts, solved = len(products) - at.parts, at.flatness if uneven else at.own_coherences
    work, highest = _eliminate(products, at), 0.0
    for k in range(elements):
        highest = max(highest, coherences[k])

    weighed = Flatness(flatness, 0.0, 1 - flatness)
    step, sigma = _measure_flatness(work, solved, at, products[at.flatness, at.flatness])
    if not flatness_known:
        weighed = weigh_flatness(flatness + step, sigma, max(1, parts - 1), peakiest(highest))
    change = weighed.mean - flatness
    for i in range(at.flatness):
        work[i, at.residual] -= change * work[i, at.flatness]
    rest_power = work[at.residual, at.residual] + change * (
        change * work[at.flatness, at.flatness] - 2 * work[at.flatness, at.residual]
    )

    answers = np.zeros((solved, len(work)))  # how each unknown answers each later column
    for i in range(solved - 1, -1, -1):
        for p in range(at.flatness, len(work) if work[i, i] > 0 else 0):
            total = work[i, p]
            for j in range(i + 1, solved):
                total -= work[i, j] * answers[j, p]
            answers[i, p] = total / work[i, i]
    steps, doubts, moved = np.zeros(elements), np.zeros(elements), np.zeros(elements)
    deviations = np.zeros((elements, parts))
    for k in range(elements):
        steps[k] = answers[k, at.residual]
        doubts[k] = answers[k, at.flatness] * math.sqrt(weighed.variance)
        for p in range(parts):
            deviations[k, p] = answers[k, at.parts + p]
        own = answers[at.own_coherences + k, at.residual] if uneven else 0.0
        moved[k] = moved_coherence(coherences[k], answers[at.shared_coherence, at.residual] + own)
    uneven_power, uneven_sigmas = _unevenness(work, at)
    return ElementStep(
        phase_steps=steps,
        phase_deviations=deviations,
        phase_doubts=doubts,
        coherences=moved,
        flatness=weighed,
        keyed_sigmas=-(step if flatness_known else flatness + step) / sigma,
        uneven_power=uneven_power,
        uneven_sigmas=uneven_sigmas,
        rest_sigmas=_rest_sigmas(work, at, rest_power),
        rest_power=max(0.0, rest_power),
    )
