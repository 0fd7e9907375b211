"""Least squares on a few whitened rows. The matrices are so small that calls would cost most."""

import math

import numpy as np

from blocks.estimation.normal import excess_sigmas
from blocks.joint.unknowns import Limits
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Array, Floats

_DEPENDENT = 1e-10  # the share of a row that rounding leaves, when it adds no direction
_MOST_TRIES = 40


@helper
def _dot(rows: Floats, i: int, others: Floats, j: int) -> float:
    total = 0.0
    for v in range(rows.shape[1]):
        total += rows[i, v] * others[j, v]
    return total


@helper
def _factor(gram: Floats, added: Floats) -> Floats:
    """Cholesky's, with `added` on the diagonal."""
    factor = np.zeros(gram.shape)
    for i in range(len(gram)):
        for j in range(i + 1):
            rest = gram[i, j]
            for n in range(j):
                rest -= factor[i, n] * factor[j, n]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            else:
                factor[i, i] = math.sqrt(max(rest + added[i], _DEPENDENT * gram[i, i], 1e-30))
    return factor


@kernel
def scoring_step(
    rows: Floats,
    residual: Floats,
    values: Floats,
    free: Array,
    limits: Limits,
    noise: float,
    reach: float,
) -> tuple[Floats, float]:
    """The step of each unknown, and the cost that it should save.

    It is damped until none goes further than `reach` strides. One that meets its limit stays there.
    """
    count = len(free)
    gram, pulls = np.zeros((count, count)), np.zeros(count)
    for i in range(count):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = _dot(rows, free[i], rows, free[j])
        prior = noise * limits.precision[free[i]]
        gram[i, i] += prior
        pulls[i] = prior * (limits.usual[free[i]] - values[free[i]])
        for v in range(len(residual)):
            pulls[i] += rows[free[i], v] * residual[v]

    damping, added, moves = 0.05 * noise, np.zeros(count), np.zeros(count)
    held, targets = np.zeros(count), np.zeros(count)
    for _ in range(_MOST_TRIES):
        for i in range(count):
            added[i] = damping / limits.stride[free[i]] ** 2 + held[i]
        factor = _factor(gram, added)
        for i in range(count):
            moves[i] = pulls[i] + held[i] * targets[i]
            for j in range(i):
                moves[i] -= factor[i, j] * moves[j]
            moves[i] /= factor[i, i]
        for i in range(count - 1, -1, -1):
            for j in range(i + 1, count):
                moves[i] -= factor[j, i] * moves[j]
            moves[i] /= factor[i, i]
        longest, worst, first = 0.0, -1, 1.0
        for i in range(count):
            u = free[i]
            longest = max(longest, abs(moves[i]) / limits.stride[u])
            room = (limits.high[u] if moves[i] > 0 else limits.low[u]) - values[u]
            if not held[i] and abs(room) < first * abs(moves[i]):
                worst, first, targets[i] = i, abs(room / moves[i]), room
        if worst >= 0 and first * longest <= reach:
            held[worst] = 1e8 * gram[worst, worst]
        elif longest > reach:
            damping *= 4 * longest / reach
            for i in range(count):
                held[i] = 0.0
        else:
            break

    step, gain = np.zeros(len(values)), 0.0
    for i in range(count):
        u = free[i]
        step[u] = min(limits.high[u] - values[u], max(limits.low[u] - values[u], moves[i]))
    for i in range(count):
        gain += 2 * step[free[i]] * pulls[i]
        for j in range(count):
            gain -= step[free[i]] * gram[i, j] * step[free[j]]
    return step, gain


@kernel
def unmixing(rows: Floats, priors: Floats) -> Floats:
    """The lower triangle U with UᵀU = (rows rowsᵀ + priors)⁻¹.

    So the rows of U @ rows are orthonormal but for the priors, and each is what its own row adds
    to those before it.
    """
    count = len(rows)
    gram, inverse = np.zeros((count, count)), np.zeros((count, count))
    for i in range(count):
        for j in range(i + 1):
            gram[i, j] = _dot(rows, i, rows, j)
    factor = _factor(gram, priors)
    for i in range(count):
        inverse[i, i] = 1 / factor[i, i]
        for n in range(i):
            for j in range(n + 1):
                inverse[i, j] -= factor[i, n] * inverse[n, j] / factor[i, i]
    return inverse


@kernel
def standing_out(seen: Floats, dimensions: int, least_noise: float) -> tuple[float, float]:
    """The power of the first row, and its sigmas against the others, which are its deviations.

    Their scatter in each dimension is taken as `least_noise` at least.
    """
    parts = len(seen) - 1
    gram, scatter = np.empty((parts, parts)), 1e-300
    for p in range(parts):
        for q in range(p + 1):
            gram[p, q] = gram[q, p] = _dot(seen, p + 1, seen, q + 1)
        scatter += gram[p, p]
    power = _dot(seen, 0, seen, 0)
    trust = scatter / max(scatter, least_noise * dimensions)
    return power, excess_sigmas(power * trust, gram, dimensions)
