"""A table of element positions, as a spreadsheet or a person writes it."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from blocks.core.errors import InputError
from blocks.core.stream import MAX_ELEMENTS
from pipeline.description.geometry_header import (
    Axis,
    Header,
    contradicts,
    is_meant_as_header,
    read_header,
)
from pipeline.settings.groups.array import Points
from pipeline.settings.units import metres
from replay_data.text import delimiter_of, read_text, split_cells, whole_rows

# A spreadsheet's #N/A or #REF! is a damaged cell, and no comment.
_COMMENT = re.compile(r"^```.*|#(?!N/A|[A-Z/0]+[!?]).*")
_UNIT_NAMES = {"": "m", "inch": "in", "inches": "in", "feet": "ft"} | {
    prefix + name: short + "m"
    for prefix, short in (("", ""), ("centi", "c"), ("milli", "m"))
    for name in ("metre", "metres", "meter", "meters")
}


def read_positions(path: Path, channel_map: Sequence[int] = (), needs_z: bool = False) -> Points:
    """x, y and perhaps z in metres. Rows before the first of numbers are titles, names or units.

    Heights that cannot be read are left out, unless they are needed.
    """
    lines = list(whole_rows(read_text(path).split("\n")))
    last = next((row for _, line in reversed(lines) if (row := _without_comment(line))), "")
    delimiter = delimiter_of(last)
    width = len(_split(last, delimiter))
    header, preamble = None, []
    points: list[tuple[float, float]] = []
    rows: list[list[str]] = []
    for number, line in lines:
        where, row = f"{path} line {number} ({line[:40]!r})", _without_comment(line)
        cells = _split(row, delimiter)
        if not points and not row.strip("-:,;| \t") and row:  # a rule, or units that are not given
            continue
        # NumPy writes its header as a comment, so that counts too, until a row outranks it.
        may_name = not points and (row or not header)
        if may_name and (found := _as_header(line, header, delimiter, width)):
            header = found
        elif row and (point := _point(cells, header, where)):
            points.append(point)
            rows.append(cells)
        elif row and (points or header or _is_damaged_data(cells, width, delimiter)):
            raise InputError(
                f"{where} is not a position: give x and y in metres, one element a row"
            )
        if not points and not (may_name and found and row):
            preamble.append((where, line, bool(may_name and found)))
    for where, line, was_header in preamble if points else ():
        if not (was_header and header == _as_header(line, None, delimiter, width)):
            _check_preamble(where, line, header is not None, delimiter, width)
    if not 2 <= len(points) <= MAX_ELEMENTS:
        raise InputError(
            f"{path} lists {len(points)} positions: give x and y in metres for 2 to "
            f"{MAX_ELEMENTS} elements"
        )
    order = _channel_order(rows, header, channel_map, path) if header else range(len(points))
    heights = [_height(cells, header) for cells in rows]
    damaged = [cells for cells, z in zip(rows, heights, strict=True) if not abs(z) < 1e9]
    if damaged and needs_z:
        raise InputError(
            f"{path} has no clear height in the row {' '.join(damaged[0])[:40]!r}: give one column "
            "z, with a length in every row"
        )
    if damaged or not any(heights):
        return tuple(points[row] for row in order)
    return tuple((*points[row], heights[row]) for row in order)


def _height(cells: list[str], header: Header | None) -> float:
    """NaN if it cannot be told."""
    if not (header and header.zs):
        return 0.0
    (place, sign, unit), *others = header.zs
    return math.nan if others or place >= len(cells) else sign * _in_metres(cells[place], unit)


def _without_comment(line: str) -> str:
    """Empty for a row with nothing in it."""
    row = _COMMENT.sub("", line).strip(" \N{NO-BREAK SPACE}")
    return row if row.strip(' \t,;|"') else ""


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:  # a unit stays with what it follows
        line = re.sub(r"(?<!\b[cm]m)(?<!\bm)(?<![)\]])\s+(?=[(\[]|[cm]?m\b)", "", line)
    return split_cells(line, delimiter)


def _as_header(
    line: str, before: Header | None, delimiter: str | None, width: int
) -> Header | None:
    """A header may have a delimiter of its own. A comment must make sense in every word."""
    text, is_comment = line.lstrip("# "), not _without_comment(line)
    if before and any(map(_is_length, _split(text, delimiter))):
        return None  # a position, though its name may be a direction
    for own in dict.fromkeys((delimiter, ";", "\t", ",", None)):
        cells = ["" if _is_length(cell) else cell for cell in _split(text, own)]  # 1e-3 is not east
        header = read_header(cells) or _with_units(before, cells)
        if header and (is_comment or own != delimiter):
            known_units = all(_in_metres("1", axis.unit) > 0 for axis in (header.x, header.y))
            header = header if known_units and len(cells) == width else None
        if header:
            return header
    return None


def _check_preamble(
    where: str, line: str, has_header: bool, delimiter: str | None, width: int
) -> None:
    """A title or a comment is skipped only if it says nothing against the reading."""
    text, is_comment = line.lstrip("# "), not _without_comment(line)
    unknown = not has_header and any(
        len(cells := _split(text, own)) == width > 1
        and is_meant_as_header(cells, is_comment or own != delimiter, not own or own not in text)
        for own in {delimiter, ";", "\t", ",", None}
    )
    if unknown or contradicts(text, has_header):
        raise InputError(
            f"{where} does not name both x and y as they are read, forward and left: head the "
            "columns x and y, or with directions such as east and north; or remove the line"
        )


def _with_units(header: Header | None, cells: list[str]) -> Header | None:
    """If the cells are a row of units."""
    x, y = header[:2] if header else (Axis(0, 1, ""), Axis(1, 1, ""))
    x, y, *zs = (
        axis._replace(unit="".join(cells[axis.place : axis.place + 1]).strip("()[] ").lower())
        for axis in (x, y, *(header.zs if header else ()))
    )
    if not all(axis.unit.isalpha() and _in_metres("1", axis.unit) > 0 for axis in (x, y)):
        return None
    zs = [z._replace(unit=z.unit or x.unit) for z in zs]
    return (header or Header(x, y))._replace(x=x, y=y, zs=tuple(zs))


def _is_damaged_data(cells: list[str], width: int, delimiter: str | None) -> bool:
    """Whether a first row that is no position was meant as one, and is not a title."""
    numbers = [*map(_is_length, cells)]
    if delimiter is None:
        return len(cells) <= width and (
            numbers[0] or bool(re.match(r"#|-?(nan|inf|n/a)", cells[0].lower()))
        )
    return any(numbers) and len(cells) <= width


def _point(cells: list[str], header: Header | None, where: str) -> tuple[float, float] | None:
    if cells and cells[0].lower().rstrip("s:") in ("total", "sum", "mean", "average"):
        return None
    if header:
        values = []
        for place, sign, unit in (header.x, header.y):
            if math.isnan(_in_metres("1", unit)):
                raise InputError(
                    f"{where}: the header's unit {unit!r} is not known: use m, cm or mm"
                )
            values.append(sign * _in_metres(cells[place] if place < len(cells) else "", unit) + 0.0)
    else:
        values = [_in_metres(cell, "") for cell in cells if cell]
        if len(values) > 2 and math.isnan(values[0]):  # a name
            values = values[1:]
        if len(values) > 2 and not any(map(math.isnan, values)):
            raise InputError(
                f"{where} has {len(values)} numbers, and which are x and y is ambiguous: add a "
                "header row that names them, and use semicolons with decimal commas"
            )
    if len(values) != 2 or not all(abs(value) < 1e9 for value in values):
        return None
    return values[0], values[1]


def _is_length(cell: str) -> bool:
    return not math.isnan(_in_metres(cell, ""))


def _in_metres(cell: str, unit: str) -> float:
    cell = cell.replace(",", ".")
    return metres(cell if cell[-1:].isalpha() else cell + _UNIT_NAMES.get(unit, unit))


def _channel_order(
    rows: list[list[str]], header: Header, channel_map: Sequence[int], path: Path
) -> Sequence[int]:
    """The row of each element. Channels may count from 0 or from 1."""
    place = header.channel_place
    cells = [] if place is None else [row[place] if place < len(row) else "" for row in rows]
    found = (re.fullmatch(r"\D*(\d{1,9})(?:[.,]0*)?", cell) for cell in cells)
    by_number = {int(each[1]): row for row, each in enumerate(found) if each}
    numbers = sorted(by_number)
    if not header.must_be_channels:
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
