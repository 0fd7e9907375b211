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
    snapshots = edges[subwindows]
    covariances = np.empty((windows, statistics))
    deviations = np.empty((windows, subwindows, statistics))
    biases = np.empty((windows, 2 * elements))
    offsets = np.empty((windows, 2 * elements))

    per_snapshot = np.empty(subwindows)
    deviation_scales = np.empty(subwindows)
    for p in range(subwindows):
        length = edges[p + 1] - edges[p]
        per_snapshot[p] = 1 / length
        deviation_scales[p] = -2 * math.sqrt(length / (snapshots * max(1, subwindows - 1)))

    means = np.empty(entries)
    scatter = np.empty((entries, subwindows))
    for n in range(windows):
        # Each count becomes a mean of ±1, in which what was counted is −1.
        for entry in range(entries):
            share = 0.0
            for p in range(subwindows):
                share += counts[n, p, entry]
            share /= float(snapshots)
            means[entry] = 1 - 2 * share
            for p in range(subwindows):
                departure = counts[n, p, entry] * per_snapshot[p] - share
                scatter[entry, p] = departure * deviation_scales[p]
        for i in range(2 * elements):
            biases[n, i] = -means[_entry_of_sign(i)]  # it is the positive signs that were counted
            offsets[n, i] = offset_of(min(STUCK_BIAS, max(-STUCK_BIAS, biases[n, i])))
        _fold_pairs(means, scatter, biases[n], offsets[n], covariances[n], deviations[n])
    return covariances, deviations, biases, offsets


@helper
def _entry_of_sign(comparator: int) -> int:
    """Returns the entry of `kernels.counts` that counts this comparator's positive signs."""
    element = comparator // 2
    return element * (element + 1) + comparator


@helper
def _fold_pairs(
    means: Floats,
    scatter: Floats,
    biases: Floats,
    offsets: Floats,
    covariances: Floats,
    deviations: Floats,
) -> None:
    """Fills one window's `covariances` and `deviations`, from the means and scatter of its counts.

    A pair's two counts are of the sum and of the difference of its two statistics.
    """
    for k in range(1, len(biases) // 2):
        for with_i in range(2 * k):
            # The statistic is the mean of two products: ± k's I times the comparator `with_i`, and
            # k's Q times that element's other comparator.
            with_q = with_i ^ 1
            sign = -1.0 if with_i % 2 else 1.0
            entry = k * (k + 1) + 2 * (with_i // 2)
            covariance = (means[entry] + sign * means[entry + 1]) / 2
            covariance -= (
                sign * biases[2 * k] * biases[with_i] + biases[2 * k + 1] * biases[with_q]
            ) / 2

            # Noise in a mean sign moves the inferred offset, and with it the model's product. The
            # slope is the mean of the other sign, given that this comparator is at its threshold.
            rho = covariance * (1.5 - covariance**2 / 2)  # about sin(π/2 × covariance)
            rho = min(_HIGHEST_ROUGH_RHO, max(-_HIGHEST_ROUGH_RHO, rho))
            per_sigma = 1 / math.sqrt(1 - rho * rho)
            by_i, by_with_i = _slopes(offsets[2 * k], offsets[with_i], sign, rho, per_sigma)
            by_q, by_with_q = _slopes(offsets[2 * k + 1], offsets[with_q], 1.0, rho, per_sigma)

            v = np.uint64(k * (k - 1) + with_i)
            covariances[v] = covariance
            of_sum = scatter[entry]
            of_difference = scatter[entry + 1]
            of_i = scatter[_entry_of_sign(2 * k)]
            of_q = scatter[_entry_of_sign(2 * k + 1)]
            of_with_i = scatter[_entry_of_sign(with_i)]
            of_with_q = scatter[_entry_of_sign(with_q)]
            for p in range(len(deviations)):
                deviations[p, v] = (
                    (of_sum[p] + sign * of_difference[p]) / 2
                    + (by_i * of_i[p] + by_with_i * of_with_i[p])
                    + (by_q * of_q[p] + by_with_q * of_with_q[p])
                )


@helper
def _slopes(
    one: float, other: float, sign: float, rho: float, per_sigma: float
) -> tuple[float, float]:
    """Returns half the derivatives of ± two signs' product by their means, from their offsets."""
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
