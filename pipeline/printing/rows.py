"""Rows as a table, JSON Lines or CSV, to standard output or a file."""

import csv
import io
import logging
import select
import sys
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from blocks.core.errors import InputError
from blocks.core.warn import WarnOnce
from pipeline.console import printable
from pipeline.files import LineFile, check_writable, naming
from pipeline.settings import Settings
from pipeline.suffixes import check_suffix

log = logging.getLogger("onebit_doa")

Row = msgspec.Struct | dict[str, Any]


class Column(NamedTuple):
    field: str
    title: str
    width: int
    style: str = ""
    """A format for numbers; text has none."""
    unit: float = 1


_PLAIN = {float, int, type(None)}
"""The types that go into a CSV as they are."""


class RowWriter:
    """Writes structs. The table shows `columns`; JSON Lines and CSV hold every field."""

    def __init__(
        self, settings: Settings, columns: Sequence[Column], inputs: Iterable[Path] = ()
    ) -> None:
        self.columns = columns
        self._started = False
        self._warn = WarnOnce()
        path = None if settings.output in (None, "-") else Path(settings.output or "")
        self._file = path and LineFile(path)
        self._append = settings.append
        self.on_terminal = path is None and sys.stdout.isatty()
        named_csv = path is not None and path.suffix.lower() == ".csv"
        self.format = settings.format or (
            "table" if self.on_terminal else "csv" if named_csv else "jsonl"
        )
        self._titled: Sequence[Column] | None = None
        self._encoder = msgspec.json.Encoder()
        self._fields_in_file: list[str] = []
        self.fields: list[str] = []
        """Of CSV: those of the first row, unless they are set."""
        if path:
            check_writable(path, settings.force or self._append, chain(settings.files_read, inputs))
            check_suffix(path, "JSON Lines, CSV or a table", ".jsonl or .csv")
            self._check_format(path)

    def open(self) -> None:
        """Claims the file. Only the first row empties it, so a failed start destroys nothing."""
        if self._file:
            self._file.open()
            self._check_format(self._file.path)

    def write(self, rows: Sequence[Row]) -> None:
        if not rows:
            return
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
            titled = not self._started or self._titled not in (None, self.columns)
            is_csv = self.format == "csv"
            text = self._csv(fields) if is_csv else table_of(fields, self.columns, titled)
        if self._file:
            self._file.append(text.encode())
        else:
            with naming("standard output"):
                sys.stdout.write(text)
                sys.stdout.flush()
        self._started = True
        self._titled = self.columns

    def leave_empty(self) -> None:
        """After a whole run with no row, as of a silent band, no older result must stand."""
        if self._file and not (self._started or self._append) and self._file.path.is_file():
            self._file.clear()
            self._file.close()
            self._file.path.touch()

    def _check_format(self, path: Path) -> None:
        if not (self._append and path.is_file()):
            return
        with path.open("rb") as file:
            first = file.readline(4096)
        found = "jsonl" if first.startswith(b"{") else "csv" if b"," in first else "table"
        if found == self.format == "csv":
            self._fields_in_file = first.decode(errors="replace").strip().split(",")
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
        wanted = self.fields = self.fields or list(rows[0])
        if not self._started:
            self._fields_in_file = wanted
        lost = [field for field in wanted if field not in self._fields_in_file]
        if lost:
            remedy = "move it away to begin another" if self._append else "use --format jsonl"
            self._warn(
                f"the CSV has no column for {', '.join(lost)}, which later records have: {remedy}",
                kind="lost columns",
            )
        return csv_of(rows, self._fields_in_file, titled=not self._started)


def csv_of(rows: Sequence[dict[str, Any]], fields: Sequence[str], titled: bool) -> str:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    if titled:
        writer.writerow(fields)
    for row in rows:
        cells = map(row.get, fields)
        writer.writerow([cell if type(cell) in _PLAIN else _csv_cell(cell) for cell in cells])
    return text.getvalue()


def table_of(rows: Sequence[dict[str, Any]], columns: Sequence[Column], titled: bool) -> str:
    lines = [[column.title for column in columns]] if titled else []
    lines += [[_table_cell(row.get(column.field), column) for column in columns] for row in rows]
    return "".join(
        "  ".join(
            cell.rjust(column.width) if column.style else cell.ljust(column.width)
            for cell, column in zip(cells, columns, strict=True)
        ).rstrip()
        + "\n"
        for cells in lines
    )


def _csv_cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return ";".join(map(str, value))
    if isinstance(value, dict):
        return _csv_cell(";".join(f"{name}={each}" for name, each in value.items()))
    if isinstance(value, str):  # a spreadsheet would run these as formulas
        return as_no_formula(printable(value))
    return value


def _table_cell(value: Any, column: Column) -> str:
    if value is None:
        return "-"
    if isinstance(value, list):
        return " ".join(value)
    if isinstance(value, dict):
        largest_first = sorted(value.items(), key=lambda item: -item[1])
        return ", ".join(f"{name} {each:.3f}" for name, each in largest_first)
    if column.field == "time":
        return str(value[11:23])
    if not column.style:
        return printable(str(value))
    text = format(value / column.unit if column.unit != 1 else value, column.style)
    is_lost = column.field.endswith(("ci95_deg", "pcrlb_deg")) and value and not float(text)
    return f"<{text[:-1]}1" if is_lost else text  # no interval may read as 0


def as_no_formula(text: str) -> str:
    """Returns it so that a spreadsheet will take it as text, and not run it."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
