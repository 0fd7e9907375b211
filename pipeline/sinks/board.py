"""A survey on a terminal: its emitters while it runs, and all that were heard when it ends."""

import contextlib
import shutil
import sys
import time
from dataclasses import dataclass

import msgspec

from blocks.core.messages import Bearings
from blocks.core.record import Bearing
from blocks.core.stream import Stream
from pipeline.console import panel
from pipeline.sinks.columns import bearing_columns
from pipeline.sinks.rows import Column, table_of

_REDRAW_S, _SHOWN_FOR_S = 0.2, 2.0
_MOST_KEPT, _MOST_LISTED = 5000, 100


@dataclass
class _Heard:
    last: Bearing
    windows: int = 0
    ghostly: int = 0


class Board:
    def __init__(self, truth: bool) -> None:
        self._truth, self._redraw_at_s = truth, 0.0
        self._heard: dict[object, _Heard] = {}
        """The most recent last."""
        self._stream = Stream(0, 2)
        self._cleanup = contextlib.ExitStack()
        self._show = self._cleanup.enter_context(panel())

    def write(self, message: Bearings) -> None:
        self._stream = message.stream
        for record in message.records:
            heard = self._heard.pop(key := (record.file, record.emitter), None) or _Heard(record)
            heard.last, heard.windows, self._heard[key] = record, heard.windows + 1, heard
            heard.ghostly += "ghost" in record.flags
        while len(self._heard) > _MOST_KEPT:
            del self._heard[next(iter(self._heard))]
        if time.monotonic() >= self._redraw_at_s:
            self._redraw_at_s = time.monotonic() + _REDRAW_S
            since = message.last_sample - _SHOWN_FOR_S * (message.stream.sample_rate_hz or 0)
            recent = [
                each
                for each in self._heard.values()
                if since <= each.last.sample <= message.last_sample
            ]
            rows = max(3, shutil.get_terminal_size().lines - 5)
            self._show(self._table(recent, rows) or "no emitter is on the air\n")

    def close(self) -> None:
        self._cleanup.close()
        if self._redraw_at_s:
            with contextlib.suppress(OSError):
                sys.stdout.write(
                    self._table([*self._heard.values()], _MOST_LISTED) or "no emitter was heard\n"
                )

    def _table(self, emitters: list[_Heard], most: int) -> str:
        """Each one's newest record. If they are too many, those heard longest, and ghosts last."""
        if not emitters:
            return ""
        shown = sorted(emitters, key=lambda each: each.ghostly - each.windows)[:most]
        shown.sort(key=lambda each: (each.last.file or "", each.last.offset_hz))
        columns = [
            column
            for column in bearing_columns(shown[0].last, self._stream, self._truth)
            if column.field not in ("time", "sample", "pcrlb_deg", "track_deg", "track_ci95_deg")
        ]
        place = [column.field for column in columns].index("flags")
        columns.insert(place, Column("windows", "windows", 7, "d"))
        rows = [msgspec.to_builtins(each.last) | {"windows": each.windows} for each in shown]
        rest = f"and {len(emitters) - most:,} more, heard less\n" * (len(emitters) > most)
        return table_of(rows, columns, titled=True) + rest
