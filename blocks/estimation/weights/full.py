"""Weights that are a whole matrix, so that fits with any number of sources share one scale.

They are taken at the correlation that was measured, and not at any model's. With independent
snapshots each weighted statistic then has a variance of 1, and the misfit is a χ².
"""

import math
from functools import cache

import numpy as np
from scipy.linalg import lapack

from blocks.core.arrays import Array, Floats
from blocks.estimation.model.gaussian import BY_EARLIER, BY_LATER, BY_PHASE
from blocks.estimation.model.signal import Prediction, jacobian
from blocks.estimation.statistics.pairs import (
    Pairs,
    correlation_of,
    hermitian,
    pair_elements,
)
from blocks.estimation.weights.price import covariance_root
from blocks.estimation.weights.weights import Weights

MOST_EXACT_ELEMENTS = 16
"""The most for which each window's R_φ is inverted, which takes K⁶ steps."""
# The least eigenvalue of the correlation at which weights are taken. Weights for a higher SNR gain
# little, and lean on details in which real signals differ.
_LEAST_EIGENVALUE = 0.04
# The least variance of a weighted statistic that is believed. Independent snapshots give 1.
LEAST_NOISE = 0.02


class FullWeights(Weights):
    """What the two kinds share."""

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        self.least_noise = LEAST_NOISE
        self.is_optimal = False
        """Whether they are R_φ⁻¹ itself, so that a fit of Gaussian sources reaches the bound."""
        self.correlation = correlation_of(pairs.covariances)
        self.eigenvalues, self.eigenvectors, _ = lapack.zheev(self.correlation)
        """Those of the elements' correlation matrix, in rising order."""

    def gram(self, prediction: Prediction) -> Floats:
        rows, by_element = self.rows(prediction)
        return self.products(rows, by_element, extra_rows=rows[:0])

    def rows(self, prediction: Prediction) -> tuple[Floats, Floats]:
        """Returns X in the two arrays of `jacobian`, with the residual and deviations filled in."""
        subwindows = self.pairs.subwindows
        rows, by_element = jacobian(prediction.partials, prediction.slopes, 1 + subwindows)
        rows[-1 - subwindows] = self.pairs.covariances - prediction.mean
        rows[-subwindows:] = self.pairs.deviations
        return rows, by_element

    def products(self, rows: Floats, by_element: Floats, extra_rows: Floats) -> Floats:
        """Returns the Gram matrix of X, with `extra_rows` [row, L] below it."""
        raise NotImplementedError


class ExactWeights(FullWeights):
    """R_φ⁻¹ itself, unless the SNR is so high that the correlation must be loaded."""

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        correlation = self.correlation
        loading = _LEAST_EIGENVALUE - float(self.eigenvalues[0])
        self.is_optimal = loading <= 0
        if loading > 0:
            correlation = (correlation + loading * np.eye(len(correlation))) / (1 + loading)
        inverse_root, _ = lapack.dtrtri(covariance_root(correlation), lower=1, overwrite_c=1)
        self._whitener = math.sqrt(pairs.snapshots) * inverse_root.T

    def products(self, rows: Floats, by_element: Floats, extra_rows: Floats) -> Floats:
        element_rows = np.einsum("ekv,kv->ev", _incidence(len(self.correlation)), by_element)
        whitened = np.concatenate([element_rows, rows, extra_rows]) @ self._whitener
        return np.asarray(whitened @ whitened.T)

    def weighted(self, row: Floats) -> Floats:
        """Returns row × W."""
        return np.asarray(row @ self._whitener @ self._whitener.T)

    def matrix(self) -> Floats:
        """Returns W."""
        return np.ascontiguousarray(self._whitener @ self._whitener.T)


