"""Pools the bearings of one emitter's channels, each of which was fitted at its own wavelength.

Echoes differ from channel to channel, so the channels' scatter measures what is left of them.
"""

import math
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Floats
from blocks.core.budget import LOPSIDED_SHARE, ErrorBudget, Term
from blocks.core.correlation import correlation_length
from blocks.core.detection import Detection
from blocks.core.geometry import wrap_180
from blocks.estimation.budget.terms import STUDENT_95

_ITERATIONS, _FIRST_SCATTER_STRIDES = 5, 0.5
_OUTLYING_HALF_WIDTHS = 1.5  # a channel that far from the rest has half its weight
_FLAGGED_SHARE = 0.35
# Neighbouring channels overlap. That is little of a wide signal, but may be all of a narrow one.
_WIDE_CORRELATION, _NARROW_CORRELATION = 0.15, 0.8


def centre_deg(estimates: Sequence[Detection]) -> float:
    """Gives the bearing among theirs at which the sum of their beams is highest."""
    bearings, strides, widths = np.array(
        [(each.bearing_deg, each.deg_per_phase_rad, each.budget.noise_deg) for each in estimates]
    ).T
    apart = wrap_180(bearings[:, None] - bearings) / np.hypot(strides, widths)
    return float(bearings[np.exp(-(apart**2) / 2).sum(axis=1).argmax()])


def pooled(estimates: Sequence[Detection], strongest: Detection) -> Detection:
    """Two or more come in order of frequency. The bearing is left for its geometry to wrap."""
    middle_deg = centre_deg(estimates) if len(estimates) > 2 else strongest.bearing_deg
    turns = wrap_180(np.array([each.bearing_deg for each in estimates]) - middle_deg)
    weights = _weights(turns, estimates)
    turn = float(weights @ turns)
    budget = _mean_budget([each.budget for each in estimates], weights.tolist())
    scatter_deg = _scatter_deg(turns - turn, weights)
    if (lacking := scatter_deg**2 - budget.noise_deg**2) > 0:
        budget = budget.adding(Term("multipath", math.sqrt(lacking)))
    elevation_deg = None
    if strongest.elevation_deg is not None:
        rises = np.array([each.elevation_deg for each in estimates])
        elevation_deg = float(weights @ rises)
        up_deg = weights @ np.array([each.budget.elevation_ci95_deg for each in estimates])
        up_deg = max(float(up_deg), _scatter_deg(rises - elevation_deg, weights))
        budget = replace(budget, elevation_ci95_deg=up_deg)
    return replace(
        strongest,
        bearing_deg=middle_deg + turn,
        elevation_deg=elevation_deg,
        pcrlb_deg=sum(each.pcrlb_deg**-2 for each in estimates) ** -0.5,
        budget=budget,
        is_outside_sector=bool(weights @ [each.is_outside_sector for each in estimates] > 0.5),
    )


def _weights(turns: Floats, estimates: Sequence[Detection]) -> Floats:
    """Each has its own noise, and echoes turn the phases of all by about as much."""
    noises, strides = np.array(
        [(e.budget.noise_deg + 1e-6, e.deg_per_phase_rad) for e in estimates]
    ).T
    if len(turns) < 3:
        return np.asarray(noises**-2 / np.sum(noises**-2))
    turn, scatter = 0.0, _FIRST_SCATTER_STRIDES**2
    for _ in range(_ITERATIONS):
        squares, misses = noises**2 + 4 * scatter * strides**2, (turns - turn) ** 2
        trust = 1 / (1 + (misses / squares / _OUTLYING_HALF_WIDTHS**2) ** 2)
        weights = trust / squares
        turn = weights @ turns / weights.sum()
        telling = trust * (strides**2 / squares) ** 2
        scatter = max(0.0, telling @ ((misses - noises**2 / 4) / strides**2) / telling.sum())
    return np.asarray(weights / weights.sum())


def _scatter_deg(misses: Floats, weights: Floats) -> float:
    """Gives the half-width of the mean that the channels' own scatter implies."""
    if len(misses) < 4:
        return float(np.abs(misses) @ weights)
    pulls = misses * weights
    independent = 1 / float(weights @ weights) / correlation_length(pulls)
    freedom = max(2.0, independent - 1)
    share = 1 / max(0.7, independent - 1) + LOPSIDED_SHARE
    variance = share * float(pulls @ pulls / (weights @ weights))
    return STUDENT_95[min(round(freedom), len(STUDENT_95) - 1)] * math.sqrt(variance)


def _mean_budget(budgets: list[ErrorBudget], weights: list[float]) -> ErrorBudget:
    """Noise averages out, and so do distortions as far as they differ. The rest does not."""
    widths: dict[str, list[float]] = {}
    patterns: dict[int, Floats] = {}
    flags: dict[tuple[str, str], float] = {}
    for place, (budget, weight) in enumerate(zip(budgets, weights, strict=True)):
        for term in budget.terms:
            own = widths.setdefault(term.name, [0.0] * len(budgets))
            own[place] = math.hypot(own[place], weight * term.half_width_deg)
            if size := len(term.pattern):
                patterns[size] = patterns.get(size, 0) + own[place] * np.array(term.pattern)
            if term.flag:
                flags[term.name, term.flag] = flags.get((term.name, term.flag), 0) + weight
    raised = {name: flag for (name, flag), share in flags.items() if share > _FLAGGED_SHARE}
    terms = []
    for name, own in widths.items():
        width, pattern = sum(own), list[float]()
        if name == "sampling":
            correlation = max(_WIDE_CORRELATION, _NARROW_CORRELATION / (len(own) - 1))
            width = math.sqrt(np.dot(own, own) + 2 * correlation * np.dot(own[1:], own[:-1]))
        elif name == "wavefront" and width:
            mean = patterns[max(patterns)]
            width = float(np.linalg.norm(mean)) + 1e-12
            pattern = (mean / width).tolist()
        terms.append(Term(name, width, raised.get(name), tuple(pattern)))
    return ErrorBudget(tuple(terms))
