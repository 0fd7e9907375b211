"""The emitters block's time, which runs on through a scan's hops and a station's changes."""

import math

from blocks.core.detection import Passband
from blocks.core.scan import LONGEST_HOP_S
from blocks.core.stream import Stream

SOURCE_LOST_S = 2.0
"""After so long without samples, nothing that was on the air is taken to be on it still."""


class ListeningClock:
    """Counts snapshots from window to window, in two ways.

    `time` is what has really passed, by which a source moves. `listened` is the part of the last
    step in which a source could have been heard, by which a silence is measured. It leaves out a
    scan's absences, and the break that a change of settings makes.
    """

    def __init__(self) -> None:
        self.time = 0
        self.listened = 0
        self._stream: Stream | None = None
        self._start = 0

    def advance(self, stream: Stream, start: int) -> bool:
        """Moves on to the window at `start`. Returns whether it carries on from the last one."""
        before = self._stream
        if stream is before and stream.format.scan is None:  # as nearly always
            self.listened = start - self._start
            self.time += self.listened
            self._start = start
            return self.listened > 0
        by_index = start - self._start
        self._stream = stream
        last_start = self._start
        self._start = start
        if before is None or not (before is stream or _watch_the_same(before, stream)):
            self.time = start
            return False
        hop = min(before.analysis.hop, stream.analysis.hop)
        restart_s = None if before is stream else _restart_s(before, last_start, stream, start)
        if restart_s is None:
            self.time += by_index
            self.listened = hop if stream.format.scan else by_index
            return by_index > 0
        self.time += max(hop, round(restart_s * (stream.format.sample_rate_hz or 0)))
        self.listened = hop
        is_changed = (before.array, before.analysis) != (stream.array, stream.analysis)
        return abs(restart_s) <= longest_wait_s(before) + (LONGEST_HOP_S if is_changed else 0)

    def listened_to(self, passband: Passband | None) -> int:
        """Returns `listened`, or 0 if a scan is tuned elsewhere."""
        scan = self._stream.format.scan if passband and self._stream else None
        if scan and passband and not scan.covers(passband.frequency_hz, passband.bandwidth_hz):
            return 0
        return self.listened


def longest_wait_s(stream: Stream) -> float:
    """Returns how long the next window may take, before the source counts as lost."""
    longest = max(stream.analysis.window, stream.analysis.hop)
    windows_s = 3 * longest / (stream.format.sample_rate_hz or math.inf)
    return SOURCE_LOST_S + windows_s + (LONGEST_HOP_S if stream.format.scan else 0)


def _watch_the_same(one: Stream, other: Stream) -> bool:
    is_one_rate = one.format.sample_rate_hz == other.format.sample_rate_hz
    return is_one_rate and one.format.coverage == other.format.coverage


def _restart_s(before: Stream, last_start: int, stream: Stream, start: int) -> float | None:
    """Returns the time between two windows by their dates, if their indices cannot tell it."""
    last_ns = before.format.unix_ns(last_start)
    now_ns = stream.format.unix_ns(start)
    if last_ns is None or now_ns is None:
        return None
    shift_s = abs(now_ns - (before.format.unix_ns(start) or 0)) / 1e9
    if before.format.id == stream.format.id and shift_s < SOURCE_LOST_S:
        return None
    return (now_ns - last_ns) / 1e9
