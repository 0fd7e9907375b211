"""The one way in which a history is asked: by `history`, the API, the page, `locate` and alerts."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from sqlite3 import Connection
from typing import Generic, NamedTuple, TypeVar

import msgspec
from msgspec.structs import replace

from blocks.core.emission import EmissionRecord
from blocks.core.times import iso_time
from pipeline.history import search
from pipeline.history.rows import QUARTER_S, Occupancy
from pipeline.history.search import Condition, Key

T = TypeVar("T")

PAGE_ROWS = 10_000
PLAIN_FIELDS = (
    "bearing_deg",
    "ci95_deg",
    "peak_snr_db",
    "frequency_hz",
    "windows",
    "offset_hz",
    "bandwidth_hz",
    "emitter",
    "elevation_deg",
    "elevation_ci95_deg",
    "azimuth_deg",
    "azimuth_ci95_deg",
    "mirror_azimuth_deg",
    "heading_deg",
    "latitude",
    "longitude",
    "peak_power_db",
    "period_s",
)
"""Those of an event that are columns of the same name."""


class Query(msgspec.Struct, frozen=True):
    """Its fields are settings. Times are Unix microseconds."""

    from_: int | None = None
    to: int | None = None
    band: tuple[float, float] | None = None
    azimuth: tuple[float, float] | None = None
    min_snr_db: float | None = None
    emitter: int | str | None = None
    """A number, or a label."""
    limit: int | None = None
    before: Key | None = None
    """Where the last page ended."""

    def conditions(self, db: Connection) -> list[Condition]:
        """Returns all but those of time. An emission lies in a band if its centre does."""
        conditions = []
        if isinstance(self.emitter, int):
            conditions.append(search.of_emitters([self.emitter]))
        elif self.emitter is not None:
            named = db.execute("SELECT id FROM emitters WHERE label = ?", [self.emitter])
            conditions.append(search.of_emitters(number for (number,) in named))
        if self.band:
            conditions.append(search.in_band(*self.band))
        if self.min_snr_db is not None:
            conditions.append(search.with_snr_from(self.min_snr_db))
        if self.azimuth:
            conditions.append(search.in_arc(*self.azimuth))
        return conditions


class Page(NamedTuple, Generic[T]):
    rows: list[T]
    before: Key | None
    """For the next page, if there is one."""


def emissions(db: Connection, query: Query, is_live: bool = True) -> Page[EmissionRecord]:
    """Returns a page of emissions, newest first. Unless the writer `is_live`, those left open ended
    with their last window."""
    most = query.limit or PAGE_ROWS
    ends = [query.before, None if query.to is None else (query.to, 0)]
    before = min(filter(None, ends), default=None)
    now_us = time.time_ns() // 1000 if is_live else None
    keys = search.newest(db, query.conditions(db), query.from_, before, most + 1, now_us)
    events = events_numbered(db, [number for _, number in keys[:most]], is_live)
    return Page(events, keys[most - 1] if keys[most:] else None)


def events_numbered(
    db: Connection, numbers: Sequence[int], is_live: bool = True
) -> list[EmissionRecord]:
    rows = db.execute(
        "SELECT e.id, emitter_id, label, stations.name, start_us, duration_us, is_open, "
        f"start_sample, samples, flags, e.{', e.'.join(PLAIN_FIELDS)} FROM emissions AS e "
        "LEFT JOIN emitters ON emitters.id = emitter_id "
        "LEFT JOIN stations ON stations.id = e.station_id "
        f"WHERE e.id IN ({search.listed(numbers)}) ORDER BY start_us DESC, e.id DESC"
    )
    return [
        EmissionRecord(
            start=iso_time(1000 * start_us),
            end=None if is_open and is_live else iso_time(1000 * (start_us + duration_us)),
            start_sample=start_sample,
            end_sample=start_sample + samples,
            flags=flags.split(),
            station=station,
            id=number,
            emitter_id=emitter_id,
            label=label,
            **dict(zip(PLAIN_FIELDS, plain, strict=True)),
        )
        for number, emitter_id, label, station, start_us, duration_us, is_open, *rest in rows
        for start_sample, samples, flags, *plain in [rest]
    ]


def labels(db: Connection, emitter_ids: Sequence[int]) -> dict[int, str]:
    among = f"id IN ({search.listed(emitter_ids)})"
    return dict(db.execute(f"SELECT id, label FROM emitters WHERE {among} AND label NOT NULL"))


def occupancy(db: Connection, query: Query) -> Page[Occupancy]:
    """Returns a page of rows: the newest quarter first, and in it by frequency. What was not
    observed has no row."""
    most = query.limit or PAGE_ROWS
    (low_hz, high_hz) = query.band or (-1e300, 1e300)
    quarter_s, skipped = query.before or (2**62, 0)
    if query.to is not None and (last_s := (query.to - 1) // 10**6) < quarter_s:
        quarter_s = last_s
        skipped = 0
    after_s = -(2**62) if query.from_ is None else query.from_ // 10**6 - QUARTER_S
    rows: list[Occupancy] = []
    latest = "SELECT max(start_s) FROM occupancy WHERE start_s > ? AND start_s <= ?"
    while (start_s := db.execute(latest, (after_s, quarter_s)).fetchone()[0]) is not None:
        if start_s != quarter_s:
            skipped = 0
        room = most - len(rows)
        own = db.execute(
            "SELECT centre_hz, bandwidth_hz, is_offset, round(observed_s, 3), "
            "round(min(1.0, busy_s / observed_s), 6) FROM occupancy WHERE start_s = ? "
            "AND centre_hz BETWEEN ? AND ? AND is_offset <= ? "
            "ORDER BY centre_hz, bandwidth_hz, is_offset LIMIT ? OFFSET ?",
            (start_s, low_hz, high_hz, not query.band, room + 1, skipped),
        ).fetchall()
        start = iso_time(start_s * 10**9)
        rows += [
            Occupancy(start, None, observed_s, busy, width_hz, hz)
            if is_offset
            else Occupancy(start, hz, observed_s, busy, width_hz)
            for hz, width_hz, is_offset, observed_s, busy in own[:room]
        ]
        if own[room:]:
            return Page(rows, (start_s, skipped + room))
        quarter_s = start_s - 1
        skipped = 0
    return Page(rows, None)


def pages(
    opened: Callable[[], AbstractContextManager[Connection]],
    ask: Callable[[Connection, Query], Page[T]],
    query: Query,
    rows: int | None = None,
) -> Iterator[Page[T]]:
    """Yields every page, up to the query's limit. No read stays open while a page is in use."""
    left = query.limit or 2**62
    before = query.before
    while left > 0:
        with opened() as db:
            page = ask(db, replace(query, limit=min(left, rows or PAGE_ROWS), before=before))
        yield page
        if (before := page.before) is None:
            return
        left -= len(page.rows)
