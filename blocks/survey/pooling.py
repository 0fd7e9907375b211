"""Pools the bearings of one emitter's channels, each of which was fitted at its own wavelength.

Echoes differ from channel to channel, so the channels' scatter measures what is left of them.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Floats
from blocks.core.budget import UNAVERAGED_ECHO_SHARE, ErrorBudget, Term
from blocks.core.correlation import correlation_length
from blocks.core.detection import Detection
from blocks.core.geometry import wrap_180
from blocks.estimation.budget.terms import STUDENT_95

_ITERATIONS = 5  # of the robust mean
_FIRST_SCATTER_RAD = 0.5  # the guess at how far echoes turn the phases across the array
_OUTLYING_HALF_WIDTHS = 1.5  # a channel that far from the rest has half its weight
_FLAGGED_SHARE = 0.35  # of the weight, that must have a flag for the mean to have it
# Early echoes turn all the channels alike. So of their variance beyond twice the noise's, this
# further share stays in the mean. It is empirical: `outdoors`, the wide signals.
_EARLY_ECHO_SHARE = 0.4
# Neighbouring channels overlap, which correlates their noise. That is little of a wide signal, but
# may be all of a narrow one.
_WIDE_CORRELATION = 0.15
_NARROW_CORRELATION = 0.8


def densest_bearing_deg(detections: Sequence[Detection]) -> float:
    """Returns the bearing among theirs at which the sum of their beams is highest."""
    bearings_deg = np.array([each.bearing_deg for each in detections])
    beams_deg = [math.hypot(each.deg_per_phase_rad, each.budget.noise_deg) for each in detections]
    apart = wrap_180(bearings_deg[:, None] - bearings_deg) / beams_deg
    return float(bearings_deg[np.exp(-(apart**2) / 2).sum(axis=1).argmax()])


def pooled(detections: Sequence[Detection], strongest: Detection) -> Detection:
    """Returns the strongest, with the direction and the budget of the mean of them all.

    Two or more come in order of frequency. The bearing is left for its geometry to wrap.
    """
    centre_deg = densest_bearing_deg(detections) if len(detections) > 2 else strongest.bearing_deg
    offsets_deg = wrap_180(np.array([each.bearing_deg for each in detections]) - centre_deg)
    weights = _robust_weights(offsets_deg, detections)
    mean_offset_deg = float(weights @ offsets_deg)
    budget = _mean_budget([each.budget for each in detections], weights.tolist())
    noises_deg = np.array([each.budget.sampling_deg / 2 for each in detections])
    scatter_deg = _half_width_by_scatter(offsets_deg - mean_offset_deg, weights, noises_deg)
    if scatter_deg > budget.noise_deg:
        budget = budget.adding(Term("multipath", math.sqrt(scatter_deg**2 - budget.noise_deg**2)))
    elevation_deg = None
    if strongest.elevation_deg is not None:
        elevations_deg = np.array([each.elevation_deg for each in detections])
        widths_deg = np.array([each.budget.elevation_ci95_deg for each in detections])
        elevation_deg = float(weights @ elevations_deg)
        scatter_deg = _half_width_by_scatter(
            elevations_deg - elevation_deg, weights, widths_deg / 2
        )
        budget = replace(budget, elevation_ci95_deg=max(float(weights @ widths_deg), scatter_deg))
    return replace(
        strongest,
        bearing_deg=centre_deg + mean_offset_deg,
        elevation_deg=elevation_deg,
        aliases=(),
        pcrlb_deg=sum(each.pcrlb_deg**-2 for each in detections) ** -0.5,
        budget=budget,
        is_outside_sector=bool(weights @ [each.is_outside_sector for each in detections] > 0.5),
    )


def _robust_weights(offsets_deg: Floats, detections: Sequence[Detection]) -> Floats:
    """Returns weights that sum to 1, for a mean that outliers hardly move.

    A channel's squared half-width is its noise² + 4 × echo variance × (degrees a radian)². The
    echoes' variance of phase is common to all, and is estimated along with the mean.
    """
    noises_deg = np.array([each.budget.noise_deg + 1e-6 for each in detections])
    if len(detections) < 3:
        return np.asarray(noises_deg**-2 / np.sum(noises_deg**-2))
    deg_per_rad = np.array([each.deg_per_phase_rad for each in detections])
    mean_deg = 0.0
    echo_variance = _FIRST_SCATTER_RAD**2
    for _ in range(_ITERATIONS):
        widths_squared = noises_deg**2 + 4 * echo_variance * deg_per_rad**2
        misses_squared = (offsets_deg - mean_deg) ** 2
        trust = 1 / (1 + (misses_squared / widths_squared / _OUTLYING_HALF_WIDTHS**2) ** 2)
        weights = trust / widths_squared
        mean_deg = weights @ offsets_deg / weights.sum()
        excesses = (misses_squared - noises_deg**2 / 4) / deg_per_rad**2
        information = trust * (deg_per_rad**2 / widths_squared) ** 2
        echo_variance = max(0.0, information @ excesses / information.sum())
    return np.asarray(weights / weights.sum())


def _half_width_by_scatter(misses_deg: Floats, weights: Floats, sigmas_deg: Floats) -> float:
    """Returns the mean's 95% half-width, as the channels' own scatter implies it. `sigmas_deg` is
    what noise alone would give each."""
    if len(misses_deg) < 4:
        return float(np.abs(misses_deg) @ weights)
    pulls = misses_deg * weights
    independent = 1 / float(weights @ weights) / correlation_length(pulls)
    freedom = max(2.0, independent - 1)
    share = 1 / max(0.7, independent - 1) + UNAVERAGED_ECHO_SHARE
    scatter, of_noise = (
        float(weights**2 @ each**2 / (weights @ weights)) for each in (misses_deg, sigmas_deg)
    )
    variance = share * scatter + _EARLY_ECHO_SHARE * max(0.0, scatter - 2 * of_noise)
    return float(STUDENT_95[min(round(freedom), len(STUDENT_95) - 1)]) * math.sqrt(variance)


def _mean_budget(budgets: list[ErrorBudget], weights: list[float]) -> ErrorBudget:
    """Returns the budget of the weighted mean.

    Noise averages out, and so do distortions as far as they differ. The rest does not.
    """
    weighted_widths: dict[str, list[float]] = {}
    pattern_sums: dict[int, Floats] = {}  # by length, since a channel may leave out an element
    flag_weights: dict[tuple[str, str], float] = defaultdict(float)
    for channel, (budget, weight) in enumerate(zip(budgets, weights, strict=True)):
        for term in budget.terms:
            widths = weighted_widths.setdefault(term.name, [0.0] * len(budgets))
            widths[channel] = math.hypot(widths[channel], weight * term.half_width_deg)
            if term.pattern:
                pattern = widths[channel] * np.array(term.pattern)
                pattern_sums[len(pattern)] = pattern_sums.get(len(pattern), 0) + pattern
            if term.flag:
                flag_weights[term.name, term.flag] += weight
    flags = {name: flag for (name, flag), weight in flag_weights.items() if weight > _FLAGGED_SHARE}
    terms = []
    for name, widths in weighted_widths.items():
        if name == "sampling":
            terms.append(Term(name, _sum_of_noises(widths), flags.get(name)))
        elif name == "wavefront" and any(widths):
            mean = pattern_sums[max(pattern_sums)]
            width = float(np.linalg.norm(mean)) + 1e-12
            terms.append(Term(name, width, flags.get(name), tuple((mean / width).tolist())))
        else:
            terms.append(Term(name, sum(widths), flags.get(name)))
    return ErrorBudget(tuple(terms))


def _sum_of_noises(widths: list[float]) -> float:
    correlation = max(_WIDE_CORRELATION, _NARROW_CORRELATION / (len(widths) - 1))
    return math.sqrt(np.dot(widths, widths) + 2 * correlation * np.dot(widths[1:], widths[:-1]))
