"""From counts to the covariances of element pairs."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from blocks.estimation.normal import offset_of, sign_mean
from blocks.kernels.jit import helper
from blocks.theory.geometry import Array, Floats

STUCK_BIAS = 0.98  # one sign 99% of the time: a threshold beyond 2.3σ, where little is left to read
_HIGHEST_ROUGH_RHO = 0.995  # keeps 1 / √(1 − ρ²) finite


class Pairs(NamedTuple):
    """One window. Values 2p and 2p + 1 are the real and imaginary covariance of the p-th pair of
    elements (k > l, row by row). Comparators 2k and 2k + 1 are element k's I and Q."""

    covariances: Floats
    """[value]: the paper's φ̃, folded and centred."""
    deviations: Floats
    """[value, part], scaled so that their squares sum to the window's sampling variance."""
    biases: Floats
    """Each comparator's mean sign."""
    offsets: Floats
    """The threshold that explains it, in standard deviations of the comparator's input."""
    snapshots: int

    @property
    def strength(self) -> float:
        """The pairs' mean |real| + |imaginary|: 1 for a steady source with no noise."""
        return 2 * sum(map(abs, self.covariances.tolist())) / len(self.covariances)

    @property
    def oversampling(self) -> float:
        """About how many samples there are to each independent one."""
        variance = float(np.vdot(self.deviations, self.deviations))
        white = len(self.covariances) / 2 - float(self.covariances @ self.covariances)
        return max(1.0, variance * self.snapshots / max(white, 1e-9))

    def uncentred(self) -> "Pairs":
        """With the mean signs taken as the source's own, and not as offsets."""
        covariances, none = self.covariances + folded_product(self.biases), 0 * self.biases
        return self._replace(covariances=covariances, biases=none, offsets=none)

    def without_swing(self) -> "Pairs":
        """How much of a keyed source each part holds is no noise in its bearing."""
        unit = self.covariances / max(float(np.linalg.norm(self.covariances)), 1e-300)
        return self._replace(deviations=self.deviations - np.outer(unit, unit @ self.deviations))

    @property
    def parts(self) -> int:
        return int(self.deviations.shape[1])


@helper
def centre(counts: Array, edges: Array) -> Pairs:
    """From one window's [part, entry] of `kernels.counts`."""
    parts, entries = counts.shape
    elements, snapshots = int(math.sqrt(entries)), int(edges[parts])
    per_count, scales = np.empty(parts), np.empty(parts)
    for p in range(parts):
        size = edges[p + 1] - edges[p]
        per_count[p] = 1 / size
        scales[p] = -2 * math.sqrt(size / (snapshots * max(1, parts - 1)))
    # Each entry as a mean of ±1. A count is of negative products, so mean signs come out negated.
    means, scatter = np.empty(entries), np.empty((entries, parts))
    for entry in range(entries):
        share = 0.0
        for p in range(parts):
            share += counts[p, entry]
        share /= snapshots
        means[entry] = 1 - 2 * share
        for p in range(parts):
            scatter[entry, p] = (counts[p, entry] * per_count[p] - share) * scales[p]

    biases, offsets = np.empty(2 * elements), np.empty(2 * elements)
    for i in range(2 * elements):
        biases[i] = -means[i // 2 * (i // 2 + 1) + i]
        offsets[i] = offset_of(min(STUCK_BIAS, max(-STUCK_BIAS, biases[i])))

    values = elements * (elements - 1)
    covariances, deviations = np.empty(values), np.empty((values, parts))
    for k in range(1, elements):
        for place in range(2 * k):
            l, crossed = place // 2, place % 2
            value, entry = k * (k - 1) + place, k * (k + 1) + 2 * l
            covariance = (means[entry] + (1 - 2 * crossed) * means[entry + 1]) / 2
            for p in range(parts):
                deviations[value, p] = (
                    scatter[entry, p] + (1 - 2 * crossed) * scatter[entry + 1, p]
                ) / 2
            for arm in range(2):
                sign = -1.0 if crossed > arm else 1.0
                covariance -= sign / 2 * biases[2 * k + arm] * biases[2 * l + (arm ^ crossed)]
            covariances[value] = covariance
            # Noise in a mean sign moves the inferred offset, and with it the model's product.
            rho = covariance * (1.5 - covariance**2 / 2)  # about sin(π/2 × covariance)
            rho = min(_HIGHEST_ROUGH_RHO, max(-_HIGHEST_ROUGH_RHO, rho))
            sharpness = 1 / math.sqrt(1 - rho**2)
            for arm in range(2):
                i, j, sign = 2 * k + arm, 2 * l + (arm ^ crossed), -1.0 if crossed > arm else 1.0
                by_i = sign_mean((sign * offsets[j] - rho * offsets[i]) * sharpness)[0] / 2
                by_j = sign_mean((sign * offsets[i] - rho * offsets[j]) * sharpness)[0] / 2
                own_i, own_j = k * (k + 1) + i, l * (l + 1) + j
                for p in range(parts):
                    deviations[value, p] += by_i * scatter[own_i, p] + by_j * scatter[own_j, p]
    return Pairs(covariances, deviations, biases, offsets, snapshots)


def folded_product(biases: Floats) -> Floats:
    """b bᵀ, as values."""
    means = biases.view(complex)
    later, earlier = pair_elements(len(means))
    return np.asarray(means[later] * means[earlier].conj() / 2).view(float)


@cache
def pair_elements(elements: int) -> tuple[Array, Array]:
    """The later and the earlier of each pair."""
    return np.tril_indices(elements, -1)


def hermitian(values: Floats) -> Array:
    """The matrix over the elements, with a zero diagonal."""
    elements = math.isqrt(len(values)) + 1
    matrix = np.zeros((elements, elements), complex)
    matrix[pair_elements(elements)] = values.view(complex)
    return np.asarray(matrix + matrix.conj().T)


def correlation_of(covariances: Floats) -> Array:
    """The elements' correlation matrix, by the arcsine law."""
    matrix = hermitian(np.sin(np.pi / 2 * covariances))
    matrix.flat[:: len(matrix) + 1] = 1
    return matrix


def entries_of(kept: Array) -> Array:
    """Which of `kernels.counts` involve only these elements, given in rising order."""
    later, earlier = (kept[index] for index in np.tril_indices(len(kept)))
    return np.asarray((later * (later + 1) + 2 * earlier)[:, None] + np.arange(2)).ravel()
