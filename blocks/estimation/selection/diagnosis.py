"""Measures what a fit's residual says for a freer model, by nested F tests on its Gram matrix.

The misfit is divided among what the elements' gains would explain, what their phases would explain
beyond that, and the rest. Each share is set against the sub-windows' scatter in the same subspace.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from blocks.core.arrays import Floats, Indices, Matrix, Vector
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.fit.step import DIAGONAL_LOADING, sensitivities
from blocks.estimation.model.unknowns import HIGH, KURTOSIS, LOG_AMPLITUDE, LOW, PRIOR_PRECISION
from blocks.estimation.selection.envelope import (
    GAUSSIAN_PROBABILITY,
    MEAN,
    MEASURED,
    MEASURED_SIGMA,
    Kurtosis,
    weigh_envelopes,
)
from blocks.kernels.algebra import fill_products
from blocks.kernels.borrowing import borrowed
from blocks.kernels.jit import array_helper, helper, kernel

FREEING_SIGMAS = 2.8
"""The significance at which parameters are freed. Needless freeing costs little but time."""
MISFIT_SIGMAS = 3.5
"""The significance at which a misfit is believed. One clean window in 4,000 passes it."""
# The share of an estimated number of degrees of freedom that is believed. The estimate is noisy,
# and one that is too high gives false alarms. It is empirical: `coverage`, the share flagged.
_TRUSTED_FREEDOM = 0.7

# The rows of `_nested_tests`.
_GAINS, _PHASES, _REST = range(3)


class FTest(NamedTuple):
    """The share of the misfit that lies in one subspace, against the noise there."""

    power: float
    """That share, with whatever the fit has already put into these parameters."""
    sigmas: float
    """The significance of power / expected, as a normal deviate."""
    dimensions: float
    scatter: float
    """The sub-windows' scatter in the subspace."""
    expected: float
    """The power that the scatter and the calibration's own errors would give."""


class Diagnosis(NamedTuple):
    """A fit, with the evidence for what it has freed and for what it has not."""

    fit: Fit
    kurtoses: Matrix
    """Each source's posterior kurtosis, as `weigh_envelopes` returns it."""
    gaussian_probability: float
    """That of the source which is least likely to be Gaussian."""
    least_kurtosis: float
    """A kurtosis that some source has for certain. Keying takes it above 0."""
    is_envelope_known: bool
    """Whether the user has named the kind of signal, and the fit has kept to it."""
    gains: FTest
    phases: FTest
    residual: FTest
    """What no error of the elements explains."""
    noise: float
    """The variance of a weighted statistic, apart from the scatter of the sources."""
    at_mean_kurtoses: Vector
    """The parameters, moved to first order to where each kurtosis is at its posterior mean."""
    parameters: Vector
    """Those to report. A keyed source's kurtosis is left as it was fitted."""
    influence: Matrix
    """This and the next are the `sensitivities` with the kurtoses held."""
    inverse_information: Matrix


@array_helper
def diagnose(
    fit: Fit, prior: Vector, outside: Kurtosis, is_signal_named: bool, phase_error_rad: float
) -> Diagnosis:
    """Returns the fit with its tests.

    `prior` and `outside` bear on the kurtoses, as `envelope` describes. `phase_error_rad` is the
    standard error of each element's calibration, which is no misfit.
    """
    return Diagnosis(fit, *_findings(fit, prior, outside, is_signal_named, phase_error_rad))


