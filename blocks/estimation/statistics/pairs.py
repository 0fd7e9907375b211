"""Turns counts into the covariances of element pairs, for a window and for its parts."""

import math
from functools import cache
from typing import Annotated

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array, Cube, Floats, Indices, Matrix
from blocks.kernels.jit import kernel
from blocks.kernels.normal import offset_of, sign_mean

STUCK_BIAS = 0.98  # one sign 99% of the time: a threshold beyond 2.3σ, where little is left to read
_HIGHEST_ROUGH_RHO = 0.995  # keeps 1 / √(1 − ρ²) finite

Counts = Annotated[Array, "uint32[:, :, ::1]"]
"""[window, part, entry], with the entries of `kernels.counts`."""


class Pairs(msgspec.Struct, frozen=True, gc=False):
    """The statistics of one window.

    Values 2p and 2p + 1 are the real and imaginary covariance of the p-th pair of elements (k > l,
    row by row). Comparators 2k and 2k + 1 are element k's I and Q.
    """

    covariances: Floats
    """[value]: the paper's φ̃, folded and centred."""
    deviations: Floats
    """[part, value], scaled so that their squares sum to the window's sampling variance."""
    biases: Floats
    """Each comparator's mean sign."""
    offsets: Floats
    """The threshold that explains it, in standard deviations of the comparator's input."""
    snapshots: int

    @property
    def parts(self) -> int:
        return len(self.deviations)

    @property
    def variance(self) -> float:
        """The sampling variance of all the values together."""
        return float(np.vdot(self.deviations, self.deviations))

    @property
    def strength(self) -> float:
        """The pairs' mean |real| + |imaginary|, which is 1 for a steady source with no noise."""
        return 2 * sum(map(abs, self.covariances.tolist())) / len(self.covariances)

    @property
    def oversampling(self) -> float:
        """About how many samples there are to each independent one."""
        white = len(self.covariances) / 2 - float(self.covariances @ self.covariances)
        return max(1.0, self.variance * self.snapshots / max(white, 1e-9))

    def uncentred(self) -> "Pairs":
        """Takes the mean signs as the source's own, and not as offsets."""
        covariances, none = self.covariances + folded_product(self.biases), 0 * self.biases
        return replace(self, covariances=covariances, biases=none, offsets=none)

    def without_swing(self) -> "Pairs":
        """Removes the scatter in how much of a keyed source each part holds, which is no noise."""
        unit = self.covariances / max(float(np.linalg.norm(self.covariances)), 1e-300)
        return replace(self, deviations=self.deviations - np.outer(self.deviations @ unit, unit))


