"""Takes in the emissions that a station logged and its history lacks.

That is all of them if the history is new, and the last few if the station was stopped while the
history could not be written.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from sqlite3 import Connection

import msgspec

from blocks.core.budget import WIDEST_DEG
from blocks.core.emission import EmissionRecord, EmissionUpdate, EmitterRecord
from blocks.core.times import unix_ns_of
from blocks.matching import UNCUT_WIDTH_HZ
from blocks.tracking.directory import EmitterDirectory
from blocks.tracking.emitter import Emitter, appearance_in, emitter_record_of
from pipeline.console import progress
from pipeline.history import query
from pipeline.history.emitters import known_emitters
from pipeline.history.query import Query
from pipeline.history.rows import times_us
from pipeline.history.store import Numbers, Store, Stored

log = logging.getLogger("onebit_doa")

_LONGEST_LINE = 1 << 16


def event_logs_in(folder: Path) -> list[Path]:
    """Returns the folder's event logs, oldest first."""
    ages = {path: path.suffixes[0][1:] for path in folder.glob("events-v1*.jsonl")}
    return sorted(ages, key=lambda path: -int(ages[path]) if ages[path].isdecimal() else 0)


def take_in(store: Store, paths: Sequence[Path], before_ns: float = math.inf) -> list[Stored]:
    """Stores the logged emissions that the history lacks.

    Each keeps the numbers under which it was logged, which alerts have borne.

    One with no number is left out unless it began before that time, since it is then still waiting
    to be stored. Returns those of a history in use that have never been judged for alerts.
    """
    highest = store.highest()
    lacking: Callable[[], Iterable[EmissionRecord]] = partial(_events, paths, before_ns)
    if highest.emission:
        lacking = _last_lacking(store, paths, before_ns).copy
    count = 0
    unjudged = []
    logged = highest
    taken: set[int | None] = set()
    for event in lacking():
        taken.add(event.id)
        logged = Numbers(
            max(logged.emission, event.id or 0), max(logged.emitter, event.emitter_id or 0)
        )
    if not taken:
        return []
    store.number_beyond(logged)
    emitters = LoggedEmitters(store.db)
    with progress("taking in the event logs", None):
        last_id = highest.emission
        for count, event in enumerate(lacking(), 1):
            # One that was logged before the history could be opened was stored under the next id.
            if event.id is None and last_id + 1 not in taken and last_id < logged.emission:
                event = msgspec.structs.replace(event, id=last_id + 1)
            last_id = max(last_id, event.id or 0)
            stored = store.put(EmissionUpdate(count, event, emitters.of(event)))
            if event.label:
                labelled = "UPDATE emitters SET label = ? WHERE id = ?"
                store.db.execute(labelled, (event.label, stored.emitter_id))
            if 0 < highest.emission < stored.id and event.emitter_id is None:
                unjudged.append(stored)
    store.forget()
    if count:
        log.info("took %s emissions from the event logs into the history", f"{count:,}")
    return unjudged


class LoggedEmitters:
    """Returns logged emissions their emitters, in order of time. Those that a log does not number
    are asked of the directory, as a running station's are."""

    def __init__(self, db: Connection) -> None:
        self._directory = EmitterDirectory()
        self._directory.recall(known_emitters(db))
        self._by_id = {emitter.id: emitter for emitter in self._directory}
        self._on_air_until_us: dict[Emitter, int] = {}

    def of(self, event: EmissionRecord) -> EmitterRecord:
        appearance = appearance_in(as_an_emitter(event))
        start_us, end_us = times_us(event)
        on_air = {each: end for each, end in self._on_air_until_us.items() if end > start_us}
        if event.emitter_id:
            emitter = self._by_id.get(event.emitter_id)
        else:  # two that were on the air together are two
            emitter = self._directory.identify(appearance, excluded=on_air)
        if emitter is None:
            emitter = self._directory.add_new(appearance, event.emitter_id)
            self._by_id[emitter.id] = emitter
        emitter.remember(appearance, event.flags)
        self._on_air_until_us = on_air | {emitter: end_us}
        return emitter_record_of(emitter.id, emitter.appearance())


def as_an_emitter(event: EmissionRecord) -> EmitterRecord:
    """Returns its emitter as far as this one emission shows it."""
    ci95_deg = max(event.ci95_deg, event.azimuth_ci95_deg or 0.0)
    return EmitterRecord(
        id=event.emitter_id or 0,
        centre_hz=event.frequency_hz or event.offset_hz or 0.0,
        bandwidth_hz=event.bandwidth_hz or UNCUT_WIDTH_HZ,
        bearing_deg=event.bearing_deg,
        azimuth_deg=event.azimuth_deg,
        ci95_deg=WIDEST_DEG if "uncalibrated" in event.flags else ci95_deg,
        station=event.station,
        latitude=event.latitude,
        longitude=event.longitude,
    )


def _last_lacking(store: Store, paths: Sequence[Path], before_ns: float) -> list[EmissionRecord]:
    """Returns those after the last that the history has whole, oldest first."""
    lacking: list[EmissionRecord] = []
    highest = store.highest().emission
    for path in reversed(paths):
        for event in _decoded(reversed(path.read_bytes().splitlines()), before_ns):
            if _is_stored(store, event, highest):
                return lacking[::-1]
            lacking.append(event)
    return lacking[::-1]


def _is_stored(store: Store, event: EmissionRecord, highest_id: int) -> bool:
    """Returns whether the history has taken the emission in.

    One that was stored and has since been dropped, or moved away, counts too.
    """
    if event.id is not None:
        is_open = "SELECT 1 FROM emissions WHERE id = ? AND is_open"
        return event.id <= highest_id and not store.db.execute(is_open, [event.id]).fetchone()
    start_us = unix_ns_of(event.start or "") // 1000
    rows = query.emissions(store.db, Query(start_us, start_us + 1), is_live=False).rows
    own = event.start_sample, event.bearing_deg
    return any((each.start_sample, each.bearing_deg) == own for each in rows)


def _events(paths: Sequence[Path], before_ns: float) -> Iterator[EmissionRecord]:
    for path in paths:
        with path.open("rb") as file:
            yield from _decoded(iter(partial(file.readline, _LONGEST_LINE), b""), before_ns)


def _decoded(lines: Iterable[bytes], before_ns: float) -> Iterator[EmissionRecord]:
    """Yields the emissions that the lines hold. A line that is torn or damaged is no emission."""
    decoder = msgspec.json.Decoder(EmissionRecord)
    for line in lines:
        try:
            event = decoder.decode(line.strip(b"\0").removeprefix(b"\xef\xbb\xbf"))
            start_ns, _ = map(unix_ns_of, (event.start or "", event.end or ""))
        except (ValueError, OverflowError):
            continue
        numbers = event.start_sample, event.end_sample, event.windows, event.emitter
        numbers_fit = all(0 <= (n or 0) < 2**62 for n in (*numbers, event.id, event.emitter_id))
        if numbers_fit and (event.id or start_ns < before_ns):
            yield event
