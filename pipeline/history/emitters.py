"""Decides which emitter an emission is of, by its frequency and its direction."""

import math
from sqlite3 import Connection
from typing import NamedTuple

from blocks.core.errors import InputError
from blocks.core.geometry import wrap_180
from blocks.places.corrections import LARGEST_CORRECTION_DEG
from blocks.places.crossing import ONE_SPOT_M
from blocks.places.geodesy import between
from pipeline.history.rows import Direction, Event, Progress

_LEEWAY_DEG, _HALF_WIDTHS = 5.0, 1.5  # echoes move a bearing from one hour to the next
_DRIFT_DOUBT_DEG = 2.0  # so that one which has stood still is the likelier
_OVERLAP, _MOST_WIDTH_RATIO = 0.9, 4.0  # neighbouring channels touch, and are not one
_UNCUT_WIDTH_HZ = 1e3
_NEAREST_RANGE_M = 300.0  # a station that has moved sees an emitter this near turn the most
_LONGEST_COAST_S, _MOST_REMEMBERED = 60.0, 5000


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
    """An emitter's latest emission."""

    key: object
    start_us: int
    last_window_us: int
    rate_deg_s: float


_SELECT = f"SELECT {', '.join(_Known._fields)} FROM emitters WHERE "
_INSERT = (
    f"INSERT INTO emitters ({', '.join(_Known._fields)}, heard_us) "
    f"VALUES ({'?, ' * len(_Known._fields)}?)"
)
_OVERLAPPING = _SELECT + (
    "centre_hz BETWEEN :centre - :reach AND :centre + :reach "
    f"AND abs(centre_hz - :centre) < {_OVERLAP} * (bandwidth_hz + :width) / 2"
)


class Emitters:
    def __init__(self, db: Connection) -> None:
        self._db = db
        self._last_heard: dict[int, _Heard] = {}
        """The latest last."""

    def identify(
        self,
        taken_for: int | None,
        progress: Progress,
        station_id: int | None,
        start_us: int,
        end_us: int,
    ) -> tuple[int, bool]:
        """Gives its number, and tells whether it has never been heard before.

        One that was `taken_for` a new emitter is judged again when its channels change, since it
        may have begun with noise or a skirt in the channel beside a known one.
        """
        own, misfits = _as_emitter(progress.event, station_id), dict[int, float]()
        if taken_for and (new := self._known(taken_for)) and new[1:3] == own[1:3]:
            return taken_for, True
        reach_hz = _OVERLAP * own.bandwidth_hz * (1 + _MOST_WIDTH_RATIO) / 2
        for row in self._db.execute(
            _OVERLAPPING, {"centre": own.centre_hz, "width": own.bandwidth_hz, "reach": reach_hz}
        ):
            known, last, drift_deg = _Known(*row), self._last_heard.get(row[0]), 0.0
            if last and last.key != progress.key:
                if last.last_window_us >= start_us and end_us - progress.window_us >= last.start_us:
                    continue  # two that one window told apart are two, however near they are
                if 0 < (pause_s := (start_us - last.last_window_us) / 1e6) < _LONGEST_COAST_S:
                    drift_deg = last.rate_deg_s * pause_s
            if known.id != taken_for and (misfit := _misfit(own, known, drift_deg)) is not None:
                misfits[known.id] = misfit
        if misfits:
            return min(misfits, key=misfits.__getitem__), False
        if taken_for:
            return taken_for, True
        return self._db.execute(_INSERT, (None, *own[1:], end_us)).lastrowid or 0, True

    def note(
        self,
        number: int,
        is_first: bool,
        progress: Progress,
        station_id: int | None,
        start_us: int,
        end_us: int,
    ) -> None:
        """The emitter follows its track. A rough bearing that agrees leaves a finer one be, unless
        it fades, since the finer one was then too sure. Its channels are those of its first
        emission, so that it cannot wander into its neighbours'."""
        event, latest, recent = progress.event, progress.latest, self._last_heard
        recent.pop(number, None)
        last_window_us = end_us - progress.window_us
        recent[number] = _Heard(progress.key, start_us, last_window_us, progress.rate_deg_s)
        if len(recent) > _MOST_REMEMBERED:
            del recent[next(iter(recent))]
        now = _as_emitter(event, station_id, latest)
        if not (known := self._known(number)):  # the history has been begun again
            self._db.execute(_INSERT, (number, *now[1:], end_us))
            return
        turn_deg = min(map(abs, _turns_deg(now, known, _moved_m(now, known))))
        is_rough = now.ci95_deg > 2 * known.ci95_deg and turn_deg < now.ci95_deg + known.ci95_deg
        stays = is_rough and ("fading" not in event.flags or "uncalibrated" in event.flags)
        channels, direction = (now if is_first else known)[1:3], (known if stays else now)[3:]
        columns = ", ".join(f"{name} = ?" for name in _Known._fields[1:])
        self._db.execute(
            f"UPDATE emitters SET {columns}, heard_us = ? WHERE id = ? AND heard_us <= ?",
            (*channels, *direction, end_us, number, end_us),
        )

    def _known(self, number: int) -> _Known | None:
        row = self._db.execute(_SELECT + "id = ?", [number]).fetchone()
        return _Known(*row) if row else None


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


def _misfit(one: _Known, other: _Known, drift_deg: float) -> float | None:
    """Gives None if they cannot be one. A narrow emitter on top of a wide one is another. The other
    has stood still since it was heard, or has gone on by `drift_deg`."""
    narrow_hz, wide_hz = sorted((one.bandwidth_hz, other.bandwidth_hz))
    shift = abs(one.centre_hz - other.centre_hz) / (_OVERLAP * (narrow_hz + wide_hz) / 2)
    if wide_hz > _MOST_WIDTH_RATIO * narrow_hz:
        return None
    if (moved_m := _moved_m(one, other)) and one.station_id != other.station_id:
        return None
    reach_deg = _LEEWAY_DEG + _HALF_WIDTHS * math.hypot(one.ci95_deg, other.ci95_deg)
    turns_deg = _turns_deg(one, other, moved_m)
    turn_deg = min(
        *map(abs, turns_deg), *(abs(each - drift_deg) + _DRIFT_DOUBT_DEG for each in turns_deg)
    )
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


def _turns_deg(one: _Known, other: _Known, moved_m: float) -> list[float]:
    """At one spot, a turned array keeps the azimuths, and a corrected heading the bearings."""
    by_bearing = wrap_180(one.bearing_deg - other.bearing_deg)
    if one.azimuth_deg is None or other.azimuth_deg is None:
        return [by_bearing]
    by_azimuth = wrap_180(one.azimuth_deg - other.azimuth_deg)
    is_corrected = not moved_m and abs(wrap_180(by_azimuth - by_bearing)) < LARGEST_CORRECTION_DEG
    return [by_azimuth, by_bearing] if is_corrected else [by_azimuth]


def give_label(db: Connection, number: int, label: str | None) -> None:
    if label and label.isdecimal():
        raise InputError(f"the label {label} would pass for an emitter's number: add a letter")
    if not db.execute("UPDATE emitters SET label = ? WHERE id = ?", (label, number)).rowcount:
        raise InputError(f"the history has no emitter {number}: give an emission's emitter_id")
