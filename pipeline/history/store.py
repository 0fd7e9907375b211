"""What is written to a history, within transactions that its caller begins."""

import json
from collections.abc import Iterable, Mapping, Sequence
from sqlite3 import Connection
from typing import NamedTuple

from blocks.core.arrays import Floats
from blocks.core.emission import EmissionRecord, EmissionUpdate, EmitterRecord
from pipeline.history.joining import carried_on_by, joined
from pipeline.history.query import PLAIN_FIELDS
from pipeline.history.rows import QUARTER_S, Channel, Stretch, times_us

Tallies = Mapping[tuple[int, tuple[Channel, ...]], Floats]
"""By quarter of an hour and channels: the seconds for which each was [observed, busy]."""

_COLUMNS = (
    "emitter_id",
    "station_id",
    "start_us",
    "duration_us",
    "is_open",
    "start_sample",
    "samples",
    "flags",
    *PLAIN_FIELDS,
)
_INSERT = f"INSERT INTO emissions (id, {', '.join(_COLUMNS)}) VALUES (?{', ?' * len(_COLUMNS)})"
_UPDATE = f"UPDATE emissions SET {' = ?, '.join(_COLUMNS)} = ? WHERE id = ? AND start_us = ?"
_EMITTER_COLUMNS = (
    "centre_hz, bandwidth_hz, bearing_deg, azimuth_deg, ci95_deg, station_id, latitude, longitude, "
    "heard_us"
)
_MOST_DROPPED = 2000
_BYTES_FOR_EACH_KEPT_ALERT = 4000  # so those that wait take about a quarter of the room at most


class Stored(NamedTuple):
    id: int
    emitter_id: int
    is_new: bool
    """Whether its emitter had never been heard before."""
    continues: EmissionRecord | None = None
    """What the history had of it before a replay brought more."""


class Numbers(NamedTuple):
    """The highest that have been given."""

    emission: int = 0
    emitter: int = 0


