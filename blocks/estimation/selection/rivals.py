"""Finds a source's rivals: where it would be in other models that fit the window about as well."""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Floats
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.selection.candidates import Candidate
from blocks.estimation.selection.diagnosis import Diagnosis

RIVAL_CHI_SQUARE = 8.0
"""A model whose χ² is within this of the best is a rival. It is a likelihood ratio of 55 to 1."""
NORMAL_95 = 1.96
"""The sigmas that hold 95% of a normal distribution."""
HALF_LOBE_RESOLUTIONS = 3.0
"""From a beam's peak to its first null, which is π of phase."""
SPREAD_SIGMAS = 2.0
"""The significance of a candidate beside one of several sources at which its interval widens."""
FLAGGED_SPREAD_SIGMAS = 3.5
"""That at which any source's does, with a flag. One lone source in 4,000 passes it."""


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
    least_sigmas = SPREAD_SIGMAS if len(beside) > 1 else FLAGGED_SPREAD_SIGMAS
    for d, candidate in enumerate(beside):
        if not candidate.sigmas or not (some_are_hidden or candidate.sigmas > least_sigmas):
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
