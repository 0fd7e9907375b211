"""Records from JSON Lines or CSV, a batch at a time."""

import contextlib
import csv
import itertools
import logging
import operator
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import msgspec

from blocks.core.errors import InputError
from replay_data.text import open_text, unreadable

log = logging.getLogger("onebit_doa")

_BATCH, _LONGEST_LINE = 20_000, 1 << 16
_NEEDED = ("azimuth_deg", "azimuth_ci95_deg", "latitude", "longitude")
REMEDY = "run each station with --latitude, --longitude and --heading, or with --gpsd"


class NoRecordError(InputError):
    """Nothing in a log can be read."""


class Logged(msgspec.Struct, gc=False):
    """What `locate` needs of a record."""

    time: str | None = None
    station: str | None = None
    flags: list[str] = []
    frequency_hz: float | None = None
    bandwidth_hz: float | None = None
    ci95_deg: float | None = None
    track_ci95_deg: float | None = None
    azimuth_deg: float | None = None
    azimuth_ci95_deg: float | None = None
    mirror_azimuth_deg: float | None = None
    latitude: float | None = None
    longitude: float | None = None


Timed = tuple[float | None, Logged]
_decoder = msgspec.json.Decoder(Logged, strict=False)  # some tools quote numbers


@lru_cache(maxsize=64)  # a window's records share their time
def _unix_s(text: str | None) -> float | None:
    if not text:
        return None
    moment = datetime.fromisoformat(text.strip())
    if not 1 < moment.year < 9999:
        raise ValueError("the year is out of range")
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def from_json(line: str | bytes) -> Timed:
    record = _decoder.decode(line)
    return _unix_s(record.time), record


def files_of(path: Path) -> list[Path]:
    """A folder stands for a daemon's logs in it."""
    if not path.is_dir():
        return [path]
    if not (found := sorted(path.glob("bearings-v1*.jsonl"), reverse=True)):
        raise InputError(f"{path} holds no bearings-v1.jsonl: name the logs themselves")
    return found


def read_log(path: Path) -> Iterator[list[Timed]]:
    """A torn last line is left out in silence, and other damaged ones with a warning."""
    try:
        with open_text(path) as file:
            numbered = enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1)
            parse, first = _format_of(path, numbered)
            lines, whole, damaged, complaint = itertools.chain(first, numbered), 0, 0, ""
            while batch := list(itertools.islice(lines, _BATCH)):
                records = []
                for number, line in batch:
                    try:
                        records.append(parse(line))
                    except (ValueError, LookupError, RecursionError, csv.Error) as error:
                        if line.strip(' \t\n,;"\x1a\0') and line.endswith("\n"):
                            damaged += 1
                            complaint = complaint or f"line {number}: {str(error)[:80]}"
                whole += len(records)
                yield records
    except OSError as error:
        raise unreadable(path, error) from None
    if damaged and not whole:
        raise NoRecordError(
            f"{path} cannot be read ({complaint}): give a record a line, with plain numbers"
        )
    if damaged:
        log.warning("%s: left out %d of its lines as no record (%s)", path, damaged, complaint)


def _format_of(
    path: Path, lines: Iterator[tuple[int, str]]
) -> tuple[Callable[[str], Timed], list[tuple[int, str]]]:
    """How to read a line, and any line that has been taken and must still be read."""
    has_text = False
    for number, line in itertools.islice(lines, 20):
        if "".join(line[:80].split())[:2] in ("[", "[{"):
            raise NoRecordError(
                f"{path} is one JSON list: give a record a line, as `jq -c .[]` does"
            )
        if line.lstrip().startswith("{"):
            return from_json, [(number, line)]
        for delimiter in ",;\t":
            with contextlib.suppress(csv.Error):
                names = ["_".join(name.lower().split()) for name in _cells(line, delimiter)]
                if set(_NEEDED) <= set(names):
                    return _Table(names, delimiter).parse, []
        has_text |= bool(line.strip())
    if has_text:
        raise InputError(
            f"{path} is no JSON Lines, and no CSV with {', '.join(_NEEDED)}: give what `run` or "
            f"`replay` writes, and {REMEDY}"
        )
    return from_json, []


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.rstrip("\n").split(delimiter)


class _Table:
    def __init__(self, names: list[str], delimiter: str) -> None:
        self._delimiter, self._width = delimiter, len(names)
        self._is_ours = names[0] == "sample" and delimiter == ","
        places = (names.index(name) if name in names else -1 for name in Logged.__struct_fields__)
        self._pick = operator.itemgetter(*places)

    def parse(self, line: str) -> Timed:
        cells = _cells(line, self._delimiter)
        if len(cells) < self._width or (self._is_ours and _may_be_torn(line, cells)):
            raise ValueError("it is cut short")
        if any(cells[self._width :]) and "".join(cells[self._width :]).strip():
            raise ValueError("it has more cells than the header")
        cells.append("")
        time, station, flags, *numbers = self._pick(cells)
        if not time and not any(numbers):
            raise ValueError("it is empty")
        try:
            values = [float(cell) if cell else None for cell in numbers]
        except ValueError:
            values = [*_loosely(numbers, self._delimiter)]
        # Our writer puts a quote before what a spreadsheet would run.
        station = station[1:] if station[:2] in ("'=", "'+", "'-", "'@") else station.strip()
        return _unix_s(time), Logged(time, station, flags.replace(";", " ").split(), *values)


def _may_be_torn(line: str, cells: list[str]) -> bool:
    """We end every line, and a number that is cut is still a number."""
    return not line.endswith("\n") and bool(cells[-1])


def _loosely(cells: Iterable[str], delimiter: str) -> Iterator[float | None]:
    """As a spreadsheet may have saved them."""
    for cell in cells:
        text = cell.strip().replace("\N{MINUS SIGN}", "-")
        if text.lower() in ("", "null", "none", "na", "n/a", "#n/a", "-"):
            yield None
        else:
            yield float(text if delimiter == "," else text.replace(",", "."))
