"""Turns counts into the covariances of element pairs, for a window and for its sub-windows.

With z = (sign I + j sign Q) / √2, elements k > l have the complex covariance E[z_k z_l*]. Its real
and imaginary parts are (II + QQ) / 2 and (QI − IQ) / 2, which is all that the optimal weights see
of the paper's φ (35). They are statistics v = k (k − 1) + 2l and v + 1, of L = K (K − 1).
"""

import math
from functools import cache
from typing import Annotated, NamedTuple

import numpy as np

from blocks.core.arrays import Array, Cube, Floats, Indices, Matrix, Vector
from blocks.kernels.jit import helper, kernel
from blocks.kernels.normal import offset_of, sign_mean

STUCK_BIAS = 0.98
"""The mean sign at which a comparator is stuck. Its threshold is beyond 2.3σ, so little is left."""
# The highest correlation that is used in propagating the mean signs' noise, which divides by
# √(1 − ρ²).
_HIGHEST_ROUGH_RHO = 0.995

Counts = Annotated[Array, "uint32[:, :, ::1]"]
"""[window, sub-window, entry], with the entries of `kernels.counts`."""


class Pairs(NamedTuple):
    """The statistics of one window. Comparators 2k and 2k + 1 are element k's I and Q."""

    covariances: Vector
    """[L]: the paper's φ̃ (22), folded, less the products of the mean signs."""
    deviations: Matrix
    """[P, L]: each sub-window's departure from that, scaled so that DᵀD estimates the sampling
    covariance of `covariances`. Any other known error may be added as a further row."""
    biases: Vector
    """[2K]: each comparator's mean sign."""
    offsets: Vector
    """[2K]: the offset that explains it, in standard deviations of the comparator's input."""
    snapshots: int

    @property
    def elements(self) -> int:
        return len(self.biases) // 2

    @property
    def subwindows(self) -> int:
        return len(self.deviations)

    @property
    def variance(self) -> float:
        """The sum of the statistics' sampling variances."""
        return float(np.vdot(self.deviations, self.deviations))

    @property
    def strength(self) -> float:
        """The pairs' mean |real| + |imaginary|, which is 1 for a steady source with no noise."""
        return 2 * sum(map(abs, self.covariances.tolist())) / len(self.covariances)

    @property
    def oversampling(self) -> float:
        """About how many snapshots there are to each independent one."""
        power = float(self.covariances.dot(self.covariances))
        variance_if_white = len(self.covariances) / 2 - power
        return max(1.0, self.variance * self.snapshots / max(variance_if_white, 1e-9))

    def uncentred(self) -> "Pairs":
        """Returns the statistics with the mean signs taken as the source's, and not as offsets."""
        covariances = self.covariances + folded_product(self.biases)
        zeros = np.zeros_like(self.biases)
        return self._replace(covariances=covariances, biases=zeros, offsets=zeros)

    def without_power_fluctuation(self) -> "Pairs":
        """Returns them with no deviation along the covariances themselves.

        Sub-windows hold different amounts of a keyed source, and that is no noise.
        """
        unit = self.covariances / max(float(np.linalg.norm(self.covariances)), 1e-300)
        return self._replace(deviations=self.deviations - np.outer(self.deviations @ unit, unit))


@kernel
def statistics_from_counts(counts: Counts, edges: Indices) -> tuple[Matrix, Cube, Matrix, Matrix]:
    """Returns the four arrays of `Pairs`, each with the windows along a first axis.

    `edges` is [P + 1]: the snapshots at which the sub-windows begin, and the window's length.
    """
    windows, subwindows, entries = counts.shape
    elements = int(math.sqrt(entries))
    statistics = elements * (elements - 1)
    snapshots = int(edges[subwindows])
    covariances = np.empty((windows, statistics))
    deviations = np.empty((windows, subwindows, statistics))
    biases = np.empty((windows, 2 * elements))
    offsets = np.empty((windows, 2 * elements))

    shares = np.empty(entries)
    slopes = np.empty((4, statistics))
    scatter = np.empty(entries)
    for n in range(windows):
        _fill_shares(shares, counts[n], snapshots)
        for i in range(2 * elements):
            biases[n, i] = 2 * shares[_entry_of_sign(i)] - 1  # the positive signs were counted
            offsets[n, i] = offset_of(min(STUCK_BIAS, max(-STUCK_BIAS, biases[n, i])))
        _fill_covariances(covariances[n], slopes, shares, biases[n], offsets[n])
        _fill_deviations(deviations[n], counts[n], edges, shares, slopes, scatter)
    return covariances, deviations, biases, offsets


@helper
def _fill_shares(shares: Floats, counts: Array, snapshots: int) -> None:
    """Fills each entry's share of the window's snapshots."""
    for entry in range(len(shares)):
        shares[entry] = 0.0
    for p in range(len(counts)):
        for entry in range(len(shares)):
            shares[entry] += counts[p, entry]
    for entry in range(len(shares)):
        shares[entry] /= float(snapshots)


@helper
def _entry_of_sign(comparator: int) -> int:
    """Returns the entry of `kernels.counts` that counts this comparator's positive signs."""
    element = comparator // 2
    return element * (element + 1) + comparator


