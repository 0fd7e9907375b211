"""Solves (∂μ)ᵀ W (φ̃ − μ) = 0, the paper's (23), for the free parameters, by Fisher scoring."""

import math
from functools import cached_property

import msgspec

from blocks.core.arrays import Floats
from blocks.estimation.fit.step import misfit_terms, scoring_step, sensitivities
from blocks.estimation.model.signal import Prediction, predict
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import (
    LOG_AMPLITUDE,
    LOG_DUTY,
    Hypothesis,
    Unknowns,
    unknowns_of,
)
from blocks.estimation.weights.weights import Weights

# Bounds the time that a fit to noise can take. A source needs from one to four steps.
MOST_STEPS = 30
# A fit has converged when the χ² that it has still to gain is below this: under half a sigma.
_CONVERGED_CHI_SQUARE = 0.2
# A step shorter than this, in the parameters' scales, leaves only an error of second order.
_LINEAR_STEP = 0.2
# A fit has also converged when a step gains under this share of a misfit that will not go away.
_CONVERGED_SHARE = 0.005


class Fit(msgspec.Struct, frozen=True, dict=True):
    """A root of the equation, and the last linearisation on the way to it."""

    space: Space
    hypothesis: Hypothesis
    unknowns: Unknowns
    weights: Weights
    parameters: Floats
    """The root."""
    misfit: float
    """(φ̃ − μ)ᵀ W (φ̃ − μ) at the root."""
    linearised_at: Floats
    """The parameters from which the last step was taken. The next two fields hold there."""
    prediction: Prediction
    gram: Floats
    noise: float
    """The mean variance of a weighted statistic, which gives the priors their scale."""
    has_converged: bool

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
) -> Fit:
    """Returns the root near the parameters `start`, or where `most_steps` steps towards it end.

    The cost is the misfit plus the priors' χ². Each step is damped to lie within a trust radius. If
    it raises the cost, it is taken again from the same place with a smaller radius.
    """
    pairs = weights.pairs
    manifold = space.manifold_for(hypothesis.has_errors)
    unknowns = unknowns_of(hypothesis, pairs.elements, space.axes, space.resolution)
    if hypothesis.phases and space.is_measured and hypothesis.sources == 1:
        direction = start[unknowns.block_starts[0] :]
        unknowns = unknowns.with_antenna_gains(space.response_towards(direction).gains)
    free = unknowns.free
    limits = unknowns.limits
    subwindows, statistics = pairs.deviations.shape

    parameters = start
    least_cost = math.inf
    radius = 1.0
    length = 0.0
    for iteration in range(most_steps):
        trial = predict(manifold, hypothesis, unknowns, parameters, pairs)
        trial_gram = weights.gram(trial)
        misfit, prior, scatter = misfit_terms(trial_gram, parameters, free, limits, subwindows)
        if iteration == 0:
            noise = max(weights.least_noise, scatter / statistics)
        cost = misfit + noise * prior
        # The table's weights give equations but no cost, so their steps are always accepted.
        if iteration == 0 or cost < least_cost or weights.is_tabled:
            linearised_at = parameters
            prediction = trial
            gram = trial_gram
            least_cost = cost
            radius = min(1.0, 2 * radius)
        else:
            radius = length / 3
        parameters, misfit, gain, length = scoring_step(
            gram, linearised_at, free, weights.is_tabled, limits, noise, radius
        )
        still_to_gain = gain * min(1.0, length / _LINEAR_STEP) ** 2
        has_converged = (
            still_to_gain < _CONVERGED_CHI_SQUARE * noise or gain < _CONVERGED_SHARE * least_cost
        )
        if has_converged:
            break
    return Fit(
        space=space,
        hypothesis=hypothesis,
        unknowns=unknowns,
        weights=weights,
        parameters=parameters,
        misfit=misfit,
        linearised_at=linearised_at,
        prediction=prediction,
        gram=gram,
        noise=noise,
        has_converged=has_converged,
    )
