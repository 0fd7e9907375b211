"""The normal distribution, in forms that are quick inside kernels."""

import math

import numpy as np

from blocks.kernels.jit import helper

# The density of the table of the mean sign. A second-order step from it is then good to 1e-7.
_STEPS_PER_SIGMA = 64
# The table's extent on either side. Beyond it the mean sign is ±1 to 3e-12.
_TABLE_SIGMAS = 7
_LEVELS = np.arange(2 * _TABLE_SIGMAS * _STEPS_PER_SIGMA + 1) / _STEPS_PER_SIGMA - _TABLE_SIGMAS
_MEANS = np.array([math.erf(level / math.sqrt(2)) for level in _LEVELS])
_SLOPES = math.sqrt(2 / math.pi) * np.exp(-(_LEVELS**2) / 2)


def arcsine_terms(degree: int) -> tuple[float, ...]:
    """Returns those of a polynomial that follows acos(x) / √(1 − x), the highest first.

    It gives `arcsine` to 1e-7 at a degree of 7, and to 1e-13 at 15.
    """
    curve = np.polynomial.Chebyshev.interpolate(
        lambda x: np.arccos(x) / np.sqrt(1 - x), degree, (0, 1)
    )
    return tuple(curve.convert(kind=np.polynomial.Polynomial).coef.real.tolist()[::-1])


@helper
def sign_mean(level: float) -> tuple[float, float]:
    """Returns E sign(level + unit noise) = erf(level / √2) to 1e-7, and its derivative."""
    if not abs(level) < _TABLE_SIGMAS:
        return (1.0 if level > 0 else -1.0), 0.0
    index = int((level + _TABLE_SIGMAS) * _STEPS_PER_SIGMA + 0.5)
    nearest = index / _STEPS_PER_SIGMA - _TABLE_SIGMAS
    step = level - nearest
    slope = _SLOPES[index]
    return _MEANS[index] + slope * step * (1 - nearest * step / 2), slope * (1 - nearest * step)


@helper
def decay(x: float) -> float:
    """Returns exp(−x) to 1e-7, for x ≥ 0, from a series for its 64th root, which vectorises."""
    y = min(x, 24.0) / 64
    root = 1 - y * (1 - y / 2 * (1 - y / 3 * (1 - y / 4 * (1 - y / 5))))
    for _ in range(6):
        root *= root
    return root


@helper
def arcsine(x: float, terms: tuple[float, ...]) -> float:
    """Returns asin x from its `arcsine_terms`, in a form that vectorises."""
    size = min(1.0, abs(x))
    smooth = 0.0
    for term in terms:
        smooth = smooth * size + term
    return math.copysign(math.pi / 2 - math.sqrt(1 - size) * smooth, x)


@helper
def offset_of(bias: float) -> float:
    """Returns the level whose `sign_mean` is `bias`, by Newton's method."""
    offset = 0.0
    error = 1.0
    while abs(error) > 1e-6:
        mean, slope = sign_mean(offset)
        error = bias - mean
        offset += error / slope
    return offset
