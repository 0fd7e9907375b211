"""Tests whether there is a source, either throughout the window or in a burst.

Both tests are F ratios whose noise comes from the sub-windows, so they hold at any bandwidth.
`plain.detection` has them in plain NumPy.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from blocks.core.arrays import Cube, Floats, Indices, Matrix
from blocks.kernels.algebra import fill_products
from blocks.kernels.jit import helper, kernel

USUAL_FALSE_ALARM = 1e-3
"""The rate for the tests that go on when detection itself is off, which a rate of 1 asks for."""
FEWEST_SNAPSHOTS = 12
"""The fewest independent ones in a window. In fewer, noise can give a strong source's signs."""

WINDOW_RATIO, BURST_RATIO, FLUCTUATES, SHORTNESS = range(4)
"""The columns of `ratios_of`."""
QUIET, STEADY, UNSTEADY = range(3)
"""A window has no source, one that is about as strong in every sub-window, or another."""

# The degrees of freedom that give the noise to 10%. With more, the threshold falls little further.
_ENOUGH_FREEDOM = 200
# The burst test's share of the false alarms. It costs a steady source under 0.05 dB.
_BURST_SHARE = 0.15
# The fewest sub-windows among which a burst is sought, so that some are left to give the noise.
_FEWEST_SUBWINDOWS = 4
# The fewest independent snapshots in a burst's sub-window. With fewer, noise often looks like one.
_FEWEST_INDEPENDENT = 24
# A source fluctuates if its sub-windows' strengths have at least this variance over their squared
# mean. That is what one silent sub-window in 16 gives.
_LEAST_FLUCTUATION = 0.06
# That variance must also be this many times the noise, since a Gaussian source's own power varies
# by some times the noise. It is empirical: `coverage`, the row `offsets`.
_FLUCTUATION_OVER_NOISE = 12


class Thresholds(NamedTuple):
    """The values that the two F ratios pass in noise, at one false-alarm rate."""

    window: float
    burst: float
    rise: float
    """The share by which the first is higher, for each unit of a window's shortness."""


@lru_cache(maxsize=256)
def contrasts_for(statistics: int, subwindows: int) -> Floats:
    """Returns the combinations of the sub-windows that measure the noise, as [contrast, P].

    They are cosines. Neighbouring sub-windows of band-limited noise are correlated, which hides
    noise from the fast ones. So only as many of the slowest are used as give enough freedom.
    """
    count = min(subwindows - 1, max(2, math.ceil(_ENOUGH_FREEDOM / statistics)))
    angles = np.outer(np.arange(1, count + 1), np.arange(subwindows) + 0.5) * np.pi / subwindows
    scale = math.sqrt(2 * (subwindows - 1) / (subwindows * max(count, 1)))
    return np.asarray(scale * np.cos(angles))


@lru_cache(maxsize=256)
def thresholds_for(statistics: int, subwindows: int, false_alarm: float) -> Thresholds:
    """Returns the thresholds that share this rate. A rate of 1 detects every window."""
    if false_alarm < 1:
        burst_rate = _BURST_SHARE * false_alarm
        noise_freedom = (statistics - 1) * len(contrasts_for(statistics, subwindows))
        window = _f_threshold(statistics, noise_freedom, false_alarm - burst_rate)
    else:
        burst_rate = _BURST_SHARE * USUAL_FALSE_ALARM
        window = 0.0
    burst_places = 2 * subwindows - 1
    burst = _f_threshold(statistics, statistics * (subwindows - 2), burst_rate / burst_places)
    # Three elements' pairs are not independent, which gives a few snapshots a longer tail than F's.
    # The rise is fitted to simulated noise: `outdoors`, the rows of noise in 499 channels.
    rise = 0.5 + 1.7 * min(max(0.0, window - 1), 10)
    if statistics == 2:  # two elements have only one pair
        rise *= 0.05
    return Thresholds(window, burst, rise)


def _f_threshold(numerator_freedom: int, denominator_freedom: int, rate: float) -> float:
    """Returns the value that an F ratio passes at that rate."""
    if denominator_freedom <= 0:
        return math.inf
    # The reciprocal's lower tail keeps its digits at tiny rates.
    return float(1 / fdtri(denominator_freedom, numerator_freedom, rate))


@kernel
def verdicts_of(ratios: Matrix, of_window: float, of_burst: float, rise: float) -> Indices:
    """Returns each window's verdict, from its `ratios_of` and the fields of `Thresholds`."""
    verdicts = np.empty(len(ratios), np.int64)
    for n in range(len(ratios)):
        if ratios[n, WINDOW_RATIO] > of_window * (1 + rise * ratios[n, SHORTNESS]):
            # Two sub-windows of a steady source can pass for a burst, so its fluctuation decides.
            verdicts[n] = UNSTEADY if ratios[n, FLUCTUATES] else STEADY
        else:
            verdicts[n] = UNSTEADY if ratios[n, BURST_RATIO] > of_burst else QUIET
    return verdicts