class KroneckerWeights(FullWeights):
    """C⁻¹ ⊗ C⁻¹ for the signs' own correlation C, which would be R_φ⁻¹ if signs were Gaussian.

    Two rows, taken as Hermitian matrices, have the product ½ tr(C⁻¹ X C⁻¹ X'). That takes only K³
    steps.
    """

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        precision = precision_of(pairs.covariances, pairs.snapshots / pairs.oversampling)
        self._precision = math.sqrt(2 * pairs.snapshots) * precision
        self._of_deviations = self._precision @ hermitian(pairs.deviations)
        self._among_deviations = _half_traces(self._of_deviations, self._of_deviations)

    def products(self, rows: Floats, by_element: Floats, extra_rows: Floats) -> Floats:
        # The X of one element's gain or phase is e vᴴ + v eᴴ, where e picks that element. `vectors`
        # holds the vᴴ, as [gain or phase of each element, K].
        elements = len(self._precision)
        by_later, by_earlier, by_phase = hermitian(by_element[[BY_LATER, BY_EARLIER, BY_PHASE]])
        is_later = np.tri(elements, dtype=bool)
        of_gains = np.where(is_later, by_later, by_earlier)
        of_phases = np.where(is_later, by_phase, -by_phase)
        vectors = np.concatenate([of_gains, of_phases])
        weighted_vectors = vectors @ self._precision

        # The trace for two such matrices has two different terms.
        by_kind = (2, elements, 2, elements)
        v_with_e = weighted_vectors.reshape(2, elements, 1, elements)
        v_with_v = (weighted_vectors @ vectors.conj().T).reshape(by_kind)
        e_with_e = self._precision.T[:, None]
        of_elements = (v_with_e * v_with_e.transpose(2, 3, 0, 1) + v_with_v * e_with_e).real

        # The deviations lie between the model's rows and the extra ones, and never change.
        first = 2 * elements
        size = first + len(rows) + len(extra_rows)
        deviations = np.arange(first + len(rows) - self.pairs.subwindows, first + len(rows))
        others = np.r_[first : deviations[0], deviations[-1] + 1 : size]
        of_others = self._precision @ hermitian(
            np.concatenate([rows[: -len(deviations)], extra_rows])
        )
        gram = np.empty((size, size))
        gram[:first, :first] = of_elements.reshape(first, first)
        gram[others, :first] = _row_by_row(weighted_vectors, of_others)
        gram[deviations, :first] = _row_by_row(weighted_vectors, self._of_deviations)
        gram[:first, first:] = gram[first:, :first].T
        mixed = _half_traces(self._of_deviations, of_others)
        gram[deviations[:, None], others] = gram[others, deviations[:, None]] = mixed
        gram[others[:, None], others] = _half_traces(of_others, of_others)
        gram[deviations[:, None], deviations] = self._among_deviations
        return gram


def _half_traces(left: Array, right: Array) -> Floats:
    """Returns ½ Re tr(A B) for each A of `left` and each B of `right`. Both are [matrix, K, K]."""
    adjoints = np.conjugate(right.mT, order="C")
    return np.asarray(
        left.reshape(len(left), -1).view(float) @ adjoints.reshape(len(right), -1).view(float).T / 2
    )


def _row_by_row(vectors: Array, matrices: Array) -> Floats:
    """Returns [matrix, 2K]: the real product of each of `vectors` [2K, K] with the same row of
    each of `matrices` [matrix, K, K]."""
    by_kind = vectors.view(float).reshape(2, len(vectors) // 2, -1)
    by_element = by_kind.transpose(1, 0, 2) @ matrices.view(float).transpose(1, 2, 0)
    return np.asarray(by_element.transpose(2, 1, 0).reshape(len(matrices), -1))


def full_weights(pairs: Pairs) -> FullWeights:
    """Returns the best weights that an array of this size can afford in every window."""
    if pairs.elements <= MOST_EXACT_ELEMENTS:
        return ExactWeights(pairs)
    return KroneckerWeights(pairs)


def precision_of(covariances: Floats, snapshots: float = math.inf) -> Array:
    """Returns the inverse of the signs' correlation matrix, as [K, K].

    Eigenvalues that differ only by chance, as Marchenko and Pastur bound it for that many
    independent snapshots, are made alike. Otherwise the weights would follow the noise they weigh.
    """
    eigenvalues, vectors = np.linalg.eigh(hermitian(covariances))
    eigenvalues = np.maximum(1 + eigenvalues, _LEAST_EIGENVALUE)
    spread = (1 + 1.2 * math.sqrt(len(eigenvalues) / snapshots)) ** 2
    is_noise = eigenvalues <= np.median(eigenvalues) * spread
    eigenvalues[is_noise] = eigenvalues[is_noise].mean()
    return np.asarray(vectors / eigenvalues @ vectors.conj().T)


@cache
def _incidence(elements: int) -> Floats:
    """Returns [2K, 3, L]: what each partial of each statistic adds to the derivative by each
    element's gain, and then by each element's phase."""
    later, earlier = pair_elements(elements)
    is_later = (later.repeat(2) == np.arange(elements)[:, None]).astype(float)
    is_earlier = (earlier.repeat(2) == np.arange(elements)[:, None]).astype(float)
    incidence = np.zeros((2 * elements, 3, 2 * len(later)))
    incidence[:elements, BY_LATER] = is_later
    incidence[:elements, BY_EARLIER] = is_earlier
    incidence[elements:, BY_PHASE] = is_later - is_earlier
    return incidence
