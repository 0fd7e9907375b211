"""Records from JSON Lines or CSV, a batch at a time."""

import contextlib
import csv
import itertools
import logging
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import msgspec

from blocks.core.errors import InputError
from blocks.places.observations import lacking_in
from pipeline.history.database import FILE_NAME
from replay_data.text import open_text, unreadable, whole_rows

log = logging.getLogger("onebit_doa")

_BATCH, _LONGEST_LINE = 20_000, 1 << 16
_NEEDED = ("azimuth_deg", "azimuth_ci95_deg", "latitude", "longitude")
_DAMAGED = "left out {:,} of its lines as no record ({})"
_UNPLACED = "left out {:,} of its azimuths, which lack a usable position or interval ({})"
_UNTIMED = (
    "{:,} of its times cannot be read, so those records have none ({}): write ISO 8601, such as "
    "2026-04-03T10:00:00Z"
)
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
    heading_deg: float | None = None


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
    """A folder stands for a daemon's logs in it, and then its history."""
    if not path.is_dir():
        return [path]
    if not (
        found := [*sorted(path.glob("bearings-v1*.jsonl"), reverse=True), *path.glob(FILE_NAME)]
    ):
        raise InputError(
            f"{path} holds no bearings-v1.jsonl or {FILE_NAME}: name the logs themselves"
        )
    return found


def read_log(path: Path) -> Iterator[list[Timed]]:
    """A torn last line is left out in silence, and whatever else is with a warning."""
    faults = _Faults()
    try:
        with open_text(path) as file:
            numbered = whole_rows(iter(lambda: file.readline(_LONGEST_LINE), ""))
            parse, first = _format_of(path, numbered)
            lines = itertools.chain(first, numbered)
            while batch := list(itertools.islice(lines, _BATCH)):
                records = []
                for number, line in batch:
                    try:
                        records.append(faults.checked(parse(line), number))
                    except (ValueError, LookupError, RecursionError, csv.Error) as error:
                        if line.strip(' \t\n,;"\x1a\0') and line.endswith("\n"):
                            faults.add(_DAMAGED, number, error)
                yield records
    except OSError as error:
        raise unreadable(path, error) from None
    faults.say(path)


class _Faults:
    """Counts each kind in one log, and keeps its first example."""

    def __init__(self) -> None:
        self._counts, self._examples = Counter[str](), dict[str, str]()
        self._has_records = self._has_places = False

    def add(self, kind: str, number: int, example: object) -> None:
        self._counts[kind] += 1
        if kind not in self._examples:
            self._examples[kind] = f"line {number}: {str(example)[:80]}"

    def checked(self, record: Logged, number: int) -> Timed:
        self._has_records = True
        if record.azimuth_deg is not None and not math.isnan(record.azimuth_deg):
            if field := lacking_in(record):
                self.add(_UNPLACED, number, f"its {field} is {getattr(record, field) or 'empty'}")
            else:
                self._has_places = True
        try:
            return _unix_s(record.time), record
        except ValueError:
            self.add(_UNTIMED, number, repr(record.time))
            return None, record

    def say(self, path: Path) -> None:
        if _DAMAGED in self._counts and not self._has_records:
            raise NoRecordError(
                f"{path} cannot be read ({self._examples[_DAMAGED]}): give a record a line, with "
                "plain numbers"
            )
        for kind, count in self._counts.items():
            if kind != _UNPLACED or self._has_places:  # or else the whole log is of no use
                log.warning("%s: %s", path, kind.format(count, self._examples[kind]))


def _format_of(
    path: Path, lines: Iterator[tuple[int, str]]
) -> tuple[Callable[[str], Logged], list[tuple[int, str]]]:
    """How to read a line, and any line that has been taken and must still be read."""
    has_text = False
    for number, line in itertools.islice(lines, 20):
        if "".join(line[:80].split())[:2] in ("[", "[{"):
            raise NoRecordError(
                f"{path} is one JSON list: give a record a line, as `jq -c .[]` does"
            )
        if line.lstrip().startswith("{"):
            return _decoder.decode, [(number, line)]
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
    return _decoder.decode, []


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

    def parse(self, line: str) -> Logged:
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
        return Logged(time, station, flags.replace(";", " ").split(), *values)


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
