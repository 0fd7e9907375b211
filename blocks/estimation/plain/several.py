"""The paper's method for several sources: y = Σ γ_d A(θ_d) x_d + η.

Only Σ_y changes. The statistic, the equation and the bound are those of `paper`.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import erf

from blocks.core.arrays import Array, Floats
from blocks.estimation.plain import paper
from blocks.estimation.plain.models import fold

IncidentAt = Callable[[Floats], Array]
"""Turns the unknowns into γ exp(j phase), as [source, element]."""


def _mixing(incident: Array) -> Floats:
    return np.hstack([np.tile(abs(a), 2)[:, None] * paper.steering(np.angle(a)) for a in incident])


def correlation(incident: Array) -> Floats:
    B = _mixing(incident)
    sigma = B @ B.T + np.eye(len(B))
    return np.asarray(sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal())))


def score(incident_at: IncidentAt, unknowns: Floats) -> paper.Score:
    def mu(unknowns: Floats) -> Floats:
        return paper.mean(correlation(incident_at(unknowns)))

    steps = 1e-5 * np.eye(len(unknowns))
    d_mu = np.array([mu(unknowns + h) - mu(unknowns - h) for h in steps]).T / 2e-5
    beta = d_mu.T @ np.linalg.inv(paper.covariance(correlation(incident_at(unknowns))))
    return paper.Score(mu(unknowns), beta, beta @ d_mu)


def pcrlb(incident_at: IncidentAt, unknowns: Floats, N: int) -> Floats:
    """Gives the bound on each unknown."""
    return np.asarray(np.linalg.inv(N * score(incident_at, unknowns).information).diagonal(), float)


def cmle(z: Floats, incident_at: IncidentAt, unknowns: Floats) -> Floats:
    """Finds the root of (∂μ)ᵀ R_φ⁻¹ (φ̃ − μ) near `unknowns`."""
    for _ in range(6):
        at = score(incident_at, unknowns)
        unknowns = unknowns + at.influence @ (paper.sample_mean(z) - at.mu)
    return unknowns


def rician(incident: Array, kurtoses: Sequence[float], duties: Sequence[float]) -> Floats:
    """Gives the covariances of sources that are not Gaussian. Given x, signs are independent.

    While it is on, x is a carrier with √(−kurtosis) of the power, and Gaussian noise with the rest.
    """

    def values_of(kurtosis: float, duty: float) -> tuple[Array, Floats]:
        steady = np.sqrt(-kurtosis)
        roots, weights = np.polynomial.hermite_e.hermegauss(1 if steady == 1 else 10)
        rest = np.sqrt(1 - steady) * np.add.outer(roots, 1j * roots).ravel()
        x = np.outer(np.sqrt(2 * steady) + rest, np.exp(2j * np.pi * np.arange(40) / 40))
        chances = np.repeat(np.outer(weights, weights).ravel(), 40)
        return np.append(x, 0), np.append(duty * chances / chances.sum(), 1 - duty)

    xs, chances = zip(
        *itertools.starmap(values_of, zip(kurtoses, duties, strict=True)), strict=True
    )
    y = incident.T @ np.reshape(np.meshgrid(*xs), (len(incident), -1))
    m = erf(np.vstack([y.real, y.imag]) / np.sqrt(2))
    return fold(m * np.prod(np.meshgrid(*chances), axis=0).ravel() @ m.T)
