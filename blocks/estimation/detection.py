"""Is there a source?"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from blocks.estimation.faults import HEALTHY, find_faults
from blocks.estimation.pairs import Pairs, centre, keep_bursts_whole
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Array, Floats

_ENOUGH_FREEDOM = 200  # the noise is then known to 10%, and the threshold falls little further


class Detector(NamedTuple):
    contrasts: Floats
    """[contrast, part]: the combinations of the parts that measure the noise."""
    threshold: float


class Examined(NamedTuple):
    pairs: Pairs
    faults: Array
    healthy: bool
    detected: bool
    """Judged only if every element is healthy."""


@kernel
def examine(counts: Array, edges: Array, detector: Detector) -> Examined:
    """All that a window of noise needs, in one call."""
    pairs = centre(counts, edges)
    faults, healthy = find_faults(pairs), True
    for fault in faults:
        healthy &= fault == HEALTHY
    return Examined(pairs, faults, healthy, healthy and detect(pairs, detector))


@kernel
def detect(pairs: Pairs, detector: Detector) -> bool:
    """If there is a source, `pairs` is also scaled to the time that it was on."""
    detected = _detection_ratio(pairs, detector.contrasts) > detector.threshold
    if detected:
        keep_bursts_whole(pairs)
    return detected


@lru_cache(maxsize=256)
def detector_for(elements: int, parts: int, false_alarm: float) -> Detector:
    """Neighbouring parts of band-limited noise are correlated, which hides noise from the fast
    contrasts. So only as many of the slowest are used as give the ratio enough freedom."""
    values = elements * (elements - 1)
    count = min(parts - 1, max(2, math.ceil(_ENOUGH_FREEDOM / values)))
    cycles = np.outer(np.arange(1, count + 1), np.arange(parts) + 0.5) * np.pi / parts
    contrasts = np.cos(cycles) * math.sqrt(2 * (parts - 1) / (parts * max(count, 1)))
    if false_alarm >= 1:
        return Detector(contrasts, 0.0)
    threshold = fdtri(values, (values - 1) * count, 1 - false_alarm) if count else math.inf
    return Detector(contrasts, float(threshold))


@helper
def _detection_ratio(pairs: Pairs, contrasts: Floats) -> float:
    """The power of the pair covariances over that of their scatter. F-distributed in noise.

    Scatter along the covariances themselves is left out: that is a burst, not noise.
    """
    count, parts = contrasts.shape
    biases, along = pairs.biases, np.zeros(count)
    power = scatter = 0.0
    value = 0
    for k in range(0, len(biases), 2):
        for l in range(0, k, 2):
            for crossed in range(2):
                variance = (1 - biases[k] ** 2) * (1 - biases[l + crossed] ** 2)
                variance += (1 - biases[k + 1] ** 2) * (1 - biases[l + 1 - crossed] ** 2)
                mean = pairs.covariances[value]
                power += mean**2 / variance
                for c in range(count):
                    contrast = 0.0
                    for p in range(parts):
                        contrast += contrasts[c, p] * pairs.deviations[value, p]
                    scatter += contrast**2 / variance
                    along[c] += contrast * mean / variance
                value += 1
    if power == 0:
        return 0.0
    for c in range(count):
        scatter -= along[c] ** 2 / power
    # Counts are whole numbers, so scatter below one count means nothing.
    return power / value / max(scatter / (value - 1), 1 / float(pairs.snapshots) ** 2)
