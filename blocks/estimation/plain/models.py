"""The covariance of the signs, Σ_z − E[z] E[z]ᵀ, for sources and comparators beyond the paper's.

Each element has its own amplitude γ. Each comparator has a threshold, which shows in its mean
sign b.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf, erfinv

from blocks.core.arrays import Floats
from blocks.estimation.plain.paper import steering


def fold(covariance: Floats) -> Floats:
    """Gives what optimal weights see of each pair k > l: (II + QQ) / 2, then (QI − IQ) / 2."""
    (II, IQ), (QI, QQ) = (np.hsplit(rows, 2) for rows in np.vsplit(covariance, 2))
    k, l = np.tril_indices(len(II), -1)
    return np.asarray(np.c_[(II + QQ)[k, l], (QI - IQ)[k, l]].ravel() / 2)


def observed(z: Floats) -> Floats:
    return fold(np.cov(z, bias=True))


def gaussian(phases: Floats, gammas: Floats, b: Floats) -> Floats:
    """This is the paper's source. With thresholds of a sigmas, the arcsine law becomes

    (2/π) ∫ exp(−(a_i² + a_j² − 2 a_i a_j sin t) / (2 cos² t)) dt   from 0 to asin ρ_ij.
    """
    B = np.tile(gammas / np.sqrt(gammas**2 + 1), 2)[:, None] * steering(phases)
    a, reach = np.sqrt(2) * erfinv(b), np.arcsin(B @ B.T)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    t = reach * (nodes[:, None, None] + 1) / 2
    exponent = (np.add.outer(a**2, a**2) - 2 * np.outer(a, a) * np.sin(t)) / (2 * np.cos(t) ** 2)
    return fold(reach * np.tensordot(weights, np.exp(-exponent), 1) / np.pi)


def constant_envelope(phases: Floats, gammas: Floats, b: Floats) -> Floats:
    """For a carrier, FM or FSK, x lies on a circle of radius √2.

    Given x the signs are independent, with the means m = erf((γ A x + threshold) / √2).
    """
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    x = np.sqrt(2) * np.array([np.cos(angles), np.sin(angles)])

    def mean_signs(level: Floats, bias: float) -> Floats:
        threshold = brentq(lambda t: erf((level + t) / np.sqrt(2)).mean() - bias, -1e3, 1e3)
        return np.asarray(erf((level + threshold) / np.sqrt(2)))

    levels = np.tile(gammas, 2)[:, None] * steering(phases) @ x
    m = np.array([mean_signs(level, bias) for level, bias in zip(levels, b, strict=True)])
    return fold(np.cov(m, bias=True))
