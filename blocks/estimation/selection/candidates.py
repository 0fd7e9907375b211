"""Scores every direction for one more source, by a score test about a fit with full weights.

A faint source of power p adds p × r to μ, where the row r follows from its steering vector. Once
what the fit's own parameters can absorb is projected out of r,

    p = rᵀ W (φ̃ − μ) / rᵀ W r,   with the variance   noise / rᵀ W r.
"""

import itertools
import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from blocks.core.arrays import Array, Floats
from blocks.estimation.model.gaussian import BY_COVARIANCE
from blocks.estimation.model.manifold import steer
from blocks.estimation.model.space import Space
from blocks.estimation.selection.diagnosis import Diagnosis
from blocks.estimation.statistics.pairs import hermitian, pair_elements
from blocks.estimation.weights.full import ExactWeights, FullWeights

# A beam first picks the grid's directions that are worth a score: this many over K. The larger the
# array, the more nearly the beam is the score, and the dearer each score is.
_SHORTLIST_ELEMENTS = 1024
# The least and the most of them, whatever K is.
_SHORTLIST_LIMITS = (16, 64)
# How far beside each source a candidate is also tried. Two sources so close are one that is spread.
BESIDE_RESOLUTIONS = 0.7


class Candidate(NamedTuple):
    """A direction for one more source."""

    direction: Floats
    snr: float
    sigmas: float
    """How far its SNR stands above the noise. Its square is the χ² that it would save."""


class Candidates(NamedTuple):
    """The best candidate of all, and the best just beside each source."""

    best: Candidate
    beside: list[Candidate]


def candidates_of(diagnosis: Diagnosis) -> Candidates:
    """Returns the best directions in which to add a source to this fit."""
    fit = diagnosis.fit
    space = fit.space
    weights = fit.weights
    assert isinstance(weights, FullWeights)
    elements = fit.unknowns.elements
    parameters = fit.linearised_at
    element_errors = np.exp(parameters[:elements] + 1j * parameters[elements : 2 * elements])
    fit_rows, by_element = weights.rows(fit.prediction)

    shifts = BESIDE_RESOLUTIONS * space.resolution * _unit_moves(space.axes)
    sources = fit.unknowns.sources_in(parameters)[:, None, : space.axes]
    beside = (sources + shifts).reshape(-1, space.axes)
    shortlist = _shortlist(diagnosis, fit_rows, element_errors)
    directions = np.concatenate([beside, space.grid[shortlist]])
    responses = np.concatenate([steer(space.manifold, beside)[0], space.grid_responses[shortlist]])
    responses *= element_errors

    later, earlier = pair_elements(elements)
    pair_responses = responses.take(later, 1) * responses.conj().take(earlier, 1)
    rows = pair_responses.view(float) * fit.prediction.partials[BY_COVARIANCE, 0]
    snrs, sigmas = _scores(diagnosis, weights.products(fit_rows, by_element, rows))

    def candidate(index: int) -> Candidate:
        return Candidate(directions[index], snrs.item(index), sigmas.item(index))

    best_moves = sigmas[: len(beside)].reshape(-1, len(shifts)).argmax(axis=1).tolist()
    return Candidates(
        best=candidate(int(sigmas.argmax())),
        beside=[candidate(d * len(shifts) + move) for d, move in enumerate(best_moves)],
    )


def _shortlist(diagnosis: Diagnosis, fit_rows: Floats, element_errors: Array) -> Array:
    """Returns the indices of the grid's points at which the residual's beam is highest."""
    fit = diagnosis.fit
    responses = fit.space.grid_responses
    fewest, most = _SHORTLIST_LIMITS
    count = max(fewest, min(most, _SHORTLIST_ELEMENTS // fit.unknowns.elements))
    if len(responses) <= count:
        return np.arange(len(responses))
    influence, _ = fit.sensitivities
    first_of_sources = 2 * fit.unknowns.elements
    next_step = influence[first_of_sources:, len(fit.parameters)]
    residual = fit_rows[len(next_step)] - next_step @ fit_rows[: len(next_step)]
    # Kronecker weights would level a plain source with every harmonic of the limiter.
    if isinstance(fit.weights, ExactWeights):
        residual = fit.weights.weighted(residual)
    matrix = hermitian(fit.prediction.partials[BY_COVARIANCE, 0] * residual)
    matrix = (matrix * element_errors * element_errors.conj()[:, None]).astype(np.complex64)
    beam = np.vecdot(responses, responses @ matrix.T).real
    return np.argpartition(beam, -count)[-count:]


def _scores(diagnosis: Diagnosis, gram: Floats) -> tuple[Floats, Floats]:
    """Returns each candidate's SNR and its significance. `gram` is the fit's Gram matrix, with a
    further row and column for each candidate."""
    fit = diagnosis.fit
    influence, inverse_information = fit.sensitivities
    residual = len(fit.parameters)
    first = len(fit.gram)
    with_parameters = gram[first:, :residual]
    with_data = gram[first:, residual:first] - with_parameters @ influence[:, residual:]
    whole = gram.diagonal()[first:]
    absorbed = np.vecdot(with_parameters @ inverse_information, with_parameters)
    information = np.maximum(whole - absorbed, 1e-9 * whole + 1e-100)
    snrs = with_data[:, 0] / information
    variances = diagnosis.noise / information
    if not isinstance(fit.weights, ExactWeights):
        # Kronecker weights do not whiten strong signs. Near a source the noise may be as high as in
        # its phases, so each candidate is judged by its own scatter, up to that.
        by_subwindow = with_data[:, 1:] / information[:, None]
        phase_noise = diagnosis.phases.scatter / diagnosis.phases.dimensions
        highest = max(1.0, phase_noise / diagnosis.noise) * variances
        variances = np.vecdot(by_subwindow, by_subwindow).clip(variances, highest)
    return snrs, snrs / np.sqrt(variances)


@lru_cache(maxsize=64)
def chi_square_of_noise(space: Space, false_alarm: float) -> float:
    """Returns the χ² that the best of all directions passes at that rate, in noise.

    Rice's formula gives the expected number of a smooth random field's peaks above each level t.
    """
    _, slopes = steer(space.manifold, space.grid[:: len(space.grid) // 16 + 1].copy())
    dimensions = min(2, space.axes)
    curvature = 2 * np.mean(np.sum(np.abs(slopes) ** 2, axis=1)) / dimensions
    t = np.linspace(1, 12, 1101)
    peaks = space.extent * (curvature / (2 * np.pi)) ** (dimensions / 2) * t ** (dimensions - 1)
    rates = ndtr(-t) + peaks * np.exp(-(t**2) / 2) / math.sqrt(2 * np.pi)
    return float(t[np.argmax(rates <= false_alarm)]) ** 2


@cache
def _unit_moves(axes: int) -> Floats:
    """Returns unit vectors along the axes and their diagonals, with only one of each ± pair."""
    moves = np.array(list(itertools.product((1, 0, -1), repeat=axes))[: 3**axes // 2])
    return np.asarray(moves / np.linalg.norm(moves, axis=1, keepdims=True))