@helper
def _fill_covariances(
    covariances: Floats, slopes: Floats, shares: Floats, biases: Floats, offsets: Floats
) -> None:
    """Fills one window's. A pair's two entries count where the sum of its two statistics is
    negative, and where their difference is.

    Noise in a mean sign moves the inferred offset, and with it the model's product. `slopes` is
    filled with each statistic's derivatives by the mean signs of the later element's I and Q, and
    of the comparators that those are multiplied with.
    """
    for k in range(1, len(biases) // 2):
        for with_i in range(np.uint64(2 * k)):
            # The statistic is the mean of two products: ± k's I times the comparator `with_i`, and
            # k's Q times that element's other comparator.
            with_q = with_i ^ np.uint64(1)
            sign = -1.0 if with_i % np.uint64(2) else 1.0
            entry = np.uint64(k * (k + 1)) + (with_i & with_q)
            of_sum = 1 - 2 * shares[entry]
            of_difference = 1 - 2 * shares[entry + np.uint64(1)]
            of_biases = sign * biases[2 * k] * biases[with_i] + biases[2 * k + 1] * biases[with_q]
            covariance = (of_sum + sign * of_difference - of_biases) / 2
            v = np.uint64(k * (k - 1)) + with_i
            covariances[v] = covariance

            rho = covariance * (1.5 - covariance**2 / 2)  # about sin(π/2 × covariance)
            rho = min(_HIGHEST_ROUGH_RHO, max(-_HIGHEST_ROUGH_RHO, rho))
            slopes[0, v], slopes[1, v] = _slopes(offsets[2 * k], offsets[with_i], sign, rho)
            slopes[2, v], slopes[3, v] = _slopes(offsets[2 * k + 1], offsets[with_q], 1.0, rho)


@helper
def _fill_deviations(
    deviations: Floats, counts: Array, edges: Array, shares: Floats, slopes: Floats, scatter: Floats
) -> None:
    """Fills one window's. `scatter` is room for those of one sub-window's entries."""
    subwindows = len(counts)
    elements = int(math.sqrt(len(shares)))
    one = np.uint64(1)
    for p in range(subwindows):
        length = edges[p + 1] - edges[p]
        scale = -2 * math.sqrt(length / (edges[subwindows] * max(1, subwindows - 1)))
        for entry in range(len(shares)):
            scatter[entry] = (counts[p, entry] / length - shares[entry]) * scale
        v = np.uint64(0)
        for k in range(1, elements):
            later = np.uint64(_entry_of_sign(2 * k))
            for l in range(k):
                pair = np.uint64(k * (k + 1) + 2 * l)
                earlier = np.uint64(_entry_of_sign(2 * l))
                real = scatter[pair] + scatter[pair + one]
                imaginary = scatter[pair] - scatter[pair + one]
                i_k, q_k = scatter[later], scatter[later + one]
                i_l, q_l = scatter[earlier], scatter[earlier + one]
                deviations[p, v] = real / 2 + _moved(slopes, v, i_k, i_l, q_k, q_l)
                deviations[p, v + one] = imaginary / 2 + _moved(slopes, v + one, i_k, q_l, q_k, i_l)
                v += one + one


@helper
def _moved(slopes: Floats, v: np.uint64, a: float, b: float, c: float, d: float) -> float:
    return float(slopes[0, v] * a + slopes[1, v] * b + slopes[2, v] * c + slopes[3, v] * d)


@helper
def _slopes(one: float, other: float, sign: float, rho: float) -> tuple[float, float]:
    """Returns half the derivatives of ± two signs' product by their means, from their offsets."""
    per_sigma = 1 / math.sqrt(1 - rho * rho)
    by_one, _ = sign_mean((sign * other - rho * one) * per_sigma)
    by_other, _ = sign_mean((sign * one - rho * other) * per_sigma)
    return by_one / 2, by_other / 2


def folded_product(biases: Floats) -> Floats:
    """Returns the statistics of b bᵀ, as [L], for the comparators' mean signs b."""
    means = biases.view(complex)
    later, earlier = pair_elements(len(means))
    return np.asarray(means[later] * means[earlier].conj() / 2).view(float)


@cache
def pair_elements(elements: int) -> tuple[Array, Array]:
    """Returns the later element k and the earlier element l of each pair."""
    return np.tril_indices(elements, -1)


def hermitian(statistics: Floats) -> Array:
    """Returns [..., L] as Hermitian matrices [..., K, K], with zeros on the diagonal."""
    elements = math.isqrt(statistics.shape[-1]) + 1
    below = statistics.view(complex)
    zero = np.zeros((*below.shape[:-1], 1))
    entries = np.concatenate([below, below.conj(), zero], axis=-1)
    return np.asarray(entries.take(_hermitian_indices(elements), -1))


@cache
def _hermitian_indices(elements: int) -> Array:
    """Returns where each entry of [K, K] lies among the pairs, their conjugates and a zero."""
    later, earlier = pair_elements(elements)
    indices = np.full((elements, elements), -1)
    indices[later, earlier] = np.arange(len(later))
    indices[earlier, later] = len(later) + np.arange(len(later))
    return indices


def statistics_of(matrices: Array) -> Floats:
    """Returns Hermitian matrices [..., K, K] as [..., L]. It undoes `hermitian`."""
    flat = matrices.reshape(*matrices.shape[:-2], -1)
    return np.asarray(flat.take(_below_diagonal(matrices.shape[-1]), -1).view(float))


@cache
def _below_diagonal(elements: int) -> Array:
    return np.flatnonzero(np.tri(elements, k=-1))


def correlation_of(covariances: Floats) -> Array:
    """Returns the inputs' correlation matrix [K, K], by inverting the arcsine law (37)."""
    matrix = hermitian(np.sin(np.pi / 2 * covariances))
    matrix.flat[:: len(matrix) + 1] = 1
    return matrix


def entries_of(kept: Array) -> Array:
    """Returns the entries of `kernels.counts` that involve only these elements, in rising order."""
    rows, columns = np.tril_indices(len(kept))
    later = kept[rows]
    earlier = kept[columns]
    first_entries = later * (later + 1) + 2 * earlier
    return np.asarray(first_entries[:, None] + np.arange(2)).ravel()
