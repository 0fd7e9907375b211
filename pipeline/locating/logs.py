"""Records from JSON Lines or CSV, a batch at a time."""

import itertools
import logging
import math
import operator
import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import msgspec

from blocks.core.errors import InputError
from blocks.places.observations import missing_field
from pipeline.history.database import FILE_NAME
from pipeline.tables.headings import DEGREES, FREQUENCY_NAMES, HERTZ, Header, Names
from pipeline.tables.reader import NoHeaderError, Table, is_blank
from pipeline.tables.row import Row
from replay_data.cells import whole_rows
from replay_data.text import open_text, unreadable

log = logging.getLogger("onebit_doa")

_BATCH = 20_000
_LONGEST_LINE = 1 << 16
_HEAD_LINES = 20
_NEEDED = ("azimuth_deg", "azimuth_ci95_deg", "latitude", "longitude")
_COLUMNS = Names(
    {
        "time": "time, timestamp, time stamp, datetime, date time, unix time, epoch, when",
        "date": "date, day, start",
        "station": "station, site, receiver",
        "flags": "flags, flag",
        "frequency_hz": FREQUENCY_NAMES,
        "bandwidth_hz": "bandwidth, bw",
        "ci95_deg": "ci95",
        "track_ci95_deg": "track ci95",
        "azimuth_deg": "azimuth, az",
        "azimuth_ci95_deg": "azimuth ci95, az ci95",
        "mirror_azimuth_deg": "mirror azimuth",
        "latitude": "latitude, lat",
        "longitude": "longitude, lon, long, lng",
        "heading_deg": "heading",
    },
    needed=("latitude", "longitude", "azimuth_deg", "azimuth_ci95_deg"),
    wanted=", ".join(_NEEDED),
)
_NO_VALUE = ("", "null", "none", "nan", "na", "n/a", "#n/a", "-")
_LOWEST_BARE_HZ = 1e5  # with no unit anywhere, less was meant as megahertz
_UNIX_TIME = re.compile(r"\d{10}(\d{3})?(\.\d*)?")
"""In seconds, or in milliseconds."""
_WHOLE_MOMENT = re.compile(r"\d{4}-\d\d-\d\d|\d{10}")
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


_NUMBERS = Logged.__struct_fields__[3:]
Timed = tuple[float | None, Logged]
_decoder = msgspec.json.Decoder(Logged, strict=False)  # some tools quote numbers


@lru_cache(maxsize=64)  # a window's records share their time
def _unix_s(text: str | None) -> float | None:
    if not text:
        return None
    if unix_time := _UNIX_TIME.fullmatch(text):
        return float(text) / (1000 if unix_time[1] else 1)
    moment = datetime.fromisoformat(text.strip().removesuffix(" UTC"))
    if not 1 < moment.year < 9999:
        raise ValueError("the year is out of range")
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def from_json(line: str | bytes) -> Timed:
    record = _decoder.decode(line)
    return _unix_s(record.time), record


def files_of(path: Path) -> list[Path]:
    """Returns the files that the names stand for.

    A folder stands for a daemon's logs in it, and then its history.
    """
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
    """Yields a log's records, in batches.

    A torn last line is left out in silence, and whatever else is with a warning.
    """
    faults = _Faults()
    try:
        with open_text(path) as file:
            numbered = whole_rows(iter(lambda: file.readline(_LONGEST_LINE), ""))
            head = list(itertools.islice(numbered, _HEAD_LINES))
            table = None if _is_json(path, head) else _Csv(path)
            lines = itertools.chain(head, numbered)
            while batch := list(itertools.islice(lines, _BATCH)):
                records = []
                for number, line in batch:
                    cells = table.cells_of(number, line) if table else None
                    try:
                        if table and cells:
                            records.append(faults.checked(table.parse(number, line, cells), number))
                        elif not table:
                            records.append(faults.checked(_decoder.decode(line), number))
                    except (ValueError, RecursionError) as error:
                        if not is_blank(line) and line.endswith("\n"):
                            faults.add(_DAMAGED, number, error)
                yield records
            if table and table.preamble and not table.header:
                raise table.lacks_header()
    except OSError as error:
        raise unreadable(path, error) from None
    faults.say(path)


