"""The covariance of the signs, Σ_z − E[z] E[z]ᵀ, for sources and comparators beyond the paper's.

Each element has its own amplitude γ. Each comparator has a threshold, which shows in its mean
sign b. `phases` and `gammas` are [K], `b` is [2K], and each model returns [K (K − 1)].
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfinv

from blocks.core.arrays import Floats
from blocks.estimation.plain.paper import steering


def fold(covariance: Floats) -> Floats:
    """Returns the statistics that the estimator uses, from a covariance of [2K, 2K].

    Turning the source by 90° only relabels comparators. So of the four products of each pair of
    elements k > l, the optimal weights see only (II + QQ) / 2 and (QI − IQ) / 2.
    """
    K = len(covariance) // 2
    II = covariance[:K, :K]
    IQ = covariance[:K, K:]
    QI = covariance[K:, :K]
    QQ = covariance[K:, K:]
    k, l = np.tril_indices(K, -1)
    return np.asarray(np.column_stack([(II + QQ)[k, l], (QI - IQ)[k, l]]).ravel() / 2)


def observed(z: Floats) -> Floats:
    """Returns the paper's φ̃, less the products of the mean signs, and folded."""
    return fold(np.cov(z, bias=True))


def gaussian(phases: Floats, gammas: Floats, b: Floats) -> Floats:
    """Returns μ for the paper's source. With thresholds of a sigmas, the arcsine law (37) becomes

    (2/π) ∫ exp(−(a_i² + a_j² − 2 a_i a_j sin t) / (2 cos² t)) dt   from 0 to asin ρ_ij.
    """
    B = np.tile(gammas / np.sqrt(gammas**2 + 1), 2)[:, None] * steering(phases)
    upper_limits = np.arcsin(B @ B.T)
    a = np.sqrt(2) * erfinv(b)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    t = upper_limits * (nodes[:, None, None] + 1) / 2
    exponent = (np.add.outer(a**2, a**2) - 2 * np.outer(a, a) * np.sin(t)) / (2 * np.cos(t) ** 2)
    return fold(upper_limits * np.tensordot(weights, np.exp(-exponent), 1) / np.pi)


def constant_envelope(phases: Floats, gammas: Floats, b: Floats) -> Floats:
    """Returns μ for a carrier, FM or FSK, whose sample x lies on a circle of radius √2.

    Given x the signs are independent, with the means m = erf((γ A x + threshold) / √2). So their
    covariance is that of m, round the circle.
    """
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    x = np.sqrt(2) * np.array([np.cos(angles), np.sin(angles)])

    def mean_signs(level: Floats, bias: float) -> Floats:
        threshold = brentq(lambda t: erf((level + t) / np.sqrt(2)).mean() - bias, -1e3, 1e3)
        return np.asarray(erf((level + threshold) / np.sqrt(2)))

    levels = np.tile(gammas, 2)[:, None] * steering(phases) @ x
    m = np.array([mean_signs(level, bias) for level, bias in zip(levels, b, strict=True)])
    return fold(np.cov(m, bias=True))
