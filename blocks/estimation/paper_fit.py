"""The CMLE, and the check of the model behind it."""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation import models
from blocks.estimation.elements import normal_equations, solve_step
from blocks.estimation.equation import find_root
from blocks.estimation.interval import paper_half_width
from blocks.estimation.lookup import Lookup
from blocks.estimation.pairs import Pairs
from blocks.estimation.problem import Problem
from blocks.estimation.scan import Peaks
from blocks.estimation.wavefront import fit_plane
from blocks.kernels.jit import kernel

_DOUBT_SIGMAS = 3.1  # each test sends one clean window in 1,000 on to the slower fit
_LEAST_GAUSSIAN_CHANCE = 0.05  # above it, the interval's term for flatness covers the doubt
_MOST_EXCESS_SCATTER = 3  # against equal weights, which only a coarse table's can lose to


class PaperFit(NamedTuple):
    coordinate: float
    """NaN if the equation has no root near the scan's peak."""
    half_width: float
    coherence: float
    peaks: Peaks
    holds: bool
    """Whether the data agree with the paper's model."""


@kernel
def fit_paper(problem: Problem, lookup: Lookup, pairs: Pairs) -> PaperFit:
    root = find_root(problem, lookup, pairs)
    scoring, plane, coherences, gaussian = root.scoring, root.plane, root.coherences, root.gaussian
    if math.isnan(root.coordinate):
        return PaperFit(math.nan, math.nan, math.nan, root.peaks, False)
    no = bool(np.False_)  # a literal would have its callees compiled once more
    flat = gaussian
    if len(coherences) > 2:
        flat = models.constant_envelope(plane.phases, coherences, pairs.offsets, no)
    products = normal_equations(pairs, gaussian, flat, 0.0)
    fit = solve_step(products, coherences, 0.0, no, problem.flatness_known)
    wave = fit_plane(plane.phases, fit, coherences, plane, problem.phase_error_rad)
    scatter = scoring.scatter_variance
    holds = (
        scoring.step**2 < max(root.bound, scatter)
        and scatter < _MOST_EXCESS_SCATTER * wave.scatter_variance + root.bound
        and fit.flatness.gaussian_chance > _LEAST_GAUSSIAN_CHANCE
        and fit.keyed_sigmas < _DOUBT_SIGMAS
        and max(fit.uneven_sigmas, fit.rest_sigmas, wave.bend_sigmas) < _DOUBT_SIGMAS
    )
    # The bias that a flatter source would cause, as far as the data leave that open.
    pull = 0.0
    for v in range(len(flat.mean)):
        pull += scoring.influence[v] * (flat.mean[v] - gaussian.mean[v])
    unseen = pull**2 * (fit.flatness.mean**2 + fit.flatness.variance) + wave.calibration_variance
    half_width = paper_half_width(scatter, root.bound, unseen, pairs.deviations.shape[1])
    return PaperFit(root.coordinate, half_width, scoring.coherence, root.peaks, holds)
