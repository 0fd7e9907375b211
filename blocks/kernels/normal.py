"""The normal distribution, in forms that are quick inside kernels."""

import math

import numpy as np

from blocks.kernels.jit import helper

_STEPS_PER_SIGMA, _REACH = 64, 7
_GRID = np.arange(2 * _REACH * _STEPS_PER_SIGMA + 1) / _STEPS_PER_SIGMA - _REACH
_MEANS = np.array([math.erf(x / math.sqrt(2)) for x in _GRID])
_SLOPES = math.sqrt(2 / math.pi) * np.exp(-(_GRID**2) / 2)


@helper
def sign_mean(level: float) -> tuple[float, float]:
    """Gives E sign(level + unit noise) to 1e-7, and its derivative. It outruns erf."""
    if not abs(level) < _REACH:
        return (1.0 if level > 0 else -1.0), 0.0
    index = int((level + _REACH) * _STEPS_PER_SIGMA + 0.5)
    near = index / _STEPS_PER_SIGMA - _REACH
    rest = level - near
    slope = _SLOPES[index]
    return _MEANS[index] + slope * rest * (1 - near * rest / 2), slope * (1 - near * rest)


@helper
def decay(x: float) -> float:
    """Gives exp(−x) to 1e-7, for x ≥ 0, by a series for its 64th root, which vectorises."""
    y = min(x, 24.0) / 64
    root = 1 - y * (1 - y / 2 * (1 - y / 3 * (1 - y / 4 * (1 - y / 5))))
    for _ in range(6):
        root *= root
    return root


@helper
def offset_of(bias: float) -> float:
    """Gives the level whose `sign_mean` is `bias`, by Newton's method."""
    offset, miss = 0.0, 1.0
    while abs(miss) > 1e-6:
        mean, slope = sign_mean(offset)
        miss = bias - mean
        offset += miss / slope
    return offset
