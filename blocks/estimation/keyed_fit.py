"""A source that is on for an unknown share of the time, its duty.

Keying lowers every pair's covariance by one factor, and keeps the shape that the limiter gives a
strong source. A lower SNR would round that shape off. So the general fit is tried at several
duties, and their bearings are weighed by how well each explains the shape.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from blocks.estimation.general_fit import fit_general
from blocks.estimation.interval import NORMAL_95
from blocks.estimation.pairs import STUCK_BIAS, Pairs, folded_product
from blocks.estimation.problem import Estimate, Problem
from blocks.theory.geometry import Floats

# `Pairs.strength` while the source is on. From each to the next, the shape changes
# by about as much as the fit's flatness can make up.
_STRENGTHS = (0.45, 0.6, 0.72, 0.82, 0.9, 0.95, 0.98, 1.0)
_HIGHEST_DUTY = 0.98  # above it, the steady fit serves
_HOPELESS_CHI_SQUARE = 30  # past the best duty the misfit only grows
_PLAUSIBLE = 0.01  # of the best duty's likelihood
_OFFSET_POWER = 0.7  # a source of strength q shrinks a mean sign by about (1 − q) to this power


class _Trials(NamedTuple):
    """Of each duty, from 1 down."""

    pairs: list[Pairs]
    fits: list[Estimate]
    likelihoods: Floats
    """Against the best."""


def plausible_duties(problem: Problem, pairs: Pairs) -> list[Pairs]:
    """The covariances while the source is on, for each duty that could be; the likeliest first."""
    trials = _try_duties(problem, pairs, fit_general(problem, pairs))
    order = np.argsort(-trials.likelihoods).tolist()
    return [trials.pairs[n] for n in order if trials.likelihoods[n] > _PLAUSIBLE]


def _try_duties(problem: Problem, pairs: Pairs, steady: Estimate) -> _Trials:
    problem = problem._replace(flatness_known=len(pairs.biases) == 4)
    pairs, values, strength = pairs.without_swing(), len(pairs.covariances), pairs.strength
    noise = float(np.sum(pairs.deviations**2)) / values + 1 / pairs.snapshots**2
    tried, fits, misfits = [pairs], [steady], [steady.misfit]
    for strength_on in _STRENGTHS:
        if 0 < (duty := strength / strength_on) < _HIGHEST_DUTY:
            tried.append(_while_on(pairs, duty, strength_on))
            fits.append(fit_general(problem, tried[-1]))
            misfits.append(fits[-1].misfit * duty**2)
            if misfits[-1] - min(misfits) > _HOPELESS_CHI_SQUARE * noise:
                break
    noise = max(noise, min(misfits) / values)  # what no duty explains cannot choose between them
    return _Trials(tried, fits, np.exp((min(misfits) - np.array(misfits)) / (2 * noise)))


def fit_keyed(problem: Problem, pairs: Pairs, steady: Estimate, known_keyed: bool) -> Estimate:
    """`steady` is the general fit at a duty of 1. It stands if keying explains nothing."""
    _, fits, likelihoods = _try_duties(problem, pairs, steady)
    best = fits[int(likelihoods.argmax())]
    if best.poor_fit and not known_keyed:
        return steady
    weights = likelihoods / likelihoods.sum()
    # An SNR above that of the time as a whole is claimed only where the shape demands it.
    typical = (
        steady if likelihoods[0] > _PLAUSIBLE else fits[int(weights.cumsum().searchsorted(0.5))]
    )
    coordinate, half_width = _blend(problem, fits, best, weights)
    return best._replace(
        coordinate=coordinate,
        half_width=half_width,
        coherence=typical.coherence,
        snapshots=typical.snapshots,
        keyed=known_keyed or typical is not steady,
    )


def _blend(
    problem: Problem, fits: list[Estimate], best: Estimate, weights: Floats
) -> tuple[float, float]:
    shifts = np.array([fit.coordinate - best.coordinate for fit in fits])
    if not problem.manifold.linear:
        shifts = (shifts + np.pi) % (2 * np.pi) - np.pi
    weights = weights * (np.abs(shifts) < problem.longest_step)  # another lobe is a rival
    weights /= weights.sum()
    shift = float(weights @ shifts)
    spread = NORMAL_95 * math.sqrt(weights @ (shifts - shift) ** 2)
    own = math.sqrt(weights @ np.array([fit.half_width for fit in fits]) ** 2)
    return best.coordinate + shift, math.hypot(own, spread)


def _while_on(pairs: Pairs, duty: float, strength_on: float) -> Pairs:
    """Offsets bias the signs less while the source is on, and that swing is itself a covariance."""
    shrink = (1 - strength_on) ** _OFFSET_POWER
    biases_off = (pairs.biases / (1 - duty + duty * shrink)).clip(-STUCK_BIAS, STUCK_BIAS)
    biases = shrink * biases_off
    return Pairs(
        covariances=pairs.covariances / duty
        - (1 - duty) * folded_product((1 - shrink) * biases_off),
        deviations=pairs.deviations / duty,
        biases=biases,
        offsets=ndtri((1 + biases) / 2),
        snapshots=max(1, round(pairs.snapshots * duty)),
    )
