"""Chooses the model of one window: how many sources there are, and which unknowns are free.

It starts from the paper's model, and takes one step at a time while the residual calls for one. A
step frees the envelopes, the elements' gains or phases, or the duties, or else adds a source.
"""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from scipy.special import chdtri

from blocks.core.analysis import Signal
from blocks.core.arrays import Array, Floats
from blocks.estimation.fit import starts
from blocks.estimation.fit.scoring import MOST_STEPS, Fit, solve
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import KURTOSIS, LOG_AMPLITUDE, Hypothesis
from blocks.estimation.selection import rivals
from blocks.estimation.selection.assessment import (
    FREEING_SIGMAS,
    MISFIT_SIGMAS,
    Assessment,
    assess,
)
from blocks.estimation.selection.candidates import Candidates, candidates_of, chi_square_of_noise
from blocks.estimation.selection.detection import USUAL_FALSE_ALARM
from blocks.estimation.selection.envelope import ANY_SIGNAL, SHAPED_SYMBOLS, UNMEASURED, Kurtosis
from blocks.estimation.selection.rivals import Rival
from blocks.estimation.statistics.pairs import correlation_of
from blocks.estimation.weights.full import FullWeights
from blocks.estimation.weights.table import Table
from blocks.estimation.weights.weights import Weights

_LEAST_GAUSSIAN_CHANCE = 0.05  # above it, the budget's term for the envelope covers the rest
_COARSENESS = 0.7  # a candidate on the grid shows this share of its χ² at least
_PLAIN_SHARE = 0.22  # of the covariances, or of their first eigenvalue: no one source leaves more
# Of all the sources' power. No array is true to less, and no model of a strong signal's shape.
_FAINTEST, _FAINTEST_BESIDE_CARRIER = 0.002, 0.01
_IMAGED_SHARE = 0.5  # of the strongest source's power: above it, a source outshines its images
_LINEAR_PHASE_RAD, _MOST_COARRAY_ENTRIES = 0.03, 1 << 23
_SPARE_SOURCES, _REJECTED_COUNTS = 2, 1e-4  # a count at the baselines' limit would fit anything
_PAPERS, _CARRIERS = Hypothesis(), Hypothesis(envelope=True)
_CARRIERS_CHANCE, _CARRIERS_STEPS, _CARRIERS_NEPERS = 1e-3, 3, 0.35


class Carrier(NamedTuple):
    """A model that the next window may well share."""

    hypothesis: Hypothesis
    values: Floats


class Problem(msgspec.Struct, frozen=True, gc=False):
    """Holds what is known of a window before any fit."""

    weights: Weights
    space: Space
    principal: Array
    """The principal vector of its covariances."""
    peaks: Floats
    """The plane waves that are near it, as `peaks_of` gives them."""
    signal: Signal = "auto"
    phase_error_rad: float = 0.0
    table: Table | None = None
    """Its weights stand in for the others while the model is the paper's."""
    is_keyed: bool = False
    is_shaped: bool = False
    """Whether the signs of two elements show shaped symbols."""
    kurtosis: Kurtosis = UNMEASURED
    """What the signs of two elements say of it."""
    carrier: Carrier | None = None
    """That of the window before."""
    most: int = 1
    """The number of sources. More than one needs full weights."""
    is_count_known: bool = False
    false_alarm: float = USUAL_FALSE_ALARM
    faintest: float = 0.0
    """The share of the power below which nothing is a source."""


class Selection(msgspec.Struct, frozen=True, gc=False):
    """The model that was chosen, and where its sources would be in others that are as good."""

    problem: Problem
    assessed: Assessment
    rivals: list[Rival]
    is_keying_plain: bool
    """Whether the covariances' shape shows the duties, and with them the SNRs while on."""

    @property
    def sources(self) -> int:
        return self.assessed.fit.hypothesis.sources


def select(problem: Problem, first: Hypothesis = _PAPERS) -> Selection:
    return _Search(problem).run(first)


