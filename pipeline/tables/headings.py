"""What the cells of a header say: which column each is, and in what unit."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from replay_data.names import words_of

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
DEGREES = dict.fromkeys(("deg", "degs", "degree", "degrees"), 1.0)
DEGREES |= dict.fromkeys(("rad", "radian", "radians"), math.degrees(1))
DECIBELS = ("db", "dbi")
METRES = {"in": 0.0254, "inch": 0.0254, "inches": 0.0254, "ft": 0.3048, "feet": 0.3048}
METRES |= {"m": 1.0, "cm": 0.01, "mm": 0.001} | {
    prefix + name: size
    for prefix, size in (("", 1.0), ("centi", 0.01), ("milli", 0.001))
    for name in ("metre", "metres", "meter", "meters")
}
UNITS = {*HERTZ, *DEGREES, *DECIBELS, *METRES}

BEARING_NAMES = "bearing, azimuth, az, angle"
FREQUENCY_NAMES = "frequency, freq, f"

_FILLERS = {"in", "part", "no", "number", "index", "name", "true", "pilot", "centre", "center"}
_FILLERS |= {"utc", "id"}
_UNITS_IN_NAMES = {*HERTZ, *DEGREES, *DECIBELS}
# Without one of these a table still reads, but wrongly.
_TELLING_WORDS = {"frequency", "freq", "time", "timestamp", "elevation", "theta"}
_OTHER_QUANTITIES = {"zone", "offset", "rate", "width", "bandwidth", "shift", "doppler", "tone"}


class Heading(NamedTuple):
    place: int
    unit: str = ""
    """In lower case."""
    name: str = ""
    """The words by which it was known."""
    sign: int = 1
    """−1 if it counts the other way."""


Header = dict[str, Heading]
"""By column. The first is one that holds a number in every row."""


class UnclearHeaderError(ValueError):
    """The cells are a header, but one that could be misread. The text follows its line's number."""


class Form(Protocol):
    """One kind of table."""

    @property
    def wanted(self) -> str:
        """Names its columns, for a message."""

    def header_of(self, cells: Sequence[str], is_comment: bool) -> Header | None:
        """Returns None unless the cells name every column that is needed."""


class Names:
    """A form whose columns are known by their names."""

    def __init__(self, names: Mapping[str, str], needed: Sequence[str], wanted: str) -> None:
        """`names` lists what each column may be called, with commas between."""
        self.wanted = wanted
        self._needed = needed
        self._own_names = {column: listed.split(",")[0] for column, listed in names.items()}
        self._columns = {
            frozenset(words_of(name)): column
            for column, listed in names.items()
            for name in listed.split(",")
        }

    def header_of(self, cells: Sequence[str], is_comment: bool) -> Header | None:
        found: list[tuple[str, Heading]] = []
        for place, cell in enumerate(cells):
            words, unit = _words_and_unit(cell)
            if column := self._column_of(words, unit):
                found.append((column, Heading(place, unit, " ".join(words))))
        # A column under its own name outranks one under another, as `station` does `site`.
        named = {column for column, each in found if each.name == self._own_names[column]}
        found = [
            (c, each) for c, each in found if c not in named or each.name == self._own_names[c]
        ]
        header = dict(found)
        if not header.keys() >= set(self._needed):
            return None
        for column, heading in found:
            if header[column] != heading:
                raise UnclearHeaderError(f"has two columns for the {column}: rename one")
        known = {heading.place for heading in header.values()}
        self._check_the_rest([cell for n, cell in enumerate(cells) if n not in known], header)
        return {self._needed[0]: header[self._needed[0]]} | header

    def column_of(self, cell: str) -> str | None:
        return self._column_of(*_words_and_unit(cell))

    def _column_of(self, words: Sequence[str], unit: str) -> str | None:
        if not words and unit in HERTZ:
            words = ["frequency"]
        if column := self._columns.get(frozenset(words)):
            return column
        columns = {self._columns.get(frozenset([word])) for word in words}  # as in "file path"
        return columns.pop() if len(columns) == 1 else None

    def _check_the_rest(self, cells: Sequence[str], header: Header) -> None:
        """No column that seems meant is left out without a word."""
        for cell in cells:
            words, unit = _words_and_unit(cell)
            if _OTHER_QUANTITIES.intersection(words):
                continue
            for word in _TELLING_WORDS.intersection([*words, "frequency" if unit in HERTZ else ""]):
                column = self._columns.get(frozenset([word]))
                if column and column not in header:
                    raise UnclearHeaderError(
                        f"has a column {cell[:40]!r}, which may or may not be the {column}: head "
                        f"it {column} with its unit, or remove it"
                    )


def _words_and_unit(cell: str) -> tuple[list[str], str]:
    words = words_of(re.sub(r"(?i)[kmg]?hz\b|dbi?\b", lambda unit: f" {unit[0].lower()}", cell))
    unit = next((word for word in words if word in _UNITS_IN_NAMES), "")
    return [word for word in words if word not in _UNITS_IN_NAMES | _FILLERS], unit
