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
    statistics_of,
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

    It weighs a row, taken as a Hermitian matrix X, into C⁻¹ X C⁻¹. That takes only K³ steps.
    """

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        precision = precision_of(pairs.covariances, pairs.snapshots / pairs.oversampling)
        self._precision = math.sqrt(2 * pairs.snapshots) * precision
        self._weighted_deviations = [self._weighted(row) for row in pairs.deviations]

    def products(self, rows: Floats, by_element: Floats, extra_rows: Floats) -> Floats:
        weighted = [self._weighted(row) for row in rows[: -self.pairs.subwindows]]
        weighted += self._weighted_deviations
        if len(extra_rows):
            weighted += [self._weighted(row) for row in extra_rows]
            rows = np.concatenate([rows, extra_rows])
        of_rows = np.array([rows @ statistics_of(matrix) for matrix in weighted])

        # The X of one element's gain or phase is e vᴴ + v eᴴ, where e picks that element. `vectors`
        # holds the vᴴ, as [gain/phase, element, K].
        elements = len(self._precision)
        by_later, by_earlier, by_phase = hermitian(by_element[[BY_LATER, BY_EARLIER, BY_PHASE]])
        is_later = np.tri(elements, dtype=bool)
        of_gains = np.where(is_later, by_later, by_earlier)
        of_phases = np.where(is_later, by_phase, -by_phase)
        vectors = np.stack([of_gains, of_phases])
        mixed = np.array([np.vecdot(vectors, matrix).real.ravel() for matrix in weighted])

        # tr(C⁻¹ X C⁻¹ X') of two such matrices has two different terms.
        vectors = vectors.reshape(2 * elements, elements)
        weighted_vectors = vectors @ self._precision
        v_with_e = np.tile(weighted_vectors, 2)
        v_with_v = weighted_vectors @ vectors.conj().T
        e_with_e = np.tile(self._precision.T, (2, 2))
        of_elements = (v_with_e * v_with_e.T + v_with_v * e_with_e).real
        return np.block([[of_elements, mixed.T], [mixed, of_rows]])

    def _weighted(self, row: Floats) -> Array:
        return np.asarray(self._precision @ hermitian(row) @ self._precision)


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
