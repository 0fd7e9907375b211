"""The paper's quantities in its own terms, unfolded from the pairs that the estimator works on."""

from functools import cached_property

import numpy as np
from scipy.special import erf

from blocks.core.arrays import Array, Floats
from blocks.core.errors import InputError
from blocks.core.geometry import Geometry
from blocks.estimation.model.gaussian import gaussian
from blocks.estimation.statistics.pairs import hermitian
from blocks.estimation.weights.bounds import Placed, incident_from, optimal_weights
from blocks.estimation.weights.moments import FINE, mean_derivatives, source_nodes

_MOST_ELEMENTS = 64  # R_φ then takes 530 MB
_NODES_AT_ONCE = 512


class Model:
    """One Gaussian source, as in the paper: y = γ A x + η, and z = sign(y).

    z holds every element's I, and then every Q. φ is the strict lower triangle of zzᵀ, by columns.
    """

    def __init__(self, geometry: Geometry, source: Placed) -> None:
        self._snr = 10 ** (source.snr_db / 10)
        self._responses, self._slopes = incident_from(geometry, [source._replace(snr_db=0.0)])

    @property
    def steering_vector(self) -> Array:
        """Each element's complex response, with element 0 at a phase of 0."""
        (response,) = self._responses
        return np.asarray(response * np.exp(-1j * np.angle(response[0])))

    @property
    def steering(self) -> Floats:
        """A, of size 2K × 2."""
        return _as_real(self.steering_vector[:, None])

    @cached_property
    def mean(self) -> Floats:
        """μ, the mean of φ."""
        no_offsets = np.zeros(2 * self._responses.size)
        return _vech(hermitian(gaussian(self._snr**0.5 * self._responses, no_offsets)[0]))

    @cached_property
    def mean_derivative(self) -> Floats:
        """∂μ/∂θ, per radian."""
        return _vech(mean_derivatives(self._responses, self._slopes, self._snr)[0, 0])

    @cached_property
    def weights(self) -> Floats:
        """β = R_φ⁻¹ ∂μ/∂θ. It is found without R_φ, and so for an array of any size."""
        return _vech(optimal_weights(self._responses, self._slopes, self._snr)[0])

    @cached_property
    def covariance(self) -> Floats:
        """R_φ, the covariance of φ in one snapshot, for up to 64 elements."""
        if (elements := self._responses.size) > _MOST_ELEMENTS:
            raise InputError(
                f"R_φ of {elements} elements would take {32 * elements**4 / 1e9:.1f} GB, and the "
                f"limit is {_MOST_ELEMENTS} elements: use fewer, or use `weights`"
            )
        columns, rows = np.triu_indices(2 * elements, 1)
        moments = self._fourth_moments(rows, columns)
        # A sign that is in both of two products cancels, since its square is 1.
        second = np.eye(2 * elements)
        second[rows, columns] = second[columns, rows] = self.mean
        for sign in range(2 * elements):
            (own,) = np.nonzero((rows == sign) | (columns == sign))
            others = rows[own] + columns[own] - sign
            moments[np.ix_(own, own)] = second[np.ix_(others, others)]
        for row, mean in zip(moments, self.mean, strict=True):
            row -= mean * self.mean
        return moments

    def _fourth_moments(self, rows: Array, columns: Array) -> Floats:
        """Given the source's sample, four different signs are independent."""
        nodes, chances = source_nodes(self._snr**0.5, FINE)
        nodes, roots = np.append(nodes, 1j * nodes), np.sqrt(np.tile(chances, 2) / 2)
        moments = np.zeros((len(rows), len(rows)))
        for first in range(0, len(nodes), _NODES_AT_ONCE):
            some = slice(first, first + _NODES_AT_ONCE)
            received = (self._snr / 2) ** 0.5 * nodes[some, None] * self._responses
            means = erf(np.hstack([received.real, received.imag]))
            products = roots[some, None] * means[:, rows] * means[:, columns]
            moments += products.T @ products
        return moments


def _as_real(matrix: Array) -> Floats:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _vech(matrix: Array) -> Floats:
    return np.asarray(_as_real(matrix).T[np.triu_indices(2 * len(matrix), 1)])
