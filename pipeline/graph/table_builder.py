"""Solves the whole PCRLB table for a live run, in a thread of its own.  Windows → Windows.

The first windows wait here until the table is whole, or for two seconds, so that no sample is
dropped meanwhile. The rest is solved in the background, and the CMLE solves any node that it needs
sooner. A node is the same whoever solves it.
"""

import logging
import threading
import time
from collections.abc import Iterator

from blocks.core.block import Block
from blocks.core.geometry import Geometry
from blocks.core.messages import Message, Windows
from blocks.core.stream import Stream
from blocks.estimation.weights.table import Table, table_of
from pipeline.blas import one_blas_thread

log = logging.getLogger("onebit_doa")

_LONGEST_WAIT_S = 2.0
_REST_OVER_WORK = 3  # in the background it takes a quarter of a core
_UNFINISHED = "the PCRLB table takes over 2 s, so the rest of it is computed in the background"


class TableBuilder(Block):
    def __init__(self, holds_first_windows: bool) -> None:
        """Only a run's first pipeline holds windows, so that a change never pauses the bearings."""
        super().__init__()
        self._may_hold = holds_first_windows
        self._held: list[Windows] = []
        self._hold_until_s = 0.0
        self._stream: Stream | None = None
        self._geometry: Geometry | None = None
        self._work: _Work | None = None

    def process(self, message: Message) -> Iterator[Windows]:
        assert isinstance(message, Windows)
        if message.stream is not self._stream:
            self._follow(message.stream)
        self._held.append(message)
        return self.idle(0.0)

    def idle(self, waited_s: float) -> Iterator[Windows]:
        is_whole = self._work is None or self._work.is_done
        self.counters["table_ready"] = is_whole and self._stream is not None
        if self._hold_until_s and not is_whole:
            if time.monotonic() < self._hold_until_s:
                return iter(())
            log.info(_UNFINISHED)
        self._hold_until_s = 0.0
        return self.finish()

    def finish(self) -> Iterator[Windows]:
        released = self._held
        self._held = []
        return iter(released)

    def close(self) -> None:
        if self._work:
            self._work.abandon()

    def _follow(self, stream: Stream) -> None:
        self._stream = stream
        geometry = stream.table_geometry if stream.analysis.elevation_deg is None else None
        if geometry == self._geometry:
            return
        self.close()
        self._geometry = geometry
        self._work = None
        if geometry:
            if self._may_hold:
                self._hold_until_s = time.monotonic() + _LONGEST_WAIT_S
            self._work = _Work(table_of(geometry, one_blas_thread), self._hold_until_s)
        self._may_hold = False


class _Work:
    """The solving of one table, without a rest until `hurry_until_s`."""

    def __init__(self, table: Table, hurry_until_s: float) -> None:
        self.is_done = next(table.unsolved(), None) is None
        self._table = table
        self._hurry_until_s = hurry_until_s
        self._is_abandoned = threading.Event()
        if not self.is_done:
            threading.Thread(target=self._solve, name="table", daemon=True).start()

    def abandon(self) -> None:
        self._is_abandoned.set()

    def _solve(self) -> None:
        for node in self._table.unsolved():
            began_s = time.monotonic()
            self._table.solve(node, is_in_use=False)
            now_s = time.monotonic()
            rest_s = 0 if now_s < self._hurry_until_s else _REST_OVER_WORK * (now_s - began_s)
            if self._is_abandoned.wait(rest_s):
                return
        self.is_done = True
