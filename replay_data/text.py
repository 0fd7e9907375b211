"""Reads text files as people save them."""

import contextlib
import io
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from blocks.core.errors import InputError

log = logging.getLogger("onebit_doa")
logging.getLogger("bs4.dammit").disabled = True  # its complaint would be a second line

MAX_TEXT_BYTES = 64 << 20


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return decode_text(file.read(MAX_TEXT_BYTES + 1), str(path))
    except OSError as error:
        raise unreadable(path, error) from None


def decode_text(data: bytes, name: str) -> str:
    """Returns the text, with every line ending made a newline. `name` is for messages."""
    from bs4.dammit import UnicodeDammit  # slow to import, and many runs read no text

    if len(data) > MAX_TEXT_BYTES:
        raise InputError(
            f"{name} is over the {MAX_TEXT_BYTES >> 20} MiB limit for text: check the path"
        )
    # It takes a byte order mark, or else the first of these that fits, and never guesses.
    decoded = UnicodeDammit(data, user_encodings=["utf-8", "windows-1252"])
    text = (decoded.unicode_markup or "").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text or (text and decoded.contains_replacement_characters):
        raise InputError(
            f"{name} is not text, or is damaged, or is UTF-16 with no byte order mark: check the "
            "path and which option takes it, or save it again as UTF-8"
        )
    if decoded.original_encoding == "windows-1252":
        log.warning("%s is not UTF-8, so its accents are read as Windows-1252", name)
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """For a file that is too long to hold. What is not valid is replaced."""
    from bs4.dammit import EncodingDetector

    with path.open("rb") as file:
        head = file.peek(4)[:4]
        unmarked, encoding = EncodingDetector.strip_byte_order_mark(head)
        file.read(len(head) - len(unmarked))
        yield io.TextIOWrapper(file, encoding or "utf-8", errors="replace")


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read {path} ({error.strerror or error}): check the path")
