"""Is there a source, and which elements hear it?"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import fdtri

from blocks.estimation.pairs import STUCK_BIAS
from blocks.kernels.jit import kernel
from blocks.theory.geometry import Array, Floats

HEALTHY, STUCK, INCOHERENT = range(3)
FAULT_NAMES = ("", "stuck", "incoherent")
FAULT_ADVICE = {
    STUCK: "is stuck at one sign: check its receiver and its DC offset",
    INCOHERENT: "is dead or out of step: check its antenna, cable and sample alignment",
}


@lru_cache(maxsize=256)
def detector(elements: int, parts: int, false_alarm: float) -> tuple[Floats, float]:
    """The contrasts of the parts that measure the noise, and the threshold of the F ratio.

    Neighbouring parts of band-limited noise are correlated, which hides noise from the fast
    contrasts. So only as many of the slowest are used as give the ratio enough freedom.
    """
    values = elements * (elements - 1)
    count = min(parts - 1, max(2, math.ceil(200 / values)))
    cycles = np.outer(np.arange(1, count + 1), np.arange(parts) + 0.5) * np.pi / parts
    contrasts = np.cos(cycles) * math.sqrt(2 * (parts - 1) / (parts * max(count, 1)))
    if false_alarm >= 1:
        return contrasts, 0.0
    threshold = fdtri(values, (values - 1) * count, 1 - false_alarm) if count else math.inf
    return contrasts, float(threshold)


@kernel
def detection_ratio(pairs: Floats, biases: Floats, contrasts: Floats, snapshots: int) -> float:
    """The power of the pair covariances over that of their scatter. F-distributed in noise.

    Scatter along the covariances themselves is left out: that is a burst, not noise.
    """
    count, parts = contrasts.shape
    along = np.zeros(count)
    power = scatter = 0.0
    value = 0
    for k in range(0, len(biases), 2):
        for l in range(0, k, 2):
            for crossed in range(2):
                variance = (1 - biases[k] ** 2) * (1 - biases[l + crossed] ** 2)
                variance += (1 - biases[k + 1] ** 2) * (1 - biases[l + 1 - crossed] ** 2)
                mean = pairs[value, 0]
                power += mean**2 / variance
                for c in range(count):
                    contrast = 0.0
                    for p in range(parts):
                        contrast += contrasts[c, p] * pairs[value, p + 1]
                    scatter += contrast**2 / variance
                    along[c] += contrast * mean / variance
                value += 1
    if power == 0:
        return 0.0
    for c in range(count):
        scatter -= along[c] ** 2 / power
    # Counts are whole numbers, so scatter below one count means nothing.
    return power / value / max(scatter / (value - 1), 1 / snapshots**2)


@kernel
def find_faults(pairs: Floats, biases: Floats) -> tuple[Array, int]:
    """Each element's fault, and how many have one.

    An element is incoherent when it hears the source 12 dB below the others, noise allowed for,
    and either not at all or 20 dB below.
    """
    elements = len(biases) // 2
    faults = np.zeros(elements, np.int64)
    power, noise = np.zeros((elements, elements)), np.zeros((elements, elements))
    value = 0
    for k in range(elements):
        if max(abs(biases[2 * k]), abs(biases[2 * k + 1])) >= STUCK_BIAS:
            faults[k] = STUCK
        for l in range(k):
            scatter = 0.0
            for p in range(1, pairs.shape[1]):
                scatter += pairs[value, p] ** 2 + pairs[value + 1, p] ** 2
            power[k, l] = power[l, k] = pairs[value, 0] ** 2 + pairs[value + 1, 0] ** 2
            noise[k, l] = noise[l, k] = scatter
            value += 2

    # Each element is judged against the largest coherent group, found by power iteration.
    standing, heard, floor = np.zeros(elements), np.zeros(elements), np.zeros(elements)
    total = 0.0
    for _ in range(4):
        for k in range(elements):
            standing[k] = heard[k] / total if total else 1.0
        total = 0.0
        for k in range(elements):
            heard[k] = floor[k] = 0.0
            for l in range(elements):
                heard[k] += power[k, l] * standing[l]
                floor[k] += noise[k, l] * standing[l]
            total += heard[k]
    typical = 0.0
    for k in range(elements):
        typical += heard[k] * standing[k]
    count = 0
    for k in range(elements):
        far_below = math.sqrt(heard[k]) + math.sqrt(floor[k]) < 0.25 * math.sqrt(typical)
        if not faults[k] and far_below and heard[k] < max(6 * floor[k], 0.01 * typical):
            faults[k] = INCOHERENT
        count += faults[k] != HEALTHY
    return faults, count
