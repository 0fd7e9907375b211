"""The station as its page shows it. The page keeps nothing of this but the points of its charts."""

import contextlib
import itertools
import math
import time
from typing import Any, NamedTuple

import msgspec
from aiohttp import web

from blocks.core.budget import TERM_MEANINGS, widths_by_name
from blocks.core.errors import InputError
from blocks.core.geometry import wrap_180
from blocks.core.record import FLAG_MEANINGS, Bearing, iso_time, place_hz
from blocks.core.stream import Stream
from pipeline.history import query
from pipeline.history.rows import Event
from pipeline.service.web.control import Control
from pipeline.service.web.latest import Point, Reception, hop_s, point_of
from pipeline.service.web.monitor import Monitor
from pipeline.service.web.parameters import parameters_of
from pipeline.service.web.replies import reply
from pipeline.settings import units

_SHOWN_EVENTS, _EVENTS_FRESH_S, _LISTED_S = 8, 0.5, 60.0
_SAME_BEARING_DEG = 5.0
_NUMBER = units.whole(0, 1 << 53)
_PARAMETERS = {
    "since": units.number(0, math.inf),
    "run": _NUMBER,
    "emitter_id": _NUMBER,
    "track": _NUMBER,
    "insist": units.switch,
}
WORDS = {"flags": FLAG_MEANINGS, "terms": TERM_MEANINGS, "point_fields": Point._fields}


class Emitter(NamedTuple):
    """One that has lately been heard."""

    id: int | None
    """The history's, which it has half a second after it began."""
    last: Reception
    is_on_air: bool
    tracks: list[Reception]
    """The last reception of each, in order."""


class PageStatus:
    def __init__(self, monitor: Monitor, control: Control | None) -> None:
        self._monitor, self._control, self._run = monitor, control, time.time_ns() // 10**6
        self._events: list[Event] = []
        self._labels: dict[int, str] = {}
        self._ask_at_s = 0.0

    def read(self, request: web.Request) -> web.Response:
        """With the points after `since`, if that is of this `run`, and one emitter's details."""
        asked, monitor = parameters_of(request, _PARAMETERS), self._monitor
        since_s = asked.get("since", 0) if asked.get("run", self._run) == self._run else 0
        newest_first = reversed(monitor.receptions.history.copy())
        points = [*itertools.takewhile(lambda point: point.seen_s > since_s, newest_first)]
        state, reason = monitor.state()
        emitters = self._emitters()
        self._ask_the_history(emitters)
        status = {
            "run": self._run,
            "state": state,
            "reason": reason,
            "filled": monitor.filled,
            "left_s": monitor.left_s,
            "cautions": monitor.cautions,
            "station": monitor.name,
            "now_s": time.monotonic(),
            "now": iso_time(time.time_ns()),
            "counters": monitor.counters(),
            "points": points[::-1],
            "events": self._events,
            "is_history_kept": monitor.keeper.writer.file.path is not None,
            "band": monitor.panorama and monitor.panorama._asdict(),
            "control": self._control and self._control.status(),
            "placed": monitor.own_map.whereabouts.site.has_position,
        }
        if stream := monitor.stream:
            status |= _about(stream) | self._heard(emitters, stream, asked)
        return reply(msgspec.json.encode(status))

    def _emitters(self) -> list[Emitter]:
        receptions, identities = self._monitor.receptions, self._monitor.keeper.writer.identities
        on_air = {each.track for each in receptions.on_air(ghosts=True)}
        tracks: dict[object, list[Reception]] = {}
        for each in [*receptions.recent.values()]:
            tracks.setdefault(identities.get(each.track, each.track), []).append(each)
        return [
            Emitter(key if isinstance(key, int) else None, own[-1], own[-1].track in on_air, own)
            for key, own in tracks.items()
        ]

    def _ask_the_history(self, emitters: list[Emitter]) -> None:
        """Every open page shares one question. A history that fails leaves the page running."""
        if time.monotonic() < self._ask_at_s:
            return
        self._ask_at_s = time.monotonic() + _EVENTS_FRESH_S
        with contextlib.suppress(InputError), self._monitor.keeper.writer.file.reading() as db:
            self._events = query.emissions(db, query.Query(limit=_SHOWN_EVENTS)).rows
            self._labels = query.labels(db, [each.id for each in emitters if each.id])

    def _heard(
        self, emitters: list[Emitter], stream: Stream, asked: dict[str, Any]
    ) -> dict[str, Any]:
        shown, latest = _followed(emitters, stream, asked), self._monitor.receptions.latest
        listed = [
            each
            for each in emitters
            if each.is_on_air or each is shown or (each.id and each.last.age_s < _LISTED_S)
        ]
        listed.sort(key=lambda each: (place_hz(each.last.record), each.id or math.inf))
        heard: dict[str, Any] = {"emitters": [self._row(each) for each in listed]}
        if not stream.has_several_emitters and latest and latest.stream.changes == stream.changes:
            return heard | _details(latest, not latest.is_stale) | {"shown": None}
        if shown:
            tracks = [each.record.emitter for each in shown.tracks]
            heard |= _details(shown.last, shown.is_on_air)
            return heard | {"shown": listed.index(shown), "tracks": tracks}
        return heard | {
            "shown": None,
            "view": latest.view if latest and not latest.is_stale else None,
        }

    def _row(self, emitter: Emitter) -> tuple[object, ...]:
        last, began_s = emitter.last, emitter.tracks[0].began_s
        more = emitter.id, self._labels.get(emitter.id or 0), emitter.is_on_air, began_s
        return *more, *point_of(last.record, last.seen_s)


