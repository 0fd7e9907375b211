"""A survey on a terminal: its emitters while it runs, and all that were heard when it ends."""

import contextlib
import shutil
import sys
import time
from dataclasses import dataclass

import msgspec

from blocks.core.format import Format
from blocks.core.messages import Bearings
from blocks.core.record import Bearing, place_hz
from blocks.core.stream import Stream
from pipeline.console import panel
from pipeline.printing.columns import bearing_columns
from pipeline.printing.rows import Column, table_of

_REDRAW_S = 0.2
_MOST_KEPT = 5000
_MOST_LISTED = 100


@dataclass
class _Row:
    last: Bearing
    windows: int = 0
    ghostly: int = 0


class Board:
    def __init__(self, truth: bool) -> None:
        self._truth = truth
        self._redraw_at_s = 0.0
        self._heard: dict[object, _Row] = {}
        """The most recent last."""
        self._stream = Stream(Format(0, 2))
        self._cleanup = contextlib.ExitStack()
        self._show = self._cleanup.enter_context(panel())

    def write(self, message: Bearings) -> None:
        self._stream = message.stream
        for record in message.records:
            key = record.file, record.emitter_id
            tally = self._heard.pop(key, None) or _Row(record)
            tally.last = record
            tally.windows += 1
            if "ghost" in record.flags:
                tally.ghostly += 1
            self._heard[key] = tally
        while len(self._heard) > _MOST_KEPT:
            del self._heard[next(iter(self._heard))]
        if time.monotonic() >= self._redraw_at_s:
            self._redraw_at_s = time.monotonic() + _REDRAW_S
            file = next(reversed(self._heard.values())).last.file if self._heard else None
            keys = [(file, number) for number in message.on_air]
            recent = [self._heard[key] for key in keys if key in self._heard]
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
        if not (scan := self._stream.format.scan):
            return ""
        back = f"; back in {scan.revisit_s:.3g} s" if scan.revisit_s else ""
        return f"hearing {scan.part_hz[0] / 1e6:.6g} to {scan.part_hz[1] / 1e6:.6g} MHz{back}\n"

    def _table(self, emitters: list[_Row], most: int) -> str:
        """Returns a table of each one's newest record. Of too many, those heard longest are kept,
        and ghosts go first."""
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
        rest = f"and {len(emitters) - most:,} more, heard less\n" if len(emitters) > most else ""
        return table_of(rows, columns, titled=True) + rest
