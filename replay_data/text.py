"""Text files as people save them."""

import codecs
import contextlib
import csv
import io
import itertools
import logging
import re
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from blocks.core.errors import InputError

log = logging.getLogger("onebit_doa")

MAX_TEXT_BYTES = 64 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_OPENED = r'(?:^|(?<=[,;\t|])) *"(?:[^"]|"")*'
_CLOSED_CELL, _OPEN_CELL = re.compile(_OPENED + r'"(?=\s*(?:[,;\t|]|$))'), re.compile(_OPENED)
_MOST_LINES_OF_A_CELL = 100
_SPACED_CELL = re.compile(r"[^,]+|[^,.]*\d,\d[^,.]*(?:[-+]\d+,\d[^,.]*)?")
"""It has no comma, or else those of a real or a complex number with decimal commas."""


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return decode_text(file.read(MAX_TEXT_BYTES + 1), str(path))
    except OSError as error:
        raise unreadable(path, error) from None


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """For one too long to hold. What is not valid is replaced."""
    with path.open("rb") as file:
        encoding = _encoding_of(file.peek(4)).replace("utf-8", "utf-8-sig")
        yield io.TextIOWrapper(file, encoding, errors="replace")


def _encoding_of(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read {path} ({error.strerror or error}): check the path")


def decode_text(data: bytes, name: str) -> str:
    """Any Unicode encoding, else Windows-1252, with every line ending made a newline."""
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            f"{name} is over the {MAX_TEXT_BYTES >> 20} MiB limit for text: check the path"
        )
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{name} is damaged {encoding} text: save it again as UTF-8") from None
        if b"\0" in data.rstrip(b"\x1a\0"):
            raise InputError(
                f"{name} is not text: check the path, and which option takes it"
            ) from None
        log.warning("%s is not UTF-8, so its accents are read as Windows-1252", name)
        stray = {
            0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
        }
        text = data.decode(errors="surrogateescape").translate(stray)
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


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
    numbered, ahead = enumerate(lines, 1), deque[tuple[int, str]]()
    while first := ahead.popleft() if ahead else next(numbered, None):
        number, row = first
        if row.count('"') % 2 and _is_open(row.partition("#")[0]):
            ahead.extend(itertools.islice(numbered, _MOST_LINES_OF_A_CELL - len(ahead)))
            closing = next((n for n, (_, line) in enumerate(ahead) if line.count('"') % 2), None)
            if closing is not None:
                parts = [row, *(line for _, line in itertools.islice(ahead, closing + 1))]
                joined = " ".join([*(part.removesuffix("\n") for part in parts[:-1]), parts[-1]])
                if not (_is_open(joined) or _has_the_cells_of(parts[1], row)):
                    row, ahead = joined, deque(itertools.islice(ahead, closing + 1, None))
        yield number, row


def _is_open(row: str) -> bool:
    return bool(_OPEN_CELL.search(_CLOSED_CELL.sub("", row)))


def _has_the_cells_of(line: str, row: str) -> bool:
    """Tells whether the line is as wide before its quote as the row, and so is a row itself."""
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
