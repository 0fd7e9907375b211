"""Decides which emitter an emission is of, by its frequency and its direction."""

import math
from sqlite3 import Connection
from typing import Any, NamedTuple

from blocks.core.errors import InputError
from blocks.core.geometry import wrap_180
from blocks.places.crossing import ONE_SPOT_M
from blocks.places.geodesy import between
from pipeline.history.rows import Direction, Event, Progress

_LEEWAY_DEG, _HALF_WIDTHS = 5.0, 1.5  # echoes move a bearing from one hour to the next
_OVERLAP, _MOST_WIDTH_RATIO = 0.9, 4.0  # neighbouring channels touch, and are not one
_UNCUT_WIDTH_HZ = 1e3
_NEAREST_RANGE_M = 300.0  # a station that has moved sees an emitter this near turn the most
_MOST_REMEMBERED = 5000


class _Known(NamedTuple):
    """A row of the table."""

    id: int
    centre_hz: float
    bandwidth_hz: float
    bearing_deg: float
    azimuth_deg: float | None
    ci95_deg: float
    station_id: int | None
    latitude: float | None
    longitude: float | None


class _Heard(NamedTuple):
    key: object
    start_us: int
    last_window_us: int


_SELECT = f"SELECT {', '.join(_Known._fields)} FROM emitters WHERE "
_NEAR = _SELECT + "centre_hz BETWEEN ? AND ?"


class Emitters:
    def __init__(self, db: Connection) -> None:
        self._db = db
        self._of_track: dict[object, int] = {}
        self._last_heard: dict[int, _Heard] = {}

    def identify(
        self, progress: Progress, station_id: int | None, start_us: int, end_us: int
    ) -> tuple[int, bool]:
        """Gives its number, and tells whether it has never been heard before."""
        if known := self._numbered(self._of_track.get(progress.track)):
            return known.id, False
        own = _as_emitter(progress.event, station_id)
        reach_hz = _OVERLAP * own.bandwidth_hz * (1 + _MOST_WIDTH_RATIO) / 2
        ends_hz = own.centre_hz - reach_hz, own.centre_hz + reach_hz
        misfits = {
            known.id: misfit
            for known in map(_Known._make, self._db.execute(_NEAR, ends_hz))
            if (misfit := _misfit(own, known)) is not None
            and not self._was_on_at_once(known.id, progress, start_us, end_us)
        }
        if misfits:
            return min(misfits, key=misfits.__getitem__), False
        columns = ", ".join(_Known._fields[1:])
        added = f"INSERT INTO emitters ({columns}, heard_us) VALUES ({'?, ' * len(own[1:])}?)"
        return self._db.execute(added, (*own[1:], end_us)).lastrowid or 0, True

    def note(
        self, number: int, progress: Progress, station_id: int | None, start_us: int, end_us: int
    ) -> None:
        """The emitter follows its track. A rough bearing that agrees leaves a finer one be."""
        _remember(
            self._last_heard, number, _Heard(progress.key, start_us, end_us - progress.window_us)
        )
        if progress.track is not None:
            _remember(self._of_track, progress.track, number)
        now = _as_emitter(progress.event, station_id, progress.latest)._replace(id=number)
        if known := self._numbered(number):
            is_explained = (
                _turn_deg(now, known, _moved_m(now, known)) < now.ci95_deg + known.ci95_deg
            )
            if is_explained and now.ci95_deg > 2 * known.ci95_deg:
                now = known
            columns = ", ".join(f"{name} = ?" for name in _Known._fields[3:])
            self._db.execute(
                f"UPDATE emitters SET {columns}, heard_us = ? WHERE id = ? AND heard_us <= ?",
                (*now[3:], end_us, number, end_us),
            )

    def _numbered(self, number: int | None) -> _Known | None:
        row = number and self._db.execute(_SELECT + "id = ?", [number]).fetchone()
        return _Known(*row) if row else None

    def _was_on_at_once(self, number: int, progress: Progress, start_us: int, end_us: int) -> bool:
        """Two that one window told apart are two, however near they are."""
        other = self._last_heard.get(number)
        if other is None or other.key == progress.key:
            return False
        return other.last_window_us >= start_us and end_us - progress.window_us >= other.start_us


def _remember(recent: dict[Any, Any], key: object, value: object) -> None:
    recent.pop(key, None)
    recent[key] = value
    if len(recent) > _MOST_REMEMBERED:
        del recent[next(iter(recent))]


def _as_emitter(event: Event, station_id: int | None, latest: Direction | None = None) -> _Known:
    """An uncalibrated bearing tells nothing, so only the frequency then counts."""
    width_deg = max(event.ci95_deg, event.azimuth_ci95_deg or 0)
    direction = latest or Direction(event.bearing_deg, event.azimuth_deg, width_deg)
    return _Known(
        0,
        event.frequency_hz or event.offset_hz or 0.0,
        event.bandwidth_hz or _UNCUT_WIDTH_HZ,
        *direction._replace(ci95_deg=180.0) if "uncalibrated" in event.flags else direction,
        station_id,
        event.latitude,
        event.longitude,
    )


def _misfit(one: _Known, other: _Known) -> float | None:
    """Gives None if they cannot be one. A narrow emitter on top of a wide one is another."""
    narrow_hz, wide_hz = sorted((one.bandwidth_hz, other.bandwidth_hz))
    shift = abs(one.centre_hz - other.centre_hz) / (_OVERLAP * (narrow_hz + wide_hz) / 2)
    if shift >= 1 or wide_hz > _MOST_WIDTH_RATIO * narrow_hz:
        return None
    if (moved_m := _moved_m(one, other)) and one.station_id != other.station_id:
        return None
    reach_deg = _LEEWAY_DEG + _HALF_WIDTHS * math.hypot(one.ci95_deg, other.ci95_deg)
    turn_deg = _turn_deg(one, other, moved_m)
    if turn_deg > reach_deg + math.degrees(moved_m / _NEAREST_RANGE_M):
        return None
    # Of two that both fit, the one that is known more finely is the likelier.
    return shift**2 + (2 * turn_deg / reach_deg) ** 2 + math.log(reach_deg)


def _moved_m(one: _Known, other: _Known) -> float:
    here, there = (one.latitude or 0.0, one.longitude or 0.0), (other.latitude, other.longitude)
    if one.latitude is None or there[0] is None or there[1] is None or here == there:
        return 0.0
    distance_m = between(here, (there[0], there[1]))[1]
    return distance_m if distance_m > ONE_SPOT_M else 0.0


def _turn_deg(one: _Known, other: _Known, moved_m: float) -> float:
    """At one spot, a turned array keeps the azimuths, and a corrected heading the bearings."""
    by_bearing = abs(wrap_180(one.bearing_deg - other.bearing_deg))
    if one.azimuth_deg is None or other.azimuth_deg is None:
        return by_bearing
    by_azimuth = abs(wrap_180(one.azimuth_deg - other.azimuth_deg))
    return by_azimuth if moved_m else min(by_azimuth, by_bearing)


def give_label(db: Connection, number: int, label: str | None) -> None:
    if not db.execute("UPDATE emitters SET label = ? WHERE id = ?", (label, number)).rowcount:
        raise InputError(f"the history has no emitter {number}: give an emission's emitter_id")
