"""Records as rows, to standard output or a file."""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from blocks.core.messages import Bearings, Message
from blocks.core.record import Bearing, as_written, fields_of
from pipeline.files import Outage
from pipeline.printing.board import Board
from pipeline.printing.columns import bearing_columns, shown_fields
from pipeline.printing.rows import Row, RowWriter
from pipeline.settings import Settings
from pipeline.sinks import Sink

_LIVE_ROW_S = 0.095


class TextSink(Sink):
    """A table on a terminal shows a survey's emitters, and about ten rows a second of anything
    else that is live. Everything else gets every record."""

    def __init__(
        self,
        settings: Settings,
        live: bool,
        inputs: Iterable[Path] = (),
        truth: bool = False,
        troubles: Counter[str] | None = None,
    ) -> None:
        """With `troubles`, rows that the disk refuses are counted there, and the run goes on."""
        self._troubles = troubles
        self._outage = Outage("bearings go on unwritten", fatal=(BrokenPipeError,))
        self._rows = RowWriter(settings, [], inputs)
        self._truth = truth
        on_screen = self._rows.on_terminal and self._rows.format == "table"
        self._board = Board(truth) if on_screen else None
        self._thinned = live and on_screen
        self._held: dict[object, Bearing] = {}
        self._fields: tuple[str, ...] = ()
        self._row_due_s = 0.0

    def open(self) -> None:
        self._rows.open()

    def write(self, message: Message) -> None:
        assert isinstance(message, Bearings)
        stream = message.stream
        band = message.stream.format.band
        records = message.records
        if self._board and band and band.is_survey:
            self._board.write(message)
            return
        if records and fields_of(stream) != self._fields:
            self._fields = fields_of(stream)
            self._rows.fields = shown_fields(records[0], stream, self._truth)
            self._rows.columns = bearing_columns(records[0], stream, self._truth)
        if not self._thinned:
            self._write(as_written(records, stream))
            return
        for record in records:  # a brief detection or a gap must not fall between rows
            key: object = record.offset_hz, record.bandwidth_hz
            if record.detected and not stream.has_one_track_a_channel:
                key = record.emitter_id
            held = self._held.get(key)
            if held is None or _interest(record) >= _interest(held):
                self._held[key] = record

    def tick(self) -> None:
        if time.monotonic() > self._row_due_s:
            self._rows.check_reader()
            self._write(held := list(self._held.values()))
            if held or not self._thinned:
                self._held = {}
                self._row_due_s = time.monotonic() + _LIVE_ROW_S * max(1, len(held))

    def _write(self, rows: Sequence[Row]) -> None:
        if self._troubles is None:
            self._rows.write(rows)
            return
        if not self._outage.is_on:
            with self._outage.survived(lambda: None):
                self._rows.write(rows)
                return
        self._troubles["unlogged_lines"] += len(rows)

    def finish(self) -> None:
        self._row_due_s = 0.0
        self.tick()
        self._rows.leave_empty()

    def close(self) -> None:
        try:
            if self._board:
                self._board.close()
        finally:
            self._rows.close()


def _interest(record: Bearing) -> tuple[bool, bool]:
    return "gap" in record.flags, record.detected
