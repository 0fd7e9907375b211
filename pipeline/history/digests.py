"""Finds the newest emissions within any ranges of time, frequency, direction, strength and emitter.

An index serves one range. Where several are each wide but together match little, SQLite would read
millions of rows. So each full block of emissions has a *digest*: for each searched value, its least
and greatest, and a coarse code for every row. The codes say which rows may match, in a tenth of
the bytes, and SQL then judges those alone. A block with no digest is simply read.
"""

import math
from collections.abc import Container, Iterable, Iterator, Sequence
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array
from blocks.core.budget import NO_DIRECTION_DEG

BLOCK = 1 << 14
"""Block n holds the emissions from number n × BLOCK on."""
_FEWEST_TO_DIGEST, _MOST_LISTED = BLOCK // 4, BLOCK // 8

_IF_KNOWN = f"CASE WHEN coalesce(azimuth_ci95_deg, ci95_deg) < {NO_DIRECTION_DEG} THEN {{}} END"
_VALUES: dict[str, tuple[str, type[np.unsignedinteger]]] = {
    "end": ("start_us + duration_us", np.uint16),
    "frequency": ("frequency_hz", np.uint32),
    "azimuth": (
        _IF_KNOWN.format("coalesce(azimuth_deg, bearing_deg + 360 * (bearing_deg < 0))"),
        np.uint16,
    ),
    "mirror": (_IF_KNOWN.format("mirror_azimuth_deg"), np.uint16),
    "snr": ("peak_snr_db", np.uint16),
    "emitter": ("emitter_id", np.uint32),
    "start": ("start_us", np.uint16),  # triggers remove this one when a block changes
}
_OUTDATED = (
    "SELECT rowid FROM digests INDEXED BY digests_by_name "
    "WHERE block NOT IN (SELECT block FROM digests WHERE name = 'start')"
)


class Range(NamedTuple):
    name: str
    low: float = -1e300
    high: float = 1e300


Condition = Sequence[Range]
"""It holds if any of them does."""
Key = tuple[int, int]
"""An emission's start and its number, by which emissions are ordered."""
_Bounds = dict[tuple[str, int], tuple[float | None, float | None, int]]


def as_sql(conditions: Sequence[Condition]) -> str:
    """Only our own names and numbers go into it."""
    return " AND ".join(["1", *(f"({_any_of(ranges)})" for ranges in conditions)])


def _any_of(ranges: Condition) -> str:
    if ranges[8:] and all(each.low == each.high for each in ranges):  # a label's many emitters
        return f"{_VALUES[ranges[0].name][0]} IN ({listed(int(each.low) for each in ranges)})"
    betweens = (f"{_VALUES[name][0]} BETWEEN {low!r} AND {high!r}" for name, low, high in ranges)
    return " OR ".join(betweens) or "0"


def listed(numbers: Iterable[int]) -> str:
    return ",".join(map(str, map(int, numbers)))


def newest(
    db: Connection, conditions: Sequence[Condition], before: Key | None, most: int, now_us: int
) -> list[Key]:
    """Gives so many of those that meet every condition, newest first. Those that are open reach at
    least to `now_us`."""
    conditions = [*conditions, *([[Range("start", high=before[0])]] if before else [])]
    earlier = f"AND (start_us, id) < ({listed(before)}) " if before else ""
    found: list[Key] = []

    def search(where: str, wanted: str = as_sql(conditions)) -> None:
        rows = db.execute(
            f"SELECT start_us, id FROM emissions WHERE {where} AND {wanted} {earlier}"
            f"AND start_us >= {found[-1][0] if len(found) == most else -(2**63) + 1} "
            f"ORDER BY start_us DESC, id DESC LIMIT {most}"
        )
        found[:] = sorted({*found, *rows}, reverse=True)[:most]

    names = {"start", *(each.name for ranges in conditions for each in ranges)}
    bounds = _bounds(db, names)
    latest = {block: high or 0 for (name, block), (_, high, _) in bounds.items() if name == "start"}
    unmet = [
        ranges
        for ranges in conditions
        if not any(name == "end" and low <= now_us for name, low, _ in ranges)
    ]
    search("is_open", as_sql(unmet))  # these change, so no digest tells of them
    for block in reversed([*_blocks_besides(db, latest)]):
        search(_within(block))
    numbers: list[int] = []
    for block in sorted(latest, key=latest.__getitem__, reverse=True):
        if len(found) == most and latest[block] < found[-1][0]:
            break
        places = _candidates(db, block, conditions, bounds)
        if len(places) > _MOST_LISTED:
            search(_within(block, places[0], places[-1]))
        else:
            numbers += (places + block * BLOCK).tolist()
        if numbers and len(found) + len(numbers) >= most:
            search(f"id IN ({listed(numbers)})")
            numbers = []
    search(f"id IN ({listed(numbers)})")
    return found


