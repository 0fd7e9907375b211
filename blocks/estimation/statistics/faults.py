"""Finds the elements that are stuck, or that do not hear the source."""

import math

import numpy as np

from blocks.core.arrays import Array, Cube, Floats, Matrix
from blocks.estimation.statistics.pairs import STUCK_BIAS
from blocks.kernels.jit import kernel

HEALTHY, STUCK, INCOHERENT, FADED = range(4)
"""An element has faded if it is incoherent, but heard the source a moment ago."""
FAULT_NAMES = ("", "stuck", "incoherent", "")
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
_SHIFTED = (
    ". Channels that are all shifted along by one would look the same, and turn every bearing by "
    "{:.3g}°: check the cables' order against a known transmitter"
)

FAR_BELOW = 0.25  # −12 dB in amplitude, which antennas and their surroundings seldom explain
_HARDLY_HEARD = 0.01  # −20 dB in power: below it, even a clear correlation adds nothing
_OVER_NOISE = 6  # noise alone passes this many times its mean power 0.25% of the time at most
_LEANING_BIAS = 0.6  # 0.85σ: a radio's own offsets are seldom that large on every channel
_ITERATIONS = 4  # enough for the largest group to stand out, which is all that is needed


@kernel
def find_faults(covariances: Matrix, deviations: Cube, biases: Matrix) -> tuple[Array, Array]:
    """Gives each element's fault, and whether it plainly hears a source, as [window, element].

    An element is incoherent when it hears the source far below the others, noise allowed for,
    and either not at all or hardly.
    """
    windows, elements = len(biases), biases.shape[1] // 2
    faults, hearing = (
        np.empty((windows, elements), np.int64),
        np.empty((windows, elements), np.bool_),
    )
    power, noise = np.empty((elements, elements)), np.empty((elements, elements))
    standing, heard, floor = np.empty(elements), np.empty(elements), np.empty(elements)
    variances = np.empty(covariances.shape[1])
    for n in range(windows):
        for v in range(len(variances)):
            variances[v] = 0.0
        for p in range(deviations.shape[1]):
            for v in range(len(variances)):
                variances[v] += deviations[n, p, v] * deviations[n, p, v]
        for k in range(elements):
            power[k, k] = noise[k, k] = 0.0
            standing[k] = 1.0
            for l in range(k):
                v = k * (k - 1) + 2 * l
                power[k, l] = power[l, k] = covariances[n, v] ** 2 + covariances[n, v + 1] ** 2
                noise[k, l] = noise[l, k] = variances[v] + variances[v + 1]
        # Each element is judged against the largest coherent group, found by power iteration.
        typical = 0.0
        for _ in range(_ITERATIONS):
            total, typical = 1e-300, 0.0
            for k in range(elements):
                heard[k] = floor[k] = 0.0
                for l in range(elements):
                    heard[k] += power[k, l] * standing[l]
                    floor[k] += noise[k, l] * standing[l]
                total += heard[k]
                typical += heard[k] * standing[k]
            for k in range(elements):
                standing[k] = heard[k] / total
        for k in range(elements):
            far_below = math.sqrt(heard[k]) + math.sqrt(floor[k]) < FAR_BELOW * math.sqrt(typical)
            unheard = heard[k] < max(_OVER_NOISE * floor[k], _HARDLY_HEARD * typical)
            faults[n, k] = INCOHERENT if far_below and unheard else HEALTHY
            hearing[n, k] = heard[k] > 2 * _OVER_NOISE * floor[k] and not far_below
            if max(abs(biases[n, 2 * k]), abs(biases[n, 2 * k + 1])) >= STUCK_BIAS:
                faults[n, k] = STUCK
    return faults, hearing


def advice_on(faults: list[int], layout: str = "") -> list[str]:
    if set(faults) == {STUCK}:
        return [_ALL_STUCK]
    bad = [k for k, fault in enumerate(faults) if fault in _FAULT_ADVICE]
    # Shifted channels leave an empty one at an end, and turn a circle's bearings by its step.
    may_be_shifted = layout == "uca" and bad in ([0], [len(faults) - 1])
    shifted = _SHIFTED.format(360 / len(faults)) * may_be_shifted
    return [f"channel {k} {_FAULT_ADVICE[faults[k]]}{shifted}" for k in bad]


def is_carrier_at_0_hz(biases: Floats) -> bool:
    """Tells whether every element leans far to one side, and not all to the same one."""
    leaning = np.abs(biases).reshape(-1, 2).max(axis=1).min() > _LEANING_BIAS
    return bool(
        leaning and not (biases[1::2] >= STUCK_BIAS).all() and not (biases <= -STUCK_BIAS).all()
    )