@kernel
def ratios_of(
    covariances: Matrix, deviations: Cube, biases: Matrix, edges: Indices, contrasts: Matrix
) -> Matrix:
    """Returns [window, 4], from the arrays that `statistics_from_counts` returns. The columns are:

    WINDOW_RATIO   the statistics' power over their sampling variance
    BURST_RATIO    the most power in one sub-window, or in two neighbours, over the others' mean
    FLUCTUATES     1 if the sub-windows differ plainly in strength, or else 0
    SHORTNESS      about one over the number of independent snapshots
    """
    windows, subwindows, statistics = deviations.shape
    snapshots = edges[subwindows]
    ratios = np.empty((windows, 4))
    rows = np.empty((subwindows + 1, statistics))
    gram = np.empty((subwindows + 1, subwindows + 1))
    powers = np.empty(subwindows)
    root_shares = np.empty(subwindows)
    for p in range(subwindows):
        root_shares[p] = math.sqrt((edges[p + 1] - edges[p]) / snapshots)
    for n in range(windows):
        _fill_standardised(rows, covariances[n], deviations[n], biases[n])
        fill_products(gram, rows, rows, True)

        variance = _scatter(gram, contrasts) / (statistics - 1)
        one_count = 2 / snapshots  # scatter below it means nothing
        mean_power = gram[subwindows, subwindows] / statistics
        ratios[n, WINDOW_RATIO] = mean_power / max(variance, one_count * one_count)
        ratios[n, BURST_RATIO] = _burst_ratio(gram, root_shares, powers, statistics)
        ratios[n, FLUCTUATES] = 1.0 if _fluctuates(gram, statistics) else 0.0
        # Oversampled noise is alike in neighbouring sub-windows too, which hides some scatter. The
        # form is fitted together with `Thresholds.rise`.
        oversampling = max(1.0, 2 * snapshots * variance)
        ratios[n, SHORTNESS] = min(oversampling, 3.0) / max(0.5, snapshots / oversampling - 4)
    return ratios


@helper
def _fill_standardised(
    rows: Floats, covariances: Floats, deviations: Floats, biases: Floats
) -> None:
    """Fills `rows` with the deviations and then the covariances. Each statistic is scaled so that
    white noise gives it the same variance, whatever its comparators' biases."""
    subwindows = len(deviations)
    for k in range(len(biases) // 2):
        for column in range(2 * k):
            v = k * (k - 1) + column
            variance = (1 - biases[2 * k] ** 2) * (1 - biases[column] ** 2)
            variance += (1 - biases[2 * k + 1] ** 2) * (1 - biases[column ^ 1] ** 2)
            scale = 2 / math.sqrt(variance) if variance > 0 else 0.0
            rows[subwindows, v] = scale * covariances[v]
            for p in range(subwindows):
                rows[p, v] = scale * deviations[p, v]


@helper
def _scatter(gram: Floats, contrasts: Floats) -> float:
    """Returns the contrasts' total power, less that along the covariances, which is keying.

    Here and below, `gram` holds the products of the rows that `_fill_standardised` fills.
    """
    last = len(gram) - 1
    scatter = 0.0
    for c in range(len(contrasts)):
        along = 0.0
        for p in range(last):
            along += contrasts[c, p] * gram[last, p]
            for q in range(last):
                scatter += contrasts[c, p] * contrasts[c, q] * gram[p, q]
        scatter -= along * along / (gram[last, last] + 1e-300)
    return scatter


@helper
def _burst_ratio(gram: Floats, root_shares: Floats, powers: Floats, statistics: int) -> float:
    """Returns the burst's F ratio. `root_shares` are the roots of the sub-windows' shares of the
    snapshots, and `powers` is room for a number for each."""
    subwindows = len(powers)
    if subwindows < _FEWEST_SUBWINDOWS:
        return 0.0
    total = 0.0
    for p in range(subwindows):
        powers[p] = _subwindow_product(gram, root_shares, p, p)
        total += powers[p]
    best = 0.0
    for place in range(2 * subwindows - 1):
        p = place // 2
        q = (place + 1) // 2
        if p == q:
            power = powers[p]
            others = (total - powers[p]) / (subwindows - 1)
        else:
            a = root_shares[p]
            b = root_shares[q]
            cross = _subwindow_product(gram, root_shares, p, q)
            power = (a * a * powers[p] + b * b * powers[q] + 2 * a * b * cross) / (a * a + b * b)
            others = (total - powers[p] - powers[q]) / (subwindows - 2)
        # In noise, `others` is the number of statistics over the window's independent snapshots.
        if 0 < _FEWEST_INDEPENDENT * others < statistics * root_shares[p] * root_shares[p]:
            best = max(best, power / others)
    return best


@helper
def _subwindow_product(gram: Floats, root_shares: Floats, p: int, q: int) -> float:
    """Returns the product of two sub-windows' own statistics. Scaled to have the whole window's
    noise, each is its root share × the covariances + √(P − 1) × its deviations."""
    last = len(gram) - 1
    a = root_shares[p]
    b = root_shares[q]
    mixed = math.sqrt(last - 1) * (a * gram[last, q] + b * gram[last, p])
    product: float = a * b * gram[last, last] + mixed + (last - 1) * gram[p, q]
    return product


@helper
def _fluctuates(gram: Floats, statistics: int) -> bool:
    """Returns whether the deviations along the covariances are large, and far more than noise."""
    last = len(gram) - 1
    power: float = gram[last, last]
    along = scatter = 0.0
    for p in range(last):
        along += gram[last, p] * gram[last, p] / (power + 1e-300)
        scatter += gram[p, p]
    noise = (scatter - along) / (statistics - 1)
    is_large = (along - noise) * (last - 1) > _LEAST_FLUCTUATION * power
    return is_large and along > _FLUCTUATION_OVER_NOISE * noise
