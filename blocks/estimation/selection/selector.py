"""Prepares each window of one channel for selection, and remembers what the next one can use."""

from collections.abc import Callable

from blocks.core.analysis import MAX_SOURCES, Analysis
from blocks.estimation.fit.search import peaks_of, principal_vector
from blocks.estimation.model.space import Space
from blocks.estimation.selection.counting import plain_sources
from blocks.estimation.selection.detection import USUAL_FALSE_ALARM
from blocks.estimation.selection.observation import Assumptions, Observation, Selection, WarmStart
from blocks.estimation.selection.stepwise import select, warm_start_from
from blocks.estimation.selection.waveform.kurtosis import kurtosis_of
from blocks.estimation.selection.waveform.monitor import WaveformMonitor
from blocks.estimation.selection.window import Window
from blocks.estimation.statistics.signs import Signs
from blocks.estimation.weights.full import full_weights
from blocks.estimation.weights.table import Table

# The rounding above which a lock's mean signs are taken as the source's own. It needs an SNR at
# which real offsets hardly bias the signs.
_COARSE_ROUNDING_RAD = 0.03


class Selector:
    """Chooses the model of one channel's windows, in turn."""

    def __init__(
        self, analysis: Analysis, table: Table | None, phase_error_rad: float, is_dithered: bool
    ) -> None:
        self._analysis = analysis
        self._phase_error_rad = phase_error_rad
        # The table's weights are those of a Gaussian source.
        self._table = None if analysis.signal == "constant-envelope" else table
        self._monitor = WaveformMonitor(analysis.signal, is_dithered)
        self._warm_start: WarmStart | None = None

    def select(self, space: Space, window: Window, signs: Callable[[], Signs]) -> Selection:
        """Returns the model of a window that holds a source. `space` is of its kept elements."""
        most_sources = self._most_sources(space)
        observation = self._observe(space, window, signs, most_sources)
        has_every_element = window.kept is None
        assumptions = Assumptions(
            signal=self._analysis.signal,
            phase_error_rad=self._phase_error_rad,
            table=self._table if has_every_element else None,
            warm_start=self._warm_start if has_every_element else None,
            most_sources=most_sources,
            is_count_known=self._analysis.sources != "auto",
            false_alarm=window.false_alarm if window.false_alarm < 1 else USUAL_FALSE_ALARM,
        )
        selection = select(observation, assumptions)
        self._warm_start = warm_start_from(selection.diagnosis) if has_every_element else None
        return selection

    def _observe(
        self, space: Space, window: Window, signs: Callable[[], Signs], most_sources: int
    ) -> Observation:
        pairs = window.pairs
        principal = principal_vector(pairs.covariances, pairs.offsets)
        weights = full_weights(pairs) if most_sources > 1 or space.is_sky else None
        sources = 1
        if weights and most_sources > 1:
            sources = min(most_sources, plain_sources(weights, principal))
        waveform = self._monitor.test(window, signs, is_lone=sources == 1)
        lock = waveform.lock
        if lock and lock.biases_signs and lock.rounding_rad(0.0) > _COARSE_ROUNDING_RAD:
            pairs = pairs.uncentred()
            weights = full_weights(pairs) if weights else None
        return Observation(
            space=space,
            pairs=pairs,
            principal=principal,
            peaks=peaks_of(space, principal),
            is_steady=window.is_steady,
            waveform=waveform,
            kurtosis=kurtosis_of(window, signs, self._analysis.signal),
            full_weights=weights,
            plain_sources=sources,
        )

    def _most_sources(self, space: Space) -> int:
        """Returns how far the count may rise, one source at a time."""
        asked = self._analysis.sources
        if asked == 1:
            return 1
        by_rank = min(space.geometry.elements - 1, MAX_SOURCES)
        if asked == "auto":
            return by_rank
        if asked <= by_rank:  # which spares counting the baselines
            return asked
        return min(asked, space.most_sources)
