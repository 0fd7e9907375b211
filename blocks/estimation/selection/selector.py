"""Chooses the weights and the model for each window of one channel."""

from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from blocks.core.analysis import MAX_SOURCES, Analysis
from blocks.estimation.fit.search import peaks_of, principal_vector
from blocks.estimation.model.space import Space
from blocks.estimation.selection.detection import USUAL_FALSE_ALARM
from blocks.estimation.selection.stepwise import Carrier, Problem, Selection, carrier_of, select
from blocks.estimation.selection.waveform.kurtosis import kurtosis_of
from blocks.estimation.selection.waveform.lock import Lock
from blocks.estimation.selection.waveform.monitor import WaveformMonitor
from blocks.estimation.selection.window import Window
from blocks.estimation.statistics.signs import Signs
from blocks.estimation.weights.full import full_weights
from blocks.estimation.weights.table import Table
from blocks.estimation.weights.weights import Weights

_COARSE_ROUNDING_RAD = 0.03  # it takes an SNR at which real offsets hardly bias the signs
_PRINCIPAL_BIAS_RAD2 = 0.03  # the most that a carrier's principal vector adds to a peak's misfit


class Selector:
    """Sources are counted, and elevation is fitted, with full weights. A source that turns out to
    be alone on the horizon is fitted as it is by default, and keeps the rivals of the count."""

    def __init__(
        self, analysis: Analysis, table: Table | None, phase_error_rad: float, is_dithered: bool
    ) -> None:
        self._analysis, self._phase_error_rad = analysis, phase_error_rad
        self._table = None if analysis.signal == "constant-envelope" else table
        self._monitor = WaveformMonitor(analysis.signal, is_dithered)
        self._carrier: Carrier | None = None

    def select(
        self, space: Space, window: Window, signs: Callable[[], Signs]
    ) -> tuple[Selection, Lock | None]:
        analysis, pairs, counted = self._analysis, window.pairs, None
        principal = principal_vector(pairs.covariances, pairs.offsets)
        known = space, principal, peaks_of(space, principal), analysis.signal, self._phase_error_rad
        if not analysis.is_papers_case:
            problem = Problem(
                full_weights(pairs),
                *known,
                is_keyed=not window.is_steady,
                most=_most_sources(space, analysis),
                is_count_known=analysis.sources != "auto",
                false_alarm=window.false_alarm if window.false_alarm < 1 else USUAL_FALSE_ALARM,
            )
            counted = select(problem)
        waveform = self._monitor.test(window, signs, is_lone=not counted or counted.sources == 1)
        if (lock := waveform.lock) and counted and counted.sources > 1:
            # Rounding looks like a source, of about a third of its own size.
            faintest = lock.rounding_rad(sum(counted.assessed.fit.snrs)) / 3
            counted = select(replace(counted.problem, faintest=faintest))
        if lock and lock.biases_signs and lock.rounding_rad(0.0) > _COARSE_ROUNDING_RAD:
            pairs = pairs.uncentred()
        is_done = space.is_sky and pairs is window.pairs and not waveform.is_keyed
        if counted and (counted.sources > 1 or is_done):
            return counted, lock
        table, carrier = (None, None) if window.kept else (self._table, self._carrier)
        shape = waveform.is_keyed, waveform.is_shaped, kurtosis_of(window, signs, analysis.signal)
        lone = select(Problem(Weights(pairs), *known, table, *shape, carrier))
        if space.is_measured:
            lone = _among_close_peaks(lone)
        self._carrier = None if window.kept else carrier_of(lone.assessed)
        return replace(lone, rivals=lone.rivals + counted.rivals) if counted else lone, lock


def _most_sources(space: Space, analysis: Analysis) -> int:
    """Gives how far the count may rise, one source at a time."""
    by_rank = min(space.geometry.elements - 1, MAX_SOURCES)
    if analysis.sources == "auto":
        return by_rank
    if analysis.sources <= by_rank:  # which spares counting the baselines
        return analysis.sources
    return min(analysis.sources, space.most_sources)


def _among_close_peaks(selection: Selection) -> Selection:
    """A measured response parts aliases by less than the arcsine law errs for a carrier. So the
    phases that the fit has found judge between them."""
    problem, assessed = selection.problem, selection.assessed
    best, *others = problem.peaks[:, -1].tolist()
    if min(others, default=np.inf) - best > _PRINCIPAL_BIAS_RAD2:
        return selection
    phases_rad = np.angle(assessed.fit.prediction.incident[0])
    if not assessed.fit.hypothesis.phases:
        phases_rad += assessed.phase_errors_rad
    peaks = peaks_of(problem.space, np.abs(problem.principal) * np.exp(1j * phases_rad))
    apart = [
        problem.space.resolutions_between(peak[:-1], assessed.fit.sources[0, :1]) for peak in peaks
    ]
    problem = replace(problem, peaks=peaks)
    return select(problem) if min(apart) < apart[0] else replace(selection, problem=problem)
