"""The paper's quantities in its own layout, unfolded from the estimator's statistics."""

from functools import cached_property

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.errors import InputError
from blocks.core.geometry import Geometry
from blocks.estimation.model.gaussian import gaussian
from blocks.estimation.statistics.pairs import hermitian
from blocks.estimation.weights import price
from blocks.estimation.weights.bounds import (
    StatedSource,
    correlation_from,
    incident_from,
    optimal_weights,
)
from blocks.estimation.weights.quadrature import mean_derivatives

# The most elements for which R_φ is formed. It then takes 530 MB.
_MOST_ELEMENTS = 64


class Model:
    """One Gaussian source, as in the paper: y = γ A x + η (27), and z = sign(y).

    z holds every element's I, and then every Q. φ is the strict lower triangle of zzᵀ, by columns.
    """

    def __init__(self, geometry: Geometry, source: StatedSource) -> None:
        self._snr = 10 ** (source.snr_db / 10)
        self._responses, self._slopes = incident_from(geometry, [source._replace(snr_db=0.0)])
        self._incident = self._snr**0.5 * self._responses

    @property
    def steering_vector(self) -> Array:
        """Each element's complex response, with element 0 at a phase of 0."""
        (response,) = self._responses
        return np.asarray(response * np.exp(-1j * np.angle(response[0])))

    @property
    def steering(self) -> Floats:
        """A, of size 2K × 2 (29)."""
        return _as_real(self.steering_vector[:, None])

    @cached_property
    def mean(self) -> Floats:
        """μ, the mean of φ (36)."""
        mean, _ = gaussian(self._incident, np.zeros(2 * self._incident.size))
        return _vech(hermitian(mean))

    @cached_property
    def mean_derivative(self) -> Floats:
        """∂μ/∂θ, per radian (38)."""
        return _vech(mean_derivatives(self._responses, self._slopes, self._snr)[0, 0])

    @cached_property
    def weights(self) -> Floats:
        """β = R_φ⁻¹ ∂μ/∂θ. It is found without R_φ, and so for an array of any size."""
        beta, _ = optimal_weights(self._responses, self._slopes, self._snr)
        return _vech(beta)

    @cached_property
    def covariance(self) -> Floats:
        """R_φ, the covariance of φ in one snapshot (18), for up to 64 elements."""
        elements = self._incident.size
        if elements > _MOST_ELEMENTS:
            raise InputError(
                f"R_φ of {elements} elements would take {32 * elements**4 / 1e9:.1f} GB, and the "
                f"limit is {_MOST_ELEMENTS} elements: use fewer, or use `weights`"
            )
        covariance = _second_moments(price.moments_of(correlation_from(self._incident)))
        for row, mean in zip(covariance, self.mean, strict=True):  # in place, to spare memory
            row -= mean * self.mean
        return covariance


def _second_moments(moments: price.SignMoments) -> Floats:
    """Returns E[φφᵀ] (45). Comparators are numbered as in `price` throughout."""
    comparators = len(moments.second)
    papers_order = np.concatenate([np.arange(0, comparators, 2), np.arange(1, comparators, 2)])
    columns, rows = papers_order[np.array(np.triu_indices(comparators, 1))]
    entry_of = np.zeros((comparators, comparators), int)
    entry_of[rows, columns] = entry_of[columns, rows] = np.arange(len(rows))
    products = np.empty((len(rows), len(rows)))

    for choice in range(price.ARM_CHOICES):
        arms = np.array([0, choice // 4, choice // 2 % 2, choice % 2])
        # A turn of 90° takes each Q to I, and each I to −Q.
        for its_arms, sign in ((arms, 1), (1 - arms, (-1) ** arms.sum())):
            signs = 2 * moments.quartets + its_arms
            are_different = (np.diff(signs) != 0).all(axis=1)
            i, j, k, l = signs[are_different].T
            fourth = sign * moments.fourth[are_different, choice]
            for pair, other in (((i, j), (k, l)), ((i, k), (j, l)), ((i, l), (j, k))):
                products[entry_of[pair], entry_of[other]] = fourth
                products[entry_of[other], entry_of[pair]] = fourth

    # A sign that is in both of two products cancels, as in (47) to (49).
    for shared in range(comparators):
        others = np.delete(np.arange(comparators), shared)
        entries = entry_of[shared, others]
        products[np.ix_(entries, entries)] = moments.second[np.ix_(others, others)]
    return products


def _as_real(matrix: Array) -> Floats:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _vech(matrix: Array) -> Floats:
    """Returns a Hermitian [K, K] matrix in the layout of φ."""
    return np.asarray(_as_real(matrix).T[np.triu_indices(2 * len(matrix), 1)])
