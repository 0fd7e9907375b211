"""Rows as a table, JSON Lines or CSV, to standard output or a file."""

import csv
import io
import select
import sys
import time
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from blocks.core.errors import InputError
from blocks.core.messages import Bearings, Message
from blocks.core.record import Bearing
from pipeline.console import printable
from pipeline.files import LineFile, check_writable, naming
from pipeline.settings import Settings
from pipeline.sinks import Sink

_LIVE_ROW_S = 0.095


class Column(NamedTuple):
    field: str
    title: str
    width: int
    style: str = ""
    """A format for numbers; text has none."""


class RowWriter:
    """Writes structs. The table shows `columns`; JSON Lines and CSV hold every field."""

    def __init__(
        self, settings: Settings, columns: Sequence[Column], inputs: Iterable[Path] = ()
    ) -> None:
        self.columns, self._started = columns, False
        path = None if settings.output in (None, "-") else Path(settings.output or "")
        self._file, self._append = path and LineFile(path), settings.append
        self.on_terminal = path is None and sys.stdout.isatty()
        named_csv = path is not None and path.suffix.lower() == ".csv"
        self.format = settings.format or (
            "table" if self.on_terminal else "csv" if named_csv else "jsonl"
        )
        self._encoder = msgspec.json.Encoder()
        if path:
            check_writable(path, settings.force or self._append, chain(settings.files_read, inputs))
            self._check_format(path)

    def open(self) -> None:
        """Claims the file. Only the first row empties it, so a failed start destroys nothing."""
        if self._file:
            self._file.open()
            self._check_format(self._file.path)

    def write(self, rows: Sequence[msgspec.Struct]) -> None:
        if self._file and self._append:  # a service's file is a log, and may be moved away
            self._started = self._file.open() > 0 or (
                self._started and not self._file.path.is_file()
            )
        elif self._file and not self._started:
            self._file.clear()
        if self.format == "jsonl":
            text = self._encoder.encode_lines(rows).decode()
        else:
            fields = [msgspec.to_builtins(row) for row in rows]
            text = self._csv(fields) if self.format == "csv" else self._table(fields)
        self._started = True
        if self._file:
            self._file.append(text.encode())
            return
        with naming("standard output"):
            sys.stdout.write(text)
            sys.stdout.flush()

    def _check_format(self, path: Path) -> None:
        if not (self._append and path.is_file()):
            return
        with path.open("rb") as file:
            first = file.readline(4096)
        found = "jsonl" if first.startswith(b"{") else "csv" if b"," in first else "table"
        if first and found != self.format:
            raise InputError(
                f"{path} holds {found}, and {self.format} cannot be added to it: move it away, or "
                "choose another --output"
            )

    def check_reader(self) -> None:
        """Notice a closed pipe even while there is nothing to write."""
        if self._file is None and not self.on_terminal:
            poller = select.poll()
            poller.register(1, select.POLLERR)
            if poller.poll(0):
                raise BrokenPipeError

    def close(self) -> None:
        if self._file:
            self._file.close()

    def _csv(self, rows: list[dict[str, Any]]) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        if not self._started:
            writer.writerow(rows[0])
        writer.writerows(map(_csv_cell, row.values()) for row in rows)
        return text.getvalue()

    def _table(self, rows: list[dict[str, Any]]) -> str:
        lines = [] if self._started else [[column.title for column in self.columns]]
        lines += [
            [_table_cell(row.get(column.field), column) for column in self.columns] for row in rows
        ]
        return "".join(
            "  ".join(
                cell.rjust(column.width) if column.style else cell.ljust(column.width)
                for cell, column in zip(cells, self.columns, strict=True)
            ).rstrip()
            + "\n"
            for cells in lines
        )


def _csv_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return ";".join(map(str, value))
    if isinstance(value, str):  # a spreadsheet would run these as formulas
        return "'" * value.startswith(("=", "+", "-", "@")) + printable(value)
    return value


def _table_cell(value: Any, column: Column) -> str:
    if value is None:
        return "-"
    if isinstance(value, list):
        return " ".join(value)
    if column.field == "time":
        return str(value[11:23])
    return format(value, column.style) if column.style else printable(str(value))


def bearing_columns(first: Bearing) -> list[Column]:
    columns = [
        Column("time", "time (UTC)", 12) if first.time else Column("sample", "sample", 12, "d"),
        Column("bearing_deg", "bearing°", 8, ".2f"),
        Column("ci95_deg", "±95%°", 7, ".3f"),
        Column("true_bearing_deg", "truth°", 7, ".2f"),
        Column("pcrlb_deg", "PCRLB°", 7, ".3f"),
        Column("snr_db", "SNR dB", 6, ".1f"),
        Column("track_deg", "track°", 7, ".2f"),
        Column("flags", "flags", 9),
        Column("file", "file", 0),
    ]
    absent = [field for field in ("true_bearing_deg", "file") if getattr(first, field) is None]
    return [column for column in columns if column.field not in absent]


class TextSink(Sink):
    """A live table on a terminal shows ten rows a second at most. Everything else gets them all."""

    def __init__(self, settings: Settings, live: bool, inputs: Iterable[Path] = ()) -> None:
        self._rows = RowWriter(settings, [], inputs)
        self._thinned = live and self._rows.on_terminal and self._rows.format == "table"
        self._held: Bearing | None = None
        self._row_due_s = 0.0

    def open(self) -> None:
        self._rows.open()

    def write(self, message: Message) -> None:
        assert isinstance(message, Bearings)
        self._rows.columns = self._rows.columns or bearing_columns(message.records[0])
        if not self._thinned:
            self._rows.write(message.records)
            return
        for record in message.records:  # a brief detection or a gap must not fall between rows
            if self._held is None or _interest(record) >= _interest(self._held):
                self._held = record

    def tick(self) -> None:
        if time.monotonic() > self._row_due_s:
            self._rows.check_reader()
            if self._held:
                self._rows.write([self._held])
            if self._held or not self._thinned:
                self._held, self._row_due_s = None, time.monotonic() + _LIVE_ROW_S

    def finish(self) -> None:
        self._row_due_s = 0.0
        self.tick()

    def close(self) -> None:
        self._rows.close()


def _interest(record: Bearing) -> tuple[bool, bool]:
    return "gap" in record.flags, record.detected
