"""Finds the elements that are stuck, or that do not hear the source."""

import math

import numpy as np

from blocks.core.arrays import Array, Cube, Floats, Matrix
from blocks.estimation.statistics.pairs import STUCK_BIAS
from blocks.kernels.jit import helper, kernel

HEALTHY = 0
STUCK = 1
"""One of its comparators hardly ever changes its sign."""
INCOHERENT = 2
"""It does not hear the source that the others hear."""
FADED = 3
"""It is incoherent, but heard the source a moment ago."""
FAULT_NAMES = ("", "stuck", "incoherent", "")
"""What a display calls each fault. A fade is not the element's own fault."""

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

FAR_BELOW = 0.25
"""An amplitude, against the other elements', that antennas seldom explain: −12 dB."""
# A power, against the other elements', below which even a clear correlation adds nothing: −20 dB.
_HARDLY_HEARD = 0.01
# Noise alone passes this many times its mean power in at most 0.25% of windows.
_OVER_NOISE = 6
# A mean sign that a radio's own offsets seldom reach on every channel: a threshold of 0.85σ.
_LARGE_BIAS = 0.6
# Enough power iterations for the largest coherent group to stand out, which is all that is needed.
_ITERATIONS = 4


@kernel
def find_faults(covariances: Matrix, deviations: Cube, biases: Matrix) -> tuple[Array, Array]:
    """Returns each element's fault, and whether it plainly hears a source, as [window, element].

    The arguments are the arrays of `Pairs`, with the windows along a first axis. An element is
    incoherent if it is far below the others even with its noise added, and is also either lost in
    the noise or too weak to be of use.
    """
    windows = len(biases)
    elements = biases.shape[1] // 2
    faults = np.empty((windows, elements), np.int64)
    hearing = np.empty((windows, elements), np.bool_)
    variances = np.empty(covariances.shape[1])
    pair_powers = np.empty((elements, elements))
    pair_noises = np.empty((elements, elements))
    membership = np.empty(elements)
    powers = np.empty(elements)
    noises = np.empty(elements)
    for n in range(windows):
        _fill_pair_powers(covariances[n], deviations[n], variances, pair_powers, pair_noises)
        typical = _fill_element_powers(pair_powers, pair_noises, membership, powers, noises)
        for k in range(elements):
            highest_amplitude = math.sqrt(powers[k]) + math.sqrt(noises[k])
            is_far_below = highest_amplitude < FAR_BELOW * math.sqrt(typical)
            is_unheard = powers[k] < max(_OVER_NOISE * noises[k], _HARDLY_HEARD * typical)
            hearing[n, k] = powers[k] > 2 * _OVER_NOISE * noises[k] and not is_far_below
            if max(abs(biases[n, 2 * k]), abs(biases[n, 2 * k + 1])) >= STUCK_BIAS:
                faults[n, k] = STUCK
            elif is_far_below and is_unheard:
                faults[n, k] = INCOHERENT
            else:
                faults[n, k] = HEALTHY
    return faults, hearing


@helper
def _fill_pair_powers(
    covariances: Floats, deviations: Floats, variances: Floats, powers: Floats, noises: Floats
) -> None:
    """Fills [K, K] with each pair's squared covariance, and with its sampling variance."""
    for v in range(len(variances)):
        variances[v] = 0.0
    for p in range(len(deviations)):
        for v in range(len(variances)):
            variances[v] += deviations[p, v] * deviations[p, v]
    for k in range(len(powers)):
        powers[k, k] = noises[k, k] = 0.0
        for l in range(k):
            v = k * (k - 1) + 2 * l
            powers[k, l] = powers[l, k] = covariances[v] ** 2 + covariances[v + 1] ** 2
            noises[k, l] = noises[l, k] = variances[v] + variances[v + 1]


@helper
def _fill_element_powers(
    pair_powers: Floats, pair_noises: Floats, membership: Floats, powers: Floats, noises: Floats
) -> float:
    """Fills each element's mean power and noise in its pairs with the largest coherent group, and
    returns the group's own mean power. Power iteration finds each element's `membership` of it."""
    elements = len(powers)
    for k in range(elements):
        membership[k] = 1.0
    typical = 0.0
    for _ in range(_ITERATIONS):
        total = 1e-300
        typical = 0.0
        for k in range(elements):
            powers[k] = noises[k] = 0.0
            for l in range(elements):
                powers[k] += pair_powers[k, l] * membership[l]
                noises[k] += pair_noises[k, l] * membership[l]
            total += powers[k]
            typical += powers[k] * membership[k]
        for k in range(elements):
            membership[k] = powers[k] / total
    return typical


def advice_on(faults: list[int], layout: str = "") -> list[str]:
    """Returns a line for the user about each element that is stuck or incoherent."""
    if set(faults) == {STUCK}:
        return [_ALL_STUCK]
    bad = [k for k, fault in enumerate(faults) if fault in _FAULT_ADVICE]
    advice = [f"channel {k} {_FAULT_ADVICE[faults[k]]}" for k in bad]
    # Shifted channels leave an empty one at an end, and turn a circle's bearings by its step.
    if layout == "uca" and bad in ([0], [len(faults) - 1]):
        advice[0] += _SHIFTED.format(360 / len(faults))
    return advice


def is_carrier_at_0_hz(biases: Floats) -> bool:
    """Returns whether these mean signs are better explained by a carrier at 0 Hz than by faults.

    Every element must have a large one. Input that is real, or not centred on 0, has those too,
    but then every Q is stuck high or every comparator is stuck low.
    """
    are_all_large = np.abs(biases).reshape(-1, 2).max(axis=1).min() > _LARGE_BIAS
    is_bad_input = (biases[1::2] >= STUCK_BIAS).all() or (biases <= -STUCK_BIAS).all()
    return bool(are_all_large and not is_bad_input)
