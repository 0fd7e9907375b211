"""Is there a source, in the whole window or in a burst?"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from blocks.estimation.faults import HEALTHY, find_faults
from blocks.estimation.pairs import Pairs, centre
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Array, Floats

_ENOUGH_FREEDOM = 200  # the noise is then known to 10%, and the threshold falls little further
_BURST_SHARE = 0.15  # of the false alarms: it costs a steady source under 0.05 dB
_FEWEST_INDEPENDENT = 24  # samples in a part; with fewer, noise alone often looks like a burst
_LEAST_SWING = 0.06  # of the parts' strengths, as variance over squared mean: one in 16 is silent
_SWING_OVER_NOISE = 12  # a Gaussian source's own power swings too, by some times the noise


class Detector(NamedTuple):
    contrasts: Floats
    """[contrast, part]: the combinations of the parts that measure the noise."""
    threshold: float
    burst_threshold: float


class Examined(NamedTuple):
    pairs: Pairs
    faults: Array
    healthy: bool
    detected: bool
    steady: bool
    """Whether every part holds as much of the source."""


@lru_cache(maxsize=256)
def detector_for(elements: int, parts: int, false_alarm: float) -> Detector:
    """Neighbouring parts of band-limited noise are correlated, which hides noise from the fast
    contrasts. So only as many of the slowest are used as give the ratio enough freedom."""
    values = elements * (elements - 1)
    count = min(parts - 1, max(2, math.ceil(_ENOUGH_FREEDOM / values)))
    cycles = np.outer(np.arange(1, count + 1), np.arange(parts) + 0.5) * np.pi / parts
    contrasts = np.cos(cycles) * math.sqrt(2 * (parts - 1) / (parts * max(count, 1)))
    # With detection off, bursts are still looked for, at a rate that leaves steady sources alone.
    burst_rate = _BURST_SHARE * (false_alarm if false_alarm < 1 else 1e-3)
    threshold = 0.0
    if false_alarm < 1:
        threshold = _f_threshold(values, (values - 1) * count, false_alarm - burst_rate)
    places = 2 * parts - 1
    return Detector(
        contrasts, threshold, _f_threshold(values, values * (parts - 2), burst_rate / places)
    )


def _f_threshold(above: int, below: int, rate: float) -> float:
    """By way of the reciprocal, whose lower tail keeps its digits at tiny rates."""
    return float(1 / fdtri(below, above, rate)) if below > 0 else math.inf


@kernel
def examine(counts: Array, edges: Array, detector: Detector) -> Examined:
    """All that a window of noise needs, in one call."""
    pairs = centre(counts, edges)
    faults, healthy = find_faults(pairs), True
    for k in range(len(faults)):
        healthy &= faults[k] == HEALTHY
    sums = _sums(pairs)
    throughout = _window_ratio(sums, detector.contrasts, pairs.snapshots) > detector.threshold
    burst = _burst_ratio(sums, edges) > detector.burst_threshold
    steady = not burst and not (throughout and _swings(sums))
    return Examined(pairs, faults, healthy, throughout or burst, steady)


class _Sums(NamedTuple):
    """Inner products over the values, each divided by the variance that white noise gives it."""

    values: int
    power: float
    """Of the covariances."""
    along: Floats
    """Of the covariances with each part's deviations."""
    gram: Floats
    """Of the deviations."""


@helper
def _sums(pairs: Pairs) -> _Sums:
    biases, (values, parts) = pairs.biases, pairs.deviations.shape
    along, gram, power = np.zeros(parts), np.zeros((parts, parts)), 0.0
    means, by_part = np.empty(values), np.empty((parts, values))
    value = 0
    for k in range(0, len(biases), 2):
        for place in range(k):
            l, crossed = place - place % 2, place % 2
            variance = (1 - biases[k] ** 2) * (1 - biases[l + crossed] ** 2)
            variance += (1 - biases[k + 1] ** 2) * (1 - biases[l + 1 - crossed] ** 2)
            scale = 2 / math.sqrt(variance) if variance > 0 else 0.0
            means[value] = scale * pairs.covariances[value]
            power += means[value] ** 2
            for p in range(parts):
                by_part[p, value] = scale * pairs.deviations[value, p]
            value += 1
    for p in range(parts):
        total = 0.0
        for v in range(values):
            total += means[v] * by_part[p, v]
        along[p] = total
        for q in range(p + 1):
            total = 0.0
            for v in range(values):
                total += by_part[p, v] * by_part[q, v]
            gram[p, q] = gram[q, p] = total
    return _Sums(values, power, along, gram)


@helper
def _window_ratio(sums: _Sums, contrasts: Floats, snapshots: int) -> float:
    """The power of the pair covariances over that of their scatter. F-distributed in noise.

    Scatter along the covariances themselves is left out: that is keying, not noise.
    """
    if sums.power == 0:
        return 0.0
    count, parts = contrasts.shape
    scatter = 0.0
    for c in range(count):
        along = 0.0
        for p in range(parts):
            along += contrasts[c, p] * sums.along[p]
            for q in range(parts):
                scatter += contrasts[c, p] * contrasts[c, q] * sums.gram[p, q]
        scatter -= along**2 / sums.power
    # Counts are whole numbers, so scatter below one count means nothing.
    return sums.power / sums.values / max(scatter / (sums.values - 1), 4 / float(snapshots) ** 2)


@helper
def _burst_ratio(sums: _Sums, edges: Array) -> float:
    """The most power in one part, or in two neighbours, over the mean power of the other parts."""
    parts = len(sums.along)
    if parts < 4:
        return 0.0
    # A part's own covariances, scaled to the window's noise, are root × mean + spread × deviation.
    spread, roots, powers = math.sqrt(parts - 1), np.empty(parts), np.empty(parts)
    total = best = 0.0
    for p in range(parts):
        roots[p] = math.sqrt((edges[p + 1] - edges[p]) / edges[parts])
        powers[p] = roots[p] * (roots[p] * sums.power + 2 * spread * sums.along[p])
        powers[p] += spread**2 * sums.gram[p, p]
        total += powers[p]
    for p in range(parts):
        for q in range(p, min(parts, p + 2)):
            power, others = powers[p], (total - powers[p]) / (parts - 1)
            if q > p:
                cross = roots[p] * roots[q] * sums.power + spread**2 * sums.gram[p, q]
                cross += spread * (roots[p] * sums.along[q] + roots[q] * sums.along[p])
                power = roots[p] ** 2 * powers[p] + roots[q] ** 2 * powers[q]
                power = (power + 2 * roots[p] * roots[q] * cross) / (roots[p] ** 2 + roots[q] ** 2)
                others = (total - powers[p] - powers[q]) / (parts - 2)
            # In noise, `others` is the values over the window's independent samples.
            if 0 < _FEWEST_INDEPENDENT * others < sums.values * roots[p] ** 2:
                best = max(best, power / others)
    return best


@helper
def _swings(sums: _Sums) -> bool:
    parts, swing, scatter = len(sums.along), 0.0, 0.0
    for p in range(parts):
        swing += sums.along[p] ** 2 / sums.power
        scatter += sums.gram[p, p]
    noise = (scatter - swing) / (sums.values - 1)
    strong = (swing - noise) * (parts - 1) > _LEAST_SWING * sums.power
    return strong and swing > _SWING_OVER_NOISE * noise