@kernel
def _findings(
    fit: Fit, prior: Vector, outside: Kurtosis, is_signal_named: bool, phase_error_rad: float
) -> tuple[Any, ...]:
    """Returns the fields of its `Diagnosis` that follow the fit."""
    as_fitted = fit.parameters
    fit = borrowed(fit)
    unknowns = fit.unknowns
    limits = unknowns.limits
    kurtoses = unknowns.testable[: unknowns.sources]
    influence, _ = sensitivities(fit.gram, unknowns.free_and_kurtoses, False, limits, fit.noise)
    posteriors = weigh_envelopes(
        influence, kurtoses, fit.linearised_at, fit.subwindows, prior, outside.value, outside.sigma
    )
    gaussian_probability = 1.0
    least_kurtosis = -math.inf
    for d in range(len(posteriors)):
        gaussian_probability = min(gaussian_probability, posteriors[d, GAUSSIAN_PROBABILITY])
        at_least = posteriors[d, MEASURED] - MISFIT_SIGMAS * posteriors[d, MEASURED_SIGMA]
        least_kurtosis = max(least_kurtosis, at_least)

    held = unknowns.free_but_kurtoses
    influence, inverse = sensitivities(fit.gram, held, fit.is_tabled, limits, fit.noise)
    at_mean_kurtoses = np.empty(len(fit.parameters))
    for u in range(len(at_mean_kurtoses)):
        value = fit.parameters[u]
        for d in range(len(kurtoses)):
            change = posteriors[d, MEAN] - fit.parameters[kurtoses[d]]
            value += change if u == kurtoses[d] else -change * influence[u, kurtoses[d]]
        at_mean_kurtoses[u] = min(limits[HIGH, u], max(limits[LOW, u], value))
    if unknowns.sources > 1:  # strong ones would all move to the limit, and lose their ratios
        for u in kurtoses - KURTOSIS + LOG_AMPLITUDE:
            at_mean_kurtoses[u] = fit.parameters[u]

    is_envelope_known = is_signal_named and not fit.hypothesis.envelope
    tests = _nested_tests(
        fit.gram,
        fit.linearised_at,
        unknowns.testable[unknowns.sources if is_envelope_known else 0 :],
        limits,
        unknowns.elements,
        unknowns.axes,
        fit.subwindows,
        fit.noise,
        phase_error_rad,
    )
    gains = _test_in(tests, _GAINS)
    phases = _test_in(tests, _PHASES)
    residual = _test_in(tests, _REST)
    dimensions = gains.dimensions + phases.dimensions + residual.dimensions
    scatter = gains.scatter + phases.scatter + residual.scatter
    is_at_the_means = fit.hypothesis.envelope and not fit.hypothesis.duty
    return (
        posteriors,
        gaussian_probability,
        least_kurtosis,
        is_envelope_known,
        gains,
        phases,
        residual,
        max(fit.least_noise, scatter / max(1.0, dimensions)),
        at_mean_kurtoses,
        at_mean_kurtoses if is_at_the_means else as_fitted,
        influence,
        inverse,
    )


@helper
def _test_in(tests: Floats, row: int) -> FTest:
    return FTest(tests[row, 0], tests[row, 1], tests[row, 2], tests[row, 3], tests[row, 4])


@kernel
def _nested_tests(
    gram: Matrix,
    parameters: Vector,
    order: Indices,
    limits: Matrix,
    elements: int,
    axes: int,
    subwindows: int,
    noise: float,
    phase_error_rad: float,
) -> Matrix:
    """Returns the fields of an `FTest` for each of the gains, the phases and the rest.

    Cholesky's method takes the parameters out in that `order`, in which the gains and then the
    phases come last. What each group takes from the residual and the sub-windows is its evidence.
    """
    count = len(order)
    residual = len(parameters)
    root = _cholesky(gram, order, residual, subwindows, limits, noise)
    products = np.empty((subwindows, subwindows))
    first_gain = count - 2 * elements
    dimensions_left = elements * (elements - 1.0) - first_gain
    tests = np.empty((3, 5))
    for test in range(3):
        power = from_calibration = 0.0
        if test == _REST:
            first = 0
            stop = count
            dimensions = dimensions_left
            power = gram[residual, residual] - _dot(root, count, count, first, stop)
        else:
            first = first_gain + test * elements
            stop = first + elements
            # A common gain or phase is the source's own, and so is a tilt of the phases.
            dimensions = elements - 1.0 - (axes if test == _PHASES else 0)
            for j in range(first, stop):
                amplitude = root[count, j]
                for i in range(j, stop):
                    amplitude += root[i, j] * parameters[order[i]]  # what was fitted counts too
                    if test == _PHASES:
                        from_calibration += (phase_error_rad * root[i, j]) ** 2
                power += amplitude * amplitude
        dimensions = max(0.0, min(dimensions_left, dimensions))
        dimensions_left -= dimensions

        scatter, scatter_squares = _scatter(
            root, first, stop, gram, residual, test == _REST, products
        )
        expected = max(scatter + from_calibration, 1e-16)
        sigmas = 0.0
        if dimensions >= 1 and subwindows >= 3 and power > 1e-14:
            sigmas = _sigmas(power / expected, dimensions, subwindows - 1, scatter, scatter_squares)
        for field, value in enumerate((max(0.0, power), sigmas, dimensions, scatter, expected)):
            tests[test, field] = value
    return tests


