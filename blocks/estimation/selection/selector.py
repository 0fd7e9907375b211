"""Prepares each window of one channel for selection, and remembers what the next one can use."""

from blocks.core.analysis import MAX_SOURCES, Analysis
from blocks.estimation.fit.search import peaks_of, principal_vector
from blocks.estimation.model.space import Space
from blocks.estimation.selection.counting import plain_sources
from blocks.estimation.selection.detection import USUAL_FALSE_ALARM
from blocks.estimation.selection.envelope import Kurtosis
from blocks.estimation.selection.observation import (
    COLD_START,
    Assumptions,
    Observation,
    Selection,
)
from blocks.estimation.selection.opening import warm_start_from
from blocks.estimation.selection.stepwise import select
from blocks.estimation.selection.waveform.monitor import Waveform, WaveformMonitor
from blocks.estimation.selection.window import Window
from blocks.estimation.weights.full import full_weights
from blocks.estimation.weights.table import Table

# The rounding above which a lock's mean signs are taken as the source's own. It needs an SNR at
# which real offsets hardly bias the signs.
_COARSE_ROUNDING_RAD = 0.03
# Of the false-alarm rate. A false second source gives a lone one's window a record too many, so it
# must be far rarer than a false alarm. That costs a faint one 1.4 dB.
_FALSE_SOURCES_SHARE = 1e-3


class Selector:
    """Chooses the model of one channel's windows, in turn."""

    def __init__(
        self, analysis: Analysis, table: Table | None, phase_error_rad: float, is_dithered: bool
    ) -> None:
        self._analysis = analysis
        self._phase_error_rad = phase_error_rad
        # The table's weights are those of a Gaussian source.
        self._table = None if analysis.signal == "constant-envelope" else table
        self.monitor = WaveformMonitor(analysis.signal, is_dithered)
        self.warm_start = COLD_START

    def is_lone(self, space: Space, window: Window) -> bool:
        """Returns whether the window is to be taken for one source's, before any fit."""
        pairs = window.pairs
        if most_sources(self._analysis, space) == 1:
            return True
        return plain_sources(pairs, principal_vector(pairs.covariances, pairs.offsets)) == 1

    def select(
        self,
        space: Space,
        window: Window,
        waveform: Waveform,
        kurtosis: Kurtosis,
        at_most: int = MAX_SOURCES,
    ) -> Selection:
        """Returns the model of a window that holds a source. `space` is of its kept elements."""
        most = min(at_most, most_sources(self._analysis, space))
        has_every_element = window.kept is None
        assumptions = Assumptions(
            signal=self._analysis.signal,
            phase_error_rad=self._phase_error_rad,
            table=self._table if has_every_element else None,
            warm_start=self.warm_start if has_every_element else COLD_START,
            most_sources=most,
            is_count_known=self._analysis.sources != "auto",
            false_alarm=rate_of_false_sources(window.false_alarm),
        )
        selection = select(_observe(space, window, waveform, kurtosis, most), assumptions)
        self.warm_start = warm_start_from(selection.diagnosis) if has_every_element else COLD_START
        return selection


def _observe(
    space: Space, window: Window, waveform: Waveform, kurtosis: Kurtosis, most: int
) -> Observation:
    pairs = window.pairs
    principal = principal_vector(pairs.covariances, pairs.offsets)
    weights = full_weights(pairs) if most > 1 or space.is_sky else None
    sources = min(most, plain_sources(pairs, principal, weights)) if most > 1 else 1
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
        kurtosis=kurtosis,
        full_weights=weights,
        plain_sources=sources,
    )


def most_sources(analysis: Analysis, space: Space) -> int:
    """Returns how far the count may rise, one source at a time."""
    asked = analysis.sources
    if asked == 1:
        return 1
    by_rank = min(space.geometry.elements - 1, MAX_SOURCES)
    if asked == "auto":
        return by_rank
    if asked <= by_rank:  # which spares counting the baselines
        return asked
    return min(asked, space.most_sources)


def rate_of_false_sources(false_alarm: float) -> float:
    """Returns the rate at which noise may add a source, in a window that was tested at this one."""
    return _FALSE_SOURCES_SHARE * (false_alarm if false_alarm < 1 else USUAL_FALSE_ALARM)
