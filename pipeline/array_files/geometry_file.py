"""A table of element positions, as a spreadsheet or a person writes it."""

import contextlib
import math
import re
from collections.abc import Sequence
from pathlib import Path

from blocks.core.errors import InputError
from blocks.core.geometry import MAX_ELEMENTS
from pipeline.array_files.geometry_header import (
    Positions,
    contradicts,
    is_length,
    is_meant_as_header,
)
from pipeline.settings.groups.array import Points
from pipeline.tables.headings import METRES, Heading
from pipeline.tables.reader import NoHeaderError, Table, is_blank, is_comment, is_summary, split_row
from pipeline.tables.row import Row
from replay_data.cells import delimiter_of, whole_rows
from replay_data.text import read_text

_REMARK = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # a spreadsheet's #REF! is a damaged cell
_Line = tuple[int, str]
"""Its number and its text."""


def read_positions(path: Path, channel_map: Sequence[int] = (), needs_z: bool = False) -> Points:
    """Returns each element's x, y and perhaps z, in metres.

    Heights that cannot be read are left out, unless they are needed.
    """
    lines = [
        (number, line if is_comment(line) else _REMARK.sub("", line))
        for number, line in whole_rows(read_text(path).split("\n"))
    ]
    rows = _rows_under_a_header(path, lines) or _bare_rows(path, lines)
    points = [_point_in(row) for row in rows]
    if not 2 <= len(points) <= MAX_ELEMENTS:
        raise InputError(
            f"{path} lists {len(points)} positions: give x and y in metres for 2 to "
            f"{MAX_ELEMENTS} elements"
        )
    order = _channel_order(rows, channel_map, path)
    heights = [_height_in(row) for row in rows]
    damaged = [row for row, z in zip(rows, heights, strict=True) if not abs(z) < 1e9]
    if damaged and needs_z:
        raise InputError(
            f"{damaged[0].where} has no clear height: give one column z, with a length in every row"
        )
    if damaged or not any(heights):
        return tuple(points[row] for row in order)
    return tuple((*points[row], heights[row]) for row in order)


def _rows_under_a_header(path: Path, lines: list[_Line]) -> list[Row]:
    table = Table(path, Positions())
    rows = []
    with contextlib.suppress(NoHeaderError):
        for number, line in lines:
            if cells := table.cells_of(number, line):
                rows.append(table.row_of(number, cells)._replace(where=_where(path, number, line)))
    if table.header and not rows:
        raise InputError(f"{path} has a header and no rows: fill it in")
    for number, line in table.preamble if rows else ():
        if contradicts(line, has_header=True):
            raise _unclear_axes(_where(path, number, line))
        if not is_comment(line) and all(map(is_length, split_row(line, table.delimiter))):
            raise InputError(f"{_where(path, number, line)} is above the header: move it below")
    return rows


def _bare_rows(path: Path, lines: list[_Line]) -> list[Row]:
    """Returns the rows of a table that has no header.

    With no header, a row is x and y, perhaps after a name. Titles or units may come first.
    """
    data = [line for _, line in lines if not (is_blank(line) or is_comment(line))]
    delimiter = delimiter_of(data[-1]) if data else None
    width = len(split_row(data[-1], delimiter)) if data else 0
    header = {"x": Heading(0), "y": Heading(1)}
    rows: list[Row] = []
    for number, line in lines:
        where = _where(path, number, line)
        cells = split_row(line, delimiter)
        if is_blank(line) or (rows and (is_comment(line) or is_summary(cells))):
            continue
        units = [cell.strip("()[]").lower() for cell in cells]
        if not rows and len(units) == 2 and set(units) <= METRES.keys():
            header = {"x": Heading(0, units[0]), "y": Heading(1, units[1])}
        elif rows or (not is_comment(line) and _is_meant_as_data(cells, width, delimiter)):
            rows.append(Row(where, _x_and_y(cells, where), header))
        elif contradicts(line, has_header=False) or _is_unknown_header(line, delimiter, width):
            raise _unclear_axes(where)
    return rows


def _is_meant_as_data(cells: list[str], width: int, delimiter: str | None) -> bool:
    """Tells a first row, whole or damaged, from a title."""
    are_numbers = [is_length(cell) for cell in cells if cell]
    if len(are_numbers) >= 2 and all(are_numbers[1:]) and (are_numbers[0] or are_numbers[2:]):
        return True
    if len(cells) > width:
        return False
    if delimiter is None:
        return are_numbers[0] or bool(re.match(r"#|-?(nan|inf|n/a)", cells[0].lower()))
    return any(are_numbers)


def _is_unknown_header(line: str, delimiter: str | None, width: int) -> bool:
    text = line.lstrip("# ")
    for own in {delimiter, ";", "\t", ",", None}:
        cells = split_row(text, own)
        is_loose = is_comment(line) or own != delimiter
        if len(cells) == width > 1 and is_meant_as_header(cells, is_loose, own not in set(text)):
            return True
    return False


def _x_and_y(cells: list[str], where: str) -> dict[str, str]:
    values = [cell for cell in cells if cell]
    if len(values) > 2 and not is_length(values[0]):  # a name
        values = values[1:]
    if len(values) > 2 and all(map(is_length, values)):
        raise InputError(
            f"{where} has {len(values)} numbers, and which are x and y is ambiguous: add a "
            "header row that names them, and use semicolons with decimal commas"
        )
    return dict(zip("xy", values if len(values) == 2 else ("", ""), strict=True))


def _point_in(row: Row) -> tuple[float, float]:
    for axis in "xy":
        if not is_length("1", unit := row.header[axis].unit):
            raise InputError(
                f"{row.where}: the header's unit {unit!r} is not known: use m, cm or mm"
            )
    x = row.length_m("x")
    y = row.length_m("y")
    if not math.hypot(x, y) < 1e9:
        raise InputError(
            f"{row.where} is not a position: give x and y in metres, one element a row"
        )
    return x, y


def _height_in(row: Row) -> float:
    """Returns NaN if it cannot be told. A height with no unit has that of x."""
    if "z" not in row.header:
        return 0.0
    heading = row.header["z"]._replace(unit=row.header["z"].unit or row.header["x"].unit)
    return row._replace(header={"z": heading}).length_m("z")


def _channel_order(rows: list[Row], channel_map: Sequence[int], path: Path) -> Sequence[int]:
    """Returns the row of each element. Channels may count from 0 or from 1."""
    cells = [row.cells.get("channel") or row.cells.get("count", "") for row in rows]
    found = (re.fullmatch(r"\D*(\d{1,9})(?:[.,]0*)?", cell) for cell in cells)
    by_number = {int(each[1]): row for row, each in enumerate(found) if each}
    numbers = sorted(by_number)
    if "channel" not in rows[0].header:
        counts = (
            len(numbers) == len(rows) and numbers[0] < 2 and numbers[-1] - numbers[0] < len(rows)
        )
        return [by_number[number] for number in numbers] if counts else range(len(rows))
    base = 0 if 0 in by_number or set(numbers) == set(channel_map) else 1
    wanted = [channel + base for channel in channel_map] or numbers
    if len(numbers) < len(rows) or not set(wanted) <= set(numbers):
        raise InputError(
            f"the channel column of {path} does not give each channel in use one row: correct it"
        )
    return [by_number[number] for number in wanted]


def _where(path: Path, number: int, line: str) -> str:
    return f"{path} line {number} ({line[:40]!r})"


def _unclear_axes(where: str) -> InputError:
    return InputError(
        f"{where} does not name both x and y as they are read, forward and left: head the "
        "columns x and y, or with directions such as east and north; or remove the line"
    )
