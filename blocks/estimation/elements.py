"""A fit with a free phase for every element, which shows whether the paper's model holds.

The source is a mixture of the two models. Its *flatness* is 0 for a Gaussian source and 1 for a
constant envelope; shaped modulations lie between. Elements share one SNR unless `uneven`.
"""

import math

import numpy as np

from blocks.estimation.models import BY_EARLIER, BY_LATER, BY_PHASE, MEAN, moved_coherence
from blocks.estimation.normal import excess_sigmas
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Floats

_VAGUEST_COHERENCE = 0.15


@kernel
def normal_equations(pairs: Floats, gaussian: Floats, flat: Floats, flatness: float) -> Floats:
    """The inner products of the Jacobian's columns and the residual's, in one square matrix.

    The order is: K phases, the shared coherence, K coherences, flatness, the columns of `pairs`.
    """
    values, columns = pairs.shape
    elements = int(math.sqrt(values)) + 1
    unknowns = 2 * elements + 2
    products = np.zeros((unknowns + columns, unknowns + columns))
    residuals = np.zeros((columns, values))
    row, places, terms = np.zeros(6), np.zeros(6, np.int64), np.zeros(4)
    places[2], places[5] = elements, unknowns - 1
    v = 0
    for k in range(elements):
        for l in range(k):
            places[0], places[1], places[3], places[4] = l, k, elements + 1 + l, elements + 1 + k
            for _ in range(2):
                for term in range(4):
                    terms[term] = gaussian[term, v] + flatness * (flat[term, v] - gaussian[term, v])
                row[0], row[1] = -terms[BY_PHASE], terms[BY_PHASE]
                row[3], row[4] = terms[BY_EARLIER], terms[BY_LATER]
                row[2], row[5] = row[3] + row[4], flat[MEAN, v] - gaussian[MEAN, v]
                for p in range(columns):
                    residuals[p, v] = pairs[v, p]
                residuals[0, v] -= terms[MEAN]
                for a in range(6):
                    place, factor = places[a], row[a]
                    for b in range(a, 6):
                        products[place, places[b]] += factor * row[b]
                    target = products[place, unknowns:]
                    for p in range(columns):
                        target[p] += factor * pairs[v, p]
                    target[0] -= factor * terms[MEAN]
                v += 1
    for p in range(columns):
        for q in range(p, columns):
            total = 0.0
            for v in range(values):
                total += residuals[p, v] * residuals[q, v]
            products[unknowns + p, unknowns + q] = total
    return products


@helper
def _weigh_flatness(estimate: float, sigma: float, freedom: int) -> tuple[float, float, float]:
    """The posterior mean and variance of the flatness, and the probability that it is 0."""
    low, high = max(0.0, estimate - 8 * sigma), min(1.0, estimate + 8 * sigma)
    mass = first = second = at_zero = 0.0
    for point in range(18):
        flatness, prior = float(point), 0.5 if point == 0 else 0.3
        if point > 1:
            flatness, prior = low + (high - low) * (point - 1.5) / 16, max(0.0, high - low) / 80
        weight = prior * (1 + ((flatness - estimate) / sigma) ** 2 / freedom) ** (
            -freedom / 2 - 0.5
        )
        at_zero = weight if point == 0 else at_zero
        mass, first, second = (
            mass + weight,
            first + weight * flatness,
            second + weight * flatness**2,
        )
    if not mass > 1e-290:
        return min(1.0, max(0.0, estimate)), 0.0, 1.0 * (estimate < 0.5)
    return first / mass, max(0.0, second / mass - (first / mass) ** 2), at_zero / mass


