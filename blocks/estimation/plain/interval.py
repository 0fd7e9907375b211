"""The 95% interval of one plane wave, on the paper's model and on any other.

Each of the window's P parts gives an estimate of its own. Their scatter measures the noise,
whatever the signal's bandwidth. `estimation.interval` turns the variances into a half-width.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from blocks.estimation import interval
from blocks.estimation.plain import models, paper
from blocks.theory.geometry import Floats

Model = Callable[[Floats, Floats, Floats], Floats]


class Result(NamedTuple):
    theta: float
    half_width: float


def scatter(estimates: Floats) -> float:
    """The variance of the window's estimate, from those of its parts."""
    return float(np.var(estimates, ddof=1) / len(estimates))


def on_the_papers_model(
    z: Floats, phases_at: paper.PhasesAt, theta: float, gamma: float, P: int
) -> Result:
    """The CMLE of θ and γ together. The PCRLB steadies the scatter."""
    theta, gamma = paper.cmle(z, phases_at, theta, gamma, gamma_known=False)
    influence = paper.score(phases_at, theta, gamma, gamma_known=False).influence[0]
    steps = np.array([influence @ paper.sample_mean(part) for part in np.hsplit(z, P)])
    bound = paper.pcrlb(phases_at, theta, gamma, z.shape[1])
    return Result(theta, interval.paper_half_width(scatter(steps), bound, 0.0, P))


def on_any_model(
    z: Floats, model: Model, phases_at: paper.PhasesAt, theta: float, gamma: float, P: int
) -> Result:
    """Least squares for every element's phase and one γ, then for a plane through the phases."""
    K = len(z) // 2
    plane, slopes = phases_at(theta), (phases_at(theta + 1e-6) - phases_at(theta - 1e-6)) / 2e-6
    slopes -= slopes.mean()

    def tilt(z: Floats) -> float:
        def misfit(unknowns: Floats) -> Floats:  # γ, and the turn of each element but the first
            phases, gammas = plane + np.r_[0, unknowns[1:]], np.full(K, unknowns[0])
            return models.observed(z) - model(phases, gammas, z.mean(axis=1))

        turns = least_squares(misfit, np.r_[gamma, np.zeros(K - 1)]).x[1:]
        return float(slopes[1:] @ turns / (slopes @ slopes))

    tilts = np.array([tilt(part) for part in np.hsplit(z, P)])
    return Result(theta + tilt(z), interval.general_half_width(scatter(tilts), 0.0, P))
