"""Rules out a second source beside a lone one, far more cheaply than `candidates.py` finds one.

It is the same score test, of a few directions, under the weights of an earlier window that was much
like this one. It only picks the windows that are worth the full test.
"""

import math

import numpy as np

from blocks.core.arrays import Array, Floats, Matrix
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.fit.step import invert
from blocks.estimation.model.gaussian import BY_COVARIANCE, BY_EARLIER, BY_LATER, BY_PHASE
from blocks.estimation.model.manifold import Manifold, steer_into
from blocks.estimation.model.signal import jacobian
from blocks.estimation.model.space import SearchGrid
from blocks.estimation.model.unknowns import PRIOR_PRECISION
from blocks.estimation.selection.candidates import BESIDE_RESOLUTIONS
from blocks.estimation.selection.diagnosis import Diagnosis
from blocks.estimation.statistics.pairs import Pairs
from blocks.estimation.weights.full import LEAST_NOISE, MOST_EXACT_ELEMENTS, ExactWeights
from blocks.kernels.algebra import dot, fill_products
from blocks.kernels.borrowing import borrowed
from blocks.kernels.jit import helper, kernel

# The candidates near the source, in resolutions from it. The fit absorbs most of a source there, so
# the residual's beam does not show it. The first is the one beside it, as in `candidates.py`.
_NEAR_RESOLUTIONS = np.array([BESIDE_RESOLUTIONS, -2.5, 2.5])
# The weights serve until the statistics have changed by this share of themselves, at a low SNR.
_MOST_CHANGE = 0.4
# The significance of the residual, and of the elements' errors, from which a window is screened.
_RESIDUAL_SIGMAS = 1.3
_ELEMENTS_SIGMAS = 2.0
_EQUAL_WEIGHTS = np.zeros((0, 0))
_UNSOLVED = np.zeros((1, 1))


class ScreenWeights:
    """Keeps one channel's R_φ⁻¹, which costs several windows' time. A large array has none."""

    def __init__(self) -> None:
        self.matrix: Floats = _EQUAL_WEIGHTS
        """It is scaled so that a weighted statistic has a variance of 1. Until `solve` is called it
        may be a stand-in, which `are_unsolved` knows."""
        self._unscaled: Floats | None = None
        self._shaping: Pairs | None = None
        self._scaling: Pairs | None = None

    def follow(self, pairs: Pairs, has_only_drifted: bool) -> None:
        """Takes this window for the weights if it is unlike their own, and for their scale unless
        the source has only drifted."""
        if pairs.elements > MOST_EXACT_ELEMENTS:
            return
        has_changed = self._has_changed(pairs)
        if has_only_drifted and not has_changed:
            return
        self._scaling = Pairs._make([*(each.copy() for each in pairs[:-1]), pairs.snapshots])
        if has_changed:
            self._shaping = self._scaling
            self._unscaled = None
        if len(self.matrix) > 1:  # they have been needed, and so soon will be again
            self.solve()
        else:
            self.matrix = _UNSOLVED

    def solve(self) -> None:
        assert self._shaping and self._scaling
        if self._unscaled is None:
            self._unscaled = ExactWeights(self._shaping).matrix()
        deviations = self._scaling.deviations
        scatter = np.vdot(deviations @ self._unscaled, deviations)
        self.matrix = self._unscaled / max(scatter / len(self._unscaled), LEAST_NOISE)

    def _has_changed(self, pairs: Pairs) -> bool:
        if self._shaping is None:
            return True
        before = self._shaping.covariances
        change = pairs.covariances - before
        # The stronger the source, the more finely R_φ depends on its phases.
        allowed = _MOST_CHANGE**2 * (1 - pairs.strength**2) * before.dot(before)
        return bool(change.dot(change) > allowed + 4 * pairs.variance)


@helper
def are_unsolved(weights: Floats) -> bool:
    return len(weights) == 1


@helper
def is_worth_screening(best: Diagnosis, source_chi_square: float) -> bool:
    """Returns whether the fit's own tests leave room for a source of that χ².

    On a small array such a source raises them well above the noise.
    """
    residual_sigmas = source_chi_square / math.sqrt(2 * best.residual.dimensions + 1e-9)
    least_sigmas = min(_RESIDUAL_SIGMAS, residual_sigmas / 2 - 1)
    return (
        best.residual.sigmas > least_sigmas
        or max(best.gains.sigmas, best.phases.sigmas) > _ELEMENTS_SIGMAS
    )


