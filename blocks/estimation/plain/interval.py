"""The error budget's sampling term, for one plane wave.

Each of the window's P parts gives an estimate of its own. Their scatter measures the noise,
whatever the signal's bandwidth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import least_squares

from blocks.core.arrays import Floats
from blocks.estimation.plain import models, paper

Model = Callable[[Floats, Floats, Floats], Floats]


class Result(NamedTuple):
    """A bearing and its 95% half-width, in radians."""

    theta: float
    half_width: float


def standard_error(estimates: Floats) -> float:
    """Gives that of the window's estimate, from the estimates of its parts."""
    return float(np.std(estimates, ddof=1) / np.sqrt(len(estimates)))


def student(P: int) -> float:
    """Gives the quantile for 96%, since neighbouring parts are not quite independent."""
    return float(stats.t.ppf(0.98, P - 1))


def with_optimal_weights(
    z: Floats, phases_at: paper.PhasesAt, theta: float, gamma: float, P: int
) -> Result:
    """Finds the CMLE of θ and γ together. The PCRLB is a floor, unless the scatter is far lower."""
    theta, gamma = paper.cmle(z, phases_at, theta, gamma, gamma_known=False)
    influence = paper.score(phases_at, theta, gamma, gamma_known=False).influence[0]
    error = standard_error(np.array([influence @ paper.sample_mean(p) for p in np.hsplit(z, P)]))
    floor = min(np.sqrt(paper.pcrlb(phases_at, theta, gamma, z.shape[1])), np.sqrt(2) * error)
    return Result(theta, max(student(P) * error, 1.96 * floor))


def with_equal_weights(
    z: Floats, model: Model, phases_at: paper.PhasesAt, theta: float, gamma: float, P: int
) -> Result:
    """Finds θ and γ by least squares, which is the paper's equation with W = I."""

    def bearing(z: Floats) -> float:
        def residual(unknowns: Floats) -> Floats:
            phases, gammas = phases_at(unknowns[0]), np.full(len(z) // 2, unknowns[1])
            return models.observed(z) - model(phases, gammas, z.mean(axis=1))

        return float(least_squares(residual, [theta, gamma]).x[0])

    error = standard_error(np.array([bearing(part) for part in np.hsplit(z, P)]))
    return Result(bearing(z), student(P) * error)
