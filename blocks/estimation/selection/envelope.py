"""Weighs a noisy measurement of each source's kurtosis against what signals usually are.

The prior has a point at 0 (Gaussian), a point at −1 (a constant envelope), an even spread between
them (shaped symbols), and an even spread above 0 (keying). The likelihood is Student's t.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Floats, Indices, Matrix, Vector
from blocks.estimation.model.unknowns import KURTOSIS, LOG_AMPLITUDE
from blocks.kernels.jit import helper, kernel

ANY_SIGNAL = np.array([0.5, 0.3, 0.2, 0.1])
"""The prior's weights for those four kinds. They are a judgement, which `coverage` checks."""
SHAPED_SYMBOLS = np.array([0.0, 0.0, 1.0, 0.0])
"""The same for a signal that is known to lie between the two ends."""

MEAN, VARIANCE, GAUSSIAN_PROBABILITY, MEASURED, MEASURED_SIGMA = range(5)
"""The columns of `weigh_envelopes`. The last two owe nothing to the prior."""

# The error in kurtosis of a lone source's model half-way between its ends, where it interpolates.
_INTERPOLATION_ERROR = 0.1
# How far on either side of the measurement the spreads are integrated: as far as t's tail matters.
_INTEGRATED_SIGMAS = 8
# The nodes of each such integral, which is one to each sigma.
_NODES = 2 * _INTEGRATED_SIGMAS


class Kurtosis(NamedTuple):
    """A measurement of a lone source's kurtosis, from outside the fit."""

    value: float
    sigma: float
    is_blurred: bool = False
    """Whether the comparators' offsets hide it, so that no longer window would tell."""


UNMEASURED = Kurtosis(0.0, math.inf)


@kernel
def weigh_envelopes(
    influence: Matrix,
    kurtoses: Indices,
    parameters: Vector,
    subwindows: int,
    prior: Vector,
    outside_value: float,
    outside_sigma: float,
) -> Matrix:
    """Returns each source's posterior kurtosis, as [source, MEAN to MEASURED_SIGMA].

    `influence` is that of `sensitivities` at these parameters, with the kurtoses free. A kurtosis
    is measured by one step from there, unless a `Kurtosis` from outside has a finite sigma.
    """
    posteriors = np.empty((len(kurtoses), 5))
    residual = len(parameters)
    for d in range(len(kurtoses)):
        u = kurtoses[d]
        if outside_sigma < math.inf:
            measured = outside_value
            sigma = outside_sigma
        else:
            scatter = 1e-12
            for p in range(subwindows):
                scatter += influence[u, residual + 1 + p] ** 2
            shrinkage = max(1e-9, influence[u, u])  # by the fit's own prior, which is undone
            measured = parameters[u] + influence[u, residual] / shrinkage
            sigma = math.sqrt(scatter) / shrinkage
        # Keying with no noise gives the highest kurtosis, by the third harmonic of a triangle wave.
        log_amplitude = parameters[u - KURTOSIS + LOG_AMPLITUDE]
        highest = 3.2 * (1 + math.exp(-2 * log_amplitude)) ** 2 - 2
        freedom = max(1.0, subwindows - 1.0)
        mean, variance, probability = _posterior(measured, sigma, freedom, prior, highest)
        if len(kurtoses) == 1:
            variance += (_INTERPOLATION_ERROR * 4 * max(0.0, -mean * (1 + mean))) ** 2
        posteriors[d, MEAN] = mean
        posteriors[d, VARIANCE] = variance
        posteriors[d, GAUSSIAN_PROBABILITY] = probability
        posteriors[d, MEASURED] = measured
        posteriors[d, MEASURED_SIGMA] = sigma
    return posteriors


@helper
def _posterior(
    measured: float, sigma: float, freedom: float, prior: Floats, highest: float
) -> tuple[float, float, float]:
    """Returns the kurtosis's mean and variance, and the probability that it is exactly 0."""
    of_gaussian = prior[0] * _student(measured / sigma, freedom)
    of_carrier = prior[1] * _student((1 + measured) / sigma, freedom)
    mass = 1e-300 + of_gaussian + of_carrier
    first_moment = -of_carrier
    second_moment = of_carrier
    for weight, least, most in ((prior[2], -1.0, 0.0), (prior[3], 0.0, highest)):
        low = max(least, measured - _INTEGRATED_SIGMAS * sigma)
        step = (min(most, measured + _INTEGRATED_SIGMAS * sigma) - low) / _NODES
        if step <= 0:
            continue
        for node in range(_NODES):
            kurtosis = low + step * (node + 0.5)
            likelihood = _student((kurtosis - measured) / sigma, freedom)
            of_node = weight * step / (most - least) * likelihood
            mass += of_node
            first_moment += of_node * kurtosis
            second_moment += of_node * kurtosis * kurtosis
    mean = first_moment / mass
    return mean, abs(second_moment / mass - mean * mean), of_gaussian / mass


@helper
def _student(t: float, freedom: float) -> float:
    """Returns Student's density, to any scale."""
    return math.exp(-(freedom + 1) / 2 * math.log(1 + t * t / freedom))
