"""Scores every direction for one more source, linearly about a fit with full weights."""

import itertools
import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from blocks.core.arrays import Floats
from blocks.estimation.model.gaussian import BY_COVARIANCE
from blocks.estimation.model.manifold import steer
from blocks.estimation.model.space import Space
from blocks.estimation.selection.assessment import Assessment
from blocks.estimation.statistics.pairs import hermitian, pair_elements
from blocks.estimation.weights.full import ExactWeights, FullWeights

# Of the grid's directions, by a beam. The larger the array, the more nearly that is their score.
_FEWEST_KEPT, _MOST_KEPT, _KEPT_ELEMENTS = 16, 64, 1024
_BESIDE_RESOLUTIONS = 0.7  # near enough that two sources there are one that is spread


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


def candidates_of(space: Space, assessed: Assessment) -> Candidates:
    fit, weights = assessed.fit, assessed.fit.weights
    assert isinstance(weights, FullWeights)
    values, elements, count = fit.linearised_at, fit.unknowns.elements, len(fit.parameters)
    (known, by_element), slopes = (
        weights.rows(fit.prediction),
        fit.prediction.partials[BY_COVARIANCE, 0],
    )
    by_unknown, inverse = fit.sensitivities
    errors = np.exp(values[:elements] + 1j * values[elements : 2 * elements])
    directions, responses = space.grid, space.grid_responses
    kept = max(_FEWEST_KEPT, min(_MOST_KEPT, _KEPT_ELEMENTS // elements))
    if len(directions) > kept:
        residual = count - 2 * elements
        left = known[residual] - by_unknown[-residual:, count] @ known[:residual]
        # Kronecker weights would level a plain source with every harmonic of the limiter.
        left = weights.weighted(left) if isinstance(weights, ExactWeights) else left
        pull = (hermitian(slopes * left) * errors * errors.conj()[:, None]).astype(np.complex64)
        beam = np.vecdot(responses, responses @ pull.T).real
        chosen = np.argpartition(beam, -kept)[-kept:]
        directions, responses = directions[chosen], responses[chosen]
    shifts = _BESIDE_RESOLUTIONS * space.resolution * _ways(space.axes)
    beside = (fit.unknowns.sources_in(values)[:, None, : space.axes] + shifts).reshape(
        -1, space.axes
    )
    directions = np.concatenate([beside, directions])
    responses = np.concatenate([steer(space.manifold, beside)[0], responses]) * errors
    later, earlier = pair_elements(elements)
    rows = (responses.take(later, 1) * responses.conj().take(earlier, 1)).view(float) * slopes
    gram = weights.products(known, by_element, rows)
    # Only what the fit's own unknowns cannot take up of each row counts.
    first = len(fit.gram)
    along, whole = gram[first:, :count], gram.diagonal()[first:]
    sizes = np.maximum(whole - np.vecdot(along @ inverse, along), 1e-9 * whole)
    pulls = (gram[first:, count:first] - along @ by_unknown[:, count:]) / sizes[:, None]
    snrs, by_part, variances = pulls[:, 0], pulls[:, 1:], assessed.noise / sizes
    if not isinstance(weights, ExactWeights):
        # Strong signs are far from Gaussian: near their source, noise is as high as in its phases.
        most = max(1.0, assessed.phases.scatter / assessed.phases.dimensions / assessed.noise)
        variances = np.vecdot(by_part, by_part).clip(variances, most * variances)
    sigmas = snrs / np.sqrt(variances)

    def at(point: int) -> Candidate:
        return Candidate(directions[point], snrs.item(point), sigmas.item(point))

    nearest = sigmas[: len(beside)].reshape(-1, len(shifts)).argmax(axis=1).tolist()
    return Candidates(
        at(int(sigmas.argmax())), [at(d * len(shifts) + way) for d, way in enumerate(nearest)]
    )


@lru_cache(maxsize=64)
def chi_square_of_noise(space: Space, false_alarm: float) -> float:
    """Gives the χ² that the best of all directions passes at that rate, by Rice's formula."""
    slopes = steer(space.manifold, space.grid[:: len(space.grid) // 16 + 1].copy())[1]
    dimensions = min(2, space.axes)
    sharpness = 2 * np.mean(np.sum(np.abs(slopes) ** 2, axis=1)) / dimensions
    t = np.linspace(1, 12, 1101)
    peaks = space.extent * (sharpness / (2 * np.pi)) ** (dimensions / 2) * t ** (dimensions - 1)
    rates = ndtr(-t) + peaks * np.exp(-(t**2) / 2) / math.sqrt(2 * np.pi)
    return float(t[np.argmax(rates <= false_alarm)]) ** 2


@cache
def _ways(axes: int) -> Floats:
    """Gives unit moves in each direction that a source has, but for their sign."""
    ways = np.array(list(itertools.product((1, 0, -1), repeat=axes))[: 3**axes // 2])
    return np.asarray(ways / np.linalg.norm(ways, axis=1, keepdims=True))
