"""The paper's method for several sources: y = Σ γ_d A(θ_d) x_d + η.

Only Σ_y changes. The statistic, the equation and the bound are those of `paper`.

`incident` is each source's γ exp(j phase) at each element, as [source, K].
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import erf

from blocks.core.arrays import Array, Floats
from blocks.estimation.plain import paper
from blocks.estimation.plain.models import fold

IncidentAt = Callable[[Floats], Array]
"""Returns `incident` for a vector of unknowns."""

_CARRIER_PHASES = 40  # quadrature nodes round the circle
_NOISE_NODES = 10  # Gauss-Hermite nodes in each of I and Q


def correlation(incident: Array) -> Floats:
    """Returns ρ, as [2K, 2K]: Σ_y = Σ γ_d² A_d A_dᵀ + I, scaled to a unit diagonal."""
    mixing = np.hstack(
        [np.tile(abs(source), 2)[:, None] * paper.steering(np.angle(source)) for source in incident]
    )
    sigma = mixing @ mixing.T + np.eye(len(mixing))
    return np.asarray(sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal())))


def score(incident_at: IncidentAt, unknowns: Floats) -> paper.Score:
    """Returns the terms of the paper's (23)."""

    def mu(unknowns: Floats) -> Floats:
        return paper.mean(correlation(incident_at(unknowns)))

    steps = paper.DERIVATIVE_STEP * np.eye(len(unknowns))
    differences = [mu(unknowns + step) - mu(unknowns - step) for step in steps]
    d_mu = np.column_stack(differences) / (2 * paper.DERIVATIVE_STEP)
    R_phi = paper.covariance(correlation(incident_at(unknowns)))
    beta = d_mu.T @ np.linalg.inv(R_phi)
    return paper.Score(mu(unknowns), beta, beta @ d_mu)


def pcrlb(incident_at: IncidentAt, unknowns: Floats, N: int) -> Floats:
    """Returns the bound on each unknown's variance: the diagonal of (N (∂μ)ᵀ R_φ⁻¹ ∂μ)⁻¹."""
    information = N * score(incident_at, unknowns).information
    return np.asarray(np.linalg.inv(information).diagonal(), float)


def cmle(z: Floats, incident_at: IncidentAt, unknowns: Floats) -> Floats:
    """Returns the root of (∂μ)ᵀ R_φ⁻¹ (φ̃ − μ) that is near `unknowns`."""
    for _ in range(paper.SCORING_STEPS):
        terms = score(incident_at, unknowns)
        unknowns = unknowns + terms.influence @ (paper.sample_mean(z) - terms.mu)
    return unknowns


def rician(incident: Array, kurtoses: Sequence[float], duties: Sequence[float]) -> Floats:
    """Returns the folded μ of sources that are not Gaussian.

    Given every source's sample x the signs are independent, with the means m = erf(y / √2), where
    y has no noise. So μ is E[m mᵀ], over every combination of the sources' quadrature nodes.
    """
    samples = []
    probabilities = []
    for kurtosis, duty in zip(kurtoses, duties, strict=True):
        x, probability = _distribution(kurtosis, duty)
        samples.append(x)
        probabilities.append(probability)
    y = incident.T @ np.reshape(np.meshgrid(*samples), (len(incident), -1))
    joint_probability = np.prod(np.meshgrid(*probabilities), axis=0).ravel()
    m = erf(np.vstack([y.real, y.imag]) / np.sqrt(2))
    return fold(m * joint_probability @ m.T)


def _distribution(kurtosis: float, duty: float) -> tuple[Array, Floats]:
    """Returns quadrature nodes for one source's complex sample, and their probabilities.

    While it is on, it is a carrier with √(−kurtosis) of the power, and Gaussian with the rest.
    """
    carrier_share = np.sqrt(-kurtosis)
    roots, weights = np.polynomial.hermite_e.hermegauss(1 if carrier_share == 1 else _NOISE_NODES)
    gaussian = np.sqrt(1 - carrier_share) * np.add.outer(roots, 1j * roots).ravel()
    phasors = np.exp(2j * np.pi * np.arange(_CARRIER_PHASES) / _CARRIER_PHASES)
    while_on = np.outer(np.sqrt(2 * carrier_share) + gaussian, phasors)
    probabilities = np.repeat(np.outer(weights, weights).ravel(), _CARRIER_PHASES)
    probabilities *= duty / probabilities.sum()
    return np.append(while_on, 0), np.append(probabilities, 1 - duty)