class _Faults:
    """Counts each kind in one log, and keeps its first example."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._has_records = self._has_places = False

    def add(self, kind: str, number: int, example: object) -> None:
        self._counts[kind] += 1
        if kind not in self._examples:
            cause = re.sub(rf".* line {number} ", "it ", str(example))
            self._examples[kind] = f"line {number}: {cause[:130]}"

    def checked(self, record: Logged, number: int) -> Timed:
        self._has_records = True
        if record.azimuth_deg is not None and not math.isnan(record.azimuth_deg):
            if field := missing_field(record):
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


def _is_json(path: Path, head: list[tuple[int, str]]) -> bool:
    """Tells JSON Lines from a table, by the first lines."""
    for number, line in head:
        if "".join(line[:80].split())[:2] in ("[", "[{"):
            raise NoRecordError(
                f"{path} is one JSON list: give a record a line, as `jq -c .[]` does"
            )
        if line.lstrip().startswith("{"):
            _check_keys(re.findall(r'"([^"]*)"\s*:', line), f"{path} line {number}")
            return True
    return False


def _check_keys(keys: list[str], where: str) -> None:
    """A record's keys are exact, so one that is spelt another way would be left out."""
    for key in keys:
        field = _COLUMNS.column_of(key)
        if field in ("time", "frequency_hz") and field not in keys:
            raise InputError(f"{where} has the key {key!r}: name it {field}, or give a CSV")


class _Csv(Table):
    def __init__(self, path: Path) -> None:
        super().__init__(path, _COLUMNS)
        self._prepared: Header | None = None

    def lacks_header(self) -> NoHeaderError:
        return NoHeaderError(
            f"{self.path} is no JSON Lines, and no CSV with {_COLUMNS.wanted}: give what `run` or "
            f"`replay` writes, and {REMEDY}"
        )

    def parse(self, number: int, line: str, cells: list[str]) -> Logged:
        if self._prepared is not self.header:
            self._prepare()
        # We end every line, and a number that is cut is still a number.
        may_be_torn = self._is_ours and cells[-1] and not line.endswith("\n")
        if len(cells) < len(self.names) or may_be_torn:
            raise ValueError("it is cut short")
        date, time, station, flags, *numbers = self._pick([*cells, ""])
        if not (date or time or any(numbers)):
            raise ValueError("it is empty")
        try:
            if not self._is_plain or len(cells) > len(self.names):
                raise ValueError
            values = [float(cell) if cell else None for cell in numbers]
        except ValueError:
            row = self.row_of(number, cells)
            values = [_value_in(row, field) for field in _NUMBERS]
        if date and not _WHOLE_MOMENT.match(time):
            time = f"{date}T{time}" if time else date
        # Our writer puts a quote before what a spreadsheet would run.
        station = station[1:] if station[:2] in ("'=", "'+", "'-", "'@") else station
        return Logged(time, station, flags.replace(";", " ").split(), *values)

    def _prepare(self) -> None:
        header = self._prepared = self.header
        self._is_ours = self.names[0] == "sample" and self.delimiter == ","
        fields = ("date", *Logged.__struct_fields__)
        self._pick = operator.itemgetter(*(header[f].place if f in header else -1 for f in fields))
        self._is_plain = all(
            HERTZ.get(heading.unit) == 1 if f.endswith("_hz") else DEGREES.get(heading.unit, 1) == 1
            for f, heading in header.items()
        )
        """Whether each number is in the record's own unit."""


def _value_in(row: Row, field: str) -> float | None:
    if row.cells.get(field, "").lower() in _NO_VALUE:
        return None
    if field.endswith("_hz"):
        return row.frequency_hz(field, 0.0 if row.header[field].unit else _LOWEST_BARE_HZ)
    return row.angle_deg(field, 1e9)
