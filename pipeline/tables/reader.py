"""Finds a table's header and its rows, among the titles, comments, units and totals around them."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from blocks.core.errors import InputError
from pipeline.tables.headings import UNITS, Form, Header, UnclearHeaderError
from pipeline.tables.row import Row
from replay_data.cells import delimiter_of, split_cells, whole_rows
from replay_data.names import words_of
from replay_data.text import read_text

_DELIMITERS = (";", "\t", "|", ",", None)
_HEADER_WITHIN_LINES = 200
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
# A spreadsheet's #N/A or #REF! is a damaged cell, and no comment.
_COMMENT = re.compile(r"\s*(\"?#(?!N/A|[A-Z/0]+[!?])|```)")
_BRACKETED = re.compile(r"[(\[].*[)\]]")


class NoHeaderError(InputError):
    """No line names the columns."""


class Table:
    """Takes the lines of a file in turn. A later header replaces an earlier one, as where two
    files have been joined."""

    def __init__(self, path: Path, form: Form) -> None:
        self.path = path
        self._form = form
        self.header: Header = {}
        self.names: list[str] = []
        """The header's cells."""
        self.delimiter: str | None = None
        self.preamble: list[tuple[int, str]] = []
        """The numbered lines above the first row, other than its header and its units."""
        self._header_line = 0, ""
        self._key_place = 0
        self._has_rows = False
        """Whether any row has followed this header."""

    def cells_of(self, number: int, line: str) -> list[str] | None:
        """Returns a row's cells, and None for any other line. Long logs take the first way out."""
        if self._has_rows:
            cells = split_row(line, self.delimiter)
            is_plain = len(cells) > self._key_place and cells[self._key_place][-1:].isdigit()
            if is_plain and not cells[0].startswith("#") and not is_summary(cells):
                return cells
        if is_blank(line) or self._takes_header(number, line):
            return None
        if not self.header or is_comment(line):
            self._set_aside(number, line)
            return None
        if not self._has_rows and self._takes_units(line):
            return None
        if not self._has_rows and not self._settles_on(line):
            self._set_aside(number, line)
            return None
        cells = split_row(line, self.delimiter)
        return None if is_summary(cells) else cells

    def row_of(self, number: int, cells: list[str]) -> Row:
        where = f"{self.path} line {number}"
        if any(cells[len(self.names) :]):
            raise InputError(
                f"{where} has more cells than the header: use semicolons between cells that hold "
                "commas or spaces, or quote them"
            )
        own = {
            column: cells[heading.place] if heading.place < len(cells) else ""
            for column, heading in self.header.items()
        }
        return Row(where, own, self.header)

    def lacks_header(self) -> NoHeaderError:
        return NoHeaderError(
            f"{self.path} has no header row that is understood: name the columns "
            f"{self._form.wanted}"
        )

    def _set_aside(self, number: int, line: str) -> None:
        if not self._has_rows and len(self.preamble) < _HEADER_WITHIN_LINES:
            self.preamble.append((number, line))
        elif not self.header:
            raise self.lacks_header()

    def _takes_header(self, number: int, line: str) -> bool:
        """Returns whether the line is to be read as the header.

        NumPy writes its header as a comment, so that counts too, unless there is another.
        """
        if is_comment(line) and self.header:
            return False
        if self.header and not re.search(r"[^\W\d]", self._key_in(line)):
            return False
        for delimiter in _DELIMITERS:
            if delimiter and delimiter not in line:
                continue
            names = split_row(line.lstrip("#! "), delimiter)
            try:
                header = self._form.header_of(names, is_comment(line))
            except UnclearHeaderError as error:
                raise InputError(f"{self.path} line {number} {error}") from None
            if header:
                if self.header:
                    self._set_aside(*self._header_line)
                self.header = header
                self.names = names
                self.delimiter = delimiter
                self._header_line = (number, line)
                self._has_rows = False
                self._key_place = next(iter(header.values())).place
                return True
        return False

    def _key_in(self, line: str) -> str:
        """Returns what stands where a row has a number, or the whole line if it is too short."""
        cells = split_row(line, self.delimiter)
        key = cells[self._key_place] if self._key_place < len(cells) else line
        return re.sub(r"^[-+−]?[\d.,]+([eE][-+]?\d+)?.*", "", key)

    def _takes_units(self, line: str) -> bool:
        cells = ["".join(words_of(cell)) for cell in split_row(line, self.delimiter)]
        own = {
            column: cells[heading.place]
            for column, heading in self.header.items()
            if heading.place < len(cells)
        }
        has_symbols = "°" in line or "º" in line
        if re.search(r"\d", "".join(cells[self._key_place :][:1])) or not (
            has_symbols or UNITS.intersection(own.values())
        ):
            return False
        self.header = self.header | {
            column: self.header[column]._replace(unit=unit)
            for column, unit in own.items()
            if unit in UNITS
        }
        return True

    def _settles_on(self, line: str) -> bool:
        """Takes the first row. A header that is a comment, or has another delimiter than the rows,
        may be a mere title, and is believed only if it is as wide as they are."""
        is_alike = self.delimiter in line if self.delimiter else delimiter_of(line) is None
        if not is_alike and len(split_row(line, self.delimiter)) != len(self.names):
            self.delimiter = delimiter_of(line)
        is_doubtful = is_comment(self._header_line[1]) or not (is_alike or self.delimiter is None)
        if is_doubtful and len(split_row(line, self.delimiter)) != len(self.names):
            self.header = {}
            self._set_aside(*self._header_line)
            return False
        self._has_rows = True
        return True


def read_rows(path: Path, form: Form) -> Iterator[Row]:
    """Yields the rows of a table that has some, and is short enough to hold."""
    table = Table(path, form)
    count = 0
    for number, line in whole_rows(read_text(path).split("\n")):
        if cells := table.cells_of(number, line):
            count += 1
            yield table.row_of(number, cells)
    if not table.header:
        raise table.lacks_header()
    if not count:
        raise InputError(f"{path} has a header and no rows: fill it in")


def split_row(line: str, delimiter: str | None) -> list[str]:
    """Returns the row's cells.

    With no delimiter, cells are parted by white space, and a unit stays with what it follows.
    """
    if delimiter:
        return split_cells(line, delimiter)
    words = line.split()
    if '"' in line:
        words = next(csv.reader([" ".join(words)[:10_000]], delimiter=" "))
    cells: list[str] = []
    for word in words:
        if cells and _is_unit(word) and not _is_unit(cells[-1].rpartition(" ")[2]):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def is_blank(line: str) -> bool:
    """Returns whether the line holds nothing.

    A rule counts too, and so does a row of empty cells.
    """
    return not line.strip(' \t\n,;|"-:=\u00a0\x1a\0')


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_summary(cells: list[str]) -> bool:
    return cells[0].lower().rstrip(":") in _SUMMARIES


def _is_unit(word: str) -> bool:
    return word.lower() in UNITS or bool(_BRACKETED.fullmatch(word))