def carrier_of(assessed: Assessment) -> Carrier | None:
    """Gives the fit if it is of one steady source, far from Gaussian, and leaves nothing over."""
    fit, sigmas = assessed.fit, max(assessed.phases.sigmas, assessed.residual.sigmas)
    is_plain = fit.hypothesis._replace(gains=False) == _CARRIERS and fit.has_converged
    is_plain = is_plain and assessed.gaussian_chance < _CARRIERS_CHANCE and sigmas < FREEING_SIGMAS
    return Carrier(fit.hypothesis, fit.parameters) if is_plain else None


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._space = problem, problem.space
        self._can_test_envelope = len(problem.principal) > 2 or problem.signal == "auto"
        self._known = self._space.response_towards(problem.peaks)
        self._phase_error_rad = math.hypot(problem.phase_error_rad, self._known.excused_rad)
        self._tried: set[Hypothesis] = set()
        self._grown: set[Hypothesis] = set()
        self._is_keying_plain = False
        self._images: list[Fit] = []
        self._most = problem.most
        self._scanned: tuple[Assessment, Candidates] | None = None

    def run(self, first: Hypothesis) -> Selection:
        problem, best = self._problem, self._as_before() or self._first(first)
        while (better := self._step(best)) is not None:
            best = better
        found = self._as_a_carrier(best) if problem.kurtosis.is_blurred else []
        if not isinstance(problem.weights, FullWeights):
            return Selection(problem, best, found, self._is_keying_plain)
        if self._space.is_measured and best.fit.hypothesis.sources > 1:
            best = self._on_the_right_side(best)
        if not problem.is_count_known and best.residual.sigmas > MISFIT_SIGMAS:
            # More sources always explain some of a misfit, so each must stand out of it.
            best = self._pruned(best, best.residual.power / best.residual.dimensions)
        found += rivals.of_images(self._space, best, self._images)
        if best.fit.hypothesis.sources < self._most:
            beside = self._candidates(best).beside
            found += rivals.unresolved(self._space, best, beside, problem.is_count_known)
        found += rivals.of_multipath(self._space, best)
        return Selection(problem, best, found, self._is_keying_plain)

    def _as_a_carrier(self, best: Assessment) -> list[Rival]:
        """A strong carrier drives a Gaussian fit to an SNR at which the kurtosis seems not to
        matter. So where the kurtosis cannot be measured, the interval reaches a carrier's fit."""
        problem = self._problem
        if best.fit.hypothesis.duty:
            return []
        start = starts.from_principal(
            problem.principal, problem.peaks[0, :-1], -1.0, self._known.gains
        )
        carrier = solve(self._space, _PAPERS, start, problem.weights, MOST_STEPS)
        return [Rival(0, carrier.sources[0, :LOG_AMPLITUDE], "envelope", None)]

    def _as_before(self) -> Assessment | None:
        """A carrier that has only moved need not be found again by way of the paper's model."""
        problem, carrier = self._problem, self._problem.carrier
        if not carrier or problem.is_keyed or problem.is_shaped:
            return None
        start = carrier.values.copy()
        start[2 * len(problem.principal) : LOG_AMPLITUDE] = problem.peaks[0, :-1]
        again = self._assessed(self._fit(carrier.hypothesis, start, _CARRIERS_STEPS))
        change = abs(again.fit.parameters.item(LOG_AMPLITUDE) - start.item(LOG_AMPLITUDE))
        return again if change < _CARRIERS_NEPERS and carrier_of(again) else None

    def _first(self, hypothesis: Hypothesis) -> Assessment:
        problem, kurtosis = self._problem, -1.0 * (self._problem.signal == "constant-envelope")
        hypothesis = hypothesis._replace(envelope=True) if problem.is_shaped else hypothesis
        if problem.most > 1 and (count := self._plain_count()) > 1:
            assert isinstance(problem.weights, FullWeights)
            if 2 * count >= len(problem.principal) and (
                found := self._outnumbering(hypothesis, kurtosis)
            ):
                return found
            start = starts.from_subspace(self._space, problem.weights, count, kurtosis)
            return self._pruned(
                self._assessed(self._fit(hypothesis._replace(sources=count), start))
            )
        start = starts.from_principal(
            problem.principal, problem.peaks[0, :-1], kurtosis, self._known.gains
        )
        # One step shows whether the paper's model holds, and most often reaches its root too.
        first = self._assessed(self._fit(hypothesis, start, steps=1))
        if first.fit.has_converged or (hypothesis == _PAPERS and not self._is_gaussian(first)):
            return first
        return self._assessed(self._fit(hypothesis, first.fit.parameters))

    def _outnumbering(self, hypothesis: Hypothesis, kurtosis: float) -> Assessment | None:
        """Gives as many sources as elements or more, if the baselines show them. No eigenvalue can
        vouch for so many, so unless they were asked for they must leave nothing but noise."""
        problem, elements = self._problem, len(self._problem.principal)
        assert isinstance(problem.weights, FullWeights)
        most = problem.most if problem.is_count_known else self._space.most_sources - _SPARE_SOURCES
        if most < elements or self._space.grid_size * elements**2 > _MOST_COARRAY_ENTRIES:
            return None
        start = starts.from_coarray(self._space, problem.weights.correlation, most, kurtosis)
        if (count := (len(start) - 2 * elements) // (self._space.axes + 3)) < elements:
            return None
        found = self._pruned(self._assessed(self._fit(hypothesis._replace(sources=count), start)))
        freedom = elements * (elements - 1) - len(found.fit.unknowns.free)
        is_all = found.fit.misfit < chdtri(freedom, _REJECTED_COUNTS) * found.fit.noise
        if found.fit.hypothesis.sources < elements or not (is_all or problem.is_count_known):
            return None
        self._most = most
        return found

    def _plain_count(self) -> int:
        """Counts the sources that the eigenvalues show beyond any question."""
        weights, principal = self._problem.weights, self._problem.principal
        assert isinstance(weights, FullWeights)
        correlation, excess = weights.correlation, weights.eigenvalues - weights.eigenvalues[0]
        left = np.tril(correlation - principal[:, None] * principal.conj(), -1)
        noise = 2 * (np.pi / 2) ** 2 * weights.pairs.variance
        power = (np.vdot(correlation, correlation).real - len(principal)) / 2
        if np.vdot(left, left).real < _PLAIN_SHARE**2 * power + noise:
            return 1
        least = max(_PLAIN_SHARE * excess[-1], 4 * (noise / len(principal)) ** 0.5)
        return min(self._problem.most, int(np.count_nonzero(excess > least)))

    def _step(self, best: Assessment) -> Assessment | None:
        """Gives the next model, or the same if a step has failed, or None if none is left."""
        hypothesis = best.fit.hypothesis
        self._tried.add(hypothesis)
        wanted = self._called_for(best)
        if self._shows_another(best, has_other_step=wanted not in self._tried):
            # A carrier's distortion looks like a source, so the envelope has its turn first.
            is_open = not (best.is_envelope_known or hypothesis.envelope)
            freed = wanted._replace(envelope=True)
            waits = hypothesis.sources > 1 or not self._is_gaussian(best)
            if is_open and waits and freed not in self._tried:
                wanted = freed
            elif grown := self._with_source(best):
                return grown
        if wanted in self._tried:
            return None
        self._tried.add(wanted)
        if wanted.duty and not hypothesis.duty:
            return self._with_duty(best, wanted)
        return self._pruned(self._with_images(self._fit(wanted, self._restart(best, wanted))))

    def _called_for(self, best: Assessment) -> Hypothesis:
        now, is_lone = best.fit.hypothesis, best.fit.hypothesis.sources == 1
        if not now.duty and (self._problem.is_keyed or self._is_peaky(best)):
            keyed = now._replace(duty=True, envelope=now.envelope or self._can_test_envelope)
            if keyed not in self._tried:  # it goes first, since free gains can mimic it
                return keyed
        misfits = best.residual.sigmas > FREEING_SIGMAS
        gains = best.gains.sigmas > FREEING_SIGMAS or (is_lone and (now.gains or misfits))
        phases = best.phases.sigmas > FREEING_SIGMAS or (is_lone and now.phases)
        # Phase errors that the calibration excuses may still be too large to be linear.
        phases = phases or (is_lone and misfits and self._phase_error_rad > _LINEAR_PHASE_RAD)
        misfits = misfits or gains or phases
        departs = misfits or not best.fit.has_converged or not self._is_gaussian(best)
        envelope = now.envelope or (departs and not best.is_envelope_known)
        if (gains, phases, envelope) == (now.gains, now.phases, now.envelope):
            return now
        return now._replace(gains=gains, phases=phases, envelope=envelope)

    def _is_gaussian(self, assessed: Assessment) -> bool:
        return assessed.is_envelope_known or assessed.gaussian_chance > _LEAST_GAUSSIAN_CHANCE

    def _is_peaky(self, assessed: Assessment) -> bool:
        """Tells whether a source is peakier than its model allows, as keying makes it."""
        most = assessed.fit.parameters.item(KURTOSIS) if assessed.is_envelope_known else 0.0
        return assessed.least_kurtosis > most

    def _restart(self, best: Assessment, wanted: Hypothesis) -> Floats:
        fit, elements = best.fit, best.fit.unknowns.elements
        values = (best.expected if wanted.envelope and not wanted.duty else fit.parameters).copy()
        if fit.hypothesis.gains and not wanted.gains:
            values[:elements] = 0
        if fit.hypothesis.phases and not wanted.phases:
            values[elements : 2 * elements] = 0
        if wanted.sources == 1 and wanted.phases and not fit.hypothesis.phases:
            return starts.with_phases(self._space, values, self._problem.principal)
        return values

    def _with_duty(self, steady: Assessment, wanted: Hypothesis) -> Assessment:
        start = starts.keyed(steady.fit)
        ways = (False, True)[: wanted.sources]
        fits = [self._fit(wanted._replace(in_turns=way), start.copy()) for way in ways]
        keyed = self._assessed(min(fits, key=lambda fit: fit.misfit))
        explains_gains = steady.gains.sigmas > FREEING_SIGMAS > keyed.gains.sigmas
        is_known = wanted.sources == 1 and (self._problem.is_keyed or explains_gains)
        is_better = self._is_keying_plain = _is_better(keyed, steady)
        return self._pruned(keyed) if is_known or is_better else steady

    def _shows_another(self, best: Assessment, has_other_step: bool) -> bool:
        """Tells whether one more source would save more than noise, or the elements' errors, do."""
        now = best.fit.hypothesis
        if now.sources == self._most or now in self._grown:
            return False
        freeable = best.gains.power * (not now.gains) + best.phases.power * (not now.phases)
        saving = max(0.0, self._candidates(best).best.sigmas) ** 2 * best.noise
        return saving > _COARSENESS * max(self._threshold * best.noise, freeable * has_other_step)

    def _with_source(self, best: Assessment) -> Assessment | None:
        problem, fit, candidate = self._problem, best.fit, self._candidates(best).best
        self._grown.add(fit.hypothesis)
        more = fit.hypothesis._replace(sources=fit.hypothesis.sources + 1)
        start = starts.with_source(self._space, fit, candidate.direction, candidate.snr)
        images, grown = self._images, self._with_images(self._fit(more, start))
        if more.sources > 2:  # it may have replaced one that was only its image
            grown = self._pruned(grown)
        saving = fit.misfit - grown.fit.misfit
        # Each of the sources still to come may explain as much, or else this one stands out.
        room = max(2 * (self._most - more.sources), grown.residual.dimensions / self._threshold)
        stands_out = problem.is_count_known or saving * room > grown.residual.power
        is_worth_it = stands_out and saving > self._threshold * best.noise
        if is_worth_it and not self._has_faint(grown.fit) and self._shows_in_the_rank(grown.fit):
            return grown
        self._images = images
        return None

    def _shows_in_the_rank(self, fit: Fit) -> bool:
        """Plane waves can mimic a distorted one in part, but claim a rank that the data lack."""
        assert isinstance(fit.weights, FullWeights)
        others = fit.unknowns.elements - fit.hypothesis.sources
        if others < 1:
            return True
        both = np.linalg.eigvalsh(correlation_of(fit.prediction.mean)), fit.weights.eigenvalues
        claimed, seen = (values[others] - values[:others].mean() for values in both)
        return bool(seen > claimed / 2)

    def _with_images(self, fit: Fit) -> Assessment:
        """A weak source's image may have been taken for it. Gives the best, and keeps the rest."""
        fits = [fit]
        if (
            fit.hypothesis.sources > 1
            and fit.sources[:, KURTOSIS].any()
            and not fit.hypothesis.in_turns
        ):
            for source in [
                d for d, snr in enumerate(fit.snrs) if snr < _IMAGED_SHARE * max(fit.snrs)
            ]:
                moved = starts.at_images(self._space, fits[0], source)
                fits += [self._fit(fit.hypothesis, start) for start in moved]
                fits.sort(key=lambda each: each.misfit)
        self._images = fits[1:]
        return self._assessed(fits[0])

    def _on_the_right_side(self, best: Assessment) -> Assessment:
        """A measured response parts a source from its aliases, but too little for the grid."""
        fit = best.fit
        for source in range(fit.hypothesis.sources):
            moved = starts.at_aliases(self._space, fit, source)
            fits = [fit, *(self._fit(fit.hypothesis, start) for start in moved)]
            fit = min(fits, key=lambda each: each.misfit)
        return best if fit is best.fit else self._pruned(self._assessed(fit))

    def _pruned(self, best: Assessment, noise: float = 0.0) -> Assessment:
        """Takes out the sources that later steps have made needless."""
        while (fit := best.fit).hypothesis.sources > 1:
            least, has_faint = self._threshold * max(noise, best.noise), self._has_faint(fit)
            amplitudes = [u + LOG_AMPLITUDE - KURTOSIS for u in fit.unknowns.kurtoses]
            variances = [fit.sensitivities[1].item(u, u) for u in amplitudes]
            # To first order, losing a source costs a quarter of its log amplitude's information.
            if not has_faint and 1 / (4 * max(variances)) > 4 * least:
                break
            source = fit.snrs.index(min(fit.snrs)) if has_faint else variances.index(max(variances))
            fewer = fit.hypothesis._replace(sources=fit.hypothesis.sources - 1)
            smaller = self._fit(fewer, starts.without_source(self._space, fit, source))
            if not has_faint and smaller.misfit - fit.misfit > least:
                break
            best = self._assessed(smaller)
        return best

    def _has_faint(self, fit: Fit) -> bool:
        total = sum(fit.snrs)
        beside_carrier = _FAINTEST_BESIDE_CARRIER * (total / (1 + total)) ** 2
        least = max(_FAINTEST, self._problem.faintest, beside_carrier * fit.hypothesis.envelope)
        return min(fit.snrs) < least * total

    @property
    def _threshold(self) -> float:
        return chi_square_of_noise(self._space, self._problem.false_alarm)

    def _candidates(self, assessed: Assessment) -> Candidates:
        if self._scanned is None or self._scanned[0] is not assessed:
            self._scanned = assessed, candidates_of(self._space, assessed)
        return self._scanned[1]

    def _fit(self, hypothesis: Hypothesis, start: Floats, steps: int = MOST_STEPS) -> Fit:
        weights, table = self._problem.weights, self._problem.table
        if table and hypothesis == _PAPERS:
            coordinate, log_amplitude = start[LOG_AMPLITUDE - 1 : KURTOSIS].tolist()
            tabled = table.weights(self._space, coordinate, math.exp(2 * log_amplitude))
            weights = Weights(weights.pairs, tabled)
        return solve(self._space, hypothesis, start, weights, steps)

    def _assessed(self, fit: Fit) -> Assessment:
        problem = self._problem
        is_open = fit.hypothesis.envelope or problem.signal == "auto"
        chances = SHAPED_SYMBOLS if problem.is_shaped else ANY_SIGNAL
        return assess(fit, chances, problem.kurtosis, not is_open, self._phase_error_rad)


def _is_better(freed: Assessment, before: Assessment) -> bool:
    """Tells whether the new unknowns take up more than their share of the noise, or of a misfit."""
    added = max(1, len(freed.fit.unknowns.free) - len(before.fit.unknowns.free))
    noise = max(freed.noise, freed.residual.power / max(1.0, freed.residual.dimensions))
    chi_square = (math.sqrt(added - 0.5) + FREEING_SIGMAS / math.sqrt(2)) ** 2  # after Fisher
    return before.fit.misfit - freed.fit.misfit > chi_square * noise