@kernel
def screen(
    best: Diagnosis, manifold: Manifold, grid: SearchGrid, pairs: Pairs, weights: Matrix
) -> tuple[float, float]:
    """Returns the significance of the best candidate of all, and of the one beside the source."""
    best, manifold, grid, pairs, weights = borrowed((best, manifold, grid, pairs, weights))
    fit = best.fit
    free = fit.unknowns.free_and_kurtoses
    residual = len(free)
    first_candidate = residual + 1
    statistics = len(pairs.covariances)
    rows = np.empty((first_candidate + len(_NEAR_RESOLUTIONS) + 1, statistics))
    of_source, by_element = jacobian(fit.prediction.partials, fit.prediction.slopes, 0)
    for i in range(residual):
        _fill_derivative(rows[i], free[i], of_source, by_element, fit.unknowns.elements)
    for v in range(statistics):
        rows[residual, v] = pairs.covariances[v] - fit.prediction.mean[v]
    weighted = np.empty(rows.shape)
    _weigh(weighted[:first_candidate], rows[:first_candidate], weights)
    noise = 1.0 if len(weights) else fit.noise

    inverse = np.empty((residual, residual))
    fill_products(inverse, rows[:residual], weighted[:residual], True)
    for i in range(residual):
        inverse[i, i] += noise * fit.unknowns.limits[PRIOR_PRECISION, free[i]]
    invert(inverse)
    # The residual's weighted row becomes what the free parameters leave of it.
    with_parameters = np.empty(residual)
    for i in range(residual):
        with_parameters[i] = dot(rows[residual], weighted[i])
    for i in range(residual):
        step = dot(inverse[i], with_parameters)
        for v in range(statistics):
            weighted[residual, v] -= step * weighted[i, v]

    by_covariance = fit.prediction.partials[BY_COVARIANCE, 0]
    beam = np.empty(len(grid.directions), np.float32)
    highest = _highest_point(weighted[residual], by_covariance, grid.phasors, beam)
    coordinate = fit.linearised_at[2 * fit.unknowns.elements]
    direction = np.empty(1)
    vectors = np.empty((2, fit.unknowns.elements), np.complex128)
    for index in range(len(rows) - first_candidate):
        direction[0] = grid.directions[highest, 0]
        if index < len(_NEAR_RESOLUTIONS):
            direction[0] = coordinate + _NEAR_RESOLUTIONS[index] * grid.resolution
        steer_into(manifold, direction, vectors[1], vectors[:1])
        _fill_candidate(rows[first_candidate + index], vectors[1], fit, by_covariance)
    _weigh(weighted[first_candidate:], rows[first_candidate:], weights)

    best_sigmas = beside_sigmas = 0.0
    for candidate in range(first_candidate, len(rows)):
        for i in range(residual):
            with_parameters[i] = dot(rows[candidate], weighted[i])
        whole = dot(rows[candidate], weighted[candidate])
        information = whole
        for i in range(residual):
            absorbed = dot(inverse[i], with_parameters)
            information -= absorbed * with_parameters[i]
            for v in range(statistics):
                weighted[candidate, v] -= absorbed * weighted[i, v]
        information = max(information, 1e-9 * whole)
        if not len(weights):
            noise = _own_noise(best, weighted[candidate], pairs.deviations, information)
        sigmas = dot(rows[candidate], weighted[residual]) / math.sqrt(noise * information)
        best_sigmas = max(best_sigmas, sigmas)
        if candidate == first_candidate:
            beside_sigmas = sigmas
    return best_sigmas, beside_sigmas


@kernel
def _weigh(weighted: Matrix, rows: Matrix, weights: Matrix) -> None:
    """Fills `weighted` with rows × W. With no `weights`, W is the identity."""
    if len(weights):
        fill_products(weighted, rows, weights, False)
        return
    for i in range(len(rows)):
        for v in range(rows.shape[1]):
            weighted[i, v] = rows[i, v]


@helper
def _own_noise(best: Diagnosis, row: Floats, deviations: Floats, information: float) -> float:
    """Returns a candidate's noise under equal weights, which do not whiten strong signs.

    It is its own scatter, held between that of the statistics at large and that of the phases.
    """
    scatter = 0.0
    for p in range(len(deviations)):
        scatter += dot(row, deviations[p]) ** 2
    least = max(best.fit.least_noise, best.residual.scatter / best.residual.dimensions)
    return max(least, min(scatter / information, best.phases.scatter / best.phases.dimensions))


@helper
def _fill_derivative(
    row: Floats, parameter: int, of_source: Floats, by_element: Floats, elements: int
) -> None:
    """Fills `row` with ∂μ by that parameter, from the two arrays of `jacobian`."""
    if parameter >= 2 * elements:
        for v in range(len(row)):
            row[v] = of_source[parameter - 2 * elements, v]
        return
    is_phase, element = divmod(parameter, elements)
    for k in range(elements):
        for column in range(2 * k):
            v = k * (k - 1) + column
            row[v] = 0.0
            if k == element:
                row[v] = by_element[BY_PHASE if is_phase else BY_LATER, v]
            elif column // 2 == element:
                row[v] = -by_element[BY_PHASE, v] if is_phase else by_element[BY_EARLIER, v]


@helper
def _highest_point(statistics: Floats, scales: Floats, phasors: Array, beam: Array) -> int:
    """Returns the grid's point at which the beam aᴴ X a of the scaled statistics is highest."""
    for point in range(len(beam)):
        beam[point] = 0
    for k in range(len(phasors) // 2):
        for l in range(k):
            v = k * (k - 1) + 2 * l
            real = np.float32(statistics[v] * scales[v])
            imaginary = np.float32(statistics[v + 1] * scales[v + 1])
            for point in range(len(beam)):
                x = phasors[2 * l, point]
                y = phasors[2 * l + 1, point]
                of_i = phasors[2 * k, point] * (real * x - imaginary * y)
                beam[point] += of_i + phasors[2 * k + 1, point] * (real * y + imaginary * x)
    highest = 0
    for point in range(len(beam)):
        if beam[point] > beam[highest]:
            highest = point
    return highest


@helper
def _fill_candidate(row: Floats, response: Array, fit: Fit, by_covariance: Floats) -> None:
    """Fills `row` with what a faint source of unit power and this response would add to μ."""
    elements = len(response)
    for k in range(elements):
        if fit.hypothesis.gains or fit.hypothesis.phases:
            phase = fit.linearised_at[elements + k]
            response[k] *= math.exp(fit.linearised_at[k]) * (math.cos(phase) + 1j * math.sin(phase))
        for l in range(k):
            v = k * (k - 1) + 2 * l
            product = response[k] * response[l].conjugate()
            row[v] = product.real * by_covariance[v]
            row[v + 1] = product.imag * by_covariance[v + 1]
