"""The times at which an emitter was on, and their period if they have one."""

from collections import deque
from collections.abc import Iterable

import numpy as np

_KEPT_PULSES, _FEWEST_PULSES = 64, 4
_MOST_MISSED, _REGULAR_SHARE, _JITTER = 3, 0.8, 0.02


class Rhythm:
    """It counts in snapshots."""

    def __init__(self) -> None:
        self._pulses: deque[tuple[int, int, int]] = deque(maxlen=_KEPT_PULSES)
        self._period: float | None = None
        self._is_stale = False

    def add(self, spans: Iterable[tuple[int, int]], slack: int, away: int = 0) -> None:
        """Spans that are no more than `slack` apart are of one pulse. The snapshots for which a
        scan has been `away` do not count, and no period is measured across them."""
        pulses = self._pulses
        for begin, end in ((begin - away, end - away) for begin, end in spans):
            if pulses and begin <= pulses[-1][1] + slack:
                pulses[-1] = pulses[-1][0], max(end, pulses[-1][1]), pulses[-1][2]
            else:
                pulses.append((begin, end, away))
                self._is_stale = len(pulses) >= _FEWEST_PULSES

    @property
    def last_length(self) -> int:
        begin, end, _ = self._pulses[-1]
        return end - begin

    @property
    def period(self) -> float | None:
        """Gives the last that was found. Some pulses may have been missed."""
        if self._is_stale:
            self._is_stale, self._period = False, _period_of(list(self._pulses)) or self._period
        return self._period


def _period_of(pulses: list[tuple[int, int, int]]) -> float | None:
    begins, ends, aways = np.array(pulses, float).T
    if len(gaps := np.diff(begins)[np.diff(aways) == 0]) < _FEWEST_PULSES - 1:
        return None
    shortest = np.quantile(gaps, 0.25, method="lower")
    rough = float(gaps[np.abs(gaps / shortest - 1) < 0.3].mean())
    counts = np.rint(gaps / rough)
    # A pulse that is heard in only one part of a window may have begun anywhere in it.
    slack = min(rough / 8, max(_JITTER * rough, float(np.median(ends - begins))))
    regular = (
        (np.abs(gaps - counts * rough) <= slack) & (counts >= 1) & (counts <= _MOST_MISSED + 1)
    )
    if regular.mean() < _REGULAR_SHARE:
        return None
    return float(gaps[regular].sum() / counts[regular].sum())
