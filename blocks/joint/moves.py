"""From one fit to a neighbouring model: where its search should start."""

import math
from collections.abc import Iterator

import numpy as np

from blocks.joint.fit import Fit, Fitter
from blocks.joint.leftover import Candidate
from blocks.joint.mixture import LEAST_FLATNESS, gaussian_mixture
from blocks.joint.unknowns import (
    FLATNESS,
    LOG_AMPLITUDE,
    LOG_DUTY,
    LOWEST_LOG_AMPLITUDE,
    LOWEST_LOG_DUTY,
    Form,
)
from blocks.theory.geometry import Floats

_SAME_LOBE, _SAME_PLACE = 0.75, 0.97  # the likeness of two steering vectors
_FLAT_START, _PEAKY_FLATNESS = 0.8, 0.05
_KEYED_AMPLITUDE = 6.0  # a carrier of half this correlates the signs about as strongly
_KEYED_LOG_DUTY, _MOST_DUTIES = -0.2, 1.3
# Multiples of a strong carrier's phases and of a weak source's, and the SNR from which they show
_IMAGES = ((2, -1, 2), (-2, -1, 4), (4, 1, 20), (-4, 1, 20))
_PLANE_RAD2 = 0.3
_LONGEST_SPLIT_STEPS, _PEAK_STEPS, _ALIAS_STEPS = 2.5, 2.5, 6


def first(fitter: Fitter, shaped: bool) -> Fit:
    """One source, from the peak of the beam."""
    space, elements = fitter.space, fitter.elements
    beam = space.beam(fitter.correlation)
    best = int(beam.argmax())
    share = min(0.99, max(1e-4, (float(beam[best]) / elements - 1) / (elements - 1)))
    source = _source(space.grid[best], share / (1 - share), shaped)
    return fitter.settle(Form(1, shaped), source[None], np.zeros(2 * elements + 1))


def from_subspace(fitter: Fitter, count: int) -> Fit:
    """That many at once, from the peaks of MUSIC. So many sources can leave the beam flat."""
    space, noise = fitter.space, np.linalg.eigh(fitter.correlation)[1][:, :-count]
    misses, places = space.beam(noise @ noise.conj().T), []
    for _ in range(count):
        places.append(space.grid[misses.argmin()])
        apart = np.linalg.norm(space.apart(space.grid, places[-1]), axis=1)
        misses[apart < _PEAK_STEPS * space.step] = np.inf
    least = max(0.02, float(fitter.eigenvalues[0]))
    power = max(1e-3, 1 / least - 1) / count
    sources = np.array([_source(place, power, False) for place in places])
    return fitter.settle(Form(count), sources, np.zeros(2 * fitter.elements + 1))


def with_source(fitter: Fitter, fit: Fit, candidate: Candidate) -> Fit:
    """Within a source's lobe, a candidate says only that the source is spread: it is halved."""
    space, sources, powers = fitter.space, fit.sources.copy(), fit.powers
    likeness = fit.likeness(space.phases(candidate.place[None])[0])
    if likeness[near := int(likeness.argmax())] > _SAME_LOBE:
        move = space.apart(candidate.place, fit.places[near])
        move *= math.sqrt(candidate.power / powers[near])
        move *= min(1.0, _LONGEST_SPLIT_STEPS * space.step / math.sqrt(move @ move + 1e-60))
        sources[near, LOG_AMPLITUDE] -= math.log(2) / 2
        added = sources[near].copy()
        added[:LOG_AMPLITUDE] += move
        sources[near, :LOG_AMPLITUDE] -= move
    else:
        added = _source(candidate.place, min(candidate.power, 2 * powers.max()), fit.form.shaped)
    form = fit.form._replace(sources=len(sources) + 1)
    sources, in_turns = np.concatenate([sources, added[None]]), None
    if sources[:, LOG_DUTY].min() < _KEYED_LOG_DUTY:
        in_turns = _keyed(fitter, form._replace(in_turns=True), sources, fit.of_array)
    if in_turns and in_turns.is_clean(fitter.noise):
        return in_turns
    grown = fitter.settle(form, sources, fit.of_array)
    return in_turns if in_turns and in_turns.cost < grown.cost else grown


