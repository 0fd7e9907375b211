"""Solves (∂μ)ᵀ W (φ̃ − μ) = 0, the paper's (23), for the free parameters, by Fisher scoring."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from blocks.core.arrays import Floats, Matrix, Vector
from blocks.estimation.fit.step import misfit_terms, scoring_step, sensitivities
from blocks.estimation.model.carrier import lone_source
from blocks.estimation.model.manifold import FIRST_GAIN, Manifold, antennas_row
from blocks.estimation.model.signal import Prediction, incident_of, predict
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import (
    KURTOSIS,
    LOG_AMPLITUDE,
    LOG_DUTY,
    PRIOR_PRECISION,
    Hypothesis,
    Unknowns,
    unknowns_of,
)
from blocks.estimation.statistics.pairs import Pairs
from blocks.estimation.weights.weights import TabledBeta, Weights, gram_of, variance_of_one_count
from blocks.kernels.borrowing import borrowed
from blocks.kernels.jit import array_helper, kernel

_W = TypeVar("_W")

# Bounds the time that a fit to noise can take. A source needs from one to four steps.
MOST_STEPS = 30
# A fit has converged when the χ² that it has still to gain is below this: under half a sigma.
_CONVERGED_CHI_SQUARE = 0.2
# A step shorter than this, in the parameters' scales, leaves only an error of second order.
_LINEAR_STEP = 0.2
# A fit has also converged when a step gains under this share of a misfit that will not go away.
_CONVERGED_SHARE = 0.005
# All later steps together are taken to gain no more than this many times the present one.
_LATER_GAINS = 2


class _FitFields(NamedTuple):
    """What kernels see of a `Fit`."""

    hypothesis: Hypothesis
    unknowns: Unknowns
    parameters: Vector
    """The root."""
    misfit: float
    """(φ̃ − μ)ᵀ W (φ̃ − μ) at the root."""
    linearised_at: Vector
    """The parameters from which the last step was taken. The next two fields hold there."""
    prediction: Prediction
    gram: Matrix
    noise: float
    """The mean variance of a weighted statistic, which gives the priors their scale."""
    has_converged: bool
    is_tabled: bool
    """This and the next are the weights', and the last two are the data's."""
    least_noise: float
    subwindows: int
    snapshots: int


class Fit(_FitFields):
    """A root of the equation, and the last linearisation on the way to it."""

    space: Space
    weights: Weights

    @cached_property
    def sources(self) -> Floats:
        """The sources' blocks of `parameters`, as [source, parameter]."""
        return self.unknowns.sources_in(self.parameters)

    @property
    def directions(self) -> Floats:
        """[source, coordinate]."""
        return self.sources[:, : self.unknowns.axes]

    @cached_property
    def snrs(self) -> list[float]:
        """Each source's SNR, averaged over its time on and off."""
        return [
            math.exp(2 * source[LOG_AMPLITUDE] + source[LOG_DUTY])
            for source in self.sources.tolist()
        ]

    @cached_property
    def sensitivities(self) -> tuple[Floats, Floats]:
        """What `step.sensitivities` returns if the kurtoses are free, whether or not they were."""
        unknowns = self.unknowns
        return sensitivities(
            self.gram, unknowns.free_and_kurtoses, False, unknowns.limits, self.noise
        )


def solve(
    space: Space,
    hypothesis: Hypothesis,
    start: Floats,
    weights: Weights,
    most_steps: int = MOST_STEPS,
    hopeless: float = math.inf,
) -> Fit:
    """Returns the root near the parameters `start`, or where `most_steps` steps towards it end.

    It gives up as soon as the misfit seems sure to stay above `hopeless`.
    """
    pairs = weights.pairs
    manifold = space.manifold
    unknowns = unknowns_of(hypothesis, pairs.elements, space.axes, space.resolution)
    is_lone_and_steady = hypothesis.sources == 1 and not hypothesis.duty
    if is_lone_and_steady and type(weights) is Weights:
        fit = solve_lone(manifold, hypothesis, unknowns, start, pairs, weights.beta, most_steps)
    else:
        problem = _problem(manifold, hypothesis, unknowns, start, pairs)
        fit = _score(
            _linearise,
            problem,
            weights,
            weights.is_tabled,
            weights.least_noise,
            start,
            most_steps,
            hopeless,
        )
    fit.space = space
    fit.weights = weights
    return fit


class _Problem(NamedTuple):
    """A model, and the data to which it is fitted."""

    manifold: Manifold
    hypothesis: Hypothesis
    unknowns: Unknowns
    pairs: Pairs