def _followed(emitters: list[Emitter], stream: Stream, asked: dict[str, Any]) -> Emitter | None:
    """Gives the one that is asked for. Unless the page insists, the strongest takes its place when
    it falls silent."""
    number, track = asked.get("emitter_id"), asked.get("track")
    wanted = next(
        (
            each
            for each in emitters[::-1]
            if (
                each.id == number
                if number
                else track is not None and each.last.record.emitter == track
            )
        ),
        None,
    )
    if wanted and wanted.last.stream.changes != stream.changes:
        wanted = _successor_of(wanted, emitters, stream) or wanted
    if asked.get("insist") or (wanted and wanted.is_on_air):
        return wanted
    on_air = [each for each in emitters if each.is_on_air]
    return max(on_air, key=lambda e: (not e.last.is_ghost, e.last.record.snr_db), default=None)


def _successor_of(lost: Emitter, emitters: list[Emitter], stream: Stream) -> Emitter | None:
    """A calibration or another width may make it a new emitter to the history, in its channel."""
    old = lost.last.record
    new = [
        each
        for each in emitters
        if each.is_on_air
        and each.tracks[0].stream.changes == stream.changes
        and _may_be_the_same(old, each.last.record)
    ]
    return min(new, key=lambda each: _turn_deg(old, each.last.record), default=None)


def _may_be_the_same(old: Bearing, new: Bearing) -> bool:
    if old.bandwidth_hz and new.bandwidth_hz:
        return 2.2 * abs(place_hz(new) - place_hz(old)) <= old.bandwidth_hz + new.bandwidth_hz
    # Where one is of a channel and the other of the whole band, only the bearing can tell.
    return old.bandwidth_hz == new.bandwidth_hz or _turn_deg(old, new) < _SAME_BEARING_DEG


def _turn_deg(old: Bearing, new: Bearing) -> float:
    return abs(wrap_180((new.bearing_deg or 0) - (old.bearing_deg or 0)))


def _details(reception: Reception, is_live: bool) -> dict[str, Any]:
    record, terms = reception.record, widths_by_name(reception.terms)
    if record.azimuth_ci95_deg and record.ci95_deg:
        terms["heading"] = math.sqrt(max(0.0, record.azimuth_ci95_deg**2 - record.ci95_deg**2))
    return {
        "record": record,
        "seen_s": reception.seen_s,
        "is_live": is_live,
        "terms": terms,
        "view": reception.view,
        "spectrum_db": reception.spectrum_db().round(1).tolist(),
    }


def _about(stream: Stream) -> dict[str, Any]:
    band = stream.band
    return {
        "stream": stream,
        "hop_s": hop_s(stream),
        "summary": str(stream.scan or band or ""),
        "positions": stream.geometry.positions_wavelengths,
        "linear": stream.geometry.is_linear,
        "several": stream.has_several_emitters,
        "headed": stream.site.has_heading,
        "channels": [
            {
                "offset_hz": offset_hz,
                "frequency_hz": stream.frequency_at(stream.from_centre_hz(offset_hz)),
                "bandwidth_hz": band.width_hz(channel),
            }
            for channel, offset_hz in enumerate(band.listed_hz)
        ]
        if band
        else [],
    }
