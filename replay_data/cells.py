"""Splits the lines of a table into cells, whichever way they are separated and quoted."""

import contextlib
import csv
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator

_OPENED = r'(?:^|(?<=[,;\t|])) *"(?:[^"]|"")*'
_OPEN_CELL = re.compile(_OPENED)
_CLOSED_CELL = re.compile(_OPENED + r'"(?=\s*(?:[,;\t|]|$))')
_MOST_LINES_OF_A_CELL = 100
_SPACED_CELL = re.compile(r"[^,]+|[^,.]*\d,\d[^,.]*(?:[-+]\d+,\d[^,.]*)?")
"""It has no comma, or else those of a real or a complex number with decimal commas."""


def delimiter_of(row: str) -> str | None:
    """Judged on a row that is sure to be data. None is white space."""
    for mark in ";\t|":
        if mark in row.strip():
            return mark
    cells = row.split()
    if len(cells) > 1 and all(map(_SPACED_CELL.fullmatch, cells)):
        return None
    return "," if "," in row else None


def whole_rows(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Numbers the lines, and joins with spaces those that a quoted cell runs across.

    A quote that is never properly closed, as in a torn line, takes no other line with it. Nor does
    one in a comment, or a ditto mark.
    """
    numbered = enumerate(lines, 1)
    ahead: deque[tuple[int, str]] = deque()
    while first := ahead.popleft() if ahead else next(numbered, None):
        number, row = first
        if row.count('"') % 2 and _is_open(row.partition("#")[0]):
            ahead.extend(itertools.islice(numbered, _MOST_LINES_OF_A_CELL - len(ahead)))
            closing = next((n for n, (_, line) in enumerate(ahead) if line.count('"') % 2), None)
            if closing is not None:
                parts = [row, *(line for _, line in itertools.islice(ahead, closing + 1))]
                joined = " ".join([*(part.removesuffix("\n") for part in parts[:-1]), parts[-1]])
                if not (_is_open(joined) or _has_the_cells_of(parts[1], row)):
                    row = joined
                    ahead = deque(itertools.islice(ahead, closing + 1, None))
        yield number, row


def _is_open(row: str) -> bool:
    return bool(_OPEN_CELL.search(_CLOSED_CELL.sub("", row)))


def _has_the_cells_of(line: str, row: str) -> bool:
    """Returns whether the line is as wide before its quote as the row, and so is a row itself."""
    own, theirs = (_CLOSED_CELL.sub("", each).partition('"')[0] for each in (line, row))
    return any(0 < theirs.count(mark) <= own.count(mark) for mark in ",;\t|")


def split_cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None or (delimiter == "\t" and delimiter not in line):
        return line.replace('"', "").split()
    if '"' in line:
        with contextlib.suppress(csv.Error):
            return [
                cell.strip()
                for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
    return [cell.strip() for cell in line.split(delimiter)]
