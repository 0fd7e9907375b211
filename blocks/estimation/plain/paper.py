"""Stein, Barbé and Nossek, *DOA Parameter Estimation with 1-bit Quantization* (2016).

    y = γ A(θ) x + η    (27)
    z = sign(y)         (34)
    φ(z) = vech(zzᵀ)    (35)

Numbers in brackets are the paper's equations. There are K elements and N snapshots, the SNR is γ²,
and φ has K (2K − 1) entries.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Floats

PhasesAt = Callable[[float], Floats]
"""Returns each element's phase for a bearing θ, in radians. The paper's line has −kπ sin θ."""

DERIVATIVE_STEP = 1e-5
"""The step of the central differences, whose error is about its square."""
SCORING_STEPS = 6
"""The steps of Fisher scoring. The tests start near the root, so a fixed few are enough."""


def steering(phases: Floats) -> Floats:
    """Returns the steering matrix A of (29) to (32), as [2K, 2]."""
    cos = np.cos(phases)
    sin = np.sin(phases)
    in_phase = np.column_stack([cos, -sin])
    quadrature = np.column_stack([sin, cos])
    return np.vstack([in_phase, quadrature])


def vech(matrix: Floats) -> Floats:
    """Returns the strict lower triangle, row by row.

    The paper's vech keeps the diagonal, but that of zzᵀ is always 1 and would make R_φ singular.
    """
    return matrix[np.tril_indices(len(matrix), -1)]


def sample_mean(z: Floats) -> Floats:
    """Returns φ̃ = (1/N) Σ φ(zₙ), which is (22)."""
    return vech(z @ z.T / z.shape[1])


def correlation(phases: Floats, gamma: float) -> Floats:
    """Returns ρ = Σ_y / (γ² + 1), as [2K, 2K], where Σ_y = γ² A Aᵀ + I is (33)."""
    A = steering(phases)
    return (gamma**2 * A @ A.T + np.eye(len(A))) / (gamma**2 + 1)


def mean(rho: Floats) -> Floats:
    """Returns μ_φ = vech((2/π) asin ρ), which is the arcsine law of (36) and (37)."""
    return 2 / np.pi * np.arcsin(vech(rho))


def moment(rho: Floats) -> float:
    """Returns E[z_i z_j …] of none, two or four different signs, as in (47) to (50).

    `rho` is the correlation matrix of just those signs' inputs. For four signs the paper sums
    orthant probabilities. Price's theorem gives the same as one integral along the straight path
    from the identity to ρ: ∂E/∂ρ_ij is four times that pair's density at 0, times the arcsine law
    of the other two signs given that pair.
    """
    if len(rho) < 4:
        return float(mean(rho).prod())
    nodes, weights = np.polynomial.legendre.leggauss(60)
    progress = (nodes[:, None, None] + 1) / 2
    path = np.eye(4) + progress * (rho - np.eye(4))
    precision = np.linalg.inv(path)
    total = 0.0
    for i, j in itertools.combinations(range(4), 2):
        k, l = {0, 1, 2, 3} - {i, j}
        partial_correlation = -precision[:, k, l] / np.sqrt(precision[:, k, k] * precision[:, l, l])
        density = 1 / np.sqrt(1 - path[:, i, j] ** 2)
        total += weights @ (rho[i, j] * density * np.arcsin(partial_correlation))
    return float(2 / np.pi**2 * total)


def covariance(rho: Floats) -> Floats:
    """Returns R_φ = E[φφᵀ] − μμᵀ, which is (18) with (45)."""
    pairs = [frozenset(pair) for pair in zip(*np.tril_indices(len(rho), -1), strict=True)]
    # A sign that is in both of two products cancels, which leaves their symmetric difference.
    distinct = {a ^ b for a in pairs for b in pairs}
    moments = {signs: moment(rho[np.ix_(list(signs), list(signs))]) for signs in distinct}
    second_moments = np.array([[moments[a ^ b] for a in pairs] for b in pairs])
    mu = mean(rho)
    return np.asarray(second_moments - np.outer(mu, mu))


class Score(NamedTuple):
    """The terms of the CMLE's equation (23), at one value of the unknowns."""

    mu: Floats
    beta: Floats
    """The weights (∂μ)ᵀ R_φ⁻¹, with a row for each unknown."""
    information: Floats
    """(∂μ)ᵀ R_φ⁻¹ ∂μ, the pessimistic Fisher information of one snapshot (20)."""

    @property
    def influence(self) -> Floats:
        """The derivative of each unknown's estimate by each entry of φ̃."""
        return np.asarray(np.linalg.solve(self.information, self.beta), float)


def score(phases_at: PhasesAt, theta: float, gamma: float, gamma_known: bool = True) -> Score:
    """Returns the terms of (23). The unknowns are θ, and then γ unless it is known."""

    def mu(theta: float, gamma: float) -> Floats:
        return mean(correlation(phases_at(theta), gamma))

    h = DERIVATIVE_STEP
    derivatives = [(mu(theta + h, gamma) - mu(theta - h, gamma)) / (2 * h)]
    if not gamma_known:
        derivatives.append((mu(theta, gamma + h) - mu(theta, gamma - h)) / (2 * h))
    d_mu = np.column_stack(derivatives)
    R_phi = covariance(correlation(phases_at(theta), gamma))
    beta = d_mu.T @ np.linalg.inv(R_phi)
    return Score(mu(theta, gamma), beta, beta @ d_mu)


def pcrlb(phases_at: PhasesAt, theta: float, gamma: float, N: int) -> float:
    """Returns the bound 1 / (N (∂μ/∂θ)ᵀ R_φ⁻¹ ∂μ/∂θ) of (55), in rad²."""
    return float(1 / (N * score(phases_at, theta, gamma).information[0, 0]))


def cmle(
    z: Floats, phases_at: PhasesAt, theta: float, gamma: float, gamma_known: bool = True
) -> tuple[float, float]:
    """Returns the θ and γ, near those given, that solve (∂μ)ᵀ R_φ⁻¹ (φ̃ − μ) = 0 (23)."""
    for _ in range(SCORING_STEPS):
        terms = score(phases_at, theta, gamma, gamma_known)
        step = terms.influence @ (sample_mean(z) - terms.mu)
        theta += step[0]
        if not gamma_known:
            gamma += step[1]
    return theta, gamma
