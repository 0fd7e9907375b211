"""Gives the values from which a fit starts: afresh, or from the fit of a neighbouring model."""

import math
from collections.abc import Iterator, Sequence
from operator import truediv

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.fit.search import peaks_of, subspace_directions
from blocks.estimation.model.carrier import lone_source
from blocks.estimation.model.manifold import steer
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import KURTOSIS, LOG_AMPLITUDE, LOG_DUTY
from blocks.estimation.statistics.pairs import pair_elements, statistics_of
from blocks.estimation.weights.full import FullWeights

_LOWEST_SNR, _HIGHEST_SNR = 1e-5, 100.0  # a fit climbs from here more surely than it comes down
_SAME_LOBE_RESOLUTIONS, _RESTARTED_KURTOSIS = 2.5, -0.6
_KEYED_AMPLITUDE, _KEYED_KURTOSIS = 3.0, -0.8
# The multiples of a strong carrier's phases and of a weak source's that an image has, and the
# carrier's SNR from which it shows
_IMAGES = ((2, -1, 2), (-2, -1, 4), (4, 1, 20), (-4, 1, 20))
_THRIFT, _FAINTEST_START = 0.1, 0.04
_PLANE_RAD2 = 0.3  # an image whose phases are further from a plane wave's is no rival
_ECHO_STARTS, _STRONGEST_ECHO_START = 8, 0.7


def from_principal(
    principal: Array, direction: Floats, kurtosis: float, gains: Sequence[float] = ()
) -> Floats:
    """Gives one source, as strong as the principal vector shows it through those gains."""
    sizes = [*map(abs, principal.tolist())]
    share = math.hypot(*sizes) ** 2 / len(sizes)
    noise = max(1 - share, 1 / _HIGHEST_SNR)
    if gains:
        share = math.hypot(*map(truediv, sizes, gains)) ** 2 / len(sizes)
    snr = min(_HIGHEST_SNR - 1, share / noise)
    snr /= 1 - kurtosis * math.log1p(snr / 2)  # a carrier correlates the signs more
    return np.array([0.0] * (2 * len(principal)) + _source(direction, snr, kurtosis))


def from_subspace(space: Space, weights: FullWeights, count: int, kurtosis: float) -> Floats:
    """Gives that many sources at once, which may be so many that they leave the beam flat."""
    subspace, powers = weights.eigenvectors[:, -count:], weights.eigenvalues
    directions, responses = subspace_directions(space, subspace)
    noise = max(float(powers[:-count].mean()), 1 / _HIGHEST_SNR)
    # Capon's estimate of each power, within the subspace
    snrs = 1 / (
        np.abs(responses @ subspace.conj()) ** 2 @ (noise / (powers[-count:] - noise).clip(1e-3))
    )
    sources = [_source(*each, kurtosis) for each in zip(directions, snrs.tolist(), strict=True)]
    return np.append(np.zeros(2 * len(powers)), sources)


def from_coarray(space: Space, correlation: Array, most: int, kurtosis: float) -> Floats:
    """Gives sources that may outnumber the elements, by the grid's powers that fit the pairs best.

    No power may be negative, which leaves few of them above 0. Neighbours are one source.
    """
    from scipy.optimize import nnls  # it is slow to import, and seldom needed

    (later, earlier), responses = pair_elements(len(correlation)), space.grid_responses
    rows = (responses.take(later, 1) * responses.take(earlier, 1).conj()).view(np.float32)
    # Power from all round looks like noise, so the least in all is asked for too.
    system = np.vstack([rows.T, np.full(len(rows), _THRIFT)])
    powers = nnls(system, np.append(statistics_of(correlation), 0), maxiter=30 * len(rows))[0]
    noise, sources = max(1 - powers.sum(), 1 / _HIGHEST_SNR), list[list[float]]()
    least = _FAINTEST_START * powers.max()
    while len(sources) < most and powers.max() > least:
        shifts = space.difference(space.grid, peak := space.grid[powers.argmax()])
        own = powers * (np.linalg.norm(shifts, axis=1) < _SAME_LOBE_RESOLUTIONS * space.resolution)
        sources.append(_source(peak + own @ shifts / own.sum(), own.sum() / noise, kurtosis))
        powers -= own
    return np.append(np.zeros(2 * len(correlation)), sources)


def with_phases(space: Space, values: Floats, principal: Array) -> Floats:
    """Gives one source the phases of the principal vector, which may be far from a plane's."""
    elements, values = len(principal), values.copy()
    errors = (
        principal * steer(space.manifold, values[None, 2 * elements : LOG_AMPLITUDE])[0][0].conj()
    )
    values[elements : 2 * elements] = np.angle(errors * errors.sum().conjugate())
    return values


def with_source(space: Space, fit: Fit, direction: Floats, snr: float) -> Floats:
    """Within a source's lobe, a candidate says only that the source is spread, so it is halved."""
    values, near = fit.parameters.copy(), _nearest(space, fit.sources, direction)
    sources = fit.unknowns.sources_in(values)
    if fit.hypothesis.envelope:  # a misfit drives it to a constant envelope, where fits stall
        sources[:, KURTOSIS] = sources[:, KURTOSIS].clip(_RESTARTED_KURTOSIS)
    if near is None:
        added = np.array(_source(direction, min(snr, 2 * max(fit.snrs)), sources[0, KURTOSIS]))
        return np.append(values, added)
    move = space.difference(direction, sources[near, :LOG_AMPLITUDE]) * math.sqrt(
        snr / fit.snrs[near]
    )
    move /= max(1.0, float(np.linalg.norm(move)) / (_SAME_LOBE_RESOLUTIONS * space.resolution))
    sources[near, LOG_AMPLITUDE] -= math.log(2) / 2
    added = sources[near].copy()
    added[:LOG_AMPLITUDE] += move
    sources[near, :LOG_AMPLITUDE] -= move
    return np.append(values, added)


