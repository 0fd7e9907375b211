"""Finds lost samples from a radio's timestamps, which may be absent, stale or junk."""

import itertools
from typing import NamedTuple

_READS_TO_CONFIRM = 4
_LONGEST_JUMP_S = 3600.0


class Break(NamedTuple):
    position: int
    """Counted in samples read."""
    lost: int | None


class Timeline:
    """A jump in the timestamps is believed once the next read carries on from it."""

    def __init__(self, rate_hz: float) -> None:
        self.breaks: list[Break] = []
        self.junk = False
        self._rate_hz = rate_hz
        self._last: tuple[int, int] | None = None
        """The position and time of the last read that was believed."""
        self._doubted: list[tuple[int, int, bool]] = []
        self._overflowed = self._agreed = False

    @property
    def settled(self) -> bool:
        return not self._doubted

    def overflow(self) -> None:
        self._overflowed = True

    def read(self, position: int, time_ns: int | None) -> None:
        overflowed = self._overflowed
        self._overflowed = False
        if time_ns is None or self.junk or self._last is None:
            if overflowed:
                self.give_up()
                self.breaks.append(Break(position, None))
            if time_ns is not None and not self.junk:
                self._last = (position, time_ns)
            elif overflowed:
                self._last = None
            return
        now = (position, time_ns)
        if not self._lost(self._last, now):
            # Any stamps in doubt were glitches; overflows among them still count.
            self.breaks += [
                Break(at, None)
                for at, _, flagged in [*self._doubted, (*now, overflowed)]
                if flagged
            ]
        elif self._doubted and not self._lost(self._doubted[-1][:2], now):
            stamps = [self._last, *(read[:2] for read in self._doubted)]
            jumps = [Break(b[0], self._lost(a, b)) for a, b in itertools.pairwise(stamps)]
            if not all(0 < (lost or 0) < _LONGEST_JUMP_S * self._rate_hz for _, lost in jumps):
                jumps = [Break(at, None) for at, _ in jumps]
            self.breaks += jumps
            if overflowed:
                self.breaks.append(Break(position, None))
        else:
            self._doubted.append((*now, overflowed))
            if len(self._doubted) >= _READS_TO_CONFIRM:
                self.give_up()
            return
        self._last = now
        self._doubted = []
        self._agreed = True

    def give_up(self) -> None:
        """Stop waiting for confirmation. Stamps that have never once agreed are junk."""
        if self._doubted:
            self.junk = not self._agreed
            self.breaks += [
                Break(at, None) for at, _, flagged in self._doubted if flagged or self._agreed
            ]
            self._last = None
            self._doubted = []
            self._agreed = False

    def _lost(self, earlier: tuple[int, int], later: tuple[int, int]) -> int:
        lost = (later[1] - earlier[1]) * self._rate_hz / 1e9 - (later[0] - earlier[0])
        return 0 if abs(lost) < 1.5 else round(lost)  # drivers round their ticks
