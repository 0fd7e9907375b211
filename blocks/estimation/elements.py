"""A fit with a free phase for every element, which shows whether the paper's model holds.

The source is a mixture of the two models. Its *flatness* is 0 for a Gaussian source and 1 for a
constant envelope; shaped modulations lie between. Elements share one SNR unless `uneven`.
"""

import math

import numpy as np

from blocks.estimation.models import BY_EARLIER, BY_LATER, BY_PHASE, MEAN, moved_coherence
from blocks.estimation.normal import excess_sigmas
from blocks.jit import helper, kernel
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


@kernel
def solve_step(
    products: Floats, coherences: Floats, flatness: float, uneven: bool, flatness_known: bool
) -> tuple[Floats, Floats, float, float, float, float, float, float]:
    """One Gauss-Newton step. The fields of `ElementStep`, in order."""
    elements = len(coherences)
    unknowns, size = 2 * elements + 2, len(products)
    columns, shape = size - unknowns, unknowns - 1
    work = products.copy()
    # Cholesky by rows: each row becomes the residual's coordinates along one new direction.
    used, taken = np.zeros(unknowns, np.int64), 0
    solved = 2 * elements + 1 if uneven else elements + 1
    noise = 0.0
    for p in range(unknowns + 1, size):
        noise += products[p, p] / (elements * (elements - 1))
    for i in range(unknowns - 1):
        scale = 1 / math.sqrt(work[i, i]) if work[i, i] > 1e-9 * products[i, i] + 1e-300 else 0.0
        if i >= elements and work[i, i] < noise / _VAGUEST_COHERENCE**2:
            # A coherence that the data hardly bear on only passes noise on, unless plainly wrong.
            scatter = 0.0
            for p in range(unknowns + 1, size):
                scatter += work[i, p] ** 2
            scale *= work[i, unknowns] ** 2 > 9 * scatter
        used[i] = scale > 0
        taken += used[i]
        source = work[i]
        for j in range(i, size):
            source[j] *= scale
        for j in range(i + 1, size):
            factor, target, rest = source[j], work[j, j:], source[j:]
            for n in range(len(rest)):
                target[n] -= factor * rest[n]

    # What is left of the flatness column, and of the residual, once the solved ones are out.
    left = np.zeros((columns + 1, columns + 1))
    gram = np.zeros((columns, columns))
    gains = 0
    for p in range(columns + 1):
        for q in range(p, columns + 1):
            total = work[shape + p, shape + q]
            for i in range(solved, shape):
                total += work[i, shape + p] * work[i, shape + q]
            left[p, q] = left[q, p] = total
    new_flatness, flatness_variance, gaussian_chance = flatness, 0.0, 1 - flatness
    if not flatness_known:
        estimate, variance = 0.5, 1e6
        if left[0, 0] > 1e-9 * products[shape, shape] + 1e-300:
            estimate, variance = flatness + left[0, 1] / left[0, 0], 1e-12
            for p in range(2, columns + 1):
                variance += (left[0, p] / left[0, 0]) ** 2
        new_flatness, flatness_variance, gaussian_chance = _weigh_flatness(
            estimate, math.sqrt(variance), max(1, columns - 2)
        )
    change = new_flatness - flatness

    for i in range(shape):
        work[i, unknowns] -= change * work[i, shape]
    for i in range(elements + 1, shape):
        gains += used[i]
        for p in range(columns):
            for q in range(columns):
                gram[p, q] += work[i, unknowns + p] * work[i, unknowns + q]
    uneven_sigmas = excess_sigmas(gram, gains)
    for p in range(columns):
        for q in range(p, columns):
            gram[p, q] = gram[q, p] = work[unknowns + p, unknowns + q]
    gram[0, 0] += change * (change * work[shape, shape] - 2 * work[shape, unknowns])
    rest_sigmas = excess_sigmas(gram, elements * (elements - 1) - taken)

    steps = np.zeros((solved, columns + 1))  # column 0 is the flatness's pull
    for i in range(solved - 1, -1, -1):
        if used[i]:
            for p in range(columns + 1):
                total = work[i, shape + p]
                for j in range(i + 1, solved):
                    total -= work[i, j] * steps[j, p]
                steps[i, p] = total / work[i, i]
    moved = np.zeros(elements)
    for k in range(elements):
        own = steps[elements + 1 + k, 1] if uneven else 0.0
        moved[k] = moved_coherence(coherences[k], steps[elements, 1] + own)
    for k in range(elements):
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
