"""Runs the tests of the waveform on one channel, as often as they are needed."""

import math

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.analysis import Signal
from blocks.core.arrays import Cube, Floats, Matrix, Vector
from blocks.estimation.selection.waveform import clock, keying
from blocks.estimation.selection.waveform.lock import Lock
from blocks.estimation.selection.waveform.psk import psk_lock
from blocks.estimation.selection.waveform.tone import find_tone, tone_lock
from blocks.estimation.selection.window import Window
from blocks.estimation.statistics.signs import Signs
from blocks.kernels.jit import kernel, lean_kernel

# The searches in a row that must find nothing before any is skipped. One search misses a marginal
# lock a tenth of the time.
_CLEAR_SEARCHES = 4
# Even then, one window in this many is searched.
_SEARCH_INTERVAL = 100
# A window is searched if the statistics' squared change is over this many times their variance. Two
# windows' noise gives about 2.
_CHANGED = 5
# A source that drifts is searched again before its change reaches this.
_JUMPED = 10
# Unless it moves so fast that each window changes about as much as the last, within this ratio.
_SAME_PACE = 1.5
# A change above this is another source, for which the searches so far count for nothing.
_OTHER_SOURCE = 50


class Waveform(msgspec.Struct, frozen=True, gc=False):
    """What the tests found."""

    is_keyed: bool = False
    is_shaped: bool = False
    """Whether the source has shaped symbols. It is tested only on two elements."""
    lock: Lock | None = None


NOTHING_FOUND = Waveform()


def waveform_of(
    signs: Signs, window: Window, signal: Signal, is_lone: bool, is_dithered: bool
) -> Waveform:
    """Returns what the signs show. The test of keying holds only if the source `is_lone`.

    Signs are dithered if each snapshot was turned at random, which undoes any lock, and hides any
    symbol clock.
    """
    is_keyed = not window.is_steady or (is_lone and keying.is_keyed(signs))
    is_shaped = False
    if window.pairs.elements == 2 and signal != "gaussian" and not is_keyed:
        # A named signal has no kurtosis measured. So if its clock is hidden, it may be shaped.
        is_shaped = signal != "auto" if is_dithered else clock.is_shaped(signs)
    if is_dithered or signal == "gaussian" or not signs.is_usable:
        return Waveform(is_keyed, is_shaped)

    duty = min(1.0, signs.strength) if is_keyed else 1.0
    tone = find_tone(signs, duty)
    lock = tone_lock(signs, tone, duty) if tone else psk_lock(signs, is_keyed, signal)
    if lock and is_keyed:  # little is known of a keyed source's SNR
        lock = lock.at_its_worst()
    return Waveform(is_keyed, is_shaped, lock)


class WaveformMonitor:
    """Tests one channel's windows in turn.

    The tests can cost more than the bearing, and whatever they would find changes the statistics.
    So after several clear windows they run only when the statistics change, and now and then.
    """

    def __init__(self, signal: Signal, is_dithered: bool) -> None:
        self._signal = signal
        self._is_dithered = is_dithered
        self._searched_covariances = np.zeros(0)
        self._searched_variance = 0.0
        self.has_only_drifted = False
        """Whether the last window was due only because its source keeps moving."""
        self._last_change = 0.0
        self.searches = 0
        self._clear_searches = 0
        self._windows_since_search = 0
        self._faint_lock: Lock | None = None
        """The last search's, which holds until a second search also finds none."""

    def is_due(self, window: Window) -> bool:
        """Returns whether this window's signs are to be searched. Ask once for each window."""
        pairs = window.pairs
        change = math.inf
        if window.is_steady and len(pairs.covariances) == len(self._searched_covariances):
            before = self._searched_covariances, self._searched_variance
            change = _change(pairs.covariances, pairs.deviations, *before)
        if change >= _OTHER_SOURCE:
            self._clear_searches = 0
        self._windows_since_search += 1
        is_due = change >= _CHANGED or self._windows_since_search >= _SEARCH_INTERVAL
        is_new = self._clear_searches < _CLEAR_SEARCHES
        moves_on = (
            _JUMPED <= change < _SAME_PACE * self._last_change
            and pairs.variance < _SAME_PACE * self._searched_variance
        )
        self.has_only_drifted = moves_on or (not is_new and _CHANGED <= change < _JUMPED)
        self._last_change = change if change < math.inf else 0.0
        return is_due or is_new

    def search(self, window: Window, signs: Signs, is_lone: bool) -> Waveform:
        """Returns what they show."""
        found = waveform_of(signs, window, self._signal, is_lone, self._is_dithered)
        reported = found if found.lock else replace(found, lock=self._faint_lock)
        self._faint_lock = found.lock if found.lock and found.lock.is_faint else None
        self._searched_covariances = window.pairs.covariances.copy()
        self._searched_variance = window.pairs.variance
        self.searches += 1
        self._windows_since_search = 0
        self._clear_searches = self._clear_searches + 1 if reported == NOTHING_FOUND else 0
        return reported

    def start_afresh(self) -> None:
        """Transmitters have taken turns, so the searches so far count for nothing."""
        self._clear_searches = 0
        self._last_change = 0.0

    def windows_to_skip(self, covariances: Floats, deviations: Floats) -> int:
        """Returns how many of these steady windows, from the first on, need no search."""
        if self._clear_searches < _CLEAR_SEARCHES or covariances.shape[1] != len(
            self._searched_covariances
        ):
            return 0
        most = _SEARCH_INTERVAL - 1 - self._windows_since_search
        before = self._searched_covariances, self._searched_variance
        return _unchanged(covariances[:most], deviations, *before)

    def skip(self, windows: int) -> None:
        """So many of those have gone by."""
        self._windows_since_search += windows


@lean_kernel
def _unchanged(
    covariances: Matrix, deviations: Cube, before: Vector, variance_before: float
) -> int:
    """Returns how many windows come before the first that has changed."""
    for n in range(len(covariances)):
        if _change(covariances[n], deviations[n], before, variance_before) >= _CHANGED:
            return n
    return len(covariances)


@kernel
def _change(now: Vector, deviations: Matrix, before: Vector, variance_before: float) -> float:
    """Returns the square of the statistics' change, over their variance.

    A change within the window raises that too, so it counts for no more than twice the earlier one.
    """
    square = 0.0
    for v in range(len(now)):
        square += (now[v] - before[v]) * (now[v] - before[v])
    variance = 1e-300
    for p in range(len(deviations)):
        for v in range(len(now)):
            variance += deviations[p, v] * deviations[p, v]
    return square / min(variance, 2 * variance_before + 1e-300)
