"""How many sources there are, and where.

The model grows a step at a time: by another source, by freeing the sources' shapes, or by freeing
the elements' gains, whichever explains most for each unknown that it adds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from blocks.joint.fit import Fit, Fitter, correlation_of
from blocks.joint.leftover import Candidate, Leftover
from blocks.joint.mixture import LEAST_FLATNESS
from blocks.joint.unknowns import FLATNESS, LOG_AMPLITUDE, LOG_DUTY, LOWEST_LOG_AMPLITUDE, Form

MISFIT_SIGMAS = 3.5  # as for one source
_FREEING_SIGMAS = 2.8  # freeing without need costs time, and a little accuracy
_UNKNOWNS_A_SOURCE = 3  # its place counts for more than one, since the best of many is taken
_COARSENESS = 0.7  # a candidate on the grid shows this share of its gain at least
_SAME_LOBE = 0.75  # the likeness of two steering vectors
_FLAT_START = 0.8
# Of all the sources' power. No array is true to less, and no model of a strong signal's shape.
_FAINTEST, _FAINTEST_BESIDE_STRONG = 0.002, 0.01
_SHOWN_SHARE = 0.5  # of the eigenvalue that a source should add


class Question(NamedTuple):
    most: int
    are_all_there: bool
    """Whether the user has said that there are `most`."""
    false_alarm: float
    signal: str
    is_one_wavefront: Callable[[Fit, bool], bool]
    """Whether an echo or a lock explains what this fit takes for two sources. It is told whether
    one source's phases or gains were amiss."""


class Answer(NamedTuple):
    fit: Fit
    leftover: Leftover
    beside: list[Candidate]
    """For each source, the best place for another in its own lobe. Empty if none is sought."""


def count_sources(fitter: Fitter, question: Question) -> Answer:
    search = _Search(fitter, question)
    while search.grow():
        pass
    search.simplify()
    return Answer(search.fit, search.leftover, search.beside())


