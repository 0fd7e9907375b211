"""A table with named columns, as a spreadsheet or an instrument saves it."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from blocks.core.errors import InputError
from pipeline.settings import units
from replay_data.names import words_of
from replay_data.text import read_text, split_cells, whole_rows

_HEADER_WITHIN_LINES = 200
_MULTIPLES_HZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_ANGLES_DEG = dict.fromkeys(("deg", "degs", "degree", "degrees"), 1.0)
_ANGLES_DEG |= dict.fromkeys(("rad", "radian", "radians"), math.degrees(1))
_UNITS = {*_MULTIPLES_HZ, *_ANGLES_DEG, "db", "dbi"}
_FILLERS = {"in", "part", "no", "number", "index", "name", "true", "pilot", "centre", "center"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ .,'’\u00a0\u202f])\d{3}(?:\1\d{3})*")
_SUMMARIES = ("total", "totals", "sum", "mean", "average")

BEARING_NAMES = "bearing azimuth az angle"
FREQUENCY_NAMES = "frequency freq f"


class Row(NamedTuple):
    where: str
    """Its file and line, for a message."""
    cells: dict[str, str]
    units: dict[str, str]
    """Those that the header gives, in lower case."""

    def text(self, column: str) -> str:
        if not (text := self.cells[column]):
            raise InputError(f"{self.where} has no {column}: fill it in, or remove the row")
        return text

    def number(self, column: str, most: float = 1e15) -> float:
        return self._parsed(column, units.number(-most, most), "a plain number")

    def angle_deg(self, column: str, most_deg: float) -> float:
        scale = _ANGLES_DEG.get(self.units[column], 1.0)
        form = f"degrees, from {-most_deg:g} to {most_deg:g}"
        return scale * self._parsed(column, units.number(-most_deg / scale, most_deg / scale), form)

    def frequency_hz(self, column: str, least_hz: float = 0.0) -> float:
        """A unit in the cell outranks the header's. Less than `least_hz` needs one."""
        text, scale = self.text(column), _MULTIPLES_HZ.get(self.units[column], 1.0)
        form = "hertz, such as 435000000, or a unit, such as 435MHz"
        if scale == 1 and _GROUPED.fullmatch(whole := re.sub(r"[.,]\d{1,2}$", "", text)):
            return float(re.sub(r"\D", "", whole))
        value_hz = self._parsed(column, units.hertz, form)
        if text[-1].isalpha():
            return value_hz
        if value_hz * scale < least_hz:
            raise self._refusal(column, form)
        return value_hz * scale

    def _parsed(self, column: str, parse: Callable[[str], float], form: str) -> float:
        text = self.text(column).removeprefix("'")
        try:
            return parse(text.replace(",", ".").replace("º", "°"))
        except ValueError:
            raise self._refusal(column, form) from None

    def _refusal(self, column: str, form: str) -> InputError:
        return InputError(
            f"{self.where} has {self.cells[column][:30]!r} as its {column}: give {form}"
        )


def read_rows(path: Path, names: Mapping[str, str], needed: set[str], form: str) -> Iterator[Row]:
    """`names` lists what each column may be called. Titles, comments and other columns are skipped.

    `form` says which columns there should be.
    """
    meanings = {word: column for column, words in names.items() for word in words.split()}
    lines = whole_rows(read_text(path).split("\n"))
    delimiter, header = _header_in(path, lines, meanings, needed, form)
    places = {column: place for place, (column, _) in enumerate(header) if column}
    own_units, count = {column: unit for column, unit in header if column}, 0
    for number, line in lines:
        if not line.strip(' \t,;|"-:\u00a0') or re.match(
            r'"?#(?![A-Z/0]+[!?,;])|```', line.lstrip()
        ):
            continue
        where, cells = f"{path} line {number}", _cells(line, delimiter)
        if any(cells[len(header) :]):
            raise InputError(
                f"{where} has more cells than the header: use semicolons between cells that hold "
                "commas, or quote them"
            )
        own = {column: "".join(cells[place : place + 1]) for column, place in places.items()}
        if not count and _are_units(own):
            own_units |= {column: "".join(words_of(cell)) for column, cell in own.items() if cell}
        elif cells[0].lower().rstrip(":") not in _SUMMARIES and (
            not own[min(needed)][:1].isalpha() or _named(cells, meanings) != header
        ):
            count += 1
            yield Row(where, own, own_units)
    if not count:
        raise InputError(f"{path} has a header and no rows: fill it in")


def _header_in(
    path: Path,
    lines: Iterator[tuple[int, str]],
    meanings: Mapping[str, str],
    needed: set[str],
    form: str,
) -> tuple[str | None, list[tuple[str | None, str]]]:
    for number, line in lines:
        for delimiter in (";", "\t", "|", ",", None):
            header = _named(_cells(line.lstrip("#! "), delimiter), meanings)
            columns = [column for column, _ in header if column]
            if needed <= set(columns) and (delimiter is None or delimiter in line):
                if twice := {each for each in columns if columns.count(each) > 1}:
                    raise InputError(
                        f"{path} line {number} has two columns for the {min(twice)}: rename one"
                    )
                return delimiter, header
        if number == _HEADER_WITHIN_LINES:
            break
    raise InputError(f"{path} has no header row that is understood: name the columns {form}")


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None and '"' in line:
        return next(csv.reader([line.strip()[:10_000]], delimiter=" ", skipinitialspace=True))
    return split_cells(line, delimiter)


def _named(cells: list[str], meanings: Mapping[str, str]) -> list[tuple[str | None, str]]:
    """Gives each cell's column, if it is known, and its unit."""
    named = []
    for cell in cells:
        words = words_of(re.sub(r"(?i)[kmg]?hz\b|dbi?\b", lambda unit: f" {unit[0].lower()}", cell))
        unit, rest = next((word for word in words if word in _UNITS), ""), set(words) - _UNITS
        columns = {meanings.get(word) for word in rest - _FILLERS}
        named.append((columns.pop() if len(columns) == 1 else None, unit))
    return named


def _are_units(cells: Mapping[str, str]) -> bool:
    words = {"".join(words_of(cell)) for cell in cells.values()} - {""}
    return bool(words & _UNITS) and not any(re.search(r"\d", word) for word in words)
