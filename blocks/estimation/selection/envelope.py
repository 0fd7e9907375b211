"""Weighs a noisy measure of each source's kurtosis against what signals usually are."""

import math
from typing import NamedTuple

import msgspec
import numpy as np

from blocks.core.arrays import Indices, Matrix, Vector
from blocks.kernels.jit import kernel

# The chances of a Gaussian source, a constant envelope, anything between, and a keyed source
ANY_SIGNAL, SHAPED_SYMBOLS = np.array([0.5, 0.3, 0.2, 0.1]), np.array([0.0, 0.0, 1.0, 0.0])
_MODEL_ERROR = 0.1  # half-way between the ends, where a lone source's model is interpolated
_POINTS, _REACH_SIGMAS = 16, 8  # a point to each sigma, as far as a t distribution matters


class Kurtosis(NamedTuple):
    """A measure of a lone source's kurtosis from outside the fit."""

    value: float
    sigma: float
    is_blurred: bool = False
    """Whether the comparators' offsets hide it, so that no longer window would tell."""


UNMEASURED = Kurtosis(0.0, math.inf)


class Envelope(msgspec.Struct, frozen=True, gc=False):
    """Holds what the window says of one source's kurtosis."""

    mean: float
    variance: float


@kernel
def weigh_envelopes(
    influence: Matrix,
    kurtoses: Indices,
    values: Vector,
    parts: int,
    chances: Vector,
    outside: Kurtosis,
) -> Matrix:
    """Takes the sensitivities at those values. For each source it gives the `Envelope`, the chance
    that it is Gaussian, and the kurtosis and its sigma with no prior. Keying reads above 0."""
    envelopes, residual = np.empty((len(kurtoses), 5)), len(values)
    freedom = max(1.0, parts - 1.0)
    for d in range(len(kurtoses)):
        u, scatter = kurtoses[d], 1e-12
        for p in range(parts):
            scatter += influence[u, residual + 1 + p] ** 2
        resolved = max(
            1e-9, influence[u, u]
        )  # the share of a true change that the fit's prior lets by
        measured, sigma = (
            values[u] + influence[u, residual] / resolved,
            math.sqrt(scatter) / resolved,
        )
        if outside.sigma < math.inf:
            measured, sigma = outside.value, outside.sigma
        # Keying with no noise gives the peakiest shape, by the third harmonic of a triangle wave.
        peakiest = 3.2 * (1 + math.exp(-2 * values[u - 1])) ** 2 - 2
        mass, first, second, at_zero = 1e-300, 0.0, 0.0, 0.0
        for point in range(2 * _POINTS + 2):
            if point < 2:
                kurtosis, prior = -1.0 * point, chances[point]
            else:
                side = (point - 2) // _POINTS
                least, most = side - 1.0, side * peakiest
                low = max(least, measured - _REACH_SIGMAS * sigma)
                width = min(most, measured + _REACH_SIGMAS * sigma) - low
                if width <= 0:
                    continue
                kurtosis = low + width * ((point - 2) % _POINTS + 0.5) / _POINTS
                prior = chances[2 + side] * width / (most - least) / _POINTS
            miss = (kurtosis - measured) / sigma
            weight = prior * math.exp(-(freedom + 1) / 2 * math.log(1 + miss * miss / freedom))
            at_zero = at_zero if point else weight
            mass += weight
            first += weight * kurtosis
            second += weight * kurtosis * kurtosis
        mean = first / mass
        roughness = _MODEL_ERROR * 4 * max(0.0, -mean * (1 + mean)) * (len(kurtoses) == 1)
        envelopes[d, 0], envelopes[d, 1] = mean, abs(second / mass - mean * mean) + roughness**2
        envelopes[d, 2], envelopes[d, 3], envelopes[d, 4] = at_zero / mass, measured, sigma
    return envelopes
