"""Tests for a source, in the whole window or in a burst. `plain.detection` has the ratios."""

import math
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import fdtri

from blocks.core.arrays import Cube, Floats, Indices, Matrix
from blocks.kernels.jit import kernel

USUAL_FALSE_ALARM = 1e-3
"""The rate for the tests that go on when detection itself is off."""

FEWEST_SNAPSHOTS = 12
"""Independent ones. In fewer, noise can give the very signs that a strong source does."""

_Numbers = TypeVar("_Numbers", float, Floats)
_ENOUGH_FREEDOM = 200  # the noise is then known to 10%, and the threshold falls little further
_BURST_SHARE = 0.15  # of the false alarms: it costs a steady source under 0.05 dB
_FEWEST_INDEPENDENT = 24  # samples in a part; with fewer, noise alone often looks like a burst
_LEAST_SWING = 0.06  # of the parts' strengths, as variance over squared mean: one in 16 is silent
_SWING_OVER_NOISE = 12  # a Gaussian source's own power swings too, by some times the noise


class Thresholds(NamedTuple):
    """The values that the two F ratios pass in noise, at one false-alarm rate."""

    window: float
    burst: float
    rise: float
    """The share by which the first is higher, for each unit of a window's shortness."""

    def of_the_window(self, shortness: _Numbers) -> _Numbers:
        return self.window * (1 + self.rise * shortness)


@lru_cache(maxsize=256)
def contrasts_for(values: int, parts: int) -> Floats:
    """Gives the combinations of the parts that measure the noise, as [contrast, part].

    Neighbouring parts of band-limited noise are correlated, which hides noise from the fast
    contrasts. So only as many of the slowest are used as give the ratio enough freedom.
    """
    count = min(parts - 1, max(2, math.ceil(_ENOUGH_FREEDOM / values)))
    cycles = np.outer(np.arange(1, count + 1), np.arange(parts) + 0.5) * np.pi / parts
    return np.asarray(np.cos(cycles) * math.sqrt(2 * (parts - 1) / (parts * max(count, 1))))


@lru_cache(maxsize=256)
def thresholds_for(values: int, parts: int, false_alarm: float) -> Thresholds:
    burst_rate = _BURST_SHARE * (false_alarm if false_alarm < 1 else USUAL_FALSE_ALARM)
    freedom, places = (values - 1) * len(contrasts_for(values, parts)), 2 * parts - 1
    window = _f_threshold(values, freedom, false_alarm - burst_rate) if false_alarm < 1 else 0.0
    # Three elements' pairs are not independent, which gives a few snapshots a longer tail than F's.
    # The rise is fitted to simulated noise, and `benchmarks.outdoors` checks it.
    rise = (0.5 + 1.7 * min(max(0.0, window - 1), 10)) * (1 if values > 2 else 0.05)
    return Thresholds(window, _f_threshold(values, values * (parts - 2), burst_rate / places), rise)


def _f_threshold(above: int, below: int, rate: float) -> float:
    """Goes by way of the reciprocal, whose lower tail keeps its digits at tiny rates."""
    return float(1 / fdtri(below, above, rate)) if below > 0 else math.inf


@kernel
def ratios_of(
    covariances: Matrix, deviations: Cube, biases: Matrix, edges: Indices, contrasts: Matrix
) -> Matrix:
    """Gives each window's two F ratios; then 1 if its parts differ in strength, or else 0; and then
    its shortness, which is about one over its independent snapshots."""
    (windows, parts, values), snapshots = deviations.shape, edges[len(edges) - 1]
    ratios, rows = np.empty((windows, 4)), np.empty((parts + 1, values))
    gram, roots, powers = np.empty((parts + 1, parts + 1)), np.empty(parts), np.empty(parts)
    for n in range(windows):
        # Each value is divided by the deviation that white noise gives it.
        for k in range(biases.shape[1] // 2):
            for place in range(2 * k):
                v, bias = k * (k - 1) + place, biases[n]
                variance = (1 - bias[2 * k] ** 2) * (1 - bias[place] ** 2)
                variance += (1 - bias[2 * k + 1] ** 2) * (1 - bias[place ^ 1] ** 2)
                scale = 2 / math.sqrt(variance) if variance > 0 else 0.0
                rows[parts, v] = scale * covariances[n, v]
                for p in range(parts):
                    rows[p, v] = scale * deviations[n, p, v]
        for p in range(parts + 1):
            for q in range(p + 1):
                total = 0.0
                for v in range(values):
                    total += rows[p, v] * rows[q, v]
                gram[p, q] = gram[q, p] = total
        power, along = float(gram[parts, parts]), gram[parts]

        # The window's power over its scatter. Scatter along the covariances is keying, not noise.
        scatter = 0.0
        for c in range(len(contrasts)):
            swing = 0.0
            for p in range(parts):
                swing += contrasts[c, p] * along[p]
                for q in range(parts):
                    scatter += contrasts[c, p] * contrasts[c, q] * gram[p, q]
            scatter -= swing * swing / (power + 1e-300)
        one_count = 2 / snapshots  # scatter below it means nothing
        ratios[n, 0] = power / values / max(scatter / (values - 1), one_count * one_count)
        # Oversampled noise is alike in neighbouring parts too, which hides some of its scatter.
        oversampling = max(1.0, 2 * snapshots * scatter / (values - 1))
        spare = max(0.5, snapshots / oversampling - 4)
        ratios[n, 3] = min(oversampling, 3.0) / spare

        # The most power in one part, or in two neighbours, over the mean power of the others.
        # A part's own covariances, scaled to the window's noise, are root × mean + spread × row.
        spread, total, best, swing, scatter = math.sqrt(parts - 1), 0.0, 0.0, 0.0, 0.0
        for p in range(parts):
            roots[p] = math.sqrt((edges[p + 1] - edges[p]) / snapshots)
            powers[p] = roots[p] * (roots[p] * power + 2 * spread * along[p])
            powers[p] += (parts - 1) * gram[p, p]
            total += powers[p]
            swing += along[p] * along[p] / (power + 1e-300)
            scatter += gram[p, p]
        for place in range(2 * parts - 1 if parts >= 4 else 0):
            p, q = place // 2, (place + 1) // 2
            own, others = powers[p], (total - powers[p]) / (parts - 1)
            if q > p:
                a, b = roots[p], roots[q]
                cross = a * b * power + spread * (a * along[q] + b * along[p] + spread * gram[p, q])
                own = (a * a * powers[p] + b * b * powers[q] + 2 * a * b * cross) / (a * a + b * b)
                others = (total - powers[p] - powers[q]) / (parts - 2)
            # In noise, `others` is the values over the window's independent samples.
            if 0 < _FEWEST_INDEPENDENT * others < values * roots[p] * roots[p]:
                best = max(best, own / others)
        noise = (scatter - swing) / (values - 1)
        is_strong = (swing - noise) * (parts - 1) > _LEAST_SWING * power
        ratios[n, 1] = best
        ratios[n, 2] = 1.0 if is_strong and swing > _SWING_OVER_NOISE * noise else 0.0
    return ratios
