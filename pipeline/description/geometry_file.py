"""A table of element positions, as a spreadsheet or a person writes it."""

import csv
import math
import re
from pathlib import Path

from blocks.core.errors import InputError
from blocks.core.stream import MAX_ELEMENTS
from pipeline.settings.units import metres
from replay_data.text import read_text

_PLAIN_WORDS = {
    "x",
    "y",
    "pos",
    "position",
    "coord",
    "coordinate",
    "offset",
    "axis",
    "antenna",
    "element",
    "forward",
    "left",
    "in",
}
_OTHER_COLUMNS = {
    "r",
    "radius",
    "theta",
    "angle",
    "azimuth",
    "east",
    "north",
    "lat",
    "lon",
    "x",
    "y",
    "z",
}
# A spreadsheet's #N/A or #REF! is a spoilt cell, and no comment.
_COMMENT = re.compile(r"^```.*|#(?!N/A|[A-Z/0]+[!?]).*")
_Columns = dict[str, tuple[int, str]]
"""The place and unit of x and of y."""
_UNIT_NAMES = {"": "m", "metres": "m", "meters": "m", "metre": "m", "meter": "m"}


def read_positions(path: Path) -> tuple[tuple[float, float], ...]:
    """x and y in metres. Rows before the first of numbers are titles, or name the columns."""
    lines = read_text(path).split("\n")
    rows = [row for line in lines if (row := _without_comment(line))]
    delimiter = _delimiter(rows[-1] if rows else "")
    width = len(_split(rows[-1], delimiter, str(path))) if rows else 0
    columns: _Columns = {}
    points: list[tuple[float, float]] = []
    for number, line in enumerate(lines, 1):
        where = f"{path} line {number} ({line[:40]!r})"
        if not points and (named := _header(line, delimiter, where)):
            columns = named
        elif row := _without_comment(line):
            cells = _split(row, delimiter, where)
            if point := _point(cells, columns, where):
                points.append(point)
            elif points or columns or _is_spoilt_data(cells, width, delimiter):
                raise InputError(
                    f"{where} is not a position: give x and y in metres, one element a row"
                )
    if not 2 <= len(points) <= MAX_ELEMENTS:
        raise InputError(
            f"{path} lists {len(points)} positions: give x and y in metres for 2 to "
            f"{MAX_ELEMENTS} elements"
        )
    return tuple(points)


def _without_comment(line: str) -> str:
    """Empty for a row with nothing in it."""
    row = _COMMENT.sub("", line).strip(" \N{NO-BREAK SPACE}")
    return row if row.strip(' \t,;|"') else ""


def _header(line: str, delimiter: str | None, where: str) -> _Columns:
    """NumPy writes its header as a comment, so that counts too."""
    cells = [
        re.findall(r"[^\W\d_]+", cell)
        for cell in _split(line.lstrip("# ").lower(), delimiter, where)
    ]
    if delimiter is None and any(cell in (["and"], ["in"], ["of"], ["the"]) for cell in cells):
        return {}
    named = {
        axis: (
            index,
            " ".join(word for word in words if word not in _PLAIN_WORDS)
            or "in" * (words[-1] == "in"),
        )
        for index, words in enumerate(cells)
        for axis, other in ("xy", "yx")
        if axis in words and other not in words
    }
    titled = delimiter and len(cells) > 1 and all(cells) and not line.startswith("#")
    if titled and len(named) < 2 and any(words[0] in _OTHER_COLUMNS for words in cells):
        raise InputError(f"{where} does not name both x and y: give those two columns, in metres")
    return named if len(named) == 2 else {}


def _is_spoilt_data(cells: list[str], width: int, delimiter: str | None) -> bool:
    """Whether a first row that is no position was meant as one, and is not a title."""
    numbers = [not math.isnan(_in_metres(cell, "")) for cell in cells]
    if delimiter is None:
        return len(cells) <= width and (
            numbers[0] or bool(re.match(r"#|-?(nan|inf|n/a)", cells[0].lower()))
        )
    return any(numbers) and len(cells) <= width


def _delimiter(last_row: str) -> str | None:
    """Judged on the last row, which is sure to be data. None is white space."""
    for mark in ";\t|":
        if mark in last_row.strip():
            return mark
    if re.fullmatch(r"[^\s,]+(,\d+)?(\s+[^\s,]+(,\d+)?)+", last_row):
        return None
    return "," if "," in last_row else None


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


def _point(cells: list[str], columns: _Columns, where: str) -> tuple[float, float] | None:
    if cells and cells[0].lower().rstrip("s:") in ("total", "sum", "mean", "average"):
        return None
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
