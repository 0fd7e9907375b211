"""A bank of Kalman filters of different agility, of which the best lately speaks for the track."""

import math

import numpy as np

from blocks.core.arrays import Floats, Matrix
from blocks.kernels.jit import helper, kernel

# Acceleration per window, in sigmas of a typical bearing. The first filter stands still.
_AGILITIES = np.array([0.0, 0.004, 0.06, 0.7])
_GATE_SIGMAS = 4.0
OUTLIER, UNSETTLED = -1, -2
"""These stand in for a filter's number: when none believes a measurement, and when any may."""


def new_filters(angle: float, variance: float) -> Floats:
    """Gives each filter's angle, rate, their three covariances, and its recent errors' size."""
    rate_variance = max(9.0, 25 * variance)
    return np.array([(angle, 0, variance, 0, rate_variance * (a > 0), 1) for a in _AGILITIES])


@kernel
def update(
    filters: Matrix,
    updated: Matrix,
    judge: int,
    step: float,
    measured: float,
    variance: float,
    typical_variance: float,
) -> int:
    """Fills `updated`, and gives the filter that speaks. `judge` is the one that gates outliers."""
    believed, best, best_score = False, 0, math.inf
    for n in range(len(filters)):
        old, new = filters[n], updated[n]
        push = _AGILITIES[n] ** 2 * typical_variance * step
        aa = old[2] + step * (2 * old[3] + step * (old[4] + push / 3) + 1e-3 * typical_variance)
        ar, rr, angle = old[3] + step * (old[4] + push / 2), old[4] + push, old[0] + old[1] * step
        miss, spread = _wrapped(measured - angle), aa + variance
        if judge in (n, UNSETTLED):
            believed |= miss * miss < _GATE_SIGMAS**2 * spread
        gain, rate_gain = aa / spread, ar / spread
        new[0], new[1] = angle + gain * miss, old[1] + rate_gain * miss
        new[2], new[3], new[4] = aa - gain * aa, ar - gain * ar, rr - rate_gain * ar
        new[5] = old[5] + 0.15 * (min(miss * miss / variance, 100.0) - old[5])
        handicapped = new[5] * (1 + 0.12 * n)
        if handicapped < best_score:
            best, best_score = n, handicapped
    # Whoever speaks must at least agree with this window.
    limit = _GATE_SIGMAS * math.sqrt(variance)
    while best + 1 < len(filters) and abs(_wrapped(updated[best, 0] - measured)) > limit:
        best += 1
    return best if believed else OUTLIER


@helper
def _wrapped(angle_deg: float) -> float:
    return angle_deg - 360 * math.floor(angle_deg / 360 + 0.5)
