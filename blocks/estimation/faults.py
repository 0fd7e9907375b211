"""Which elements hear the source?"""

import math

import numpy as np

from blocks.estimation.pairs import STUCK_BIAS, Pairs
from blocks.kernels.jit import helper
from blocks.theory.geometry import Array, Floats

HEALTHY, STUCK, INCOHERENT = range(3)
FAULT_NAMES = ("", "stuck", "incoherent")
CARRIER_AT_0_HZ = (
    "the signs of every channel hardly change, so a carrier may sit at 0 Hz, where it passes for "
    "an offset: tune away from it by 1% of the sample rate"
)
_ALL_STUCK = (
    "no channel ever changes its sign: the samples must be complex and centred on 0, not real, "
    "0 and 1, or offset binary; and if a carrier may sit at 0 Hz, tune away from it"
)
_FAULT_ADVICE = {
    STUCK: "is stuck at one sign: check its receiver and its DC offset",
    INCOHERENT: "is dead or out of step: check its antenna, cable and sample alignment",
}

_FAR_BELOW = 0.25  # −12 dB in amplitude, which antennas and their surroundings seldom explain
_HARDLY_HEARD = 0.01  # −20 dB in power: below it, even a clear correlation adds nothing
_OVER_NOISE = 6  # noise alone passes this many times its mean power 0.25% of the time at most
_LEANING_BIAS = 0.6  # 0.85σ: a radio's own offsets are seldom that large on every channel
_ITERATIONS = 4  # enough for the largest group to stand out, which is all that is needed


@helper
def find_faults(pairs: Pairs) -> Array:
    """Each element's fault.

    An element is incoherent when it hears the source far below the others, noise allowed for,
    and either not at all or hardly.
    """
    covariances, deviations, biases = pairs.covariances, pairs.deviations, pairs.biases
    elements = len(biases) // 2
    faults = np.zeros(elements, np.int64)
    power, noise = np.zeros((elements, elements)), np.zeros((elements, elements))
    value = 0
    for k in range(elements):
        if max(abs(biases[2 * k]), abs(biases[2 * k + 1])) >= STUCK_BIAS:
            faults[k] = STUCK
        for l in range(k):
            scatter = 0.0
            for p in range(deviations.shape[1]):
                scatter += deviations[value, p] ** 2 + deviations[value + 1, p] ** 2
            power[k, l] = power[l, k] = covariances[value] ** 2 + covariances[value + 1] ** 2
            noise[k, l] = noise[l, k] = scatter
            value += 2

    # Each element is judged against the largest coherent group, found by power iteration.
    standing, heard, floor = np.zeros(elements), np.zeros(elements), np.zeros(elements)
    total = 0.0
    for _ in range(_ITERATIONS):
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
    for k in range(elements):
        far_below = math.sqrt(heard[k]) + math.sqrt(floor[k]) < _FAR_BELOW * math.sqrt(typical)
        unheard = heard[k] < max(_OVER_NOISE * floor[k], _HARDLY_HEARD * typical)
        if not faults[k] and far_below and unheard:
            faults[k] = INCOHERENT
    return faults


def advice_on(faults: Array) -> list[str]:
    if (faults == STUCK).all():
        return [_ALL_STUCK]
    return [
        f"channel {k} {_FAULT_ADVICE[fault]}" for k, fault in enumerate(faults.tolist()) if fault
    ]


def is_carrier_at_0_hz(biases: Floats) -> bool:
    """Whether every element leans far to one side, and not all to the same, as bad data would."""
    leaning = np.abs(biases).reshape(-1, 2).max(axis=1).min() > _LEANING_BIAS
    return bool(
        leaning and not (biases[1::2] >= STUCK_BIAS).all() and not (biases <= -STUCK_BIAS).all()
    )
