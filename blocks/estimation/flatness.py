"""What a noisy measurement says of the source's flatness.

The source is a mixture of the two models. Its *flatness* is 0 for a Gaussian source and 1 for a
constant envelope; shaped modulations lie between. A keyed source is peakier than a Gaussian one,
and reads below 0.
"""

from typing import NamedTuple

from blocks.kernels.jit import helper

# Before any data: the paper's source first, then a carrier, then anything between, then keying.
_GAUSSIAN_PRIOR, _CARRIER_PRIOR, _BETWEEN_PRIOR, _KEYED_PRIOR = 0.5, 0.3, 0.2, 0.1
_MIXTURE_ERROR = 0.1  # half-way: a shaped modulation is only nearly a mixture of the two
_POINTS, _REACH_SIGMAS = 16, 8  # a point to each sigma, as far as a t distribution matters


class Flatness(NamedTuple):
    mean: float
    variance: float
    gaussian_chance: float


@helper
def peakiest(coherence: float) -> float:
    """About the flatness of a keyed source with no noise, whose signs correlate this strongly.

    It follows from the third harmonics of a triangle wave and of the two models.
    """
    return 2 - 3.2 / coherence**4


@helper
def weigh_flatness(measured: float, sigma: float, freedom: int, lowest: float) -> Flatness:
    """The posterior, for a measurement with Student's t distribution."""
    mass = first = second = at_zero = 0.0
    for point in range(-2, 2 * _POINTS):
        if point < 0:
            flatness, prior = (0.0, _GAUSSIAN_PRIOR) if point == -2 else (1.0, _CARRIER_PRIOR)
        else:
            keyed = point >= _POINTS
            low = max(lowest if keyed else 0.0, measured - _REACH_SIGMAS * sigma)
            high = min(0.0 if keyed else 1.0, measured + _REACH_SIGMAS * sigma)
            flatness = low + (high - low) * (point % _POINTS + 0.5) / _POINTS
            density = _KEYED_PRIOR / -lowest if keyed else _BETWEEN_PRIOR
            prior = density * max(0.0, high - low) / _POINTS
        miss = (flatness - measured) / sigma
        weight = prior * (1 + miss**2 / freedom) ** (-freedom / 2 - 0.5)
        at_zero = weight if point == -2 else at_zero
        mass += weight
        first += weight * flatness
        second += weight * flatness**2
    if not mass > 1e-290:
        return Flatness(min(1.0, max(0.0, measured)), 0.0, 1.0 * (measured < 0.5))
    mean = first / mass
    roughness = _MIXTURE_ERROR * 4 * max(0.0, mean * (1 - mean))
    return Flatness(mean, max(0.0, second / mass - mean**2) + roughness**2, at_zero / mass)
