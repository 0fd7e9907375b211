"""From counts to the covariances of element pairs.

`pairs` is [value, column]. Values 2p and 2p + 1 are the real and imaginary covariance of the p-th
pair (k > l, row by row). Column 0 is the window's; the others are its parts' deviations from it,
scaled so that their squares sum to the window's sampling variance.
"""

import math

import numpy as np

from blocks.estimation.normal import sign_mean
from blocks.kernels.jit import kernel
from blocks.theory.geometry import Array, Floats

STUCK_BIAS = 0.98


@kernel
def centre(counts: Array, edges: Array) -> tuple[Floats, Floats, Floats]:
    """Returns `pairs`, each comparator's mean sign, and the offset in sigmas that explains it."""
    parts, entries = counts.shape
    elements = int(math.sqrt(entries))
    total = edges[parts]
    # Each entry as a mean of ±1, in the columns of `pairs`. Mean signs come out negated.
    means = np.empty((entries, parts + 1))
    per_count, scales = np.empty(parts), np.empty(parts)
    for p in range(parts):
        size = edges[p + 1] - edges[p]
        per_count[p] = 1 / size
        scales[p] = -2 * math.sqrt(size / (total * max(1, parts - 1)))
    for entry in range(entries):
        share = 0.0
        for p in range(parts):
            share += counts[p, entry]
        share /= int(total)
        means[entry, 0] = 1 - 2 * share
        for p in range(parts):
            means[entry, p + 1] = (counts[p, entry] * per_count[p] - share) * scales[p]

    biases, offsets = np.empty(2 * elements), np.empty(2 * elements)
    for i in range(2 * elements):
        biases[i] = -means[i // 2 * (i // 2 + 1) + i, 0]
        target, offset, miss = min(STUCK_BIAS, max(-STUCK_BIAS, biases[i])), 0.0, 1.0
        while abs(miss) > 1e-6:
            mean, slope = sign_mean(offset)
            miss = target - mean
            offset += miss / slope
        offsets[i] = offset

    pairs = np.empty((elements * (elements - 1), parts + 1))
    for k in range(1, elements):
        for place in range(2 * k):
            l, crossed = place // 2, place % 2
            value, entry = k * (k - 1) + place, k * (k + 1) + 2 * l
            for p in range(parts + 1):
                pairs[value, p] = (means[entry, p] + (1 - 2 * crossed) * means[entry + 1, p]) / 2
            for part in range(2):
                sign = -1.0 if crossed > part else 1.0
                pairs[value, 0] -= (
                    sign / 2 * biases[2 * k + part] * biases[2 * l + (part ^ crossed)]
                )
            # Noise in a mean sign moves the inferred offset, and with it the model's product.
            rough = min(0.995, max(-0.995, pairs[value, 0] * (1.5 - pairs[value, 0] ** 2 / 2)))
            sharpness = 1 / math.sqrt(1 - rough**2)
            for part in range(2):
                i, j, sign = 2 * k + part, 2 * l + (part ^ crossed), -1.0 if crossed > part else 1.0
                by_i = sign_mean((sign * offsets[j] - rough * offsets[i]) * sharpness)[0] / 2
                by_j = sign_mean((sign * offsets[i] - rough * offsets[j]) * sharpness)[0] / 2
                own_i, own_j = k * (k + 1) + i, l * (l + 1) + j
                for p in range(1, parts + 1):
                    pairs[value, p] += by_i * means[own_i, p] + by_j * means[own_j, p]
    return pairs, biases, offsets


@kernel
def keep_bursts_whole(pairs: Floats) -> None:
    """Scale `pairs` to the time that the source was on, if it was off for much of the window."""
    values, columns = pairs.shape
    along = np.zeros(columns)
    scatter = 0.0
    for value in range(values):
        for p in range(columns):
            along[p] += pairs[value, 0] * pairs[value, p]
            scatter += pairs[value, p] ** 2
    power = along[0]
    swing = 0.0
    for p in range(1, columns):
        swing += along[p] ** 2 / power
    noise = (scatter - power - swing) / (values - 1)
    # The variance of the parts' strengths over their squared mean is 1 / duty − 1.
    gain = 1 + (swing - noise) * (columns - 2) / power
    if gain > 1.06 and swing > 12 * noise:
        for value in range(values):
            mean = pairs[value, 0]
            for p in range(1, columns):
                pairs[value, p] = gain * (pairs[value, p] - mean * along[p] / power)
            pairs[value, 0] = gain * mean


def pair_values(elements: Array) -> Array:
    """The rows of `pairs` that involve only these elements, given in rising order."""
    later, earlier = (elements[index] for index in np.tril_indices(len(elements), -1))
    return np.asarray((later * (later - 1) + 2 * earlier)[:, None] + np.arange(2)).ravel()
