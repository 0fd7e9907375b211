"""Detection in every channel of a bank at once."""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation.detection import Detector, examine
from blocks.kernels.jit import kernel
from blocks.theory.geometry import Array, Floats


class Screen(NamedTuple):
    detected: Array
    values: Floats
    """[channel, value]: the pair covariances, after the arcsine correction."""
    variances: Floats
    """Of each channel's values together, but for their common swing."""


@kernel
def screen(counts: Array, edges: Array, detector: Detector) -> Screen:
    """From one window's [channel, part, entry]."""
    channels, elements = len(counts), int(math.sqrt(counts.shape[2]))
    values = np.zeros((channels, elements * (elements - 1)))
    detected, variances = np.zeros(channels, np.bool_), np.zeros(channels)
    for channel in range(channels):
        seen = examine(counts[channel], edges, detector)
        covariances, deviations = seen.pairs.covariances, seen.pairs.deviations
        power, variance = 1e-300, 0.0
        for v in range(len(covariances)):
            power += covariances[v] ** 2
            values[channel, v] = math.sin(math.pi / 2 * covariances[v])
        for p in range(deviations.shape[1]):
            along = 0.0
            for v in range(len(covariances)):
                along += covariances[v] * deviations[v, p]
                variance += deviations[v, p] ** 2
            variance -= along**2 / power
        detected[channel], variances[channel] = seen.detected, variance * (math.pi / 2) ** 2
    return Screen(detected, values, variances)
