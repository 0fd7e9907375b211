"""What a noisy measurement says of the source's flatness.

The source is a mixture of the two models. Its *flatness* is 0 for a Gaussian source and 1 for a
constant envelope; shaped modulations lie between.
"""

from typing import NamedTuple

from blocks.kernels.jit import helper

# Before any data: the paper's source first, then a carrier, then anything between.
_GAUSSIAN_PRIOR, _CARRIER_PRIOR, _BETWEEN_PRIOR = 0.5, 0.3, 0.2
_POINTS, _REACH_SIGMAS = 16, 8  # a point to each sigma, as far as a t distribution matters


class Flatness(NamedTuple):
    mean: float
    variance: float
    gaussian_chance: float


@helper
def weigh_flatness(measured: float, sigma: float, freedom: int) -> Flatness:
    """The posterior, for a measurement with Student's t distribution."""
    low = max(0.0, measured - _REACH_SIGMAS * sigma)
    high = min(1.0, measured + _REACH_SIGMAS * sigma)
    mass = first = second = at_zero = 0.0
    for point in range(-2, _POINTS):
        flatness = low + (high - low) * (point + 0.5) / _POINTS
        prior = _BETWEEN_PRIOR * max(0.0, high - low) / _POINTS
        if point < 0:
            flatness, prior = (0.0, _GAUSSIAN_PRIOR) if point == -2 else (1.0, _CARRIER_PRIOR)
        miss = (flatness - measured) / sigma
        weight = prior * (1 + miss**2 / freedom) ** (-freedom / 2 - 0.5)
        at_zero = weight if point == -2 else at_zero
        mass += weight
        first += weight * flatness
        second += weight * flatness**2
    if not mass > 1e-290:
        return Flatness(min(1.0, max(0.0, measured)), 0.0, 1.0 * (measured < 0.5))
    return Flatness(first / mass, max(0.0, second / mass - (first / mass) ** 2), at_zero / mass)
