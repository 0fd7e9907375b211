"""Applies R_φ without forming it, by quadrature over the Gaussian sources' samples.

Weights and statistics are here Hermitian [K, K] matrices with a zero diagonal, as
`statistics.pairs.hermitian` makes them. Any leading axes are a batch.
"""

from functools import lru_cache

import numpy as np
from scipy.special import erf

from blocks.core.arrays import Array, Floats
from blocks.estimation.model.gaussian import gaussian
from blocks.estimation.model.signal import jacobian
from blocks.estimation.statistics.pairs import hermitian, statistics_of

FINE = 2.5
"""The fineness of `source_nodes` at which the quadrature is exact to 1e-5."""
# Bounds the time of conjugate gradients, which otherwise stop when they no longer gain.
_MOST_ITERATIONS = 400
# The small gains in a row that end them. Progress comes in fits and starts, so one proves nothing.
_QUIET_ITERATIONS = 3


def mean_derivatives(responses: Array, slopes: Array, snr: float) -> Array:
    """Returns ∂μ of a lone Gaussian source in each of several directions, as [direction, 2, K, K].

    The first is by its coordinate, which is the paper's (38), and the second by its log amplitude.
    `responses` and `slopes` are as `steer` returns them.
    """
    no_offsets = np.zeros(2 * responses.shape[1])
    derivatives = []
    for response, its_slopes in zip(responses, slopes, strict=True):
        _, partials = gaussian(np.sqrt(snr) * response[None], no_offsets)
        rows, _ = jacobian(partials, its_slopes[None], 0)
        derivatives.append(rows[:2])
    return hermitian(np.array(derivatives))


@lru_cache(maxsize=64)
def source_nodes(amplitude: float, fineness: float) -> tuple[Array, Floats]:
    """Returns complex nodes for one Gaussian source's sample, and their weights.

    They cover a quarter of the plane, since a turn of 90° only relabels comparators. A comparator
    switches within 1 / amplitude of the origin, or of its boundary. So rings of nodes crowd towards
    the origin, and outer rings hold more.
    """
    scale = max(amplitude, 0.5)
    extent = np.arcsinh(scale * (4.5 + fineness / 2))
    roots, root_weights = np.polynomial.legendre.leggauss(int(fineness * (5 + 1.7 * extent)))
    stretched = (roots + 1) * extent / 2
    radii = np.sinh(stretched) / scale
    ring_weights = root_weights * np.cosh(stretched) * radii * np.exp(-(radii**2) / 2)
    ring_sizes = np.ceil(fineness * (1 + 1.1 * amplitude * np.minimum(radii, 2.5))).astype(int)
    quarter_turns = np.concatenate([(np.arange(size) + 0.5) / size for size in ring_sizes])
    nodes = np.repeat(radii, ring_sizes) * np.exp(0.5j * np.pi * quarter_turns)
    return nodes, np.repeat(ring_weights / ring_sizes / ring_weights.sum(), ring_sizes)


@lru_cache(maxsize=8)
def several_nodes(sources: int, count: int) -> Array:
    """Returns [node, source] of equal weight, for the samples of several Gaussian sources.

    They are Richtmyer's sequence, made Gaussian by the method of Box and Muller, and then whitened
    so that their second moments are exact.
    """
    primes = [n for n in range(2, 12 * sources + 2) if all(n % d for d in range(2, n))]
    uniform = np.outer(np.arange(count) + 0.5, np.sqrt(primes[: 2 * sources])) % 1
    nodes = np.sqrt(-np.log(uniform[:, ::2])) * np.exp(2j * np.pi * uniform[:, 1::2])
    root = np.linalg.cholesky(nodes.conj().T @ nodes / (2 * count), upper=True)
    return np.asarray(nodes @ np.linalg.inv(root))


