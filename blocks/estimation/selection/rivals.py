"""Finds where a source would be in other models that explain the window about as well."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from blocks.core.arrays import Floats
from blocks.estimation.fit import starts
from blocks.estimation.fit.scoring import Fit, solve
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import LOG_AMPLITUDE
from blocks.estimation.selection.assessment import Assessment
from blocks.estimation.selection.candidates import Candidate

RIVAL_CHI_SQUARE = 8.0  # a likelihood ratio of 55 to 1
NORMAL_95 = 1.96
HALF_LOBE_RESOLUTIONS = 3.0
_SPREAD_SIGMAS, _PLAIN_SPREAD_SIGMAS = 2.0, 3.0  # for a wider interval, and for a flag too
_USUAL_GAIN = 0.08  # in nepers, rms: elements differ by 0.7 dB with no echo
_PLAIN_CHI_SQUARE = 25  # of the gains: below it, noise lets an echo fit almost any
_REJECTED_ECHOES = 0.01


class Rival(NamedTuple):
    """A direction that a source's interval must reach."""

    source: int
    direction: Floats
    cause: str
    """The name of its term in the error budget."""
    flag: str | None
    region: Floats | float | None = None
    """Its own uncertainty, as in `budget.arrivals`. If it has none, it shares the source's."""


def of_images(space: Space, best: Assessment, others: list[Fit]) -> list[Rival]:
    fit = best.fit
    return [
        Rival(d, theirs[:LOG_AMPLITUDE], "ambiguity", "ambiguous")
        for other in others
        if other.hypothesis == fit.hypothesis
        and abs(other.misfit - fit.misfit) < RIVAL_CHI_SQUARE * best.noise
        for d, (ours, theirs) in enumerate(zip(fit.sources, other.sources, strict=True))
        if space.resolutions_between(ours[:LOG_AMPLITUDE], theirs[:LOG_AMPLITUDE])
        > HALF_LOBE_RESOLUTIONS
    ]


def unresolved(
    space: Space, best: Assessment, beside: list[Candidate], some_are_hidden: bool
) -> list[Rival]:
    """Two equal sources at ±δ look like one, plus the share (δ / move)² of it moved aside."""
    found = []
    for d, candidate in enumerate(beside):
        if candidate.sigmas and (some_are_hidden or candidate.sigmas > _SPREAD_SIGMAS):
            direction = best.fit.sources[d, :LOG_AMPLITUDE]
            snr = candidate.snr / candidate.sigmas * (max(0.0, candidate.sigmas) + NORMAL_95)
            move = space.difference(candidate.direction, direction) * math.sqrt(
                snr / best.fit.snrs[d]
            )
            move /= max(
                1.0, float(np.linalg.norm(move)) / (HALF_LOBE_RESOLUTIONS * space.resolution)
            )
            is_plain = some_are_hidden or candidate.sigmas > _PLAIN_SPREAD_SIGMAS
            flag = "ambiguous" if is_plain else None
            found += [Rival(d, direction + way * move, "unresolved", flag) for way in (-1, 1)]
    return found


def of_multipath(space: Space, best: Assessment) -> list[Rival]:
    """On a few elements an echo can tilt the wavefront and leave it plane. Its only trace is then
    in the gains, which are otherwise forgiven. So two paths are fitted, on even elements."""
    fit, elements, axes = best.fit, best.fit.unknowns.elements, space.axes
    checks = 2 * (elements - 2 - axes)  # with under two, an echo would explain any gains at all
    if fit.hypothesis.sources > 1 or checks < 2 or not fit.hypothesis.gains:
        return []
    is_plain = best.gains.power > _PLAIN_CHI_SQUARE * best.noise
    if not is_plain or fit.parameters[:elements].std() < _USUAL_GAIN:
        return []
    two_paths = fit.hypothesis._replace(gains=False, phases=False, echo=True)
    most = best.residual.power + chdtri(checks, _REJECTED_ECHOES) * best.noise
    found = []
    for start in starts.with_echoes(space, fit):
        if (echoed := solve(space, two_paths, start, fit.weights)).misfit > most:
            continue
        (source,) = echoed.sources
        ratio, paths = complex(*source[2 * axes : LOG_AMPLITUDE]), source[: 2 * axes].reshape(2, -1)
        stronger = int(abs(ratio) > 1)
        own = slice(2 * elements + stronger * axes, 2 * elements + (stronger + 1) * axes)
        region = NORMAL_95**2 * best.noise * echoed.sensitivities[1][own, own]
        region /= max(1.0, region.trace() / (HALF_LOBE_RESOLUTIONS * space.resolution) ** 2)
        if space.resolutions_between(*paths) < 2 * HALF_LOBE_RESOLUTIONS:
            # Within a lobe only this product is measured, and equal paths would pull furthest.
            apart = space.difference(*paths)
            region += np.outer(apart, apart) * abs(ratio) / max(abs(ratio), abs(1 + ratio) ** 2)
        found.append(Rival(0, paths[stronger], "multipath", "poor_fit", region))
    return found
