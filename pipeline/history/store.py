"""What is written to a history, within transactions that its caller begins."""

import json
from collections.abc import Iterable, Mapping, Sequence
from sqlite3 import Connection
from typing import Any, NamedTuple

from blocks.core.arrays import Floats
from blocks.core.record import unix_ns_of
from pipeline.history.emitters import Emitters
from pipeline.history.query import PLAIN_FIELDS
from pipeline.history.rows import QUARTER_S, Channel, Progress, Stretch

Tallies = Mapping[tuple[int, tuple[Channel, ...]], Floats]
"""By quarter of an hour and channels: the seconds for which each was [observed, busy]."""

_COLUMNS = (
    *("emitter_id", "station_id", "start_us", "duration_us", "is_open", "start_sample", "samples"),
    *("flags", *PLAIN_FIELDS),
)
_INSERT = f"INSERT INTO emissions ({', '.join(_COLUMNS)}) VALUES ({', '.join('?' * len(_COLUMNS))})"
_UPDATE = f"UPDATE emissions SET {' = ?, '.join(_COLUMNS)} = ? WHERE id = ?"
_MOST_DROPPED = 2000


class Stored(NamedTuple):
    id: int
    emitter_id: int
    is_new: bool
    """Whether its emitter had never been heard before."""


class Store:
    def __init__(self, db: Connection) -> None:
        self.db = db
        self.forget()

    def forget(self) -> None:
        """After a transaction has failed, its numbers will be given again."""
        self._emitters, self._stations = Emitters(self.db), dict[str, int]()

    def put(self, progress: Progress, before: Stored | None = None) -> Stored:
        """Adds an emission, or brings up to date one that was stored `before`."""
        event = progress.event
        start_us, end_us = (unix_ns_of(time or "") // 1000 for time in (event.start, event.end))
        heard = progress, self._station_id(event.station), start_us, end_us
        if before and not before.is_new:
            emitter_id, is_new = before.emitter_id, False
        else:
            emitter_id, is_new = self._emitters.identify(before and before.emitter_id, *heard)
        self._emitters.note(emitter_id, is_new, *heard)
        values = (
            *(emitter_id, heard[1], start_us, end_us - start_us, not progress.has_ended),
            *(event.start_sample, event.end_sample - event.start_sample, " ".join(event.flags)),
            *(getattr(event, name) for name in PLAIN_FIELDS),
        )
        if before and self.db.execute(_UPDATE, (*values, before.id)).rowcount:
            return Stored(before.id, emitter_id, is_new)
        return Stored(self.db.execute(_INSERT, values).lastrowid or 0, emitter_id, is_new)

    def _station_id(self, name: str | None) -> int | None:
        if name is None:
            return None
        if name not in self._stations:
            db, found = self.db, "SELECT id FROM stations WHERE name = ?"
            if not db.execute(found, [name]).fetchone():
                db.execute("INSERT INTO stations (name) VALUES (?)", [name])
            (self._stations[name],) = db.execute(found, [name]).fetchone()
        return self._stations[name]

    def close_open_emissions(self) -> None:
        self.db.execute("UPDATE emissions SET is_open = 0 WHERE is_open")

    def number_beyond(self, emission_id: int, emitter_id: int) -> None:
        """So that a history that was begun again reuses no number of the one before."""
        for table, highest in (("emissions", emission_id), ("emitters", emitter_id)):
            raised = "UPDATE sqlite_sequence SET seq = max(seq, ?) WHERE name = ?"
            if not self.db.execute(raised, (highest, table)).rowcount:
                self.db.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (table, highest))

    def belongings(self) -> dict[str, list[Any]]:
        """Gives the rows that a file which takes this one's place should begin with."""
        conditions = {"stations": "1", "emitters": "1", "alerts": "sent_us IS NULL"}
        return {
            table: self.db.execute(f"SELECT * FROM {table} WHERE {condition}").fetchall()
            for table, condition in conditions.items()
        }

    def inherit(self, belongings: dict[str, list[Any]]) -> None:
        """A file that has emitters of its own takes none."""
        if self.db.execute("SELECT 1 FROM emitters").fetchone():
            return
        for table, rows in belongings.items():
            for row in rows:
                marks = ", ".join("?" * len(row))
                self.db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", row)

    def add_occupancy(self, tallies: Tallies) -> None:
        self.db.executemany(
            "INSERT INTO occupancy VALUES (?, ?, ?, ?, ?, ?) "
            "ON CONFLICT (start_s, centre_hz, bandwidth_hz, is_offset) DO UPDATE SET "
            "observed_s = observed_s + excluded.observed_s, busy_s = busy_s + excluded.busy_s",
            (
                (start_s, *channel, observed_s, busy_s)
                for (start_s, channels), seconds in tallies.items()
                for channel, observed_s, busy_s in zip(channels, *seconds.tolist(), strict=True)
                if observed_s
            ),
        )

    def add_stretches(self, stretches: Iterable[Stretch]) -> None:
        self.db.executemany(
            "INSERT INTO stretches VALUES (?, ?, ?, ?) ON CONFLICT (origin, spans_hz, start_us) "
            "DO UPDATE SET end_us = max(end_us, excluded.end_us)",
            ((origin, json.dumps(spans_hz), *ends) for origin, spans_hz, *ends in stretches),
        )

    def trim_to(self, most_bytes: int) -> None:
        """Drops the oldest, a few thousand rows at a time, and gives their pages back."""
        while self._bytes("page_count") - self._bytes("freelist_count") > most_bytes:
            if not self._drop_the_oldest(max(4, min(_MOST_DROPPED, most_bytes // 5000))):
                break
        for _ in range((self._bytes("page_count") - most_bytes) // self._pragma("page_size")):
            self.db.execute("PRAGMA incremental_vacuum(1)").fetchall()

    def _pragma(self, name: str) -> int:
        return int(self.db.execute(f"PRAGMA {name}").fetchone()[0])

    def _bytes(self, pages: str) -> int:
        return self._pragma(pages) * self._pragma("page_size")

    def _drop_the_oldest(self, count: int) -> bool:
        """Everything is dropped up to one time, so that no table outlasts another."""
        db = self.db
        first = "SELECT id, start_us + duration_us FROM emissions WHERE NOT is_open ORDER BY id"
        rows = db.execute(f"{first} LIMIT {2 * count}").fetchall()
        ends_us = sorted(end_us for _, end_us in rows)[: count + 1][-1:]
        quarter = "SELECT start_s FROM occupancy ORDER BY start_s LIMIT 1"
        ends_us += [10**6 * (start_s + QUARTER_S) for (start_s,) in db.execute(quarter)]
        alert = "SELECT time_us FROM alerts ORDER BY id LIMIT 1"
        if not (ends_us := ends_us or [time_us for (time_us,) in db.execute(alert)]):
            return False
        cutoff_us = min(ends_us)
        db.execute(
            "DELETE FROM emissions WHERE id <= ? AND start_us + duration_us <= ? AND NOT is_open",
            (rows[-1][0] if rows else 0, cutoff_us),
        )
        for statement in (
            f"DELETE FROM occupancy WHERE start_s <= ? / 1000000 - {QUARTER_S}",
            "DELETE FROM stretches WHERE end_us <= ?",
            "DELETE FROM alerts WHERE time_us <= ?",
            "DELETE FROM emitters WHERE heard_us <= ? AND label IS NULL "
            "AND id NOT IN (SELECT emitter_id FROM emissions WHERE is_open)",
        ):
            db.execute(statement, [cutoff_us])
        return True


def stretches_of(db: Connection, origin: str) -> Sequence[Stretch]:
    rows = db.execute("SELECT * FROM stretches WHERE origin = ?", [origin])
    return [
        Stretch(origin, tuple(map(tuple, json.loads(spans))), *ends) for _, spans, *ends in rows
    ]
