"""From counts to the covariances of element pairs.

`pairs` is [value, column]. Values 2p and 2p + 1 are the real and imaginary covariance of the p-th
pair (k > l, row by row). Column 0 is the window's; the others are its parts' deviations from it,
scaled so that their squares sum to the window's sampling variance.
"""

import math

import numpy as np

from blocks.estimation.normal import sign_mean
from blocks.jit import kernel
from blocks.theory.geometry import Array, Floats

STUCK_BIAS = 0.98


@kernel
def centre(counts: Array, edges: Array) -> tuple[Floats, Floats, Floats]:
    """Returns `pairs`, each comparator's mean sign, and the offset in sigmas that explains it."""
    parts, entries = counts.shape
    rows = int(math.sqrt(2 * entries))
    total = edges[parts]
    # Mean signs (negated) on the diagonal and mean products off it, in the columns of `pairs`.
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

    biases, offsets = np.empty(rows), np.empty(rows)
    for i in range(rows):
        biases[i] = -means[i * (i + 3) // 2, 0]
        target, offset, miss = min(STUCK_BIAS, max(-STUCK_BIAS, biases[i])), 0.0, 1.0
        while abs(miss) > 1e-6:
            mean, slope = sign_mean(offset)
            miss = target - mean
            offset += miss / slope
        offsets[i] = offset

    pairs = np.zeros((rows // 2 * (rows // 2 - 1), parts + 1))
    for i in range(2, rows):
        k, own_i = i // 2, i * (i + 3) // 2
        for j in range(2 * k):
            entry, own_j = i * (i + 1) // 2 + j, j * (j + 3) // 2
            value = k * (k - 1) + j - j % 2 + (i + j) % 2
            weight = -0.5 if i % 2 < j % 2 else 0.5
            covariance = means[entry, 0] - biases[i] * biases[j]
            pairs[value, 0] += weight * covariance
            # Noise in a mean sign moves the inferred offset, and with it the model's product.
            rough = min(0.995, max(-0.995, covariance * (1.5 - covariance**2 / 2)))
            sharpness = 1 / math.sqrt(1 - rough**2)
            by_i = sign_mean((offsets[j] - rough * offsets[i]) * sharpness)[0]
            by_j = sign_mean((offsets[i] - rough * offsets[j]) * sharpness)[0]
            for p in range(1, parts + 1):
                deviation = means[entry, p] + by_i * means[own_i, p] + by_j * means[own_j, p]
                pairs[value, p] += weight * deviation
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
