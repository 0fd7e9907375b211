"""Finds a source's rivals: where it would be in other models that fit the window about as well."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from blocks.core.arrays import Floats
from blocks.estimation.fit import starts
from blocks.estimation.fit.scoring import Fit, solve
from blocks.estimation.model.unknowns import LOG_AMPLITUDE
from blocks.estimation.selection.candidates import Candidate
from blocks.estimation.selection.diagnosis import Diagnosis
from blocks.kernels.jit import helper

RIVAL_CHI_SQUARE = 8.0
"""A model whose χ² is within this of the best is a rival. It is a likelihood ratio of 55 to 1."""
NORMAL_95 = 1.96
"""The sigmas that hold 95% of a normal distribution."""
HALF_LOBE_RESOLUTIONS = 3.0
"""From a beam's peak to its first null, which is π of phase."""
# The significance of a candidate beside a source at which its interval widens. That costs little.
_SPREAD_SIGMAS = 2.0
# The significance at which the source is flagged too, which one lone source in 700 passes.
FLAGGED_SPREAD_SIGMAS = 3.0
# The rms log gain that elements have with no echo, which is 0.7 dB.
_USUAL_LOG_GAIN = 0.08
# The χ² of the gains below which no echo is fitted. Noise would let one fit almost any.
_LEAST_GAINS_CHI_SQUARE = 25
# The share of true echoes whose fit is rejected for the misfit that it leaves.
_REJECTED_ECHOES = 0.01


class Rival(NamedTuple):
    """A direction that a source's interval must reach."""

    source: int
    direction: Floats
    cause: str
    """The name of its term in the error budget."""
    flag: str | None
    region: Floats | float | None = None
    """Its own uncertainty, as a `SourceEstimate`'s. If it has none, it shares the source's."""


def of_images(best: Diagnosis, others: list[Fit]) -> list[Rival]:
    """Returns the sources' directions in those of the `others` that fit nearly as well, wherever
    they lie in another lobe."""
    fit = best.fit
    found = []
    for other in others:
        is_as_good = abs(other.misfit - fit.misfit) < RIVAL_CHI_SQUARE * best.noise
        if other.hypothesis != fit.hypothesis or not is_as_good:
            continue
        for d, direction in enumerate(other.directions):
            if fit.space.resolutions_between(fit.directions[d], direction) > HALF_LOBE_RESOLUTIONS:
                found.append(Rival(d, direction, "ambiguity", "ambiguous"))
    return found


def unresolved(best: Diagnosis, beside: list[Candidate], some_are_hidden: bool) -> list[Rival]:
    """Returns the two directions into which each source could be split, if it seems spread.

    Two equal sources at ±δ look like one, plus a share (δ / move)² of it at the candidate that is
    `move` beside it. That share is taken at its 95% limit. If `some_are_hidden`, the user has
    stated more sources than were found, and so every one is split.
    """
    fit = best.fit
    space = fit.space
    found = []
    for d, candidate in enumerate(beside):
        if not candidate.sigmas or not (some_are_hidden or candidate.sigmas > _SPREAD_SIGMAS):
            continue
        direction = fit.directions[d]
        highest_snr = candidate.snr / candidate.sigmas * (max(0.0, candidate.sigmas) + NORMAL_95)
        move = space.difference(candidate.direction, direction)
        delta = move * math.sqrt(highest_snr / fit.snrs[d])
        delta /= max(1.0, float(np.linalg.norm(delta)) / (HALF_LOBE_RESOLUTIONS * space.resolution))
        is_flagged = some_are_hidden or candidate.sigmas > FLAGGED_SPREAD_SIGMAS
        flag = "ambiguous" if is_flagged else None
        found.append(Rival(d, direction - delta, "unresolved", flag))
        found.append(Rival(d, direction + delta, "unresolved", flag))
    return found


def of_multipath(best: Diagnosis) -> list[Rival]:
    """Returns the stronger path of each pair of paths that would explain a lone source's gains.

    On a few elements an echo can tilt the wavefront and leave it plane. Its only trace is then in
    the gains, which are otherwise forgiven. So two paths are fitted, on elements with no errors.
    """
    if not may_be_an_echo(best):
        return []
    fit = best.fit
    freedom = 2 * (fit.unknowns.elements - 2 - fit.space.axes)
    two_paths = fit.hypothesis._replace(gains=False, phases=False, echo=True)
    highest_misfit = best.residual.power + chdtri(freedom, _REJECTED_ECHOES) * best.noise
    fits = [solve(fit.space, two_paths, start, fit.weights) for start in starts.with_echoes(fit)]
    return [_stronger_path(each, best.noise) for each in fits if each.misfit <= highest_misfit]


@helper
def may_be_an_echo(best: Diagnosis) -> bool:
    """Returns whether a lone source's gains are uneven enough, on enough elements to tell."""
    fit = best.fit
    elements = fit.unknowns.elements
    explains_any_gains = elements - 2 <= fit.unknowns.axes
    if fit.hypothesis.sources > 1 or explains_any_gains or not fit.hypothesis.gains:
        return False
    mean = mean_square = 0.0
    for k in range(elements):
        mean += fit.parameters[k] / elements
        mean_square += fit.parameters[k] ** 2 / elements
    are_significant = best.gains.power > _LEAST_GAINS_CHI_SQUARE * best.noise
    return are_significant and bool(mean_square - mean**2 >= _USUAL_LOG_GAIN**2)


def _stronger_path(fit: Fit, noise: float) -> Rival:
    """Returns the stronger path of a fit with an echo, with its own uncertainty."""
    space = fit.space
    axes = space.axes
    (source,) = fit.sources
    paths = source[: 2 * axes].reshape(2, axes)
    ratio = complex(*source[2 * axes : LOG_AMPLITUDE])
    stronger = 1 if abs(ratio) > 1 else 0
    first = fit.unknowns.block_starts[0] + stronger * axes
    _, inverse_information = fit.sensitivities
    region = NORMAL_95**2 * noise * inverse_information[first : first + axes, first : first + axes]
    region /= max(1.0, region.trace() / (HALF_LOBE_RESOLUTIONS * space.resolution) ** 2)
    if space.resolutions_between(paths[0], paths[1]) < 2 * HALF_LOBE_RESOLUTIONS:
        # Within a lobe only this product is measured, and equal paths would pull furthest.
        apart = space.difference(paths[0], paths[1])
        region += np.outer(apart, apart) * abs(ratio) / max(abs(ratio), abs(1 + ratio) ** 2)
    return Rival(0, paths[stronger], "multipath", "poor_fit", region)