class Store:
    def __init__(self, db: Connection) -> None:
        self.db = db
        self.forget()

    def forget(self) -> None:
        """After a transaction has failed, its numbers will be given again."""
        self._stations: dict[str, int] = {}
        self.dropped_alerts = 0
        """Those that were still waiting. Whoever counts them sets it back."""
        self.dropped_emitters: list[int] = []
        """The numbers of those that went with the oldest rows. Whoever takes them empties it."""

    def put(
        self, update: EmissionUpdate, before: Stored | None = None, known_up_to: int = 0
    ) -> Stored:
        """Adds an emission, or brings up to date one that was stored `before`.

        It keeps any `id` that it has. It joins an emission that it carries on, among those whose
        ids are `known_up_to` this one.
        """
        record = update.record
        emitter_id = update.emitter.id
        is_new = self._put_emitter(update.emitter, heard_us=times_us(record)[1])
        if before and before.emitter_id == emitter_id:
            is_new = before.is_new
        elif before and before.is_new:  # its first windows were taken for an emitter of their own
            self.db.execute(
                "DELETE FROM emitters WHERE id = ? AND label IS NULL", [before.emitter_id]
            )
        earlier = before.continues if before else None
        if known_up_to and not (before or is_new):
            earlier = carried_on_by(self.db, update, known_up_to)
        if earlier:
            record = joined(earlier, record)
        start_us, end_us = times_us(record)
        values = (
            emitter_id,
            self._station_id(record.station),
            start_us,
            end_us - start_us,
            not update.has_ended,
            record.start_sample,
            record.end_sample - record.start_sample,
            " ".join(record.flags),
            *(getattr(record, name) for name in PLAIN_FIELDS),
        )
        number = before.id if before else record.id
        stored_us = times_us(earlier)[0] if earlier and not before else start_us
        if number is None or not self.db.execute(_UPDATE, (*values, number, stored_us)).rowcount:
            is_taken = self.db.execute("SELECT 1 FROM emissions WHERE id = ?", [number]).fetchone()
            number = self.db.execute(_INSERT, (None if is_taken else number, *values)).lastrowid
        return Stored(number or 0, emitter_id, is_new, earlier)

    def _put_emitter(self, emitter: EmitterRecord, heard_us: int) -> bool:
        """Returns whether it is new. A replay of the past leaves what is known from later."""
        values = (
            emitter.centre_hz,
            emitter.bandwidth_hz,
            emitter.bearing_deg,
            emitter.azimuth_deg,
            emitter.ci95_deg,
            self._station_id(emitter.station),
            emitter.latitude,
            emitter.longitude,
            heard_us,
        )
        marks = ", ".join("?" * len(values))
        add = f"INSERT OR IGNORE INTO emitters ({_EMITTER_COLUMNS}, id) VALUES ({marks}, ?)"
        if self.db.execute(add, (*values, emitter.id)).rowcount:
            return True
        self.db.execute(
            f"UPDATE emitters SET ({_EMITTER_COLUMNS}) = ({marks}) WHERE id = ? AND heard_us <= ?",
            (*values, emitter.id, heard_us),
        )
        return False

    def _station_id(self, name: str | None) -> int | None:
        if name is None:
            return None
        if name not in self._stations:
            db = self.db
            found = "SELECT id FROM stations WHERE name = ?"
            if not db.execute(found, [name]).fetchone():
                db.execute("INSERT INTO stations (name) VALUES (?)", [name])
            (self._stations[name],) = db.execute(found, [name]).fetchone()
        return self._stations[name]

    def close_open_emissions(self) -> None:
        self.db.execute("UPDATE emissions SET is_open = 0 WHERE is_open")

    def highest(self) -> Numbers:
        given = dict(self.db.execute("SELECT * FROM sqlite_sequence"))
        return Numbers(given.get("emissions", 0), given.get("emitters", 0))

    def number_beyond(self, numbers: Numbers) -> None:
        """So that a history that was begun again reuses no number of the one before."""
        for table, highest in zip(("emissions", "emitters"), numbers, strict=True):
            raised = "UPDATE sqlite_sequence SET seq = max(seq, ?) WHERE name = ?"
            if not self.db.execute(raised, (highest, table)).rowcount:
                self.db.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (table, highest))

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
            count = max(4, min(_MOST_DROPPED, most_bytes // 5000))
            if not self._drop_the_oldest(count, most_bytes // _BYTES_FOR_EACH_KEPT_ALERT):
                break
        for _ in range((self._bytes("page_count") - most_bytes) // self._pragma("page_size")):
            self.db.execute("PRAGMA incremental_vacuum(1)").fetchall()

    def _pragma(self, name: str) -> int:
        return int(self.db.execute(f"PRAGMA {name}").fetchone()[0])

    def _bytes(self, pages: str) -> int:
        return self._pragma(pages) * self._pragma("page_size")

    def _drop_the_oldest(self, count: int, kept_alerts: int) -> bool:
        """Drops about so many emissions, and returns whether anything was left to drop.

        Everything is dropped up to one time, so that no table outlasts another. But so many of the
        newest alerts that wait are kept, however old.
        """
        db = self.db
        first = "SELECT id, start_us + duration_us FROM emissions WHERE NOT is_open ORDER BY id"
        rows = db.execute(f"{first} LIMIT {2 * count}").fetchall()
        ends_us = sorted(end_us for _, end_us in rows)[: count + 1][-1:]
        quarter = "SELECT start_s FROM occupancy ORDER BY start_s LIMIT 1"
        ends_us += [10**6 * (start_s + QUARTER_S) for (start_s,) in db.execute(quarter)]
        kept = f"SELECT id FROM alerts WHERE sent_us IS NULL ORDER BY id DESC LIMIT {kept_alerts}"
        alert = f"SELECT time_us FROM alerts WHERE id NOT IN ({kept}) ORDER BY id LIMIT 1"
        if not (ends_us := ends_us or [time_us for (time_us,) in db.execute(alert)]):
            return False
        cutoff_us = min(ends_us)
        db.execute(
            "DELETE FROM emissions WHERE id <= ? AND start_us + duration_us <= ? AND NOT is_open",
            (rows[-1][0] if rows else 0, cutoff_us),
        )
        unsent = f"DELETE FROM alerts WHERE time_us <= ? AND sent_us IS NULL AND id NOT IN ({kept})"
        self.dropped_alerts += db.execute(unsent, [cutoff_us]).rowcount
        silent = (
            "FROM emitters WHERE heard_us <= ? AND label IS NULL "
            "AND id NOT IN (SELECT emitter_id FROM emissions WHERE is_open)"
        )
        self.dropped_emitters += [id for (id,) in db.execute(f"SELECT id {silent}", [cutoff_us])]
        for statement in (
            f"DELETE FROM occupancy WHERE start_s <= ? / 1000000 - {QUARTER_S}",
            "DELETE FROM stretches WHERE end_us <= ?",
            "DELETE FROM alerts WHERE time_us <= ? AND sent_us NOT NULL",
            f"DELETE {silent}",
        ):
            db.execute(statement, [cutoff_us])
        return True


def stretches_of(db: Connection, origin: str) -> Sequence[Stretch]:
    rows = db.execute("SELECT * FROM stretches WHERE origin = ?", [origin])
    return [
        Stretch(origin, tuple(map(tuple, json.loads(spans))), *ends) for _, spans, *ends in rows
    ]
