"""Measures what a fit's residual says for a freer model, by nested tests on its Gram matrix."""

import math

import msgspec
import numpy as np

from blocks.core.arrays import Floats, Indices, Matrix, Vector
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.fit.step import sensitivities
from blocks.estimation.model.unknowns import HIGH, LOW, PRIOR_PRECISION
from blocks.estimation.selection.envelope import Envelope, Kurtosis, weigh_envelopes
from blocks.kernels.jit import helper, kernel

FREEING_SIGMAS = 2.8  # freeing without need costs only time, and a little accuracy
MISFIT_SIGMAS = 3.5  # a false flag costs trust: this passes one clean window in 4,000
_TRUSTED_SHARE = 0.7  # of a noisy count of dimensions: too high a count gives false alarms


class Evidence(msgspec.Struct, frozen=True, gc=False):
    """Says how much of the misfit lies in some directions, against the parts' scatter in them."""

    power: float
    sigmas: float
    dimensions: float
    scatter: float
    expected: float
    """The power that the scatter and the calibration's own errors would give."""


class Assessment(msgspec.Struct, frozen=True, gc=False):
    """A fit, with the evidence for what it has freed and for what it has not."""

    fit: Fit
    envelopes: list[Envelope]
    gaussian_chance: float
    """That of the source which is least likely to be Gaussian."""
    least_kurtosis: float
    """The kurtosis that the peakiest source has for certain."""
    is_envelope_known: bool
    gains: Evidence
    phases: Evidence
    residual: Evidence
    """What no error of the elements explains."""
    expected: Floats
    """The values that each kurtosis at its mean would bring, to first order."""
    influence: Floats
    """This and the next are the `sensitivities`, for kurtoses that are given."""
    inverse: Floats

    @property
    def values(self) -> Floats:
        """The values to report. A keyed source's kurtosis is left as it was fitted."""
        hypothesis = self.fit.hypothesis
        return self.expected if hypothesis.envelope and not hypothesis.duty else self.fit.parameters

    @property
    def phase_errors_rad(self) -> Floats:
        """Those of the elements: as they were fitted, or else to first order."""
        fit, unknowns = self.fit, self.fit.unknowns
        values = fit.parameters
        if not fit.hypothesis.phases:
            steps, _ = sensitivities(fit.gram, unknowns.testable, False, unknowns.limits, fit.noise)
            values = steps[:, len(values)]
        return values[unknowns.elements : 2 * unknowns.elements]

    @property
    def noise(self) -> float:
        """The variance of a weighted value, apart from the scatter of the sources themselves."""
        each = self.gains, self.phases, self.residual
        dimensions = sum(evidence.dimensions for evidence in each)
        scatter = sum(evidence.scatter for evidence in each) / max(1.0, dimensions)
        return max(self.fit.weights.least_noise, scatter)


def assess(
    fit: Fit, chances: Floats, outside: Kurtosis, is_envelope_known: bool, phase_error_rad: float
) -> Assessment:
    """`chances` are the envelope's prior. Phases may err by the calibration's own error."""
    unknowns, weights = fit.unknowns, fit.weights
    sets = unknowns.free_and_kurtoses, unknowns.free_but_kurtoses, unknowns.testable
    sizes = unknowns.elements, unknowns.axes, weights.pairs.subwindows, fit.hypothesis.sources
    known = weights.is_tabled, is_envelope_known, fit.noise, phase_error_rad
    weighed, tests, expected, influence, inverse = _assess(
        fit.gram,
        fit.linearised_at,
        fit.parameters,
        unknowns.limits,
        chances,
        outside,
        sets,
        sizes,
        known,
    )
    gains, phases, residual = tests.tolist()
    envelopes, chance, least = [], 1.0, -math.inf
    for mean, variance, gaussian_chance, measured, sigma in weighed.tolist():
        envelopes.append(Envelope(mean, variance))
        chance, least = min(chance, gaussian_chance), max(least, measured - MISFIT_SIGMAS * sigma)
    return Assessment(
        fit,
        envelopes,
        chance,
        least,
        is_envelope_known,
        Evidence(*gains),
        Evidence(*phases),
        Evidence(*residual),
        expected,
        influence,
        inverse,
    )