@kernel
def centre(counts: Counts, edges: Indices) -> tuple[Matrix, Cube, Matrix, Matrix]:
    """Gives the four arrays of `Pairs`, each with the windows along a first axis."""
    windows, parts, entries = counts.shape
    elements, snapshots = int(math.sqrt(entries)), edges[parts]
    values = elements * (elements - 1)
    covariances, deviations = np.empty((windows, values)), np.empty((windows, parts, values))
    biases, offsets = np.empty((windows, 2 * elements)), np.empty((windows, 2 * elements))
    means, scatter, scales = np.empty(entries), np.empty((entries, parts)), np.empty((2, parts))
    own = np.empty(parts)
    for p in range(parts):
        size = edges[p + 1] - edges[p]
        scales[0, p] = 1 / size
        scales[1, p] = -2 * math.sqrt(size / (snapshots * max(1, parts - 1)))
    for n in range(windows):
        # Each entry becomes a mean of ±1. Counts are of negative products, and of positive signs.
        for entry in range(entries):
            share = 0.0
            for p in range(parts):
                share += counts[n, p, entry]
            share /= float(snapshots)
            means[entry] = 1 - 2 * share
            for p in range(parts):
                scatter[entry, p] = (counts[n, p, entry] * scales[0, p] - share) * scales[1, p]
        bias, offset = biases[n], offsets[n]
        for i in range(2 * elements):
            bias[i] = -means[i // 2 * (i // 2 + 1) + i]
            offset[i] = offset_of(min(STUCK_BIAS, max(-STUCK_BIAS, bias[i])))
        for k in range(1, elements):
            for place in range(2 * k):
                l, crossed = place // 2, place % 2
                v, entry, turn = k * (k - 1) + place, k * (k + 1) + 2 * l, 1.0 - 2 * crossed
                # The value is the mean of two products: of I with j, and of Q with the other.
                i, j, other = 2 * k, 2 * l + crossed, 2 * l + 1 - crossed
                covariance = (means[entry] + turn * means[entry + 1]) / 2
                covariance -= (turn * bias[i] * bias[j] + bias[i + 1] * bias[other]) / 2
                covariances[n, v] = covariance
                for p in range(parts):
                    own[p] = (scatter[entry, p] + turn * scatter[entry + 1, p]) / 2
                # Noise in a mean sign moves the inferred offset, and with it the model's product.
                rho = covariance * (1.5 - covariance**2 / 2)  # about sin(π/2 × covariance)
                rho = min(_HIGHEST_ROUGH_RHO, max(-_HIGHEST_ROUGH_RHO, rho))
                sharpness = 1 / math.sqrt(1 - rho * rho)
                for _ in range(2):
                    by_i = sign_mean((turn * offset[j] - rho * offset[i]) * sharpness)[0] / 2
                    by_j = sign_mean((turn * offset[i] - rho * offset[j]) * sharpness)[0] / 2
                    own_i, own_j = k * (k + 1) + i, l * (l + 1) + j
                    for p in range(parts):
                        own[p] += by_i * scatter[own_i, p] + by_j * scatter[own_j, p]
                    i, j, turn = i + 1, other, 1.0
                for p in range(parts):
                    deviations[n, p, v] = own[p]
    return covariances, deviations, biases, offsets


def folded_product(biases: Floats) -> Floats:
    """Gives b bᵀ as values."""
    means = biases.view(complex)
    later, earlier = pair_elements(len(means))
    return np.asarray(means[later] * means[earlier].conj() / 2).view(float)


@cache
def pair_elements(elements: int) -> tuple[Array, Array]:
    """Gives the later and the earlier element of each pair."""
    return np.tril_indices(elements, -1)


def hermitian(values: Floats) -> Array:
    """Gives the matrix over the elements, with a zero diagonal, for values on the last axis."""
    elements = math.isqrt(values.shape[-1]) + 1
    pairs = values.view(complex)
    both = np.concatenate([pairs, pairs.conj(), np.zeros((*pairs.shape[:-1], 1))], axis=-1)
    return np.asarray(both.take(_places(elements), -1))


@cache
def _places(elements: int) -> Array:
    """Says where each entry lies among the pairs, their conjugates and a zero."""
    (later, earlier), places = pair_elements(elements), np.full((elements, elements), -1)
    places[later, earlier], places[earlier, later] = np.arange(2 * len(later)).reshape(2, -1)
    return places


def values_of(matrices: Array) -> Floats:
    """Undoes `hermitian`."""
    flat = matrices.reshape(*matrices.shape[:-2], -1)
    return np.asarray(flat.take(_below_diagonal(matrices.shape[-1]), -1).view(float))


@cache
def _below_diagonal(elements: int) -> Array:
    return np.flatnonzero(np.tri(elements, k=-1))


def correlation_of(covariances: Floats) -> Array:
    """Gives the elements' correlation matrix, by the arcsine law."""
    matrix = hermitian(np.sin(np.pi / 2 * covariances))
    matrix.flat[:: len(matrix) + 1] = 1
    return matrix


def entries_of(kept: Array) -> Array:
    """Gives the entries of `kernels.counts` that involve only these elements, which rise."""
    later, earlier = (kept[index] for index in np.tril_indices(len(kept)))
    return np.asarray((later * (later + 1) + 2 * earlier)[:, None] + np.arange(2)).ravel()
