"""A table of element positions, as a spreadsheet or a person writes it."""

import csv
import math
import re
from pathlib import Path

from blocks.errors import InputError
from blocks.stream import MAX_ELEMENTS
from pipeline.units import metres
from replay_data.text import read_text

_AXIS = re.compile(
    r"(?:pos(?:ition)?[\s_]*)?([xy])(?:[\s_]*pos(?:ition)?)?[\s_/(\[]*(?:in\s+)?([^\s)\]]*)[)\]]?"
)
_UNIT_NAMES = {"": "m", "metres": "m", "meters": "m", "metre": "m", "meter": "m"}


def read_positions(path: Path) -> tuple[tuple[float, float], ...]:
    """x and y in metres. Rows before the first of numbers are titles, or name the columns."""
    lines = [
        (number, line.split("#")[0].strip(" \N{NO-BREAK SPACE}"))
        for number, line in enumerate(read_text(path).split("\n"), 1)
    ]
    lines = [(number, line) for number, line in lines if line.strip(' \t,;|"')]
    delimiter = _delimiter([line for _, line in lines])
    columns: dict[str, tuple[int, str]] = {}
    points: list[tuple[float, float]] = []
    for number, line in lines:
        where = f"{path} line {number} ({line[:40]!r})"
        cells = _split(line, delimiter, where)
        named = {
            axis[1]: (index, axis[2])
            for index, cell in enumerate(cells)
            if (axis := _AXIS.fullmatch(cell.lower()))
        }
        if not points and len(named) == 2:
            columns = named
            continue
        point = _point(cells, columns, where)
        if point is not None:
            points.append(point)
        elif (
            points
            or columns
            or re.match(r"""["']?[-+.]?\d+([.,]\d*)?["']?([,;\t]|\s+[-+.\d]|$)""", line)
        ):
            raise InputError(
                f"{where} is not a position: give x and y in metres, one element a row"
            )
    if not 2 <= len(points) <= MAX_ELEMENTS:
        raise InputError(
            f"{path} lists {len(points)} positions: give x and y in metres for 2 to "
            f"{MAX_ELEMENTS} elements"
        )
    return tuple(points)


def _delimiter(lines: list[str]) -> str | None:
    """Judged on the last row, which is sure to be data. None is white space."""
    last = lines[-1] if lines else ""
    for mark in ";\t|":
        if mark in last.strip():
            return mark
    if re.fullmatch(r"[^\s,]+(,\d+)?(\s+[^\s,]+(,\d+)?)+", last):
        return None
    return "," if "," in last else None


def _split(line: str, delimiter: str | None, where: str) -> list[str]:
    if delimiter is None or (delimiter == "\t" and delimiter not in line):
        return re.sub(r"\s+(?=[(\[]|[cm]?m\b)", "", line).replace('"', "").split()
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        raise InputError(f"{where} is not a row of a table: check the path") from None


def _point(
    cells: list[str], columns: dict[str, tuple[int, str]], where: str
) -> tuple[float, float] | None:
    if columns:
        picked = [
            (cells[index] if index < len(cells) else "", unit)
            for index, unit in (columns["x"], columns["y"])
        ]
        if unknown := [unit for _, unit in picked if math.isnan(_in_metres("1", unit))]:
            raise InputError(
                f"{where}: the header's unit {unknown[0]!r} is not known: use m, cm or mm"
            )
        values = [_in_metres(cell, unit) for cell, unit in picked]
    else:
        values = [_in_metres(cell, "") for cell in cells if cell]
        if len(values) > 2 and math.isnan(values[0]):  # a name
            values = values[1:]
        if len(values) > 2 and not any(map(math.isnan, values)):
            raise InputError(
                f"{where} has {len(values)} numbers, and which are x and y is "
                "ambiguous: add a header "
                "row that names them, and use semicolons with decimal commas"
            )
    if len(values) != 2 or not all(abs(value) < 1e9 for value in values):
        return None
    return values[0], values[1]


def _in_metres(cell: str, unit: str) -> float:
    cell = cell.replace(",", ".")
    return metres(cell if cell[-1:].isalpha() else cell + _UNIT_NAMES.get(unit, unit))