class CovarianceOperator:
    """R_φ, as a linear map of weights.

    Given the sources' samples, the signs are independent, with means m and variances v = 1 − m².
    So for weights W, the quadratic form of R_φ is

        Var(½ zᵀWz) = Var(½ mᵀWm) + E[Σᵢ vᵢ (Wm)ᵢ² + ½ Σᵢⱼ Wᵢⱼ² vᵢ vⱼ],

    and half its gradient is R_φ applied to W. No fourth moments, (45) to (52), are needed.
    """

    def __init__(self, received: Array, node_weights: Floats, dtype: type) -> None:
        """`received` is [..., node, K]: the inputs with no noise. `dtype` is a complex type."""
        self._complex = dtype
        self._real = np.finfo(dtype).dtype
        self._node_weights = node_weights.astype(self._real)[:, None]
        means = erf(received.view(float) * 0.5**0.5).astype(self._real)
        self._means = means.view(dtype)
        self._conjugates = self._means.conj()

        variances = 1 - means**2
        self._weighted_variances = self._node_weights * variances
        joint = self._weighted_variances.mT @ variances
        alike = joint[..., ::2, ::2] + joint[..., 1::2, 1::2]
        crossed = joint[..., ::2, 1::2] + joint[..., 1::2, ::2]
        self._joint_variances = np.asarray((alike + 1j * crossed) / 2, dtype).view(self._real)

        identity = np.eye(received.shape[-1], dtype=self._real)
        self._off_diagonal = 1 - identity
        products = (self._node_weights * self._means).mT @ self._conjugates / 2
        eigenvalues, vectors = np.linalg.eigh(products * self._off_diagonal + identity)
        self._whitener = vectors * eigenvalues[..., None, :].clip(1e-3) ** -0.5 @ vectors.conj().mT

    @classmethod
    def of_one_source(
        cls, responses: Array, snr: float, fineness: float, dtype: type
    ) -> "CovarianceOperator":
        """Returns a batch of operators, for a lone source at each of `responses` [direction, K]."""
        nodes, node_weights = source_nodes(np.sqrt(snr), fineness)
        received = np.sqrt(snr) * nodes[:, None] * responses[..., None, None, :]
        return cls(received, node_weights, dtype)

    def precondition(self, targets: Array) -> Array:
        """Returns a rough R_φ⁻¹ targets, to any scale: C^−½ T C^−½ for the signs' correlation C."""
        return np.asarray(self._whitener @ targets @ self._whitener * self._off_diagonal)

    def apply(self, weights: Array) -> Array:
        """Returns R_φ applied to `weights`."""
        means = self._means.view(self._real)
        weighted_means = (self._means @ weights.conj()).view(self._real)  # Wm, at each node
        form = np.einsum("...i,...i->...", means, weighted_means)[..., None] / 2
        form -= (form * self._node_weights).sum(axis=-2, keepdims=True)
        # The gradients of the first two terms are both a vector times mᴴ, summed over the nodes.
        weighted_means *= self._weighted_variances
        weighted_means += (form * self._node_weights / 2) * means
        outer = weighted_means.view(self._complex).mT @ self._conjugates
        last_term: Array = (weights.view(self._real) * self._joint_variances).view(self._complex)
        return np.asarray(((outer + outer.conj().mT) / 2 + last_term) * self._off_diagonal)

    def apply_to_statistics(self, weights: Floats) -> Floats:
        """Returns the same for weights that are laid out as statistics, [L]."""
        image = self.apply(hermitian(weights).astype(self._complex))
        return statistics_of(image.astype(complex)) / 2

    def solve(self, targets: Array, tolerance: float) -> tuple[Array, Floats]:
        """Returns R_φ⁻¹ t and tᵀ R_φ⁻¹ t for each target t, by preconditioned conjugate gradients.

        It stops when iterations add less than the share `tolerance` to the second.
        """
        residual: Array = targets.astype(self._complex)
        solution = np.zeros_like(residual)
        direction = self.precondition(residual)
        size = self._dot(residual, direction)
        form = np.zeros(size.shape)
        precision = np.finfo(self._real)
        rounding_size = precision.eps**1.5 * size + precision.tiny
        quiet_iterations = 0
        for _ in range(_MOST_ITERATIONS):
            image = self.apply(direction)
            curvature = self._dot(direction, image)
            is_unsolved = (size > rounding_size) & (curvature > precision.tiny)
            step = np.where(is_unsolved, size, 0) / np.maximum(curvature, precision.tiny)
            solution += step * direction
            residual -= step * image
            form += step * size
            is_quiet = (step * size <= tolerance * form).all()
            quiet_iterations = quiet_iterations + 1 if is_quiet else 0
            if quiet_iterations == _QUIET_ITERATIONS:
                break
            preconditioned = self.precondition(residual)
            previous_size = np.maximum(size, rounding_size)
            size = self._dot(residual, preconditioned)
            direction = preconditioned + np.where(is_unsolved, size, 0) / previous_size * direction
        return solution, form[..., 0, 0]

    def _dot(self, left: Array, right: Array) -> Array:
        total = np.einsum("...ij,...ij->...", left.view(self._real), right.view(self._real))
        return np.asarray(total)[..., None, None]
