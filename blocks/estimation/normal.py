"""The normal distribution for kernels, and a test of significance."""

import math

import numpy as np

from blocks.kernels.jit import helper
from blocks.theory.geometry import Floats

_TRUSTED_SHARE = 0.7  # of a noisy count of dimensions: too high a count gives false alarms
_STEPS_PER_SIGMA, _REACH = 64, 7
_GRID = np.arange(2 * _REACH * _STEPS_PER_SIGMA + 1) / _STEPS_PER_SIGMA - _REACH
_MEANS = np.array([math.erf(x / math.sqrt(2)) for x in _GRID])
_SLOPES = math.sqrt(2 / math.pi) * np.exp(-(_GRID**2) / 2)
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(9, -1, -1)])


@helper
def sign_mean(level: float) -> tuple[float, float]:
    """E sign(level + unit noise) to 1e-7, and its derivative. Several times faster than erf."""
    if not abs(level) < _REACH:
        return (1.0 if level > 0 else -1.0), 0.0
    index = int((level + _REACH) * _STEPS_PER_SIGMA + 0.5)
    near = index / _STEPS_PER_SIGMA - _REACH
    rest = level - near
    slope = _SLOPES[index]
    return _MEANS[index] + slope * rest * (1 - near * rest / 2), slope * (1 - near * rest)


@helper
def decay(x: float) -> float:
    """exp(−x) to 1e-14, for x ≥ 0: a series for its 64th root. Unlike a call, several overlap."""
    y, root = min(x, 64.0) / -64, 0.0
    for coefficient in _EXP_SERIES:
        root = root * y + coefficient
    for _ in range(6):
        root *= root
    return root


@helper
def offset_of(bias: float) -> float:
    """The level whose `sign_mean` is `bias`, by Newton's method."""
    offset, miss = 0.0, 1.0
    while abs(miss) > 1e-6:
        mean, slope = sign_mean(offset)
        miss = bias - mean
        offset += miss / slope
    return offset


@helper
def excess_sigmas(power: float, gram: Floats, dimensions: int) -> float:
    """How far a mean vector stands out of its parts' scatter, in normal sigmas.

    `power` is its squared length, and `gram` the inner products of the parts' deviations. Scatter
    that lies mostly in a few directions counts as few dimensions (Satterthwaite), and Paulson's
    approximation turns the F ratio into sigmas.
    """
    freedom = len(gram) - 1
    trace = squares = 0.0
    for p in range(len(gram)):
        trace += gram[p, p]
        for q in range(len(gram)):
            squares += gram[p, q] ** 2
    if dimensions < 1 or freedom < 2 or power < 1e-14:
        return 0.0
    spread = (squares - trace**2 / freedom) * freedom**2 / ((freedom - 1) * (freedom + 2))
    count = max(1.0, _TRUSTED_SHARE * min(dimensions, trace**2 / max(spread, 1e-300)))
    root = (power / max(trace, 1e-16)) ** (1 / 3)
    above, below = 2 / (9 * count), 2 / (9 * count * freedom)
    return float(((1 - below) * root - (1 - above)) / math.sqrt(above + below * root**2))
