"""Takes in the event logs that a station wrote before it had a history."""

import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec

from blocks.core.record import unix_ns_of
from pipeline.console import progress
from pipeline.history import digests
from pipeline.history.rows import Event, Progress, Stretch
from pipeline.history.store import Store, stretches_of

log = logging.getLogger("onebit_doa")

_ORIGIN = "event logs"
_LONGEST_LINE = 1 << 16


def event_logs_in(folder: Path) -> list[Path]:
    """Oldest first."""
    ages = {path: path.suffixes[0][1:] for path in folder.glob("events-v1*.jsonl")}
    return sorted(ages, key=lambda path: -int(ages[path]) if ages[path].isdecimal() else 0)


def take_in(store: Store, paths: Sequence[Path], before_ns: float = math.inf) -> None:
    """Only once for each history: it has later lines already."""
    if stretches_of(store.db, _ORIGIN):
        return
    count, highest = 0, (0, 0)
    for event in _events(paths, before_ns):
        highest = max(highest[0], event.id or 0), max(highest[1], event.emitter_id or 0)
    store.number_beyond(*highest)
    with progress("taking in the event logs", None):
        for count, event in enumerate(_events(paths, before_ns), 1):
            stored = store.put(Progress(count, event))
            if event.label:
                labelled = "UPDATE emitters SET label = ? WHERE id = ?"
                store.db.execute(labelled, (event.label, stored.emitter_id))
    while digests.digest_one(store.db):
        pass
    store.add_stretches([Stretch(_ORIGIN, (), 0, 2**62)])
    if count:
        log.info("took %s emissions from the event logs into the history", f"{count:,}")


def _events(paths: Sequence[Path], before_ns: float) -> Iterator[Event]:
    """A line that is torn or damaged is no emission."""
    decoder = msgspec.json.Decoder(Event)
    for path in paths:
        with path.open("rb") as file:
            for line in iter(lambda: file.readline(_LONGEST_LINE), b""):
                try:
                    event = decoder.decode(line.strip(b"\0").removeprefix(b"\xef\xbb\xbf"))
                    start_ns, _ = map(unix_ns_of, (event.start or "", event.end or ""))
                except (ValueError, OverflowError):
                    continue
                numbers = event.start_sample, event.end_sample, event.windows, event.emitter
                numbers_fit = all(
                    0 <= (n or 0) < 2**62 for n in (*numbers, event.id, event.emitter_id)
                )
                if start_ns < before_ns and numbers_fit:
                    yield event
