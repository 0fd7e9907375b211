"""Chooses the model of one window: how many sources there are, and which parameters are free.

There is one search. It starts from the paper's model, or from the sources that are plain, and takes
one step at a time while the fit's tests call for one. A step frees parameters (`freeing.py`), or
adds or removes a source (`counting.py`).

Until a second source shows, the steps are the same whether or not more are allowed. So a lone
source gets the very estimate that it gets under `--sources 1`.
"""

from blocks.estimation.fit.scoring import solve
from blocks.estimation.model.unknowns import PAPERS_MODEL, Hypothesis
from blocks.estimation.selection import freeing
from blocks.estimation.selection.counting import SourceCounter
from blocks.estimation.selection.diagnosis import Diagnosis
from blocks.estimation.selection.fitter import Fitter
from blocks.estimation.selection.observation import (
    COLD_START,
    Assumptions,
    Observation,
    Selection,
)
from blocks.estimation.selection.opening import first_fit
from blocks.estimation.selection.rivals import Rival
from blocks.estimation.weights.weights import Weights


def select(
    observation: Observation, assumptions: Assumptions, first: Hypothesis = PAPERS_MODEL
) -> Selection:
    """Returns the model at which the search from the hypothesis `first` ends."""
    if observation.waveform.is_shaped:
        first = first._replace(envelope=True)
    return _Search(Fitter(observation, assumptions), first).run()


class _Search:
    def __init__(self, fitter: Fitter, first: Hypothesis) -> None:
        self._fitter = fitter
        self._first = first
        full_weights = fitter.observation.full_weights
        self._counter = SourceCounter(fitter, full_weights) if full_weights else None
        self._tried: set[Hypothesis] = set()
        self._is_duty_measured = False

    def run(self) -> Selection:
        observation = self._fitter.observation
        lone = None  # the latest fit of one source
        if self._counter and observation.plain_sources > 1:
            best = self._counter.start(self._first)
        else:
            best = self._start_lone()
        while True:
            if best.fit.hypothesis.sources == 1:
                # If the count has fallen back to one, that source goes on from where it was.
                if best.fit.weights is observation.full_weights and not observation.space.is_sky:
                    best = lone or self._start_lone()
                lone = best
            following = self._step(best)
            if following is None:
                break
            best = following

        rivals = self._counter.rivals_of(best) if self._counter else []
        if observation.kurtosis.is_blurred and not best.fit.hypothesis.duty:
            rivals.append(self._as_a_carrier())
        assumptions = self._fitter.assumptions
        return Selection(observation, assumptions, best, rivals, self._is_duty_measured)

    def _start_lone(self) -> Diagnosis:
        """Returns the first fit of one source."""
        fitter = self._fitter
        waveform = fitter.observation.waveform
        is_plain = not (waveform.is_keyed or waveform.is_shaped)
        warm = fitter.assumptions.warm_start if is_plain else COLD_START
        start = fitter.lone_start(fitter.named_kurtosis)
        return first_fit(Fitter.fit, fitter, self._first, start, warm)

    def _step(self, best: Diagnosis) -> Diagnosis | None:
        """Returns the next fit, or the same one if a step has failed, or None if none is left."""
        self._tried.add(best.fit.hypothesis)
        wanted = freeing.called_for(self._fitter, best, self._tried)
        counter = self._counter
        # A carrier's distortion looks like a source, so its kurtosis is freed first.
        is_waiting = (
            wanted.sources == 1 and wanted not in self._tried and freeing.is_envelope_due(best)
        )
        if (
            counter
            and not is_waiting
            and counter.shows_another(best, can_free_more=wanted not in self._tried)
        ):
            with_envelope = wanted._replace(envelope=True)
            if with_envelope not in self._tried and counter.needs_the_envelope_first(best):
                wanted = with_envelope
            else:
                grown = counter.with_source(best)
                if grown:
                    return grown
        if wanted not in self._tried:
            self._tried.add(wanted)
            return self._freed(best, wanted)
        pruned = counter.pruned_amid_misfit(best) if counter else best
        return None if pruned is best else pruned

    def _freed(self, best: Diagnosis, wanted: Hypothesis) -> Diagnosis:
        """Returns the fit of `wanted`, or `best` if that frees duties which are not worth it."""
        fitter = self._fitter
        counter = self._counter
        if wanted.duty and not best.fit.hypothesis.duty:
            freed = freeing.fit_keyed(fitter, wanted, best)
            self._is_duty_measured = freeing.shows_the_duties(freed, best)
            if not (self._is_duty_measured or freeing.is_known_to_be_keyed(fitter, freed, best)):
                return best
        else:
            fit = fitter.solve(wanted, freeing.start_for(wanted, best))
            freed = counter.best_of_images(fit) if counter else fitter.diagnose(fit)
        return counter.pruned(freed) if counter else freed

    def _as_a_carrier(self) -> Rival:
        """Returns where the source would be with a constant envelope, for two elements whose
        offsets hide its kurtosis. A strong carrier drives a Gaussian fit to an SNR at which the
        kurtosis seems not to matter, so the budget's own term would miss this."""
        observation = self._fitter.observation
        start = self._fitter.lone_start(kurtosis=-1.0)
        carrier = solve(observation.space, PAPERS_MODEL, start, Weights(observation.pairs))
        return Rival(0, carrier.directions[0], "envelope", None)