@kernel
def _assess(
    gram: Matrix,
    origin: Vector,
    values: Vector,
    limits: Matrix,
    chances: Vector,
    outside: Kurtosis,
    sets: tuple[Indices, Indices, Indices],
    sizes: tuple[int, int, int, int],
    known: tuple[bool, bool, float, float],
) -> tuple[Matrix, Matrix, Vector, Matrix, Matrix]:
    (with_kurtoses, but_kurtoses, every), (elements, axes, parts, sources) = sets, sizes
    is_tabled, is_envelope_known, noise, phase_error_rad = known
    influence = sensitivities(gram, with_kurtoses, False, limits, noise)[0]
    envelopes = weigh_envelopes(influence, every[:sources], origin, parts, chances, outside)
    influence, inverse = sensitivities(gram, but_kurtoses, is_tabled, limits, noise)
    expected = np.empty(len(values))
    for u in range(len(values)):
        value = values[u]
        for d in range(sources):
            change = envelopes[d, 0] - values[every[d]]
            value += change if u == every[d] else -change * influence[u, every[d]]
        expected[u] = min(limits[HIGH, u], max(limits[LOW, u], value))
    order = every[sources * is_envelope_known :]
    tests = _nested_tests(
        gram, origin, order, limits, (elements, axes, parts), noise, phase_error_rad
    )
    return envelopes, tests, expected, influence, inverse


@kernel
def _nested_tests(
    gram: Matrix,
    values: Vector,
    order: Indices,
    limits: Matrix,
    sizes: tuple[int, int, int],
    noise: float,
    phase_error_rad: float,
) -> Matrix:
    """Gives the fields of the `Evidence` for the gains, the phases and the residual.

    Cholesky's method takes the unknowns out in that order, of which the gains and phases come
    last. What each of those takes from the residual and the parts is its evidence.
    """
    (elements, axes, parts), count, residual = sizes, len(order), len(values)
    size, first_gain = count + 1 + parts, count - 2 * elements
    root, tests = np.empty((size, count)), np.empty((3, 5))
    for j in range(count):
        row = gram[order[j]]
        diagonal = (1 + 1e-11) * row[order[j]] + noise * limits[PRIOR_PRECISION, order[j]] + 1e-100
        root[j, j] = math.sqrt(abs(diagonal - _product(root, j, j, 0, j)))
        scale = 1 / root[j, j]
        for i in range(j + 1, size):
            own = row[order[i] if i < count else residual + i - count]
            root[i, j] = scale * (own - _product(root, i, j, 0, j))

    left, freedom = elements * (elements - 1.0) - first_gain, parts - 1
    for group in range(3):
        first, stop = first_gain + group * elements, first_gain + (group + 1) * elements
        power = trace = squares = excused = 0.0
        if group == 2:
            first, stop = 0, count
            power = gram[residual, residual] - _product(root, count, count, 0, count)
        for j in range(first, stop if group < 2 else 0):
            seen = root[count, j]
            for i in range(j, stop):  # what has been fitted already counts too
                seen += root[i, j] * values[order[i]]
                excused += phase_error_rad * phase_error_rad * root[i, j] * root[i, j]
            power += seen * seen
        for p in range(1, parts + 1):
            for q in range(1, p + 1):
                own = _product(root, count + p, count + q, first, stop)
                own = gram[residual + p, residual + q] - own if group == 2 else own
                trace += own if p == q else 0.0
                squares += own * own * (1 if p == q else 2)
        dimensions = max(0.0, min(left, left if group == 2 else elements - 1.0 - group * axes))
        left -= dimensions
        tests[group, 0] = max(0.0, power)
        tests[group, 1], tests[group, 2], tests[group, 3] = 0.0, dimensions, trace
        tests[group, 4] = max(trace + excused * (group == 1), 1e-16)
        if dimensions >= 1 and freedom >= 2 and power > 1e-14:
            # Scatter that lies mostly in a few directions counts as few (Satterthwaite), and
            # Paulson's approximation turns the F ratio into sigmas.
            spread = (squares - trace * trace / freedom) * freedom * freedom
            spread /= (freedom - 1) * (freedom + 2)
            few = max(1.0, _TRUSTED_SHARE * min(dimensions, trace * trace / max(spread, 1e-300)))
            ratio = (power / tests[group, 4]) ** (1 / 3)
            above, below = 2 / (9 * few), 2 / (9 * few * freedom)
            tests[group, 1] = ((1 - below) * ratio - 1 + above) / math.sqrt(
                above + below * ratio * ratio
            )
    return tests


@helper
def _product(rows: Floats, i: int, j: int, first: int, stop: int) -> float:
    total = 0.0
    for n in range(np.uint64(first), np.uint64(stop)):  # unsigned, to skip the test for wrapping
        total += rows[i, n] * rows[j, n]
    return total
