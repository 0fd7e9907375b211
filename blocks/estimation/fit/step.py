"""The linear algebra of Fisher scoring, on the Gram matrix that `weights.weights` describes.

A step Δ of the free parameters solves

    ((∂μ)ᵀ W ∂μ + σ² Λ) Δ = (∂μ)ᵀ W (φ̃ − μ) + σ² Λ (prior mean − parameters),

where Λ holds the priors' precisions and σ² is `noise`. The matrices are so small that calls of
LAPACK would cost more than the arithmetic.
"""

import math

import numpy as np

from blocks.core.arrays import Floats, Indices, Matrix, Vector
from blocks.estimation.model.unknowns import HIGH, LOW, PRIOR_MEAN, PRIOR_PRECISION, SCALE
from blocks.estimation.weights.weights import TABLED_ROWS
from blocks.kernels.jit import array_helper, helper, kernel

DIAGONAL_LOADING = 1e-11
"""The share by which a diagonal is raised. Rounding leaves about that much of a dependent row."""
# The first damping, as a χ² for a step of one scale. It holds only what the data say nothing of.
_FIRST_DAMPING = 0.02
# Bounds how often the damping is raised in one step. Each time it grows at least fourfold.
_MOST_DAMPINGS = 30
# The weight, against a parameter's own information, that pins it to a limit.
_PINNING_WEIGHT = 1e8


@kernel
def misfit_terms(
    gram: Matrix, parameters: Vector, free: Indices, limits: Matrix, subwindows: int
) -> tuple[float, float, float]:
    """Returns the weighted misfit, the priors' χ², and the sub-windows' total weighted scatter."""
    prior = 0.0
    for u in free:
        distance = parameters[u] - limits[PRIOR_MEAN, u]
        prior += limits[PRIOR_PRECISION, u] * (2 * _prior_slope(distance / 2, limits[HIGH, u])) ** 2
    residual = len(parameters)
    scatter = 0.0
    for row in range(residual + 1, residual + 1 + subwindows):
        scatter += gram[row, row]
    return gram[residual, residual], prior, scatter


@kernel
def scoring_step(
    gram: Matrix,
    parameters: Vector,
    free: Indices,
    is_tabled: bool,
    limits: Matrix,
    noise: float,
    radius: float,
) -> tuple[Vector, float, float, float]:
    """Returns the parameters after one step, the misfit and the fall in cost that the linear model
    predicts for it, and its length. That is the largest change in units of its parameter's scale,
    and is at most `radius`."""
    count = len(free)
    residual = len(parameters)
    information = np.empty((count, count))
    score = np.empty(count)
    for i in range(count):
        u = free[i]
        row = _equation_row(gram, free, i, is_tabled)
        # The table's rows have no scale of their own, and take that of equal weights.
        scale = (gram[u, u] + 1e-100) / (gram[row, u] + 1e-100)
        precision = noise * limits[PRIOR_PRECISION, u]
        for j in range(count):
            information[i, j] = scale * gram[row, free[j]]
        information[i, i] += precision
        to_prior = _prior_slope(limits[PRIOR_MEAN, u] - parameters[u], limits[HIGH, u])
        score[i] = scale * gram[row, residual] + precision * to_prior
    changes, length = _bounded_step(information, score, parameters, free, limits, noise, radius)

    moved = np.empty(len(parameters))
    for u in range(len(parameters)):
        moved[u] = parameters[u]
    misfit = gram[residual, residual]
    gain = 0.0
    for i in range(count):
        moved[free[i]] += changes[i]
        misfit -= 2 * changes[i] * gram[free[i], residual]
        gain += 2 * changes[i] * score[i]
        for j in range(count):
            misfit += changes[i] * gram[free[i], free[j]] * changes[j]
            gain -= changes[i] * information[i, j] * changes[j]
    return moved, misfit, gain, length


