"""Finds the newest emissions within any ranges of time, frequency, direction, strength and emitter.

SQLite reads by one index, and cannot tell which range is narrow. So each is counted, up to a limit,
and the narrowest is read whole. If all are wide, the search goes back in time until it has enough.
"""

from collections.abc import Iterable, Sequence
from sqlite3 import Connection
from typing import NamedTuple

from pipeline.history import schema
from pipeline.history.schema import whole_part

Key = tuple[int, int]
"""An emission's start and its number, by which emissions are ordered."""

_MOST_IN_A_NARROW_RANGE = 20_000  # rows that can be fetched and sorted within about 50 ms


class Condition(NamedTuple):
    """As SQL, into which only our own names and numbers go."""

    exact: str
    indexed: str
    """What follows from that in the terms of the indexes, and may admit a few more rows."""
    index_name: str | None = None
    """One that finds those rows."""


def of_emitters(numbers: Iterable[int]) -> Condition:
    among = f"emitter_id IN ({listed(numbers) or 0})"  # no emitter has the number 0
    return Condition(among, among, "emissions_by_emitter")


def in_band(lowest_hz: float, highest_hz: float) -> Condition:
    within = f"frequency_hz BETWEEN {lowest_hz!r} AND {highest_hz!r}"
    return Condition(within, within, "emissions_by_frequency")


def with_snr_from(least_db: float) -> Condition:
    indexed = f"{whole_part('peak_snr_db')} >= {int(least_db)}"
    return Condition(f"peak_snr_db >= {least_db!r}", indexed, "emissions_by_snr")


def in_arc(first_deg: float, last_deg: float) -> Condition:
    """Returns the condition that an azimuth, or its mirror image, lies clockwise between these."""
    first = first_deg % 360
    last = last_deg % 360
    pieces = [(first, 360.0), (0.0, last)]
    if first < last or first_deg == last_deg:
        pieces = [(first, last)]
    exact = []
    indexed = []
    for angle in (schema.AZIMUTH, schema.MIRROR_AZIMUTH):
        for low, high in pieces:
            exact.append(f"{angle} BETWEEN {low!r} AND {high!r}")
            indexed.append(f"{whole_part(angle)} BETWEEN {int(low)} AND {int(high)}")
    return Condition(" OR ".join(exact), " OR ".join(indexed))


def all_of(conditions: Sequence[Condition]) -> str:
    """Returns the SQL that all hold. What an index can judge comes first."""
    terms = [each.indexed for each in conditions] + [each.exact for each in conditions]
    return " AND ".join(f"({term})" for term in dict.fromkeys(terms)) or "1"


def listed(numbers: Iterable[int]) -> str:
    return ",".join(str(int(number)) for number in numbers)


def newest(
    db: Connection,
    conditions: Sequence[Condition],
    from_us: int | None,
    before: Key | None,
    most: int,
    now_us: int | None,
) -> list[Key]:
    """Returns so many of those that meet every condition, newest first.

    They come `before` that key, and end at `from_us` or later. Open ones last at least to `now_us`.
    """
    is_indexed = schema.version_of(db) == schema.VERSION
    wanted = [all_of(conditions)]
    if before:
        wanted.append(f"start_us <= {int(before[0])} AND (start_us, id) < ({listed(before)})")
    if from_us is not None:
        open_too = " OR is_open" if now_us is not None and from_us <= now_us else ""
        wanted.append(f"(start_us + duration_us >= {int(from_us)}{open_too})")

    def search(index: str, among: str = "1") -> list[Key]:
        indexed_by = f"INDEXED BY {index}" if is_indexed else ""
        return db.execute(
            f"SELECT start_us, id FROM emissions {indexed_by} WHERE {among} AND "
            f"{' AND '.join(wanted)} ORDER BY start_us DESC, id DESC LIMIT {most}"
        ).fetchall()

    if not is_indexed:
        return search("")
    if index := _narrowest_index(db, conditions):
        return search(index)
    if from_us is None:
        return search("emissions_by_start")
    found = search("emissions_by_start", f"start_us >= {from_us - schema.LONGEST_SHORT_US}")
    if len(found) < most:
        found += search("long_emissions", schema.IS_LONG) + search("open_emissions", "is_open")
    return sorted(set(found), reverse=True)[:most]


def _narrowest_index(db: Connection, conditions: Sequence[Condition]) -> str | None:
    """Returns the index that finds the fewest rows, unless each finds many."""
    narrowest = None
    fewest = _MOST_IN_A_NARROW_RANGE
    for _, indexed, index in conditions:
        if index is None:
            continue
        rows = f"SELECT 1 FROM emissions INDEXED BY {index} WHERE {indexed} LIMIT {fewest}"
        (count,) = db.execute(f"SELECT count(*) FROM ({rows})").fetchone()
        if count < fewest:
            narrowest = index
            fewest = count
    return narrowest
