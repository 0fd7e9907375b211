"""Weights that are a full matrix, so that models of every order share one scale.

They are taken at the correlation that was measured. White input then gives each weighted value a
variance of 1, and the misfit is a χ².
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
from blocks.estimation.weights.price import root_of
from blocks.estimation.weights.weights import Weights

MOST_EXACT_ELEMENTS = 16  # R_φ takes K⁶ steps to invert
# Weights for a higher SNR gain little, and lean on details in which real signals differ.
_LEAST_EIGENVALUE = 0.04
_NONE = np.zeros(0)


class FullWeights(Weights):
    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        self.least_noise, self.is_optimal = 0.02, False
        self.correlation = correlation_of(pairs.covariances)
        self.eigenvalues, self.eigenvectors, _ = lapack.zheev(self.correlation)
        """Those of the elements' correlation matrix, in rising order."""

    def gram(self, prediction: Prediction, values: Floats) -> Floats:
        return self.products(*self.rows(prediction))

    def rows(self, prediction: Prediction) -> tuple[Floats, Floats]:
        """Gives X as `jacobian` does, with the rows of the data filled in."""
        rows, by_element = jacobian(
            prediction.partials, prediction.slopes, 1 + self.pairs.subwindows
        )
        rows[-1 - self.pairs.subwindows] = self.pairs.covariances - prediction.mean
        rows[-self.pairs.subwindows :] = self.pairs.deviations
        return rows, by_element

    def products(self, rows: Floats, by_element: Floats, more: Floats = _NONE) -> Floats:
        """Gives the Gram matrix of X, and of any `more` rows below it."""
        raise NotImplementedError


class ExactWeights(FullWeights):
    """R_φ⁻¹ itself."""

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        correlation = self.correlation
        added = max(0.0, _LEAST_EIGENVALUE - float(self.eigenvalues[0]))
        self.is_optimal = not added
        if added:
            correlation = (correlation + added * np.eye(len(correlation))) / (1 + added)
        inverse = lapack.dtrtri(root_of(correlation), lower=1, overwrite_c=1)[0]
        self._whitener = math.sqrt(pairs.snapshots) * inverse.T

    def products(self, rows: Floats, by_element: Floats, more: Floats = _NONE) -> Floats:
        elements = np.einsum("ekv,kv->ev", _incidence(len(self.correlation)), by_element)
        whitened = (
            np.concatenate([elements, rows, more.reshape(-1, rows.shape[1])]) @ self._whitener
        )
        return np.asarray(whitened @ whitened.T)

    def weighted(self, row: Floats) -> Floats:
        return np.asarray(row @ self._whitener @ self._whitener.T)


class KroneckerWeights(FullWeights):
    """C⁻¹ ⊗ C⁻¹ for the signs' own correlation C, which would be R_φ⁻¹ if signs were Gaussian.

    It weighs a row, as a matrix X over the elements, into C⁻¹ X C⁻¹. That takes only K³ steps.
    """

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        precision = precision_of(pairs.covariances, pairs.snapshots / pairs.oversampling)
        self._inverse = math.sqrt(2 * pairs.snapshots) * precision
        self._deviations = [*map(self._as_matrix, pairs.deviations)]

    def products(self, rows: Floats, by_element: Floats, more: Floats = _NONE) -> Floats:
        inverse, count, of_the_fit = (
            self._inverse,
            len(self._inverse),
            rows[: -self.pairs.subwindows],
        )
        matrices = *map(self._as_matrix, of_the_fit), *self._deviations, *map(self._as_matrix, more)
        rows = np.concatenate([rows, more]) if len(more) else rows
        dense = np.array([rows @ statistics_of(each) for each in matrices])
        # An element's X is e vᴴ + v eᴴ, where e picks the element. These are the vᴴ.
        later, earlier, turning = hermitian(by_element[[BY_LATER, BY_EARLIER, BY_PHASE]])
        lower = np.tri(count, dtype=bool)
        own = np.stack([np.where(lower, later, earlier), np.where(lower, turning, -turning)])
        mixed = np.array([np.vecdot(own, each).real.ravel() for each in matrices])
        own = own.reshape(2 * count, count)
        crossed = np.tile(half := own @ inverse, 2)
        sparse = crossed * crossed.T + half @ own.conj().T * np.tile(inverse.T, (2, 2))
        return np.block([[sparse.real, mixed.T], [mixed, dense]])

    def _as_matrix(self, row: Floats) -> Array:
        return np.asarray(self._inverse @ hermitian(row) @ self._inverse)


def full_weights(pairs: Pairs) -> FullWeights:
    is_small = len(pairs.biases) // 2 <= MOST_EXACT_ELEMENTS
    return ExactWeights(pairs) if is_small else KroneckerWeights(pairs)


def precision_of(covariances: Floats, snapshots: float = math.inf) -> Array:
    """Gives the inverse of the signs' correlation matrix.

    Eigenvalues that differ only by chance, as Marchenko and Pastur bound it, are made alike.
    Otherwise the weights would follow the very noise that they weigh.
    """
    powers, vectors = np.linalg.eigh(hermitian(covariances))
    powers = np.maximum(1 + powers, _LEAST_EIGENVALUE)
    alike = powers <= np.median(powers) * (1 + 1.2 * math.sqrt(len(powers) / snapshots)) ** 2
    powers[alike] = powers[alike].mean()
    return np.asarray(vectors / powers @ vectors.conj().T)


@cache
def _incidence(elements: int) -> Floats:
    """Says how the derivatives of a value's pair add to those by each element's gain and phase."""
    later, earlier = (
        (each.repeat(2) == np.arange(elements)[:, None]) * 1.0 for each in pair_elements(elements)
    )
    incidence = np.zeros((2, elements, 3, later.shape[1]))
    incidence[0, :, BY_LATER], incidence[0, :, BY_EARLIER] = later, earlier
    incidence[1, :, BY_PHASE] = later - earlier
    return incidence.reshape(2 * elements, 3, -1)