@array_helper
def _cholesky(
    gram: Floats, order: Indices, residual: int, subwindows: int, limits: Floats, noise: float
) -> Floats:
    """Returns the first columns of the Gram matrix's lower Cholesky factor, with the priors added.

    Its rows are the parameters in that `order`, then the residual, and then the sub-windows.
    """
    count = len(order)
    root = np.empty((count + 1 + subwindows, count))
    for j in range(count):
        row = gram[order[j]]
        prior = noise * limits[PRIOR_PRECISION, order[j]]
        diagonal = (1 + DIAGONAL_LOADING) * row[order[j]] + prior + 1e-100
        root[j, j] = math.sqrt(abs(diagonal - _dot(root, j, j, 0, j)))
        scale = 1 / root[j, j]
        for i in range(j + 1, len(root)):
            entry = row[order[i] if i < count else residual + i - count]
            root[i, j] = scale * (entry - _dot(root, i, j, 0, j))
    return root


@array_helper
def _scatter(
    root: Floats,
    first: int,
    stop: int,
    gram: Floats,
    residual: int,
    is_the_rest: bool,
    products: Floats,
) -> tuple[float, float]:
    """Returns the traces of the sub-windows' scatter matrix and of its square, along the root's
    columns from `first` to `stop` − 1, or else in the rest. `products` is room for that matrix."""
    subwindows = len(products)
    along = np.empty((subwindows, stop - first))
    for p in range(subwindows):
        for j in range(stop - first):
            along[p, j] = root[len(root) - subwindows + p, first + j]
    fill_products(products, along, along, True)
    trace = trace_of_square = 0.0
    for p in range(subwindows):
        whole = gram[residual + 1 + p, residual + 1 :]
        for q in range(subwindows):
            product = whole[q] - products[p, q] if is_the_rest else products[p, q]
            trace += product if p == q else 0.0
            trace_of_square += product * product
    return trace, trace_of_square


@helper
def _sigmas(
    ratio: float, dimensions: float, freedom: int, scatter: float, scatter_squares: float
) -> float:
    """Returns an F ratio's significance as a normal deviate, by Paulson's approximation.

    Scatter that lies mostly in a few directions counts as few, as Satterthwaite reckons them.
    `freedom` is that of the scatter in each direction.
    """
    unbiased_squares = (scatter_squares - scatter * scatter / freedom) * freedom * freedom
    unbiased_squares /= (freedom - 1) * (freedom + 2)
    effective = min(dimensions, scatter * scatter / max(unbiased_squares, 1e-300))
    effective = max(1.0, _TRUSTED_FREEDOM * effective)
    cube_root: float = ratio ** (1 / 3)
    above = 2 / (9 * effective)
    below = 2 / (9 * effective * freedom)
    return ((1 - below) * cube_root - 1 + above) / math.sqrt(above + below * cube_root * cube_root)


@helper
def _dot(rows: Floats, i: int, j: int, first: int, stop: int) -> float:
    """Returns the product of rows i and j, over the columns from `first` to `stop` − 1."""
    total = 0.0
    for n in range(np.uint64(first), np.uint64(stop)):  # unsigned, to skip the test for wrapping
        total += rows[i, n] * rows[j, n]
    return total
