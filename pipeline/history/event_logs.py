"""Takes in the emissions that a station logged and its history lacks.

That is all of them if the history is new, and the last few if the station was stopped while the
history could not be written.
"""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import msgspec

from blocks.core.record import unix_ns_of
from pipeline.console import progress
from pipeline.history import digests, query
from pipeline.history.query import Query
from pipeline.history.rows import Event, Progress
from pipeline.history.store import Numbers, Store, Stored

log = logging.getLogger("onebit_doa")

_LONGEST_LINE = 1 << 16


def event_logs_in(folder: Path) -> list[Path]:
    """Oldest first."""
    ages = {path: path.suffixes[0][1:] for path in folder.glob("events-v1*.jsonl")}
    return sorted(ages, key=lambda path: -int(ages[path]) if ages[path].isdecimal() else 0)


def take_in(store: Store, paths: Sequence[Path], before_ns: float = math.inf) -> list[Stored]:
    """Each keeps the numbers under which it was logged, which alerts have borne.

    One with no number is left out unless it began before that time, since it is then still waiting
    to be stored. Returns those of a history in use that have never been judged for alerts.
    """
    highest = store.highest()
    lacking: Callable[[], Iterable[Event]] = partial(_events, paths, before_ns)
    if highest.emission:
        lacking = _last_lacking(store, paths, before_ns).copy
    count, unjudged, logged, taken = 0, [], highest, set[int | None]()
    for event in lacking():
        taken.add(event.id)
        logged = Numbers(
            max(logged.emission, event.id or 0), max(logged.emitter, event.emitter_id or 0)
        )
    store.number_beyond(logged)
    with progress("taking in the event logs", None):
        last_id = highest.emission
        for count, event in enumerate(lacking(), 1):
            # One that was logged before the history could be opened was stored under the next id.
            if event.id is None and last_id + 1 not in taken and last_id < logged.emission:
                event = msgspec.structs.replace(event, id=last_id + 1)
            last_id = max(last_id, event.id or 0)
            stored = store.put(Progress(count, event))
            if event.label:
                labelled = "UPDATE emitters SET label = ? WHERE id = ?"
                store.db.execute(labelled, (event.label, stored.emitter_id))
            if 0 < highest.emission < stored.id and event.emitter_id is None:
                unjudged.append(stored)
    while count and digests.digest_one(store.db):
        pass
    store.forget()
    if count:
        log.info("took %s emissions from the event logs into the history", f"{count:,}")
    return unjudged


def _last_lacking(store: Store, paths: Sequence[Path], before_ns: float) -> list[Event]:
    """Returns those after the last that the history has whole, oldest first."""
    lacking: list[Event] = []
    highest = store.highest().emission
    for path in reversed(paths):
        for event in _decoded(reversed(path.read_bytes().splitlines()), before_ns):
            if _is_stored(store, event, highest):
                return lacking[::-1]
            lacking.append(event)
    return lacking[::-1]


def _is_stored(store: Store, event: Event, highest_id: int) -> bool:
    """One that was stored and has since been dropped, or moved away, counts too."""
    if event.id is not None:
        is_open = "SELECT 1 FROM emissions WHERE id = ? AND is_open"
        return event.id <= highest_id and not store.db.execute(is_open, [event.id]).fetchone()
    start_us = unix_ns_of(event.start or "") // 1000
    rows = query.emissions(store.db, Query(start_us, start_us + 1), is_live=False).rows
    own = event.start_sample, event.bearing_deg
    return any((each.start_sample, each.bearing_deg) == own for each in rows)


def _events(paths: Sequence[Path], before_ns: float) -> Iterator[Event]:
    for path in paths:
        with path.open("rb") as file:
            yield from _decoded(iter(partial(file.readline, _LONGEST_LINE), b""), before_ns)


def _decoded(lines: Iterable[bytes], before_ns: float) -> Iterator[Event]:
    """A line that is torn or damaged is no emission."""
    decoder = msgspec.json.Decoder(Event)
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