@helper
def _eliminate(products: Floats, elements: int) -> Floats:
    """Cholesky, in a copy, of all the unknowns but flatness. A row that adds nothing becomes 0.

    Each row then holds the later columns' coordinates along one new direction, and the corner
    holds what is left of flatness and the residual.
    """
    work, size, mean = products.copy(), len(products), 2 * elements + 2
    noise = 0.0
    for p in range(mean + 1, size):
        noise += products[p, p] / (elements * (elements - 1))
    for i in range(mean - 1):
        scale = 1 / math.sqrt(work[i, i]) if work[i, i] > 1e-9 * products[i, i] + 1e-300 else 0.0
        if i >= elements and work[i, i] < noise / _VAGUEST_COHERENCE**2:
            # A coherence that the data hardly bear on only passes noise on, unless plainly wrong.
            scatter = 0.0
            for p in range(mean + 1, size):
                scatter += work[i, p] ** 2
            scale *= work[i, mean] ** 2 > 9 * scatter
        source = work[i]
        for j in range(i, size):
            source[j] *= scale
        for j in range(i + 1, size):
            factor, target, rest = source[j], work[j, j:], source[j:]
            for n in range(len(rest)):
                target[n] -= factor * rest[n]
    return work


@helper
def _measure_flatness(work: Floats, solved: int, flat: int, whole: float) -> tuple[float, float]:
    """The step and its sigma, once the first `solved` unknowns are out. Infinite if unseen."""
    size = step = variance = 0.0
    for p in range(flat, len(work)):
        total = work[flat, p]
        for i in range(solved, flat):
            total += work[i, flat] * work[i, p]
        if p == flat:
            size = total
        elif p == flat + 1:
            step = total
        else:
            variance += total**2
    if size <= 1e-9 * whole + 1e-300:
        return 0.0, math.inf
    return step / size, math.sqrt(variance / size**2 + 1e-12)


@kernel
def solve_step(
    products: Floats, coherences: Floats, flatness: float, uneven: bool, flatness_known: bool
) -> tuple[Floats, Floats, float, float, float, float, float, float]:
    """One Gauss-Newton step. The fields of `ElementStep`, in order."""
    elements = len(coherences)
    flat, mean = 2 * elements + 1, 2 * elements + 2  # the columns of flatness and of the residual
    columns, solved = len(products) - mean, flat if uneven else elements + 1
    work = _eliminate(products, elements)

    new_flatness, flatness_variance, gaussian_chance = flatness, 0.0, 1 - flatness
    if not flatness_known:
        step, sigma = _measure_flatness(work, solved, flat, products[flat, flat])
        new_flatness, flatness_variance, gaussian_chance = _weigh_flatness(
            flatness + step, min(sigma, 1e3), max(1, columns - 2)
        )
    change = new_flatness - flatness

    gram, directions, gain_directions = np.zeros((columns, columns)), 0, 0
    for i in range(flat):
        work[i, mean] -= change * work[i, flat]
        directions += work[i, i] > 0
        if i > elements:
            gain_directions += work[i, i] > 0
            for p in range(columns):
                for q in range(columns):
                    gram[p, q] += work[i, mean + p] * work[i, mean + q]
    uneven_sigmas = excess_sigmas(gram, gain_directions)
    for p in range(columns):
        for q in range(p, columns):
            gram[p, q] = gram[q, p] = work[mean + p, mean + q]
    gram[0, 0] += change * (change * work[flat, flat] - 2 * work[flat, mean])
    rest_sigmas = excess_sigmas(gram, elements * (elements - 1) - directions)

    steps = np.zeros((solved, columns + 1))
    for i in range(solved - 1, -1, -1):
        for p in range(columns + 1 if work[i, i] > 0 else 0):
            total = work[i, flat + p]
            for j in range(i + 1, solved):
                total -= work[i, j] * steps[j, p]
            steps[i, p] = total / work[i, i]
    moved = np.zeros(elements)
    for k in range(elements):
        own = steps[elements + 1 + k, 1] if uneven else 0.0
        moved[k] = moved_coherence(coherences[k], steps[elements, 1] + own)
        steps[k, 0] *= math.sqrt(flatness_variance)
    return (
        steps[:elements],
        moved,
        new_flatness,
        flatness_variance,
        gaussian_chance,
        uneven_sigmas,
        rest_sigmas,
        max(0.0, gram[0, 0]),
    )
