"""The linear algebra of one scoring step. Its matrices are so small that calls would cost most.

With the table's weights, the equations of the bearing and the SNR are the Gram matrix's last two
rows. Otherwise each unknown's equation is its own row.
"""

import math

import numpy as np

from blocks.core.arrays import Floats, Indices, Matrix, Vector
from blocks.estimation.model.unknowns import HIGH, LOW, PRIOR_MEAN, PRIOR_PRECISION, SCALE
from blocks.kernels.jit import helper, kernel

_DEPENDENT = 1e-11  # the share of a row that rounding leaves, when it adds no direction
_MOST_DAMPINGS = 30


@helper
def _along_prior(miss: float, highest: float) -> float:
    """An unknown with no limit is a phase, and its prior is von Mises's. So the bearing of a
    distorted wavefront is its beam's peak, which one wild element cannot drag far."""
    return math.sin(miss) if highest == math.inf else miss


@kernel
def prior_and_scatter(
    gram: Matrix, values: Vector, free: Indices, limits: Matrix, parts: int
) -> tuple[float, float]:
    """Gives the χ² of the priors, and the parts' scatter."""
    chi_square = scatter = 0.0
    for u in free:
        miss = values[u] - limits[PRIOR_MEAN, u]
        chi_square += (
            limits[PRIOR_PRECISION, u] * (2 * _along_prior(miss / 2, limits[HIGH, u])) ** 2
        )
    for row in range(len(values) + 1, len(values) + 1 + parts):
        scatter += gram[row, row]
    return chi_square, scatter


@helper
def _invert(matrix: Floats) -> None:
    """Works in place, by Gauss and Jordan. The matrix is nearly symmetric and positive."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] += _DEPENDENT * matrix[i, i] + 1e-100
    for i in range(size):
        scale, matrix[i, i] = 1 / matrix[i, i], 1.0
        pivot = matrix[i]
        for j in range(size):
            pivot[j] *= scale
        for other in range(size):
            if other != i:
                row = matrix[other]
                factor, row[i] = row[i], 0.0
                for j in range(size):
                    row[j] -= factor * pivot[j]


@kernel
def step(
    gram: Matrix,
    values: Vector,
    free: Indices,
    is_tabled: bool,
    limits: Matrix,
    noise: float,
    reach: float,
) -> tuple[Vector, float, float, float]:
    """Gives the values after one step, their misfit, the cost saved, and the strides of the step.

    It is damped until no unknown goes further than `reach`. One that meets a limit stays there.
    """
    count, residual = len(free), len(values)
    normal, inverse = np.empty((count, count)), np.empty((count, count))
    own = np.empty((4, count))
    pulls, changes, held, targets = own[0], own[1], own[2], own[3]
    for i in range(count):
        u, row = free[i], len(gram) - 2 + i if is_tabled else free[i]
        scale, prior = (
            (gram[u, u] + 1e-100) / (gram[row, u] + 1e-100),
            noise * limits[PRIOR_PRECISION, u],
        )
        for j in range(count):
            normal[i, j] = scale * gram[row, free[j]]
        normal[i, i] += prior
        pulls[i] = scale * gram[row, residual] + prior * _along_prior(
            limits[PRIOR_MEAN, u] - values[u], limits[HIGH, u]
        )
        held[i] = targets[i] = 0.0
    damping, longest = 0.02 * noise, 0.0
    for _ in range(2 * count + _MOST_DAMPINGS):
        for i in range(count):
            for j in range(count):
                inverse[i, j] = normal[i, j]
            inverse[i, i] += damping / limits[SCALE, free[i]] ** 2 + held[i]
        _invert(inverse)
        longest, worst, first = 0.0, -1, 1.0
        for i in range(count):
            u, move = free[i], 0.0
            for j in range(count):
                move += inverse[i, j] * (pulls[j] + held[j] * targets[j])
            room = limits[HIGH if move > 0 else LOW, u] - values[u]
            changes[i] = room if abs(room) < abs(move) else move
            longest = max(longest, abs(move) / limits[SCALE, u])
            if not held[i] and abs(room) < first * abs(move):
                worst, first, targets[i] = i, abs(room / move), room
        if worst >= 0 and first * longest <= reach:
            held[worst] = 1e8 * (normal[worst, worst] + noise)
        elif longest > reach:
            damping *= 4 * longest / reach
            for i in range(count):
                held[i] = 0.0
        else:
            break

    moved, misfit, saving = np.empty(residual), gram[residual, residual], 0.0
    for u in range(residual):
        moved[u] = values[u]
    for i in range(count):
        moved[free[i]] += changes[i]
        misfit -= 2 * changes[i] * gram[free[i], residual]
        saving += 2 * changes[i] * pulls[i]
        for j in range(count):
            misfit += changes[i] * gram[free[i], free[j]] * changes[j]
            saving -= changes[i] * normal[i, j] * changes[j]
    return moved, misfit, saving, longest


@kernel
def sensitivities(
    gram: Matrix, free: Indices, is_tabled: bool, limits: Matrix, noise: float
) -> tuple[Matrix, Matrix]:
    """Gives how far each free unknown would move with each row of X added to the residual, and the
    inverse of their information. The other unknowns' rows are 0."""
    count, unknowns, columns = len(free), limits.shape[1], len(gram)
    normal = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            normal[i, j] = gram[columns - 2 + i if is_tabled else free[i], free[j]]
        normal[i, i] += noise * limits[PRIOR_PRECISION, free[i]]
    _invert(normal)
    influence, inverse = np.empty((unknowns, columns)), np.empty((unknowns, unknowns))
    for u in range(unknowns):
        for column in range(columns):
            influence[u, column] = 0.0
        for column in range(unknowns):
            inverse[u, column] = 0.0
    for i in range(count):
        for j in range(count):
            factor, row = normal[i, j], influence[free[i]]
            source = gram[columns - 2 + j if is_tabled else free[j]]
            inverse[free[i], free[j]] = factor
            for column in range(columns):
                row[column] += factor * source[column]
    return influence, inverse
