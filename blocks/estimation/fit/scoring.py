"""Solves the paper's equation, (∂μ)ᵀ W (φ̃ − μ) = 0, for the free unknowns, by Fisher scoring."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import msgspec

from blocks.core.arrays import Floats, Indices, Matrix, Vector
from blocks.estimation.fit.step import prior_and_scatter, sensitivities, step
from blocks.estimation.model.carrier import lone_source
from blocks.estimation.model.manifold import Manifold
from blocks.estimation.model.signal import Prediction, incident_of, predict
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import (
    KURTOSIS,
    LOG_AMPLITUDE,
    LOG_DUTY,
    Hypothesis,
    Unknowns,
    unknowns_of,
)
from blocks.estimation.weights.weights import Tabled, Weights, gram_of
from blocks.kernels.jit import helper, kernel

MOST_STEPS = 30  # bounds the time that noise can take; a source needs from one to four
# The last step is still taken. What remains is of second order, or is small beside the misfit.
_SETTLED_CHI_SQUARE, _LINEAR_RESOLUTIONS, _SETTLED_SHARE = 0.2, 0.2, 0.005

_Root = tuple[Floats, float, Floats, Floats, float, bool]
_Lone = tuple[Manifold, int, int, Vector, Vector, Matrix, Tabled]


class Fit(msgspec.Struct, frozen=True, dict=True):
    """A root of the equation, and the last linearisation on the way to it."""

    space: Space
    hypothesis: Hypothesis
    unknowns: Unknowns
    weights: Weights
    values: Floats
    misfit: float
    """(φ̃ − μ)ᵀ W (φ̃ − μ) at the root."""
    origin: Floats
    """The values from which the last step was taken, and at which the rest holds."""
    gram: Floats
    noise: float
    """The mean variance of a weighted value, which gives the priors their scale."""
    is_settled: bool

    @cached_property
    def prediction(self) -> Prediction:
        manifold, pairs = self.space.manifold_for(self.hypothesis.has_errors), self.weights.pairs
        return predict(manifold, self.hypothesis, self.unknowns, self.origin, pairs)

    @cached_property
    def sources(self) -> Floats:
        """Gives the sources' values as [source, unknown]."""
        return self.unknowns.sources_in(self.values)

    @cached_property
    def snrs(self) -> list[float]:
        """Gives each source's mean SNR."""
        return [
            math.exp(2 * each[LOG_AMPLITUDE] + each[LOG_DUTY]) for each in self.sources.tolist()
        ]

    @cached_property
    def linearised(self) -> tuple[Floats, Floats]:
        """The `sensitivities` with the kurtoses free, whether or not they are."""
        free = self.unknowns.free_and_kurtoses
        return sensitivities(self.gram, free, False, self.unknowns.limits, self.noise)


def solve(
    space: Space, hypothesis: Hypothesis, start: Floats, weights: Weights, steps: int = MOST_STEPS
) -> Fit:
    """Finds the root near `start`, or goes that many steps towards it."""
    pairs, manifold = weights.pairs, space.manifold_for(hypothesis.has_errors)
    unknowns = unknowns_of(hypothesis, len(pairs.biases) // 2, space.axes, space.resolution)
    if hypothesis.phases and space.is_measured and hypothesis.sources == 1:
        unknowns = unknowns.with_antenna_gains(
            space.response_towards(start[2 * unknowns.elements :]).gains
        )
    shape = (*pairs.deviations.shape, weights.is_tabled, weights.least_noise, steps)
    if type(weights) is Weights and hypothesis.sources == 1 and not hypothesis.duty:
        lone = (
            manifold,
            1,
            space.axes,
            pairs.offsets,
            pairs.covariances,
            pairs.deviations,
            weights.tabled,
        )
        root = _solve_lone(lone, start, unknowns.free, unknowns.limits, shape)
    else:
        case = manifold, hypothesis, unknowns, weights
        root = _solve_any(case, start, unknowns.free, unknowns.limits, shape)
    return Fit(space, hypothesis, unknowns, weights, *root)


def _scoring_loop(gram_at: Callable[[Any, Floats], Floats]) -> Callable[..., _Root]:
    """Gives the loop for one way of computing the Gram matrix."""

    def fisher_scoring(
        case: _Lone,
        start: Vector,
        free: Indices,
        limits: Matrix,
        shape: tuple[int, int, bool, float, int],
    ) -> _Root:
        parts, size, is_tabled, noise, most_steps = shape
        values, origin, gram = start, start, limits
        misfit, least, reach, longest, is_settled = 0.0, math.inf, 1.0, 0.0, False
        for steps in range(most_steps):
            tried = gram_at(case, values)
            prior, scatter = prior_and_scatter(tried, values, free, limits, parts)
            noise = noise if steps else max(noise, scatter / size)
            cost = tried[len(values), len(values)] + noise * prior
            # A step that raises the misfit is tried again, but shorter. The table has no misfit.
            if not steps or cost < least or is_tabled:
                origin, gram, least, reach = values, tried, cost, min(1.0, 2 * reach)
            else:
                reach = longest / 3
            values, misfit, saving, longest = step(
                gram, origin, free, is_tabled, limits, noise, reach
            )
            left = saving * min(1.0, longest / _LINEAR_RESOLUTIONS) ** 2
            is_settled = left < _SETTLED_CHI_SQUARE * noise or saving < _SETTLED_SHARE * least
            if is_settled:
                break
        return values, misfit, origin, gram, noise, is_settled

    return fisher_scoring


def _any_gram(case: tuple[Manifold, Hypothesis, Unknowns, Weights], values: Floats) -> Floats:
    manifold, hypothesis, unknowns, weights = case
    return weights.gram(predict(manifold, hypothesis, unknowns, values, weights.pairs), values)


@helper
def _lone_gram(case: _Lone, values: Floats) -> Floats:
    """Gives the same for one steady source, without a return to the interpreter."""
    manifold, sources, axes, offsets, covariances, deviations, tabled = case
    incident, slopes = incident_of(manifold, values, sources, axes)
    mean, by = lone_source(incident, values[KURTOSIS], math.exp(values[LOG_DUTY]), offsets)
    return gram_of(mean, by, incident, slopes, values, covariances, deviations, tabled)


_solve_any, _solve_lone = _scoring_loop(_any_gram), kernel(_scoring_loop(_lone_gram))
