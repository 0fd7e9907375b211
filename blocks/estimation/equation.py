"""The paper's equation β (φ̃ − μ) = 0, where β = (∂μ)ᵀ R_φ⁻¹. `plain.paper` has it in full."""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation.lookup import Lookup, information, weights_at
from blocks.estimation.models import Model, gaussian, moved_coherence
from blocks.estimation.pairs import Pairs
from blocks.estimation.problem import Problem, bounded
from blocks.estimation.scan import Peaks, find_peaks, rank_one, shared_coherence
from blocks.estimation.steering import PlaneWave, steer
from blocks.kernels.jit import helper
from blocks.theory.geometry import Floats

_LEAST_SHARPNESS = 0.3  # a lower reading is mostly noise, and would blow the interval up
_MOST_STEPS = 10  # from the scan's peak, one or two are the rule
# What remains after a step is of second order, so the last need not be tiny.
_SETTLED_SHARE_OF_BOUND, _SETTLED_COHERENCE = 0.1, 0.1
_COORDINATE, _SNR = range(2)


class Scoring(NamedTuple):
    step: float
    """Of the coordinate."""
    coherence: float
    """After the step."""
    scatter_variance: float
    """Of the step, from the parts."""
    influence: Floats
    """Of each pair covariance on the step."""


class Root(NamedTuple):
    coordinate: float
    bound: float
    """The PCRLB, as a variance of the coordinate."""
    peaks: Peaks
    scoring: Scoring
    """The last step. The rest is the model from which it was taken."""
    plane: PlaneWave
    coherences: Floats
    gaussian: Model


@helper
def find_root(problem: Problem, lookup: Lookup, pairs: Pairs) -> Root:
    """The root nearest the scan's best peak."""
    heard = rank_one(pairs)
    peaks = find_peaks(heard, problem.manifold, problem.grid)
    coordinate, snr_known = peaks.coordinates[peaks.best], problem.known_coherence > 0
    coherence = problem.known_coherence if snr_known else shared_coherence(heard)
    bound = 1 / (pairs.snapshots * information(lookup, coordinate, coherence))
    coherences = np.zeros(len(heard.phases))
    for _ in range(_MOST_STEPS):
        wave = steer(problem.manifold, coordinate)
        for k in range(len(coherences)):
            coherences[k] = coherence
        mu = gaussian(wave.phases, coherences, pairs.offsets)
        scoring = _scoring_step(lookup, pairs, mu, coordinate, coherence, snr_known)
        change = abs(scoring.coherence - coherence) / min(coherence, 1 - coherence)
        coordinate, coherence = coordinate + bounded(problem, scoring.step), scoring.coherence
        if not math.isfinite(scoring.step + coherence):
            coordinate = math.nan
            break
        if scoring.step**2 < _SETTLED_SHARE_OF_BOUND * bound and change < _SETTLED_COHERENCE:
            break
    return Root(coordinate, bound, peaks, scoring, wave, coherences, mu)


@helper
def _scoring_step(
    lookup: Lookup, pairs: Pairs, mu: Model, coordinate: float, coherence: float, snr_known: bool
) -> Scoring:
    """One step of Fisher scoring."""
    wave, phi = steer(lookup.manifold, coordinate), pairs.covariances
    beta = weights_at(lookup, coordinate, coherence, wave.phases)
    by_coordinate, by_coherence, score = np.zeros(2), np.zeros(2), np.zeros(2)
    seen = expected = 0.0
    for k in range(len(wave.slopes)):
        for place in range(2 * k):
            v, slope = k * (k - 1) + place, wave.slopes[k] - wave.slopes[place // 2]
            for row in range(2):
                by_coordinate[row] += beta[row, v] * mu.by_phase[v] * slope
                by_coherence[row] += beta[row, v] * (mu.by_later[v] + mu.by_earlier[v])
                score[row] += beta[row, v] * (phi[v] - mu.mean[v])
            seen += slope**2 * mu.mean[v] * phi[v]
            expected += slope**2 * mu.mean[v] ** 2

    # Eliminating the SNR leaves one equation in the coordinate.
    cross = 0.0 if snr_known else by_coherence[_COORDINATE] / by_coherence[_SNR]
    gain = 1 / (by_coordinate[_COORDINATE] - cross * by_coordinate[_SNR])
    step = gain * (score[_COORDINATE] - cross * score[_SNR])
    if not snr_known:
        rest = score[_SNR] - by_coordinate[_SNR] * step
        coherence = moved_coherence(coherence, rest / by_coherence[_SNR])

    influence, part_steps = np.zeros(len(phi)), np.zeros(pairs.deviations.shape[1])
    for v in range(len(phi)):
        influence[v] = gain * (beta[_COORDINATE, v] - cross * beta[_SNR, v])
        for p in range(len(part_steps)):
            part_steps[p] += influence[v] * pairs.deviations[v, p]
    variance = 0.0
    for part_step in part_steps:
        variance += part_step**2
    # If the outer elements are weaker than the model has them, the root is that much less sharp.
    sharpness = min(1.0, max(_LEAST_SHARPNESS, seen / expected))
    return Scoring(step, coherence, variance / sharpness**2, influence)
