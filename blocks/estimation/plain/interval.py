"""The error budget's sampling term, for one plane wave.

Each of the window's P sub-windows gives an estimate of its own. Their scatter measures the noise,
whatever the signal's bandwidth, whereas the PCRLB holds only for independent snapshots.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import least_squares

from blocks.core.arrays import Floats
from blocks.estimation.plain import models, paper

Model = Callable[[Floats, Floats, Floats], Floats]
"""A function of `models`, from the phases, the amplitudes and the mean signs to μ."""


class Result(NamedTuple):
    """A bearing and its 95% half-width, in radians."""

    theta: float
    half_width: float


def standard_error(estimates: Floats) -> float:
    """Returns the standard error of the window's estimate, from its sub-windows' estimates."""
    return float(np.std(estimates, ddof=1) / np.sqrt(len(estimates)))


def student(P: int) -> float:
    """Returns Student's quantile for 96%, as neighbouring sub-windows are not quite independent."""
    return float(stats.t.ppf(0.98, P - 1))


def with_optimal_weights(
    z: Floats, phases_at: paper.PhasesAt, theta: float, gamma: float, P: int
) -> Result:
    """Returns the CMLE of θ, with γ unknown too, and its interval.

    The PCRLB is a floor on the standard error, but counts for at most √2 times the scatter.
    """
    theta, gamma = paper.cmle(z, phases_at, theta, gamma, gamma_known=False)
    influence = paper.score(phases_at, theta, gamma, gamma_known=False).influence[0]
    estimates = [influence @ paper.sample_mean(subwindow) for subwindow in np.hsplit(z, P)]
    error = standard_error(np.array(estimates))
    bound = np.sqrt(paper.pcrlb(phases_at, theta, gamma, z.shape[1]))
    floor = min(bound, np.sqrt(2) * error)
    return Result(theta, max(student(P) * error, 1.96 * floor))


def with_equal_weights(
    z: Floats, model: Model, phases_at: paper.PhasesAt, theta: float, gamma: float, P: int
) -> Result:
    """Returns the least-squares θ, which solves the paper's (23) with I for R_φ⁻¹, and its
    interval."""
    K = len(z) // 2

    def bearing(signs: Floats) -> float:
        def residual(unknowns: Floats) -> Floats:
            mu = model(phases_at(unknowns[0]), np.full(K, unknowns[1]), signs.mean(axis=1))
            return models.observed(signs) - mu

        return float(least_squares(residual, [theta, gamma]).x[0])

    estimates = [bearing(subwindow) for subwindow in np.hsplit(z, P)]
    return Result(bearing(z), student(P) * standard_error(np.array(estimates)))
