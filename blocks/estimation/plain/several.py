"""The paper's method for several sources: y = Σ γ_d A(θ_d) x_d + η.

Only Σ_y changes. The statistic, the equation and the bound are those of `paper`.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import erf

from blocks.estimation.plain import paper
from blocks.estimation.plain.models import fold
from blocks.theory.geometry import Array, Floats

HeardAt = Callable[[Floats], Array]
"""From the unknowns to [source, element] of γ exp(j phase)."""


def _mixing(heard: Array) -> Floats:
    return np.hstack([np.tile(abs(h), 2)[:, None] * paper.steering(np.angle(h)) for h in heard])


def correlation(heard: Array) -> Floats:
    B = _mixing(heard)
    sigma = B @ B.T + np.eye(len(B))
    return np.asarray(sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal())))


def score(heard_at: HeardAt, unknowns: Floats) -> paper.Score:
    def mu(unknowns: Floats) -> Floats:
        return paper.mean(correlation(heard_at(unknowns)))

    steps = 1e-5 * np.eye(len(unknowns))
    d_mu = np.array([mu(unknowns + h) - mu(unknowns - h) for h in steps]).T / 2e-5
    beta = d_mu.T @ np.linalg.inv(paper.covariance(correlation(heard_at(unknowns))))
    return paper.Score(mu(unknowns), beta, beta @ d_mu)


def pcrlb(heard_at: HeardAt, unknowns: Floats, N: int) -> Floats:
    """Of each unknown."""
    return np.asarray(np.linalg.inv(N * score(heard_at, unknowns).information).diagonal(), float)


def cmle(z: Floats, heard_at: HeardAt, unknowns: Floats) -> Floats:
    """The root of (∂μ)ᵀ R_φ⁻¹ (φ̃ − μ) near `unknowns`."""
    for _ in range(6):
        at = score(heard_at, unknowns)
        unknowns = unknowns + at.influence @ (paper.sample_mean(z) - at.mu)
    return unknowns


def shaped(heard: Array, flatness: Sequence[float], duties: Sequence[float]) -> Floats:
    """The folded covariance for sources that are not Gaussian. Given x, signs are independent.

    While it is on, x is a carrier with √flatness of the power, plus Gaussian noise with the rest.
    """

    def values_of(flatness: float, duty: float) -> tuple[Array, Floats]:
        steady = np.sqrt(flatness)
        roots, weights = np.polynomial.hermite_e.hermegauss(1 if steady == 1 else 10)
        rest = np.sqrt(1 - steady) * np.add.outer(roots, 1j * roots).ravel()
        x = np.outer(np.sqrt(2 * steady) + rest, np.exp(2j * np.pi * np.arange(40) / 40))
        chances = np.repeat(np.outer(weights, weights).ravel(), 40)
        return np.append(x, 0), np.append(duty * chances / chances.sum(), 1 - duty)

    xs, chances = zip(
        *itertools.starmap(values_of, zip(flatness, duties, strict=True)), strict=True
    )
    y = heard.T @ np.reshape(np.meshgrid(*xs), (len(heard), -1))
    m = erf(np.vstack([y.real, y.imag]) / np.sqrt(2))
    return fold(m * np.prod(np.meshgrid(*chances), axis=0).ravel() @ m.T)
