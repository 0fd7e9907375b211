"""Runs the tests of the waveform on one channel, as often as they are needed."""

from collections.abc import Callable

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.analysis import Signal
from blocks.core.arrays import Matrix, Vector
from blocks.estimation.selection.waveform.clock import is_shaped
from blocks.estimation.selection.waveform.keying import is_keyed
from blocks.estimation.selection.waveform.lock import Lock
from blocks.estimation.selection.waveform.psk import psk_lock
from blocks.estimation.selection.waveform.tone import find_tone, tone_lock
from blocks.estimation.selection.window import Window
from blocks.estimation.statistics.signs import Signs
from blocks.kernels.jit import kernel

_CLEAR_STREAK, _MOST_SPARED = 4, 100  # one search misses a marginal lock a tenth of the time
_STILL, _OTHER_SOURCE = 5, 50  # of the covariances' variance; two windows' noise gives about 2


class Waveform(msgspec.Struct, frozen=True, gc=False):
    """Holds what the tests found."""

    is_keyed: bool = False
    is_shaped: bool = False
    lock: Lock | None = None


PLAIN = Waveform()


def waveform_of(
    signs: Signs, window: Window, signal: Signal, is_lone: bool, is_dithered: bool
) -> Waveform:
    """Signs are dithered if each snapshot was turned at random, which hides any clock."""
    keyed = not window.is_steady or (is_lone and is_keyed(signs))
    on_two = len(window.pairs.biases) == 4 and signal != "gaussian"
    # Dither hides the symbols' clock. Unless the signal was named, its kurtosis is measured.
    shaped = on_two and not keyed and (signal != "auto" if is_dithered else is_shaped(signs))
    if is_dithered or signal == "gaussian" or not signs.is_usable:
        return Waveform(keyed, shaped)
    duty = min(1.0, signs.strength) if keyed else 1.0
    tone = find_tone(signs, duty)
    lock = tone_lock(signs, tone, duty) if tone else psk_lock(signs, keyed, signal)
    # Little is known of a keyed source's SNR, and the highest is the worst.
    return Waveform(keyed, shaped, lock.at_its_worst() if lock and keyed else lock)


@kernel
def _change(now: Vector, before: Vector, deviations: Matrix) -> float:
    """Gives the square of the covariances' change, over their variance."""
    change, variance = 0.0, 1e-300
    for v in range(len(now)):
        change += (now[v] - before[v]) * (now[v] - before[v])
    for p in range(len(deviations)):
        for v in range(len(now)):
            variance += deviations[p, v] * deviations[p, v]
    return change / variance


class WaveformMonitor:
    """The tests can cost more than the bearing, and whatever they would find changes the sums. So
    after several clear windows in a row they run only when the sums change, and now and then."""

    def __init__(self, signal: Signal, is_dithered: bool) -> None:
        self._signal, self._is_dithered = signal, is_dithered
        self._covariances = np.zeros(0)
        self._streak = self._spared = 0
        self._held: Lock | None = None

    def test(self, window: Window, signs: Callable[[], Signs], is_lone: bool) -> Waveform:
        pairs, change = window.pairs, np.inf
        if window.is_steady and len(pairs.covariances) == len(self._covariances):
            change = _change(pairs.covariances, self._covariances, pairs.deviations)
        self._streak *= change < _OTHER_SOURCE
        self._spared += 1
        if self._streak >= _CLEAR_STREAK and self._spared < _MOST_SPARED and change < _STILL:
            return PLAIN
        found = waveform_of(signs(), window, self._signal, is_lone, self._is_dithered)
        # A lock that is hard to see is held until a second search also finds none.
        lock, self._held = (
            found.lock or self._held,
            found.lock if found.lock and found.lock.is_faint else None,
        )
        self._covariances, self._spared = pairs.covariances.copy(), 0
        self._streak = self._streak + 1 if found == PLAIN and not lock else 0
        return replace(found, lock=lock)