@array_helper
def _problem(
    manifold: Manifold, hypothesis: Hypothesis, unknowns: Unknowns, start: Floats, pairs: Pairs
) -> _Problem:
    """Allows for a measured response, where the elements have errors.

    Only the phases then tell a direction. Gains are measured far worse, and would otherwise pull it
    through their prior. And an antenna of low gain has a looser prior on its phase, which the same
    error in its response turns further.
    """
    wavenumbers, phases_rad, is_angle, series, _, antennas = manifold
    if not (len(series) and (hypothesis.gains or hypothesis.phases)):
        return _Problem(manifold, hypothesis, unknowns, pairs)
    elements, axes, sources, usual_limits, free, but_kurtoses, and_kurtoses, testable = unknowns
    limits = np.empty(usual_limits.shape)
    for row in range(len(limits)):
        for u in range(len(start)):
            limits[row, u] = usual_limits[row, u]
    if hypothesis.phases and sources == 1:
        towards = antennas_row(manifold, start[2 * elements])
        for k in range(elements):
            limits[PRIOR_PRECISION, elements + k] *= antennas[towards, FIRST_GAIN + k] ** 2
    return _Problem(
        Manifold(wavenumbers, phases_rad, is_angle, series, False, antennas),
        hypothesis,
        Unknowns(elements, axes, sources, limits, free, but_kurtoses, and_kurtoses, testable),
        pairs,
    )


def _linearise(problem: _Problem, weights: Weights, at: Floats) -> tuple[Prediction, Floats]:
    """Returns the prediction at those parameters, and its Gram matrix."""
    prediction = predict(problem.manifold, problem.hypothesis, problem.unknowns, at, problem.pairs)
    return prediction, weights.gram(prediction)


@array_helper
def _linearise_lone(problem: _Problem, beta: TabledBeta, at: Floats) -> tuple[Prediction, Floats]:
    """The same for one steady source, under equal weights or the table's."""
    incident, slopes = incident_of(problem.manifold, at, 1, problem.unknowns.axes)
    duty = math.exp(at[LOG_DUTY])
    mean, partials = lone_source(incident, at[KURTOSIS], duty, problem.pairs.offsets)
    prediction = Prediction(incident, slopes, mean, partials)
    return prediction, gram_of(prediction, problem.pairs, beta)


@array_helper
def _score(
    linearise: Callable[[_Problem, _W, Floats], tuple[Prediction, Floats]],
    problem: _Problem,
    weights: _W,
    is_tabled: bool,
    least_noise: float,
    start: Floats,
    most_steps: int,
    hopeless: float,
) -> Fit:
    """The one loop of Fisher scoring. `solve_lone` compiles it, and Python runs it for the rest.

    The cost is the misfit plus the priors' χ². Each step is damped to lie within a trust radius. If
    it raises the cost, it is taken again from the same place with a smaller radius.
    """
    free = problem.unknowns.free
    limits = problem.unknowns.limits
    subwindows, statistics = problem.pairs.deviations.shape

    linearised_at = start
    prediction, gram = linearise(problem, weights, start)
    misfit, prior, scatter = misfit_terms(gram, start, free, limits, subwindows)
    noise = max(least_noise, scatter / statistics)
    least_cost = misfit + noise * prior
    radius = 1.0
    steps = 0
    while True:
        parameters, misfit, gain, length = scoring_step(
            gram, linearised_at, free, is_tabled, limits, noise, radius
        )
        steps += 1
        still_to_gain = gain * min(1.0, length / _LINEAR_STEP) ** 2
        has_converged = (
            still_to_gain < _CONVERGED_CHI_SQUARE * noise or gain < _CONVERGED_SHARE * least_cost
        )
        is_hopeless = misfit - _LATER_GAINS * gain > hopeless
        if has_converged or is_hopeless or steps == most_steps:
            break
        trial, trial_gram = linearise(problem, weights, parameters)
        trial_misfit, prior, _ = misfit_terms(trial_gram, parameters, free, limits, subwindows)
        cost = trial_misfit + noise * prior
        # The table's weights give equations but no cost, so their steps are always accepted.
        if cost < least_cost or is_tabled:
            linearised_at = parameters
            prediction = trial
            gram = trial_gram
            least_cost = cost
            radius = min(1.0, 2 * radius)
        else:
            radius = length / 3
    return Fit(
        hypothesis=problem.hypothesis,
        unknowns=problem.unknowns,
        parameters=parameters,
        misfit=misfit,
        linearised_at=linearised_at,
        prediction=prediction,
        gram=gram,
        noise=noise,
        has_converged=has_converged,
        is_tabled=is_tabled,
        least_noise=least_noise,
        subwindows=subwindows,
        snapshots=problem.pairs.snapshots,
    )


@kernel
def solve_lone(
    manifold: Manifold,
    hypothesis: Hypothesis,
    unknowns: Unknowns,
    start: Vector,
    pairs: Pairs,
    beta: TabledBeta,
    most_steps: int,
) -> Fit:
    """Does what `solve` does, for one steady source, with the table's `beta` or else with none."""
    manifold, pairs, beta = borrowed((manifold, pairs, beta))
    problem = _problem(manifold, hypothesis, unknowns, start, pairs)
    least_noise = variance_of_one_count(pairs)
    return _score(
        _linearise_lone, problem, beta, len(beta) > 0, least_noise, start, most_steps, math.inf
    )
