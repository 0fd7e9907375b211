"""One window's bearing and interval, from the pair covariances of its healthy elements."""

import math

import numpy as np

from blocks.core.stream import Stream
from blocks.estimation.general_fit import fit_general
from blocks.estimation.keyed_fit import fit_keyed
from blocks.estimation.lookup import Lookup
from blocks.estimation.pairs import Pairs
from blocks.estimation.paper_fit import fit_paper
from blocks.estimation.problem import Estimate, Problem
from blocks.estimation.scan import find_peaks, rank_one
from blocks.estimation.steering import plane_wave

_RIVAL_CHI_SQUARE = 8.0  # a likelihood ratio of 55 to 1
_RIVAL_APART = 0.25  # of the longest step: nearer peaks are one peak, found twice
_EXACT_ALIAS = 1e-8  # more than the tie-break between peaks


def solve(problem: Problem, lookup: Lookup | None, pairs: Pairs, steady: bool) -> Estimate:
    """The paper's CMLE where the paper's model holds, and otherwise the fit of every element.

    `lookup` is None for part of an array, which has no table.
    """
    paper = None if lookup is None or problem.flatness else fit_paper(problem, lookup, pairs)
    if paper is not None and paper.holds and steady:
        estimate = Estimate(
            paper.coordinate, paper.half_width, paper.coherence, pairs.snapshots, paper.peaks
        )
        return _with_rivals(problem, estimate)
    estimate = fit_general(problem, pairs)
    if estimate.may_be_keyed or not steady:
        estimate = fit_keyed(problem, pairs, estimate, not steady)
    if paper is not None and problem.known_coherence and math.isfinite(paper.coordinate):
        half_width = estimate.half_width + abs(estimate.coordinate - paper.coordinate)
        estimate = estimate._replace(coordinate=paper.coordinate, half_width=half_width)
    return _with_rivals(problem, estimate)


def _with_rivals(problem: Problem, estimate: Estimate) -> Estimate:
    peaks, elements = estimate.peaks, len(problem.manifold.fixed)
    if len(peaks.coordinates) == 1:
        return estimate
    chosen, misfit = float(peaks.coordinates[peaks.best]), float(peaks.misfits[peaks.best])
    slopes = plane_wave(problem.manifold, chosen).slopes
    noise = (estimate.half_width / 2) ** 2 * float(slopes @ slopes) / elements
    if estimate.poor_fit:
        noise = misfit / max(1, elements - 2) / 2
    as_good = peaks.misfits < misfit + _RIVAL_CHI_SQUARE * noise + _EXACT_ALIAS
    apart = np.abs(peaks.coordinates - chosen) > _RIVAL_APART * problem.longest_step
    return estimate._replace(rivals=tuple(peaks.coordinates[as_good & apart].tolist()))


def warm_up_general_fit() -> None:
    """Compile the kernels that a window reaches last."""
    stream = Stream(0, 3)
    pairs = Pairs(np.full(6, 0.1), np.eye(6, 4), np.zeros(6), np.zeros(6), 64)
    problem = Problem.of(stream.geometry, stream.analysis, 0.0)
    find_peaks(rank_one(pairs), problem.manifold, problem.grid)  # first: the paper's fit shares it
    fit_general(problem, pairs)