def _bounds(db: Connection, names: set[str]) -> _Bounds:
    question = "SELECT block, low, high, rowid FROM digests WHERE name = ?"
    return {
        (name, block): (low, high, row)
        for name in names
        for block, low, high, row in db.execute(question, [name])
    }


def _within(block: int, first: int = 0, last: int = BLOCK - 1) -> str:
    return f"id BETWEEN {block * BLOCK + first} AND {block * BLOCK + last}"


def _blocks_besides(db: Connection, digested: Container[int]) -> Iterator[int]:
    """Gives those that hold any emission."""
    block, question = 0, "SELECT min(id) FROM emissions WHERE id >= ?"
    while (first := db.execute(question, [block * BLOCK]).fetchone()[0]) is not None:
        block = first // BLOCK
        yield from [block] * (block not in digested)
        block += 1
        while block in digested:
            block += 1


def _candidates(
    db: Connection, block: int, conditions: Sequence[Condition], bounds: _Bounds
) -> Array:
    """Gives the places in the block of the emissions that may match."""

    def reaches(each: Range) -> bool:
        low, high, _ = bounds[each.name, block]
        return low is not None and high is not None and each.low <= high and low <= each.high

    within_reach = [[*filter(reaches, ranges)] for ranges in conditions]
    chosen = np.full(BLOCK, all(within_reach))
    for ranges in within_reach:
        if not chosen.any():
            break
        codes: dict[str, Array] = {}
        either = np.zeros(BLOCK, bool)
        for name, low, high in ranges:
            least, greatest, row = bounds[name, block]
            assert least is not None and greatest is not None
            if name in ("start", "end") and low <= least and greatest <= high:
                either[:] = True
                break
            kind = _VALUES[name][1]
            if name not in codes:
                with db.blobopen("digests", "codes", row, readonly=True) as blob:
                    codes[name] = np.frombuffer(blob.read(), np.dtype(kind).newbyteorder("<"))
            first, last = (_code(end, least, greatest, kind) for end in (low, high))
            either |= codes[name] - kind(first) <= kind(last - first)  # it wraps below `first`
        chosen &= either
    return np.flatnonzero(chosen)


def _scale(least: float, greatest: float, kind: type[np.unsignedinteger]) -> float:
    """The top code is for no value."""
    return float((np.iinfo(kind).max - 2) / max(greatest - least, 1e-9))


def _code(value: float, least: float, greatest: float, kind: type[np.unsignedinteger]) -> int:
    """It never falls as the value rises, so a range of codes holds the range of values."""
    return math.floor((min(greatest, max(least, value)) - least) * _scale(least, greatest, kind))


def digest_one(db: Connection) -> bool:
    """Digests a full block that lacks it, if there is one."""
    digested = {block for _, block in _bounds(db, {"start"})}
    (last,) = db.execute("SELECT coalesce(max(id), 0) FROM emissions").fetchone()
    db.execute(f"DELETE FROM digests WHERE rowid IN ({_OUTDATED})")
    for block in _blocks_besides(db, digested):
        count = f"SELECT count(*) FROM emissions WHERE {_within(block)}"
        if block < last // BLOCK and db.execute(count).fetchone()[0] >= _FEWEST_TO_DIGEST:
            _digest(db, block)
            return True
    return False


def _digest(db: Connection, block: int) -> None:
    columns = ", ".join(sql for sql, _ in _VALUES.values())
    rows = db.execute(f"SELECT id % {BLOCK}, {columns} FROM emissions WHERE {_within(block)}")
    places, *values = np.array(rows.fetchall(), float).T
    for (name, (_, kind)), own in zip(_VALUES.items(), values, strict=True):
        low = high = codes = None
        if (known := np.isfinite(own)).any():
            low, high = float(own[known].min()), float(own[known].max())
            coded = np.full(BLOCK, np.iinfo(kind).max, np.dtype(kind).newbyteorder("<"))
            coded[places[known].astype(int)] = (own[known] - low) * _scale(low, high, kind)
            codes = coded.tobytes()
        db.execute("INSERT INTO digests VALUES (?, ?, ?, ?, ?)", (block, name, low, high, codes))