def without_source(space: Space, fit: Fit, source: int) -> Floats:
    """Another source in its lobe takes over its power."""
    others, direction = np.delete(fit.sources, source, axis=0), fit.sources[source, :LOG_AMPLITUDE]
    if (near := _nearest(space, others, direction)) is not None:
        share = fit.snrs[source] / (fit.snrs[source] + np.delete(fit.snrs, source)[near])
        own = others[near, :LOG_AMPLITUDE]
        own += share * space.difference(direction, own)
        others[near, LOG_AMPLITUDE] -= math.log(max(1e-4, 1 - share)) / 2
    return np.append(fit.parameters[: 2 * fit.unknowns.elements], others)


def keyed(fit: Fit) -> Floats:
    """Keyed sources lie in another valley, where they are far stronger while they are on."""
    values, pairs, incident = fit.parameters.copy(), fit.weights.pairs, fit.prediction.incident
    strong = _KEYED_AMPLITUDE * incident / np.abs(incident)
    means = [lone_source(own[None], _KEYED_KURTOSIS, 1.0, pairs.offsets)[0] for own in strong]
    duties = np.linalg.lstsq(np.transpose(means), pairs.covariances, rcond=None)[0].clip(0.01, 1)
    sources = fit.unknowns.sources_in(values)
    sources[:, LOG_AMPLITUDE], sources[:, LOG_DUTY] = math.log(_KEYED_AMPLITUDE), np.log(duties)
    return values


def at_images(space: Space, fit: Fit, source: int) -> Iterator[Floats]:
    """Beside a strong carrier, the limiter gives a weak source images that are nearly as strong.
    Moves the source to each of those that is a plane wave, and that no source has taken."""
    phases, strongest = np.angle(fit.prediction.incident), fit.snrs.index(max(fit.snrs))
    for strong, own, least_snr in _IMAGES:
        if fit.snrs[strongest] > least_snr:
            peak = peaks_of(
                space, np.exp(1j * (strong * phases[strongest] + own * phases[source]))
            )[0]
            apart = min(
                space.resolutions_between(peak[:-1], each[:LOG_AMPLITUDE]) for each in fit.sources
            )
            if peak[-1] < _PLANE_RAD2 and apart > 1:
                values = fit.parameters.copy()
                fit.unknowns.sources_in(values)[source, :LOG_AMPLITUDE] = peak[:-1]
                yield values


def at_aliases(space: Space, fit: Fit, source: int) -> Iterator[Floats]:
    """Moves the source to each other direction that has nearly its phases."""
    for peak in peaks_of(space, fit.prediction.incident[source])[1:]:
        if peak[-1] < _PLANE_RAD2:
            values = fit.parameters.copy()
            fit.unknowns.sources_in(values)[source, :LOG_AMPLITUDE] = peak[:-1]
            yield values


def with_echoes(space: Space, fit: Fit) -> Iterator[Floats]:
    """Gives one source an echo instead of its elements' errors. Each start is where a weak echo,
    which is linear in its ratio, would explain most of them."""
    elements, (source,) = fit.unknowns.elements, fit.sources
    (direct,), (slopes,) = steer(space.manifold, source[None, :LOG_AMPLITUDE])
    errors = fit.parameters[:elements] + 1j * fit.parameters[elements : 2 * elements]
    taken = np.vstack([np.ones(elements), np.full(elements, 1j), slopes]).view(float)
    outside = np.eye(2 * elements) - np.linalg.pinv(taken) @ taken
    echoes = space.grid_responses / direct
    rows = np.stack([echoes, 1j * echoes], axis=1).view(float) @ outside
    pulls = rows @ errors.view(float)
    ratios = np.linalg.solve(rows @ rows.mT + 0.01 * np.eye(2), pulls[..., None])[..., 0]
    scores = np.vecdot(ratios, pulls)
    for _ in range(_ECHO_STARTS):
        best = int(scores.argmax())
        ratio = ratios[best] / max(1.0, math.hypot(*ratios[best]) / _STRONGEST_ECHO_START)
        paths = [*source[:LOG_AMPLITUDE], *space.grid[best], *ratio]
        yield np.concatenate([np.zeros(2 * elements), paths, source[LOG_AMPLITUDE:]])
        apart = np.linalg.norm(space.difference(space.grid, space.grid[best]), axis=1)
        scores[apart < _SAME_LOBE_RESOLUTIONS * space.resolution] = -np.inf


def _source(direction: Floats, snr: float, kurtosis: float) -> list[float]:
    return [*direction.tolist(), math.log(max(_LOWEST_SNR, snr)) / 2, kurtosis, 0.0]


def _nearest(space: Space, sources: Floats, direction: Floats) -> int | None:
    """Gives the source in whose lobe the direction lies."""
    apart = [space.resolutions_between(direction, each[:LOG_AMPLITUDE]) for each in sources]
    return apart.index(min(apart)) if min(apart) < _SAME_LOBE_RESOLUTIONS else None
