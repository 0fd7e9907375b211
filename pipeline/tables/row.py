"""One row of a table, and its numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

from blocks.core.errors import InputError
from pipeline.settings import units
from pipeline.tables.headings import DEGREES, HERTZ, METRES, Header

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([ .,'’\u00a0\u202f])\d{3}(?:\1\d{3})*")
_ONE_GROUP = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}(?![\d,.])")
_LONGEST_ARRAY_M = 100.0
_HIGHEST_RADIO_HZ = 20e9


class Row(NamedTuple):
    where: str
    """Its file and line, for a message."""
    cells: dict[str, str]
    """By column."""
    header: Header

    def text(self, column: str) -> str:
        if not (text := self.cells[column]):
            raise InputError(f"{self.where} has no {column}: fill it in, or remove the row")
        return text

    def number(self, column: str, most: float = 1e15) -> float:
        return self._parsed(column, units.number(-most, most), "a plain number")

    def angle_deg(self, column: str, most_deg: float) -> float:
        scale = DEGREES.get(self.header[column].unit, 1.0)
        form = f"degrees, from {-most_deg:g} to {most_deg:g}"
        return scale * self._parsed(column, units.number(-most_deg / scale, most_deg / scale), form)

    def length_m(self, column: str) -> float:
        """Returns NaN if the cell is no length."""
        heading = self.header[column]
        metres = heading.sign * length_m(self.cells[column], heading.unit) + 0.0
        self._check_comma(column, metres, _LONGEST_ARRAY_M)
        return metres

    def frequency_hz(self, column: str, least_hz: float = 0.0) -> float:
        """Returns the cell's frequency.

        A unit in the cell outranks the header's. Less than `least_hz` needs one.
        """
        text = self.text(column)
        scale = HERTZ.get(self.header[column].unit, 1.0)
        form = "hertz, such as 435000000, or a unit, such as 435MHz"
        if scale == 1 and _GROUPED.fullmatch(whole := re.sub(r"[.,]\d{1,2}$", "", text)):
            value_hz = float(re.sub(r"\D", "", whole))
            if value_hz < 1e6 and least_hz:  # 433.920 may as well be megahertz
                raise self._refusal(column, form)
            return value_hz
        value_hz = self._parsed(column, units.hertz, form)
        value_hz *= 1.0 if text[-1].isalpha() else scale
        if value_hz < least_hz and not text[-1].isalpha():
            raise self._refusal(column, form)
        self._check_comma(column, value_hz, _HIGHEST_RADIO_HZ)
        return value_hz

    def _check_comma(self, column: str, value: float, most: float) -> None:
        """Refuses one such as 1,250 if it would be as plausible a thousand times larger."""
        if (found := _ONE_GROUP.match(self.cells[column])) and 1000 * abs(value) < most:
            either = f"{found[0].replace(',', '')} or {found[0].replace(',', '.')}"
            raise self._refusal(column, f"{either}, whichever is meant")

    def _parsed(self, column: str, parse: Callable[[str], float], form: str) -> float:
        try:
            return parse(_plain(self.text(column)))
        except InputError:
            raise
        except ValueError:
            raise self._refusal(column, form) from None

    def _refusal(self, column: str, form: str) -> InputError:
        return InputError(
            f"{self.where} has {self.cells[column][:30]!r} as its {column}: give {form}"
        )


def length_m(cell: str, unit: str = "") -> float:
    """Returns NaN if the cell is no length. A unit in it outranks this one."""
    if cell[-1:].isalpha():
        return units.metres(_plain(cell))
    return units.metres(_plain(cell) + "m") * METRES.get(unit or "m", math.nan)


def _plain(cell: str) -> str:
    """Returns a number's text with a decimal point.

    A lone comma is a decimal one. Several group digits, which the parsers know.
    """
    cell = cell.removeprefix("'").replace("º", "°")
    return cell.replace(",", ".") if cell.count(",") == 1 else cell
