"""Stein, Barbé and Nossek, *DOA Parameter Estimation with 1-bit Quantization* (2016).

    y = γ A(θ) x + η,   z = sign(y),   φ(z) = vech(zzᵀ)

`phases_at` gives each element's phase for a bearing θ. The paper's line has −kπ sin θ.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Floats

PhasesAt = Callable[[float], Floats]


def steering(phases: Floats) -> Floats:
    """Gives A, of size 2K × 2."""
    cos, sin = np.cos(phases), np.sin(phases)
    return np.vstack([np.c_[cos, -sin], np.c_[sin, cos]])


def vech(matrix: Floats) -> Floats:
    """Leaves out the diagonal, which is always 1 and would make R_φ singular."""
    return matrix[np.tril_indices(len(matrix), -1)]


def sample_mean(z: Floats) -> Floats:
    """Gives φ̃."""
    return vech(z @ z.T / z.shape[1])


def correlation(phases: Floats, gamma: float) -> Floats:
    """Gives Σ_y / (γ² + 1)."""
    A = steering(phases)
    return (gamma**2 * A @ A.T + np.eye(len(A))) / (gamma**2 + 1)


def mean(rho: Floats) -> Floats:
    """Gives μ_φ, by the arcsine law."""
    return 2 / np.pi * np.arcsin(vech(rho))


def moment(rho: Floats) -> float:
    """Gives E[z_i z_j …] of none, two or four different signs, whose inputs have the correlation ρ.

    Four follow from Price's theorem, along the path from independence: ∂E/∂ρ_ij is that pair's
    density at 0, times the arcsine law of the other two given it.
    """
    if len(rho) < 4:
        return float(mean(rho).prod())
    nodes, weights = np.polynomial.legendre.leggauss(60)
    path = np.eye(4) + (nodes[:, None, None] + 1) / 2 * (rho - np.eye(4))
    precision, total = np.linalg.inv(path), 0.0
    for i, j in itertools.combinations(range(4), 2):
        k, l = {0, 1, 2, 3} - {i, j}
        partial = -precision[:, k, l] / np.sqrt(precision[:, k, k] * precision[:, l, l])
        total += weights @ (rho[i, j] / np.sqrt(1 - path[:, i, j] ** 2) * np.arcsin(partial))
    return float(2 / np.pi**2 * total)


def covariance(rho: Floats) -> Floats:
    """Gives R_φ. A sign that is in both of two products cancels, since its square is 1."""
    pairs = [frozenset(pair) for pair in zip(*np.tril_indices(len(rho), -1), strict=True)]
    distinct = {a ^ b for a in pairs for b in pairs}
    moments = {signs: moment(rho[np.ix_(list(signs), list(signs))]) for signs in distinct}
    second, mu = np.array([[moments[a ^ b] for a in pairs] for b in pairs]), mean(rho)
    return np.asarray(second - np.outer(mu, mu))


class Score(NamedTuple):
    """The terms of the paper's equation, at one θ and γ."""

    mu: Floats
    beta: Floats
    """The weights (∂μ)ᵀ R_φ⁻¹, with a row for each unknown: θ, and γ unless it is known."""
    information: Floats
    """(∂μ)ᵀ R_φ⁻¹ ∂μ."""

    @property
    def influence(self) -> Floats:
        """Gives how far each unknown moves with each entry of φ̃."""
        return np.asarray(np.linalg.solve(self.information, self.beta), float)


def score(phases_at: PhasesAt, theta: float, gamma: float, gamma_known: bool = True) -> Score:
    def mu(theta: float, gamma: float) -> Floats:
        return mean(correlation(phases_at(theta), gamma))

    h = 1e-5
    by_theta = (mu(theta + h, gamma) - mu(theta - h, gamma)) / (2 * h)
    by_gamma = (mu(theta, gamma + h) - mu(theta, gamma - h)) / (2 * h)
    d_mu = np.c_[by_theta] if gamma_known else np.c_[by_theta, by_gamma]
    beta = d_mu.T @ np.linalg.inv(covariance(correlation(phases_at(theta), gamma)))
    return Score(mu(theta, gamma), beta, beta @ d_mu)


def pcrlb(phases_at: PhasesAt, theta: float, gamma: float, N: int) -> float:
    """Gives 1 / (N (∂μ/∂θ)ᵀ R_φ⁻¹ ∂μ/∂θ)."""
    return float(1 / (N * score(phases_at, theta, gamma).information[0, 0]))


def cmle(
    z: Floats, phases_at: PhasesAt, theta: float, gamma: float, gamma_known: bool = True
) -> tuple[float, float]:
    """Finds the nearby θ and γ at which (∂μ)ᵀ R_φ⁻¹ (φ̃ − μ) = 0, by Fisher scoring."""
    for _ in range(6):
        at = score(phases_at, theta, gamma, gamma_known)
        step = at.influence @ (sample_mean(z) - at.mu)
        theta, gamma = theta + step[0], gamma + step[1:].sum()
    return theta, gamma
