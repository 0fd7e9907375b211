"""Keeps a radio's stream going across losses of the radio."""

import time
from collections.abc import Iterator

from blocks.core.chunks import Chunk
from blocks.core.source import Describe, Reading, Source, Status, new_stream_id
from blocks.core.stream import Stream

_FIRST_PAUSE_S = 0.1
_LONGEST_PAUSE_S = 4.0
_DRIFT_CHECK_S = 60.0
_DRIFT_LIMIT_S = 0.25


class RadioLostError(Exception):
    """The radio is absent or has stopped. It may come back."""


class Radio(Source):
    """A source that is reopened, with back-off, whenever `session` raises RadioLostError."""

    def __init__(self) -> None:
        super().__init__()
        self.position = 0
        """The next sample index. It runs on across sessions."""
        self._least_lag_s = float("inf")
        self._next_check_s = 0.0
        self._correction_ns = 0

    def session(self, describe: Describe) -> Iterator[Chunk | Status | None]:
        raise NotImplementedError

    def reopened(self) -> None:
        """Called when samples flow again after a loss."""

    def read(self, describe: Describe) -> Reading:
        pause_s = _FIRST_PAUSE_S
        has_streamed = False
        was_lost = False
        while True:
            try:
                for item in self.session(describe):
                    if isinstance(item, Chunk):
                        if was_lost:
                            self.counters["reconnects"] += 1
                            self.reopened()
                        pause_s = _FIRST_PAUSE_S
                        has_streamed = True
                        was_lost = False
                        self._follow_wall_clock(item)
                    yield item
            except RadioLostError as loss:
                was_lost = has_streamed
                yield Status("waiting", str(loss))
            for _ in range(round(pause_s / _FIRST_PAUSE_S)):
                time.sleep(_FIRST_PAUSE_S)
                yield None
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def restarted(self, stream: Stream, unix_ns: int | None = None) -> Stream:
        """`stream` under a new id, with `position` at this time: after a gap of unknown size."""
        self._least_lag_s = float("inf")
        self._correction_ns = 0
        self._next_check_s = time.monotonic() + _DRIFT_CHECK_S
        elapsed_ns = round(self.position / (stream.format.sample_rate_hz or float("inf")) * 1e9)
        start_unix_ns = (unix_ns or time.time_ns()) - elapsed_ns
        return stream.with_format(id=new_stream_id(), start_unix_ns=start_unix_ns)

    def _follow_wall_clock(self, chunk: Chunk) -> None:
        """A sample clock 20 ppm off would put a month's records a minute out."""
        start_unix_ns = chunk.stream.format.start_unix_ns
        end_ns = chunk.stream.format.unix_ns(chunk.start + chunk.count)
        if start_unix_ns is None or end_ns is None:
            return
        lag_s = (time.time_ns() - end_ns - self._correction_ns) / 1e9
        self._least_lag_s = min(self._least_lag_s, lag_s)
        if time.monotonic() > self._next_check_s:
            if abs(self._least_lag_s) > _DRIFT_LIMIT_S:
                self._correction_ns += round(self._least_lag_s * 1e9)
            self._least_lag_s = float("inf")
            self._next_check_s = time.monotonic() + _DRIFT_CHECK_S
        if self._correction_ns:
            corrected_ns = start_unix_ns + self._correction_ns
            chunk.stream = chunk.stream.with_format(start_unix_ns=corrected_ns)
