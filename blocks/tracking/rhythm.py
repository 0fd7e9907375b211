"""The times at which an emitter was on, and their period if they have one.

A coded tag sends a *burst* of a few pulses at a time. Its period is that of the bursts.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

_LONGEST_PULSE_S = 0.1
_LONGEST_BURST_GAP_S = 0.3  # from one pulse of a burst to the next
_BURST_PULSES = range(3, 7)
_KEPT_PULSES = 64
_FEWEST_PULSES = 4  # three intervals, so that two can outvote one
_MOST_MISSED = 3  # pulses in a row, within an interval that still counts as regular
_REGULAR_SHARE = 0.8  # of the intervals, that must be whole periods
_JITTER_SHARE = 0.02  # of the period, which any pulse may be early or late


class _OnTime(NamedTuple):
    begin: int
    end: int
    absence: int


class Rhythm:
    """It counts in the snapshots for which the emitter has been listened to."""

    def __init__(self, rate_hz: float) -> None:
        """If the rate is not known, give 0. There are then no bursts."""
        self._longest_pulse = _LONGEST_PULSE_S * rate_hz
        self._longest_gap = _LONGEST_BURST_GAP_S * rate_hz
        self._earlier: deque[_OnTime] = deque(maxlen=_KEPT_PULSES - 1)
        self._begin = 0
        self._end: int | None = None
        self._absence = 0
        self._period: float | None = None
        self._has_news = False

    def add(self, begin: int, end: int, slack: int, absence: int) -> None:
        """The emitter was on from `begin` to `end`. Within `slack` of the last, that is one pulse.

        `absence` is the time that has so far gone unheard. No period is measured across any.
        """
        if self._end is not None and begin <= self._end + slack:
            self._end = max(end, self._end)
            return
        if self._end is not None:
            self._earlier.append(_OnTime(self._begin, self._end, self._absence))
        self._begin = begin
        self._end = end
        self._absence = absence
        self._has_news = len(self._earlier) + 1 >= _FEWEST_PULSES

    @property
    def is_pulsed(self) -> bool:
        """Whether it was last on only briefly, and not for a long time with a few dropouts."""
        if self._end is None or self._end - self._begin > self._longest_pulse:
            return False
        return all(each.end - each.begin <= self._longest_pulse for each in self._bursts()[-1])

    @property
    def is_coded(self) -> bool:
        """Whether its last pulses were such a burst."""
        return self.is_pulsed and len(self._bursts()[-1]) in _BURST_PULSES

    @property
    def period(self) -> float | None:
        """The last that was found. Some pulses may have been missed."""
        if self._has_news:
            self._has_news = False
            bursts = self._bursts()
            if self.is_pulsed and max(map(len, bursts)) < _BURST_PULSES.stop:
                times = [burst[0]._replace(end=burst[-1].end) for burst in bursts]
            else:
                times = [pulse for burst in bursts for pulse in burst]
            self._period = _period_of(times) or self._period
        return self._period

    def _bursts(self) -> list[list[_OnTime]]:
        """Returns the pulses in runs that have only short gaps."""
        assert self._end is not None
        bursts: list[list[_OnTime]] = []
        for pulse in (*self._earlier, _OnTime(self._begin, self._end, self._absence)):
            if bursts and pulse.begin - bursts[-1][-1].end <= self._longest_gap:
                bursts[-1].append(pulse)
            else:
                bursts.append([pulse])
        return bursts


def _period_of(pulses: list[_OnTime]) -> float | None:
    begins, ends, absences = np.array(pulses, float).T
    intervals = np.diff(begins)[np.diff(absences) == 0]
    if len(intervals) < _FEWEST_PULSES - 1:
        return None
    short = np.quantile(intervals, 0.25, method="lower")
    rough = float(intervals[np.abs(intervals / short - 1) < 0.3].mean())
    periods = np.rint(intervals / rough)
    # A pulse that is heard in only one sub-window may have begun anywhere in it.
    slack = min(rough / 8, max(_JITTER_SHARE * rough, float(np.median(ends - begins))))
    are_regular = np.abs(intervals - periods * rough) <= slack
    are_regular &= (periods >= 1) & (periods <= _MOST_MISSED + 1)
    if are_regular.mean() < _REGULAR_SHARE:
        return None
    return float(intervals[are_regular].sum() / periods[are_regular].sum())