class _Search:
    def __init__(self, fitter: Fitter, question: Question) -> None:
        self._fitter, self._question = fitter, question
        self._threshold = fitter.space.threshold(question.false_alarm)
        self._freed_early = False
        self._refused: set[Form] = set()
        self._tried: set[Form] = set()
        self._take(self._first())

    def grow(self) -> bool:
        """Whether there was anything to try."""
        fit, leftover, form = self.fit, self.leftover, self.fit.form
        offers: dict[Form, float] = {}
        if not form.shaped and self._question.signal != "gaussian":
            if (shapes := leftover.shapes()).sigmas > _FREEING_SIGMAS:
                offers[form._replace(shaped=True)] = shapes.gain / form.sources
        if not form.uneven and (freedom := self._fitter.elements - 1) > 1:
            if (gains := leftover.freeing(fit.unknowns.gains, freedom)).sigmas > _FREEING_SIGMAS:
                offers[form._replace(uneven=True)] = gains.gain / freedom
        if form.sources < self._question.most:
            best = self._candidates()[0]
            if best.gain > _COARSENESS * self._threshold * best.noise:
                offers[form._replace(sources=form.sources + 1)] = best.gain / _UNKNOWNS_A_SOURCE
        offers = {form: worth for form, worth in offers.items() if form not in self._tried}
        if not offers:
            return False
        wanted = max(offers, key=offers.__getitem__)
        self._tried.add(wanted)
        if wanted.sources == form.sources:
            self._take(self._reformed(wanted))
            self._prune(self.leftover.noise)
        elif self._is_worth_it(grown := self._with(best), best.noise):
            self._freed_early = form.shaped or form.uneven
            self._take(grown)
            if form.sources > 1:
                self._drop_faint()
        return True

    def simplify(self) -> None:
        """Takes back what later steps have made needless, and sources that only patch a misfit."""
        if self._freed_early:
            for name, unknowns in (("uneven", self._fitter.elements), ("shaped", self.fit.form[0])):
                if getattr(self.fit.form, name) and not self._is_told(name):
                    plain = self._reformed(self.fit.form._replace(**{name: False}))
                    allowed = (math.sqrt(unknowns) + _FREEING_SIGMAS / math.sqrt(2)) ** 2
                    if plain.cost - self.fit.cost < allowed * self.leftover.noise:
                        self._take(plain)
        if self.fit.form.sources > 1 and not self._question.are_all_there:
            if (misfit := self.leftover.misfit()).sigmas > MISFIT_SIGMAS:
                self._prune(misfit.gain / self.leftover.freedom)

    def beside(self) -> list[Candidate]:
        return self._candidates()[1] if self.fit.form.sources < self._question.most else []

    def _is_told(self, name: str) -> bool:
        return name == "shaped" and self._question.signal == "constant-envelope"

    def _take(self, fit: Fit) -> None:
        self.fit, self.leftover = fit, Leftover(self._fitter, fit)
        self._fitter.noise = self.leftover.noise
        self._found: tuple[Candidate, list[Candidate]] | None = None

    def _candidates(self) -> tuple[Candidate, list[Candidate]]:
        self._found = self._found or self.leftover.candidates()
        return self._found

    def _first(self) -> Fit:
        fitter, steering = self._fitter, self._fitter.space.steering
        pulled = (steering @ fitter.correlation.T.astype(np.complex64)).view(np.float32)
        beam = np.einsum("pi,pi->p", pulled, steering.view(np.float32))
        best, elements = int(beam.argmax()), fitter.elements
        share = min(0.99, max(1e-4, (float(beam[best]) / elements - 1) / (elements - 1)))
        shaped = self._is_told("shaped")
        source = self._source(fitter.space.grid[best], share / (1 - share), shaped)
        return fitter.settle(Form(1, shaped), np.array([source]), np.zeros(2 * elements + 1))

    def _source(self, place: np.ndarray, power: float, shaped: bool) -> list[float]:
        log_amplitude = max(LOWEST_LOG_AMPLITUDE, math.log(power) / 2)
        return [*place.tolist(), log_amplitude, _FLAT_START if shaped else LEAST_FLATNESS, 0.0]

    def _with(self, candidate: Candidate) -> Fit:
        """Within a source's lobe, a candidate says only that the source is spread: it is halved."""
        fit, space = self.fit, self._fitter.space
        sources, powers = fit.sources.copy(), fit.powers
        heard = np.exp(1j * (space.phases(fit.places) - space.phases(candidate.place[None])))
        likeness = np.abs(heard.mean(axis=1))
        if likeness[near := int(likeness.argmax())] > _SAME_LOBE:
            move = space.apart(candidate.place, fit.places[near])
            move *= math.sqrt(candidate.power / powers[near])
            move *= min(1.0, 2.5 * space.step / float(np.linalg.norm(move) + 1e-30))
            sources[near, LOG_AMPLITUDE] -= math.log(2) / 2
            added = sources[near].copy()
            added[:LOG_AMPLITUDE] += move
            sources[near, :LOG_AMPLITUDE] -= move
        else:
            power = min(candidate.power, 2 * float(powers.max()))
            added = np.array(self._source(candidate.place, power, fit.form.shaped))
        form = fit.form._replace(sources=len(sources) + 1)
        return self._fitter.settle(form, np.vstack([sources, added]), fit.of_array)

    def _reformed(self, form: Form) -> Fit:
        sources, of_array = self.fit.sources.copy(), self.fit.of_array.copy()
        if form.shaped != self.fit.form.shaped:
            sources[:, LOG_AMPLITUDE] += sources[:, LOG_DUTY] / 2
            sources[:, FLATNESS] = _FLAT_START if form.shaped else LEAST_FLATNESS
            sources[:, LOG_DUTY], of_array[-1] = 0, 0
        of_array[:-1] *= form.uneven
        return self._fitter.settle(form, sources, of_array)

    def _is_worth_it(self, grown: Fit, noise: float) -> bool:
        gain, count = self.fit.cost - grown.cost, grown.form.sources
        if gain < self._threshold * noise or not self._shows_in_the_rank(grown):
            return False
        # Each of the sources still to come may explain as much, or else this one stands out.
        to_come = self._question.most - count
        share = max(2 * to_come, grown.freedom / self._threshold)
        if gain * share < grown.cost and not self._question.are_all_there:
            return False
        if count == 2:
            unknowns, freedom = self.fit.unknowns, 2 * self._fitter.elements - 3
            bends = self.leftover.freeing(np.append(unknowns.gains, unknowns.phases), freedom)
            is_bent = self.fit.form.uneven or bends.sigmas > _FREEING_SIGMAS
            return not (_is_faint(grown).any() or self._question.is_one_wavefront(grown, is_bent))
        return True

    def _shows_in_the_rank(self, fit: Fit) -> bool:
        """Plane waves can mimic a bent one in part, but then claim a rank that the data lack."""
        others = self._fitter.elements - fit.form.sources
        claimed, seen = (
            values[others] - values[:others].mean()
            for values in (np.linalg.eigvalsh(correlation_of(fit.model.mean)), self._fitter.eigenvalues)
        )
        return bool(seen > _SHOWN_SHARE * claimed)

    def _drop_faint(self) -> None:
        while self.fit.form.sources > 1 and (faint := _is_faint(self.fit)).any():
            self._take(self._without(int(faint.argmax())))

    def _prune(self, noise: float) -> None:
        self._drop_faint()
        while self.fit.form.sources > 1:
            weakest, surety = self._least_sure()
            if surety > 4 * self._threshold * noise:
                return
            less = self._without(weakest)
            if less.cost - self.fit.cost > self._threshold * noise:
                return
            self._take(less)

    def _least_sure(self) -> tuple[int, float]:
        """A source, and the cost of losing it if all were linear."""
        columns = (self.fit.unknowns.places[:, -1] + 1).tolist()
        chosen = self.leftover.chosen.tolist()
        variances = np.sum(self.leftover.unmix[:, [*map(chosen.index, columns)]] ** 2, axis=0)
        return int(variances.argmax()), 1 / (4 * float(variances.max()))

    def _without(self, source: int) -> Fit:
        """Another source in its lobe takes over its power."""
        fit, sources, powers = self.fit, self.fit.sources.copy(), self.fit.powers
        turns = fit.heard / np.abs(fit.heard)
        likeness = np.abs(turns @ turns[source].conj()) / self._fitter.elements
        likeness[source] = 0
        if likeness[near := int(likeness.argmax())] > _SAME_LOBE:
            share = powers[source] / (powers[source] + powers[near])
            move = self._fitter.space.apart(fit.places[source], fit.places[near])
            if np.linalg.norm(move) < 6 * self._fitter.space.step:  # and not an alias
                sources[near, :LOG_AMPLITUDE] += share * move
            sources[near, LOG_AMPLITUDE] -= math.log(max(1e-4, 1 - share)) / 2
        form = fit.form._replace(sources=len(sources) - 1)
        return self._fitter.settle(form, np.delete(sources, source, axis=0), fit.of_array)


def _is_faint(fit: Fit) -> np.ndarray:
    powers = fit.powers
    total = float(powers.sum())
    strength = (total / (1 + total)) ** 2 * fit.form.shaped
    return powers < total * max(_FAINTEST, _FAINTEST_BESIDE_STRONG * strength)
