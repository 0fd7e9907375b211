"""The station as its page shows it. The page keeps nothing of this but the points of its charts."""

import contextlib
import itertools
import math
import time
from typing import Any

import msgspec
import numpy as np
from aiohttp import web

from blocks.core.budget import TERM_MEANINGS, widths_by_name
from blocks.core.detection import ChannelResult
from blocks.core.emission import EmissionRecord
from blocks.core.errors import InputError
from blocks.core.record import FLAG_MEANINGS, place_hz
from blocks.core.stream import Stream
from blocks.core.times import iso_time
from blocks.estimation.statistics.faults import FAULT_NAMES
from pipeline.history import query
from pipeline.http.parameters import parameters_of
from pipeline.http.replies import reply
from pipeline.routes.control import Control
from pipeline.settings import units
from pipeline.state.heard import LISTED_S, Point, Reception, hop_s, point_of
from pipeline.state.present import Present
from replay_data.header import Header

_SHOWN_EMISSIONS = 8
_HISTORY_FRESH_S = 0.5
_NUMBER = units.whole(0, 1 << 53)
_PARAMETERS = {
    "since": units.number(0, math.inf),
    "run": _NUMBER,
    "emitter_id": _NUMBER,
    "insist": units.switch,
}
WORDS = {"flags": FLAG_MEANINGS, "terms": TERM_MEANINGS, "point_fields": Point._fields}


class PageStatus:
    def __init__(self, present: Present, control: Control | None) -> None:
        self._present = present
        self._control = control
        self._run = time.time_ns() // 10**6
        self._emissions: list[EmissionRecord] = []
        self._labels: dict[int, str] = {}
        self._ask_at_s = 0.0

    def read(self, request: web.Request) -> web.Response:
        """Returns the status, with the points after `since` if that is of this `run`, and one
        emitter's details."""
        present = self._present
        asked = parameters_of(request, _PARAMETERS)
        since_s = asked.get("since", 0) if asked.get("run", self._run) == self._run else 0
        newest_first = reversed(present.heard.points.copy())
        points = list(itertools.takewhile(lambda point: point.seen_s > since_s, newest_first))
        state, reason = present.state()
        self._ask_the_history()
        status = {
            "run": self._run,
            "state": state,
            "reason": reason,
            "filled": present.filled,
            "left_s": present.left_s,
            "cautions": present.cautions,
            "station": present.name,
            "now_s": time.monotonic(),
            "now": iso_time(time.time_ns()),
            "counters": present.counters(),
            "points": points[::-1],
            "events": self._emissions,
            "is_history_kept": present.history.file.path is not None,
            "band": present.panorama and present.panorama._asdict(),
            "control": self._control and self._control.status(),
            "placed": present.own_map.whereabouts.site.has_position,
        }
        if stream := present.stream:
            status |= _about(stream)
            status |= self._emitters(stream, asked.get("emitter_id"), asked.get("insist", False))
        return reply(msgspec.json.encode(status))

    def _ask_the_history(self) -> None:
        """Every open page shares one question. A history that fails leaves the page running."""
        if time.monotonic() < self._ask_at_s:
            return
        self._ask_at_s = time.monotonic() + _HISTORY_FRESH_S
        with contextlib.suppress(InputError), self._present.history.file.reading() as db:
            self._emissions = query.emissions(db, query.Query(limit=_SHOWN_EMISSIONS)).rows
            self._labels = query.labels(db, list(self._present.heard.by_id))

    def _emitters(self, stream: Stream, wanted_id: int | None, insists: bool) -> dict[str, Any]:
        """Returns the list of emitters, and the details of the one that is wanted.

        Unless the page insists, the strongest takes its place when it falls silent.
        """
        heard = self._present.heard
        on_air = heard.on_air(with_ghosts=True)
        on_air_ids = {each.record.emitter_id for each in on_air}
        by_id = heard.by_id
        shown_id = wanted_id
        if not (insists or wanted_id in on_air_ids):
            strongest = max(on_air, key=lambda each: (not each.is_ghost, each.snr_db), default=None)
            shown_id = strongest.record.emitter_id if strongest else None
        listed = [
            number
            for number, each in by_id.items()
            if number in on_air_ids
            or number == shown_id
            or (each.sighting.is_confirmed and each.age_s < LISTED_S)
        ]
        listed.sort(key=lambda number: (place_hz(by_id[number].record), number))
        status: dict[str, Any] = {
            "emitters": [
                self._row(number, by_id[number], number in on_air_ids) for number in listed
            ],
            "shown": None,
            "several": stream.format.has_several_channels or heard.are_several(),
        }
        latest = heard.latest
        if latest and not status["several"]:
            return status | _details(latest, is_live=not latest.is_stale)
        if shown_id in listed:
            status["shown"] = listed.index(shown_id)
            return status | _details(by_id[shown_id], is_live=shown_id in on_air_ids)
        is_fresh = latest and not latest.is_stale
        return status | {
            "view": _elements_in(latest.sighting.channel) if latest and is_fresh else None
        }

    def _row(self, number: int, last: Reception, is_on_air: bool) -> tuple[object, ...]:
        about = last.sighting.is_confirmed, self._labels.get(number), is_on_air, last.first_seen_s
        return *about, *point_of(last.record, last.seen_s)


def _details(reception: Reception, is_live: bool) -> dict[str, Any]:
    record = reception.record
    detection = reception.sighting.detection
    terms = widths_by_name(detection.budget.terms) if detection else {}
    if record.azimuth_ci95_deg and record.ci95_deg:
        terms["heading"] = math.sqrt(max(0.0, record.azimuth_ci95_deg**2 - record.ci95_deg**2))
    return {
        "record": record,
        "seen_s": reception.seen_s,
        "is_live": is_live,
        "terms": terms,
        "view": _elements_in(reception.sighting.channel),
        "spectrum_db": reception.spectrum_db().round(1).tolist(),
    }


def _elements_in(channel: ChannelResult) -> dict[str, Any]:
    """Returns each element's fault, its comparators' biases, and the sources' share of its
    input."""
    shares = np.zeros(len(channel.faults))
    for detection in channel.detections:
        shares += np.abs(detection.signature) ** 2
    return {
        "faults": [FAULT_NAMES[fault] for fault in channel.faults],
        "sign_bias": channel.sign_biases.tolist(),
        "signal_shares": shares.clip(0, 1).tolist(),
    }


def _about(stream: Stream) -> dict[str, Any]:
    band = stream.format.band
    listed = range(len(band.listed_hz) if band else 0)
    return {
        "stream": Header.of(stream),
        "hop_s": hop_s(stream),
        "summary": str(stream.format.scan or band or ""),
        "positions": stream.geometry.positions_wavelengths,
        "linear": stream.geometry.is_linear,
        "headed": stream.site.has_heading,
        "channels": [stream.passband(range(channel, channel + 1)) for channel in listed],
    }
