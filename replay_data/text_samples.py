"""Samples as text, as NumPy, MATLAB and spreadsheets write them."""

import logging
import re
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.geometry import MAX_ELEMENTS
from replay_data.arrays import from_matrix, matrix_of
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints, pair_up
from replay_data.cells import delimiter_of, split_cells
from replay_data.names import natural_order, split_arm, words_of
from replay_data.plausible import LOOKED_AT, is_improper
from replay_data.text import MAX_TEXT_BYTES, decode_text

log = logging.getLogger("onebit_doa")

_COUNTING = {"t", "time", "timestamp", "n", "index", "idx", "sample", "samples", "s", "unnamed"}
_SPACED_SIGN = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.])")  # 1 + 2i
_NEVER_BY_CHANCE = 128  # rows; no samples rise for so long
_PROBED_ROWS = 32  # a column with a number in none of them is a label
_COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's #REF! is a damaged cell
_TIDY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " "})


def looks_like_text(head: bytes) -> bool:
    if head[:2] in (b"\xff\xfe", b"\xfe\xff") or not any(head[1::2]) or not any(head[::2]):
        head = head.replace(b"\0", b"")
    plain = sum(32 <= byte < 127 or byte in b"\t\r\n" for byte in head)
    return (
        plain > 0.95 * len(head) and len(set(head)) > 2 and any(mark in head for mark in b"\r\n ,")
    )


def open_text(path: Path, hints: Hints) -> Capture:
    text = decode_text(Blob.of(path).head(MAX_TEXT_BYTES + 1), "it")
    if re.match(r'\s*\{\s*"', text):
        raise InputError("it is JSON text, but no table of samples: name a capture")
    names, values = _table(_SPACED_SIGN.sub(r"\1", text.translate(_TIDY)), path)
    if len(values) < values.shape[1] and len(values) <= 2 * MAX_ELEMENTS + 1:  # a row for each
        names = [""] * len(values)
        values = values.T
    keep = [k for k, name in enumerate(names) if not _counts_rows(name, values[:, k])]
    if values.imag.any() and len(values) > len(keep):
        for k in [k for k in keep if values[:, k].real.any() and not values[:, k].imag.any()]:
            log.warning("column %s of %s is not complex, and is left out", names[k] or k + 1, path)
            keep.remove(k)
    if len({re.sub(r"\d+", "", names[k]) for k in keep}) == 1:  # ch0, ch1 and so on
        keep.sort(key=lambda k: natural_order(names[k]))
    names = [names[k] for k in keep]
    values = values[:, keep]
    if not values.imag.any():
        values = values.real
        unpaired = not (hints.bit_layout or hints.real)
        if unpaired and (columns := _named_pairs(names)):
            values = values[:, columns]
            hints = replace(hints, bit_layout="iq")
        elif unpaired and values.size and min(values.shape) % 2 == 0:
            hints = replace(hints, bit_layout="iq")
            _check_pairs(values, hints, path)
    return from_matrix("text", matrix_of(values, hints), hints)


def _table(text: str, path: Path) -> tuple[list[str], Array]:
    """The columns that hold numbers: their names, which may be empty, and their complex values."""
    lines = [
        (number, line.strip(" "))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"')
    ]
    data = [line for _, line in lines if not _COMMENT.match(line)]
    typical = data[len(data) // 2] if data else ""
    delimiter = delimiter_of(typical)
    probe = split_cells(typical, delimiter)
    probes = [split_cells(line, delimiter) for line in data[len(data) // 2 :][:_PROBED_ROWS]]
    places = [
        k for k in range(len(probe)) if any(_is_number("".join(row[k : k + 1])) for row in probes)
    ]
    titles: list[list[str]] = []
    rows: list[Array] = []
    for number, line in lines if places else ():
        cells = split_cells(line.lstrip("#% "), delimiter)
        own = [cells[place] for place in places if place < len(cells)]
        comment = _COMMENT.match(line)
        fits = len(own) == len(places) and not any(cells[len(probe) :])
        counted = [cell for cell in own if cell] == [
            str(k) for k in range(len(own) - own.count(""))
        ]
        if not rows and (
            comment or counted or not fits or 2 * sum(map(_is_number, own)) < len(own)
        ):
            if fits:
                titles.append(own)
        elif not comment:
            try:
                rows.append(np.array([_number(cell) for cell in (own if fits else [""])]))
            except ValueError:
                if number != lines[-1][0]:
                    raise InputError(
                        f"line {number} ({line[:40]!r}) is not {len(places)} numbers like the "
                        "rest: correct it"
                    ) from None
                log.warning("%s ends in a line that is cut, or no samples: it is left out", path)
    if len(rows) < 2:
        raise InputError(
            "it is text, but no table of samples: give a row for each snapshot, of complex values "
            "or of I and Q"
        )
    names = max(
        reversed(titles), key=lambda own: bool(_named_pairs(own)), default=[""] * len(places)
    )
    return names, np.array(rows)


def _number(cell: str) -> complex:
    cell = cell.replace(",", ".").replace("+-", "-").replace(" ", "")
    if cell[-1:] == ")" and cell[-2:-1] not in "jJ":  # a spreadsheet's negative
        return -complex(cell)
    return complex(cell[:-1].rstrip("*") + "j" if cell[-1:] in ("i", "I") and cell[1:] else cell)


def _is_number(cell: str) -> bool:
    try:
        _number(cell)
    except ValueError:
        return False
    return True


def _counts_rows(name: str, column: Array) -> bool:
    """Whether it is the time or an index."""
    named = bool(set(words_of(name)[:1]) & _COUNTING)
    rising = (
        not column.imag.any()
        and bool((np.diff(column.real) >= 0).all())
        and column[-1] != column[0]
    )
    return rising and (named or len(column) > _NEVER_BY_CHANCE)


def _named_pairs(names: list[str]) -> list[int]:
    """The columns in the order I, Q, I, Q…, if the header has each element's."""
    loosely = not any(split_arm(name)[1] for name in names)
    arms = [split_arm(name, loosely) for name in names]
    i, q = ([k for k, (_, arm) in enumerate(arms) if arm == wanted] for wanted in "iq")
    if not i or len(i) != len(q):
        return []
    by_stem = {arms[k][0]: k for k in q}
    if len(by_stem) == len(q) and all(arms[k][0] in by_stem for k in i):
        i.sort(key=lambda k: natural_order(arms[k][0]))
        q = [by_stem[arms[k][0]] for k in i]
    return [k for pair in zip(i, q, strict=True) for k in pair]


def _check_pairs(values: Array, hints: Hints, path: Path) -> None:
    if is_improper(pair_up(values[:LOOKED_AT], hints)):
        raise InputError(
            "its neighbouring columns do not behave as I and Q: name them in a header row, or add "
            "--bit-layout planar if every I comes before every Q, or --bit-layout iq to insist"
        )
    if values.shape[1] > 2:
        log.warning(
            "%s does not name its columns as I and Q, so they are taken as I0 Q0 I1 Q1…: say how "
            "they lie with --bit-layout",
            path,
        )
