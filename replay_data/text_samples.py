"""Samples as text, as NumPy, MATLAB and spreadsheets write them."""

import logging
import re
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from blocks.core.errors import InputError
from blocks.theory.geometry import Array
from replay_data.arrays import from_matrix, matrix_of
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints, pair_up
from replay_data.names import split_arm, words_of
from replay_data.plausible import LOOKED_AT, is_improper
from replay_data.text import MAX_TEXT_BYTES, decode_text, delimiter_of, split_cells

log = logging.getLogger("onebit_doa")

_COUNTING = {"t", "time", "timestamp", "n", "index", "idx", "sample", "samples", "s", "unnamed"}
_SPACED_SIGN = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.])")  # 1 + 2i
_TIDY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " "})


def looks_like_text(head: bytes) -> bool:
    if head[:2] in (b"\xff\xfe", b"\xfe\xff") or not any(head[1::2]) or not any(head[::2]):
        head = head.replace(b"\0", b"")
    plain = sum(32 <= byte < 127 or byte in b"\t\r\n" for byte in head)
    return (
        plain > 0.95 * len(head) and len(set(head)) > 4 and any(mark in head for mark in b"\r\n ,")
    )


def open_text(path: Path, hints: Hints) -> Capture:
    text = decode_text(Blob.of(path).head(MAX_TEXT_BYTES + 1), "it")
    names, values = _table(_SPACED_SIGN.sub(r"\1", text.translate(_TIDY)), path)
    keep = [
        k
        for k in range(values.shape[1])
        if not _counts_rows(names[k] if names else None, values[:, k])
    ]
    names, values = [names[k] for k in keep if names], values[:, keep]
    if values.dtype.kind == "f" and not hints.bit_layout:
        if columns := _named_pairs(names):
            values, hints = values[:, columns], replace(hints, bit_layout="iq")
        elif min(values.shape) % 2 == 0:
            hints = replace(hints, bit_layout="iq")
            _check_pairs(values if len(values) > values.shape[1] else values.T, hints)
    return from_matrix("text", matrix_of(values, hints), hints)


def _table(text: str, path: Path) -> tuple[list[str], Array]:
    """The columns' names, if a row gives them, and the values."""
    lines = [
        (number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')
    ]
    data = [line for _, line in lines if not line.lstrip().startswith(("#", "%"))]
    delimiter = delimiter_of(data[len(data) // 2].strip() if data else "")
    names: list[list[str]] = []
    rows: list[Array] = []
    for number, line in lines:
        comment = line.lstrip().startswith(("#", "%"))
        cells = split_cells(line.lstrip("#% ").rstrip(" \t,;"), delimiter)
        try:
            row = None if comment else np.array([_number(cell) for cell in cells])
        except ValueError:
            row = None
        if not rows and (row is None or not row.size):
            names.append(cells)
        elif row is not None and (not rows or len(row) == len(rows[0])):
            rows.append(row)
        elif number == lines[-1][0] and not comment:
            log.warning("%s ends in a line that is cut, or no samples: it is left out", path)
        elif not comment:
            raise InputError(
                f"line {number} ({line[:40]!r}) is not {len(rows[0])} numbers like those above: "
                "correct it"
            )
    if len(rows) < 2:
        raise InputError(
            "it is text, but no table of samples: give a row for each snapshot, of complex values "
            "or "
            "of I and Q"
        )
    values = np.array(rows)
    headers = [
        cells for cells in names if len(cells) == values.shape[1] and any(map(words_of, cells))
    ]
    header = max(headers, key=lambda cells: bool(_named_pairs(cells)), default=[])
    if np.array_equal(values[0, 1:], np.arange(values.shape[1] - 1)) or np.array_equal(
        values[0], np.arange(values.shape[1])
    ):
        values = values[1:]  # pandas numbers its columns
    return header, values if values.imag.any() else values.real


def _number(cell: str) -> complex:
    cell = cell.replace(",", ".").replace("+-", "-").replace(" ", "")
    return complex(cell[:-1].rstrip("*") + "j" if cell[-1:] in ("i", "I") else cell)


def _counts_rows(name: str | None, column: Array) -> bool:
    """Whether it is the time or an index."""
    named = name is not None and set(words_of(name)[:1]) <= _COUNTING
    rising = not column.imag.any() and bool((np.diff(column.real) > 0).all())
    return rising and (named or len(column) > 128)


def _named_pairs(names: list[str]) -> list[int]:
    """The columns in the order I, Q, I, Q…, if the header has each element's."""
    arms = [split_arm(name) for name in names]
    i, q = ([k for k, (_, arm) in enumerate(arms) if arm == wanted] for wanted in "iq")
    if not i or len(i) != len(q):
        return []
    by_stem = {arms[k][0]: k for k in q}
    if len(by_stem) == len(q) and all(arms[k][0] in by_stem for k in i):
        q = [by_stem[arms[k][0]] for k in i]
    return [k for pair in zip(i, q, strict=True) for k in pair]


def _check_pairs(values: Array, hints: Hints) -> None:
    if is_improper(pair_up(values[:LOOKED_AT], hints)):
        raise InputError(
            "its neighbouring columns do not behave as I and Q: name them in a header row, or add "
            "--bit-layout planar if every I comes before every Q, or --bit-layout iq to insist"
        )