def without_source(fitter: Fitter, fit: Fit, source: int) -> Fit:
    """Another source in its lobe takes over its power."""
    sources, powers = fit.sources.copy(), fit.powers
    likeness = fit.likeness(np.angle(fit.heard[source]))
    likeness[source] = 0
    if likeness[near := int(likeness.argmax())] > _SAME_LOBE:
        share = powers[source] / (powers[source] + powers[near])
        move = fitter.space.apart(fit.places[source], fit.places[near])
        if np.linalg.norm(move) < _ALIAS_STEPS * fitter.space.step:
            sources[near, :LOG_AMPLITUDE] += share * move
        sources[near, LOG_AMPLITUDE] -= math.log(max(1e-4, 1 - share)) / 2
    form = fit.form._replace(sources=len(sources) - 1)
    return fitter.settle(form, np.delete(sources, source, axis=0), fit.of_array)


def to_images(fitter: Fitter, fit: Fit, source: int) -> Iterator[Fit]:
    """With that source moved to each of its images that is a plane wave, and not yet taken."""
    phases, strongest = np.angle(fit.heard), int(fit.powers.argmax())
    for strong, own, least_snr in () if fit.form.in_turns else _IMAGES:
        if fit.powers[strongest] > least_snr:
            place, misfit = fitter.space.find(strong * phases[strongest] + own * phases[source])
            is_taken = fit.likeness(fitter.space.phases(place[None])[0]).max() > _SAME_PLACE
            if misfit < _PLANE_RAD2 and not is_taken:
                sources = fit.sources.copy()
                sources[source, :LOG_AMPLITUDE] = place
                yield fitter.settle(fit.form, sources, fit.of_array)


def reformed(fitter: Fitter, fit: Fit, form: Form) -> Fit:
    """The same sources, with their shapes or the elements' gains freed or fixed."""
    sources, of_array = fit.sources.copy(), fit.of_array.copy()
    of_array[:-1] *= form.uneven
    if form.shaped == fit.form.shaped:
        return fitter.settle(form, sources, of_array)
    sources[:, LOG_AMPLITUDE] += sources[:, LOG_DUTY] / 2
    sources[:, FLATNESS] = _FLAT_START if form.shaped else LEAST_FLATNESS
    sources[:, LOG_DUTY], of_array[-1], form = 0, 0, form._replace(in_turns=False)
    if not form.shaped:
        return fitter.settle(form, sources, of_array)
    fits = [fitter.settle(form, sources, of_array)]
    if fits[0].sources[:, FLATNESS].min() > _PEAKY_FLATNESS and fits[0].is_clean(fitter.noise):
        return fits[0]
    for in_turns in (True, False)[form.sources == 1 :]:
        if keyed := _keyed(fitter, form._replace(in_turns=in_turns), sources, of_array):
            fits.append(keyed)
            if keyed.is_clean(fitter.noise):
                break
    return min(fits, key=lambda each: each.cost)


def _keyed(fitter: Fitter, form: Form, sources: Floats, of_array: Floats) -> Fit | None:
    """Keyed sources lie in another valley: far stronger while they are on. None if they would
    have to be on for more than all the time."""
    sources, count = sources.copy(), len(sources)
    heard = _KEYED_AMPLITUDE * np.exp(1j * fitter.space.phases(sources[:, :LOG_AMPLITUDE]))
    means = [gaussian_mixture(own[None], fitter.pairs.offsets).mean for own in heard]
    duties = np.linalg.lstsq(np.transpose(means), fitter.pairs.covariances, rcond=None)[0]
    if duties.sum() > _MOST_DUTIES or (count == 1 and duties[0] > 1):
        return None
    sources[:, LOG_AMPLITUDE], sources[:, FLATNESS] = math.log(_KEYED_AMPLITUDE / 2), _FLAT_START
    sources[:, LOG_DUTY] = np.log(duties.clip(math.exp(LOWEST_LOG_DUTY), 1))
    return fitter.settle(form, sources, of_array)


def _source(place: Floats, power: float, shaped: bool) -> Floats:
    log_amplitude = max(LOWEST_LOG_AMPLITUDE, math.log(power) / 2)
    return np.array([*place.tolist(), log_amplitude, _FLAT_START if shaped else LEAST_FLATNESS, 0])
