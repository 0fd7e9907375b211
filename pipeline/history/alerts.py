"""Raises alerts, which then wait in the history until they have been sent."""

import time
from collections.abc import Mapping, Sequence
from sqlite3 import Connection
from typing import NamedTuple

import msgspec

from blocks.core.times import iso_time
from pipeline.history import search
from pipeline.history.query import Page, Query, events_numbered
from pipeline.history.store import Stored
from pipeline.settings.alerts import Rule


class Alert(NamedTuple):
    id: int
    message: str


class Raised(msgspec.Struct):
    id: int
    time: str | None
    sent: str | None
    refusals: int
    message: msgspec.Raw


def raised(db: Connection, query: Query) -> Page[Raised]:
    """Returns those within the query's time, the newest first."""
    most = query.limit or 1
    (_, before) = query.before or (0, 2**62)
    rows = db.execute(
        "SELECT id, time_us, sent_us, refusals, message FROM alerts "
        "WHERE id < ? AND time_us >= ? AND time_us < ? ORDER BY id DESC LIMIT ?",
        (before, query.from_ or 0, query.to or 2**62, most + 1),
    ).fetchall()
    alerts = [
        Raised(number, iso_time(1000 * at_us), sent_us and iso_time(1000 * sent_us), refusals, text)
        for number, at_us, sent_us, refusals, message in rows[:most]
        for text in [msgspec.Raw(message)]
    ]
    return Page(alerts, (0, alerts[-1].id) if rows[most:] else None)


def raise_alerts(
    db: Connection, rules: Sequence[Rule], fresh: Sequence[Stored], met: Mapping[int, set[str]]
) -> None:
    """Judges emissions that have just been stored, and adds to the rules that each has `met`.

    None is judged by those again, so one that is held off never gives an alert.
    """
    for rule in rules:
        numbers = [
            each.id
            for each in fresh
            if rule.name not in met[each.id] and (each.is_new or not rule.new)
        ]
        if rule.silent_for or not numbers:
            continue
        query = Query(band=rule.band, azimuth=rule.azimuth, min_snr_db=rule.min_snr_db)
        rows = db.execute(
            "SELECT id, start_us + duration_us FROM emissions WHERE duration_us >= ? AND "
            f"id IN ({search.listed(numbers)}) AND {search.all_of(query.conditions(db))} "
            "ORDER BY 2",
            [1e6 * rule.min_duration],
        )
        for number, time_us in rows.fetchall():
            met[number].add(rule.name)
            (event,) = events_numbered(db, [number])
            _add(db, rule, time_us, msgspec.to_builtins(event))


def raise_silence(db: Connection, rule: Rule, station: str, silent_s: float) -> None:
    now_us = time.time_ns() // 1000
    since = iso_time(1000 * (now_us - round(1e6 * silent_s)))
    _add(db, rule, now_us, {"station": station, "silent_since": since})


def _add(db: Connection, rule: Rule, time_us: int, fields: dict[str, object]) -> None:
    latest = "SELECT time_us FROM alerts WHERE rule = ? ORDER BY id DESC LIMIT 1"
    last = rule.hold_off and db.execute(latest, [rule.name]).fetchone()
    if not last or abs(time_us - last[0]) >= 1e6 * rule.hold_off:
        db.execute(
            "INSERT INTO alerts (rule, time_us, message) VALUES (?, ?, ?)",
            (rule.name, time_us, message_of(rule, fields)),
        )


def message_of(rule: Rule, fields: dict[str, object]) -> str:
    return msgspec.json.encode({"alert": rule.name, **fields}).decode()


def waiting(db: Connection, rule: Rule) -> tuple[Alert | None, int]:
    """Returns the next to be sent, and how many wait. One that was refused lets the others pass."""
    unsent = "FROM alerts INDEXED BY waiting_alerts WHERE rule = ? AND sent_us IS NULL"
    first = f"SELECT id, message {unsent} ORDER BY refusals, id LIMIT 1"
    row = db.execute(first, [rule.name]).fetchone()
    return row and Alert(*row), db.execute(f"SELECT count(*) {unsent}", [rule.name]).fetchone()[0]


def waiting_by_rule(db: Connection) -> dict[str, int]:
    return dict(db.execute("SELECT rule, count(*) FROM alerts WHERE sent_us IS NULL GROUP BY rule"))


def rename_rule(db: Connection, old: str, new: str) -> None:
    db.execute("UPDATE alerts SET rule = ? WHERE rule = ?", (new, old))


def mark_sent(db: Connection, alert: Alert) -> None:
    """The file may have been replaced meanwhile, so the id alone does not tell."""
    marked = "UPDATE alerts SET sent_us = ? WHERE id = ? AND message = ?"
    db.execute(marked, (time.time_ns() // 1000, *alert))


def mark_refused(db: Connection, alert: Alert) -> None:
    db.execute("UPDATE alerts SET refusals = refusals + 1 WHERE id = ?", [alert.id])