@array_helper
def _bounded_step(
    information: Floats,
    score: Floats,
    parameters: Floats,
    free: Indices,
    limits: Floats,
    noise: float,
    radius: float,
) -> tuple[Floats, float]:
    """Returns information⁻¹ score, kept within the radius and the limits, and its length.

    Levenberg and Marquardt's damping rises until the step is short enough. A parameter that meets a
    limit on the way is pinned there, and the others are solved for again.
    """
    count = len(free)
    inverse = np.empty((count, count))
    vectors = np.empty((3, count))  # one allocation, since each costs as much as a short loop
    changes = vectors[0]
    pin_weights = vectors[1]
    pinned_changes = vectors[2]
    for i in range(count):
        pin_weights[i] = pinned_changes[i] = 0.0
    damping = _FIRST_DAMPING * noise
    length = 0.0
    for _ in range(2 * count + _MOST_DAMPINGS):
        for i in range(count):
            for j in range(count):
                inverse[i, j] = information[i, j]
            inverse[i, i] += damping / limits[SCALE, free[i]] ** 2 + pin_weights[i]
        invert(inverse)
        length = 0.0
        first_blocked = -1
        unblocked_share = 1.0  # of the step, before the first limit is met
        for i in range(count):
            u = free[i]
            change = 0.0
            for j in range(count):
                change += inverse[i, j] * (score[j] + pin_weights[j] * pinned_changes[j])
            room = limits[HIGH if change > 0 else LOW, u] - parameters[u]
            changes[i] = room if abs(room) < abs(change) else change
            length = max(length, abs(change) / limits[SCALE, u])
            if not pin_weights[i] and abs(room) < unblocked_share * abs(change):
                first_blocked = i
                unblocked_share = abs(room / change)
                pinned_changes[i] = room
        if first_blocked >= 0 and unblocked_share * length <= radius:
            stiffness = information[first_blocked, first_blocked] + noise
            pin_weights[first_blocked] = _PINNING_WEIGHT * stiffness
        elif length > radius:
            damping *= 4 * length / radius
            for i in range(count):
                pin_weights[i] = 0.0
        else:
            break
    return changes, length


@kernel
def sensitivities(
    gram: Matrix, free: Indices, is_tabled: bool, limits: Matrix, noise: float
) -> tuple[Matrix, Matrix]:
    """Returns the influence [parameter, row of X] and the inverse information [parameter,
    parameter]. Both are 0 for a parameter that is not `free`.

    The influence is how far an estimate would move if that row of X were added to the data. So its
    columns give the estimate's derivative by each fixed parameter's true value, its next step, and
    each sub-window's contribution to its noise.
    """
    count = len(free)
    information = np.empty((count, count))
    for i in range(count):
        row = _equation_row(gram, free, i, is_tabled)
        for j in range(count):
            information[i, j] = gram[row, free[j]]
        information[i, i] += noise * limits[PRIOR_PRECISION, free[i]]
    invert(information)

    parameters = limits.shape[1]
    influence = np.empty((parameters, len(gram)))
    inverse = np.empty((parameters, parameters))
    for u in range(parameters):
        for column in range(len(gram)):
            influence[u, column] = 0.0
        for column in range(parameters):
            inverse[u, column] = 0.0
    for i in range(count):
        its_influence = influence[free[i]]
        for j in range(count):
            factor = information[i, j]
            equation = gram[_equation_row(gram, free, j, is_tabled)]
            inverse[free[i], free[j]] = factor
            for column in range(len(gram)):
                its_influence[column] += factor * equation[column]
    return influence, inverse


@helper
def _equation_row(gram: Floats, free: Indices, i: int, is_tabled: bool) -> int:
    """Returns the row of the Gram matrix that holds the i-th free parameter's equation."""
    if is_tabled:
        return len(gram) - TABLED_ROWS + i
    row: int = free[i]
    return row


@helper
def _prior_slope(distance: float, upper_limit: float) -> float:
    """Returns the slope of a prior of unit precision, at that distance from its mean.

    A parameter with no limit is a phase, and its prior is von Mises's. So the bearing of a
    distorted wavefront is its beam's peak, which one wild element cannot drag far.
    """
    return math.sin(distance) if upper_limit == math.inf else distance


@helper
def invert(matrix: Floats) -> None:
    """Inverts a nearly symmetric, positive matrix in place, by Gauss and Jordan's method."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] += DIAGONAL_LOADING * matrix[i, i] + 1e-100
    for i in range(size):
        pivot_row = matrix[i]
        scale = 1 / pivot_row[i]
        pivot_row[i] = 1.0
        for j in range(size):
            pivot_row[j] *= scale
        for other in range(size):
            if other != i:
                row = matrix[other]
                factor = row[i]
                row[i] = 0.0
                for j in range(size):
                    row[j] -= factor * pivot_row[j]
