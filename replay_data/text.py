"""Text files as people save them."""

import codecs
import contextlib
import csv
import io
import logging
import re
from collections.abc import Iterator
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
    if len(cells) > 1 and all(re.fullmatch(r"[^,]+(,\d[^,]*){0,2}", cell) for cell in cells):
        return None
    return "," if "," in row else None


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
