"""A survey on a terminal: its emitters while it runs, and all that were heard when it ends."""

import contextlib
import shutil
import sys
import time
from dataclasses import dataclass

import msgspec

from blocks.core.messages import Bearings
from blocks.core.record import Bearing, place_hz
from blocks.core.stream import Stream
from pipeline.console import panel
from pipeline.sinks.columns import bearing_columns
from pipeline.sinks.rows import Column, table_of
from pipeline.sinks.silences import Silences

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
        self._stream, self._silences = Stream(0, 2), Silences()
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
        self._silences.beyond(_SHOWN_FOR_S, message)
        if time.monotonic() >= self._redraw_at_s:
            self._redraw_at_s = time.monotonic() + _REDRAW_S
            recent = [each for each in self._heard.values() if each.last in self._silences]
            rows = max(3, shutil.get_terminal_size().lines - 5)
            self._show((self._table(recent, rows) or "no emitter is on the air\n") + self._footer())

    def close(self) -> None:
        self._cleanup.close()
        if self._redraw_at_s:
            with contextlib.suppress(OSError):
                sys.stdout.write(
                    self._table([*self._heard.values()], _MOST_LISTED) or "no emitter was heard\n"
                )

    def _footer(self) -> str:
        if not (scan := self._stream.scan):
            return ""
        back = f"; back in {scan.revisit_s:.3g} s" if scan.revisit_s else ""
        return f"hearing {scan.part_hz[0] / 1e6:.6g} to {scan.part_hz[1] / 1e6:.6g} MHz{back}\n"

    def _table(self, emitters: list[_Heard], most: int) -> str:
        """Each one's newest record. If they are too many, those heard longest, and ghosts last."""
        if not emitters:
            return ""
        shown = sorted(emitters, key=lambda each: each.ghostly - each.windows)[:most]
        shown.sort(key=lambda each: (each.last.file or "", place_hz(each.last)))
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
