"""R_φ for Gaussian sources, by quadrature over them, at a cost that grows only as K².

Turning the source by 90° only relabels comparators, so the optimal weights see vech(zzᵀ) through
one Hermitian matrix with a zero diagonal: r_kl = z_k z̄_l / 2, where z = sign I + j sign Q.
Everything here works on such matrices, batched over leading axes.
"""

from functools import lru_cache

import numpy as np
from scipy.special import erf

from blocks.core.arrays import Array, Floats
from blocks.estimation.model.gaussian import gaussian
from blocks.estimation.model.signal import jacobian
from blocks.estimation.statistics.pairs import hermitian, statistics_of

FINE = 2.5
"""The fineness at which the quadrature is exact to 1e-5."""
_MAX_ITERATIONS = 400


def mean_derivatives(responses: Array, slopes: Array, snr: float) -> Array:
    """Gives ∂μ by the coordinate and by the log amplitude, as [direction, 2, K, K]."""
    no_offsets, rows = np.zeros(2 * responses.shape[1]), []
    for response, own_slopes in zip(responses, slopes, strict=True):
        _, by = gaussian(np.sqrt(snr) * response[None], no_offsets)
        rows.append(jacobian(by, own_slopes[None], 0)[0][:2])
    return hermitian(np.array(rows))


@lru_cache(maxsize=64)
def source_nodes(amplitude: float, fineness: float) -> tuple[Array, Floats]:
    """Gives complex nodes and weights over a quarter of the Gaussian source's plane.

    A comparator switches within 1/amplitude of the origin, or of its boundary, so rings crowd
    towards the origin and outer rings hold more nodes.
    """
    scale = max(amplitude, 0.5)
    extent = np.arcsinh(scale * (4.5 + fineness / 2))
    roots, root_weights = np.polynomial.legendre.leggauss(int(fineness * (5 + 1.7 * extent)))
    stretched = (roots + 1) * extent / 2
    radii = np.sinh(stretched) / scale
    ring_weights = root_weights * np.cosh(stretched) * radii * np.exp(-(radii**2) / 2)
    counts = np.ceil(fineness * (1 + 1.1 * amplitude * np.minimum(radii, 2.5))).astype(int)
    angles = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
    nodes = np.repeat(radii, counts) * np.exp(0.5j * np.pi * angles)
    return nodes, np.repeat(ring_weights / counts / ring_weights.sum(), counts)


@lru_cache(maxsize=8)
def several_nodes(sources: int, count: int) -> Array:
    """Gives [node, source] of equal weight, which spread evenly over every source's plane."""
    primes = [n for n in range(2, 12 * sources + 2) if all(n % d for d in range(2, n))]
    shares = np.outer(np.arange(count) + 0.5, np.sqrt(primes[: 2 * sources])) % 1
    nodes = np.sqrt(-np.log(shares[:, ::2])) * np.exp(2j * np.pi * shares[:, 1::2])
    # Their own second moments are made exact.
    root = np.linalg.cholesky(nodes.conj().T @ nodes / (2 * count), upper=True)
    return np.asarray(nodes @ np.linalg.inv(root))


class ProductCovariance:
    """Applies R_φ without forming it.

    Given the sources' samples, bits are independent with means m and variances v = 1 − m², so
    Var(½ zᵀWz) = Var(½ mᵀWm) + E[Σ v (Wm)² + ½ Σ W² v vᵀ]. Half its gradient is R_φ W.
    """

    def __init__(self, received: Array, weights: Floats, dtype: type) -> None:
        """`received` is [..., node, element], with no noise."""
        self._real = np.finfo(dtype).dtype
        means = erf(received.view(float) * 0.5**0.5).astype(self._real)
        self._weights = weights.astype(self._real)[:, None]
        self._means = means.view(dtype)
        self._conjugates = self._means.conj()
        variances = 1 - means**2
        self._weighted_variances = self._weights * variances
        joint = self._weighted_variances.swapaxes(-1, -2) @ variances
        alike = joint[..., ::2, ::2] + joint[..., 1::2, 1::2]
        crossed = joint[..., ::2, 1::2] + joint[..., 1::2, ::2]
        self._joint_variances = np.asarray((alike + 1j * crossed) / 2, dtype).view(self._real)
        identity = np.eye(received.shape[-1], dtype=self._real)
        self._off_diagonal, self.dtype = 1 - identity, dtype
        products = (self._weights * self._means).mT @ self._conjugates / 2
        powers, vectors = np.linalg.eigh(products * self._off_diagonal + identity)
        self._whitener = vectors * powers[..., None, :].clip(1e-3) ** -0.5 @ vectors.conj().mT

    @classmethod
    def of_one(
        cls, responses: Array, snr: float, fineness: float, dtype: type
    ) -> "ProductCovariance":
        """For a lone source in each of several directions."""
        nodes, weights = source_nodes(np.sqrt(snr), fineness)
        return cls(np.sqrt(snr) * nodes[:, None] * responses[..., None, None, :], weights, dtype)

    def guess(self, targets: Array) -> Array:
        """Gives nearly R_φ⁻¹ targets, but for scale: each is whitened by the signs' correlation."""
        return np.asarray(self._whitener @ targets @ self._whitener * self._off_diagonal)

    def apply(self, weights: Array) -> Array:
        means = self._means.view(self._real)
        pulled = (self._means @ weights.conj()).view(self._real)
        form = np.einsum("...i,...i->...", means, pulled)[..., None] / 2
        form -= (form * self._weights).sum(axis=-2, keepdims=True)
        pulled *= self._weighted_variances
        pulled += (form * self._weights / 2) * means
        half = pulled.view(self.dtype).swapaxes(-1, -2) @ self._conjugates
        own: Array = (weights.view(self._real) * self._joint_variances).view(self.dtype)
        return np.asarray(((half + half.conj().swapaxes(-1, -2)) / 2 + own) * self._off_diagonal)

    def of_values(self, weights: Floats) -> Floats:
        """Gives the same for weights of the pairs' values."""
        return statistics_of(self.apply(hermitian(weights).astype(self.dtype)).astype(complex)) / 2

    def solve(self, targets: Array, tolerance: float) -> tuple[Array, Floats]:
        """Gives R_φ⁻¹ targets by conjugate gradients, and each target's quadratic form with it."""
        residual: Array = targets.astype(self.dtype)
        solution, direction = np.zeros_like(residual), self.guess(residual)
        size = self._dot(residual, direction)
        form = np.zeros(size.shape)
        limits = np.finfo(self._real)
        solved = limits.eps**1.5 * size + limits.tiny  # what is left below it is rounding
        quiet_steps = 0
        for _ in range(_MAX_ITERATIONS):
            image = self.apply(direction)
            curvature = self._dot(direction, image)
            is_open = (size > solved) & (curvature > limits.tiny)
            step = is_open * size / np.maximum(curvature, limits.tiny)
            solution += step * direction
            residual -= step * image
            form += step * size
            # Progress comes in fits and starts, so one small step proves nothing.
            quiet_steps = quiet_steps + 1 if (step * size <= tolerance * form).all() else 0
            if quiet_steps == 3:
                break
            guessed = self.guess(residual)
            previous, size = size, self._dot(residual, guessed)
            direction = guessed + is_open * size / np.maximum(previous, solved) * direction
        return solution, form[..., 0, 0]

    def _dot(self, left: Array, right: Array) -> Array:
        total = np.einsum("...ij,...ij->...", left.view(self._real), right.view(self._real))
        return np.asarray(total)[..., None, None]
