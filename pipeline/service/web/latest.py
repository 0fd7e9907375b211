"""What has lately been heard. Each thing is replaced whole, since another thread reads it."""

import operator
import time
from collections import defaultdict, deque
from typing import Any, NamedTuple

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.budget import Term
from blocks.core.messages import ArrayView, Bearings
from blocks.core.record import Bearing, as_written, place_hz, track_of, whose
from blocks.core.stream import Stream
from blocks.estimation.model.manifold import steering_vectors
from pipeline.sinks.silences import Silences

STALE_S = 2.0
_ON_AIR_S = 1.0  # after its last window, so that a pulsed emitter stays between its pulses
_HISTORY_STEP_S, _HISTORY_POINTS, _HISTORY_S = 0.1, 30_000, 120
_MOST_RECENT = 1000


def hop_s(stream: Stream) -> float:
    """A moving station's records also wait for the next report of its route."""
    return stream.analysis.hop / (stream.sample_rate_hz or float("inf")) + 1.2 * stream.site.moves


def _tuning(stream: Stream) -> tuple[object, ...]:
    return stream.coverage, stream.changes


def _absence_s(stream: Stream) -> float:
    """An emitter that a scan is not listening to is not off the air."""
    return stream.scan.longest_absence_s if stream.scan and stream.scan.dwell else 0.0


class Reception(NamedTuple):
    record: Bearing
    stream: Stream
    view: ArrayView
    seen_s: float
    """On the monotonic clock."""
    seen_unix_s: float
    latency_s: float
    together: list[Bearing]
    """The detections of its channel in that window."""
    terms: tuple[Term, ...] = ()
    began_s: float = 0.0
    """When its track was first seen."""

    @property
    def track(self) -> object:
        return track_of(self.record, self.stream)

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.seen_s

    @property
    def is_stale(self) -> bool:
        return self.age_s > STALE_S + 2 * hop_s(self.stream) + _absence_s(self.stream)

    @property
    def is_on_air(self) -> bool:
        return self.age_s < _ON_AIR_S + 1.5 * hop_s(self.stream) + _absence_s(self.stream)

    @property
    def is_ghost(self) -> bool:
        return "ghost" in self.record.flags

    def as_written(self) -> object:
        return as_written([self.record], self.stream)[0]

    def spectrum_db(self) -> Floats:
        """At bearings 0° to 359°, above its minimum: one-source MUSIC, floored to keep a lobe.

        With several sources or elevation it is the highest of such lobes, one for each of the
        channel's emitters, at that one's elevation.
        """
        geometry = self.stream.geometry_at(self.stream.from_centre_hz(self.record.offset_hz or 0))
        bearings_deg, beam = np.arange(360), np.zeros(360)
        heard = [(0.0, self.view.coherences * np.exp(1j * np.array(self.view.phases_rad)))]
        if not self.stream.analysis.is_papers_case and self.together:
            places = [(each.bearing_deg or 0, each.elevation_deg or 0) for each in self.together]
            heard = [(place[1], steering_vectors(geometry, *place)[0]) for place in places]
        for elevation_deg, wavefront in heard:
            vectors = steering_vectors(geometry, bearings_deg, elevation_deg)
            sizes = np.linalg.norm(vectors, axis=1) * np.linalg.norm(wavefront)
            beam = np.maximum(beam, np.abs(np.vecdot(vectors, wavefront) / sizes) ** 2)
        if sector := self.stream.analysis.sector_deg:
            beam[(bearings_deg - sector[0]) % 360 > ((sector[1] - sector[0]) % 360 or 360)] = 0
        spectrum_db = -10 * np.log10(1.02 - beam)
        return np.asarray(spectrum_db - spectrum_db.min())


class Point(NamedTuple):
    """One emitter at one step of the page's history."""

    seen_s: float
    emitter: int | None
    offset_hz: float | None
    bandwidth_hz: float | None
    bearing_deg: float | None
    ci95_deg: float | None
    snr_db: float | None
    flags: list[str]
    azimuth_deg: float | None
    azimuth_ci95_deg: float | None
    frequency_hz: float | None
    elevation_deg: float | None
    elevation_ci95_deg: float | None


_MEASURES = operator.attrgetter(*Point._fields[2:])


def point_of(record: Bearing, seen_s: float) -> Point:
    """Its numbers are rounded, since a page is sent thousands."""
    values: Any = (round(each, 3) if type(each) is float else each for each in _MEASURES(record))
    return Point(seen_s, record.emitter, *values)


class Receptions:
    def __init__(self) -> None:
        self.latest: Reception | None = None
        self.history: deque[Point] = deque(maxlen=_HISTORY_POINTS)
        self.recent: dict[object, Reception] = {}
        """The last detection of each track, the latest last."""
        self._detections: dict[object, Reception] = {}
        """The last of each listed channel, or of each of a survey's emitters."""
        self._silences = Silences()
        self._last_detection: Reception | None = None
        self._notable: dict[int | None, Bearing] = {}
        self._step_due_s = 0.0
        self._stream: Stream | None = None

    def add(self, message: Bearings, now_s: float, latency_s: float) -> None:
        stream, records = message.stream, message.records
        same_channels = self._stream and _tuning(self._stream) == _tuning(stream)
        detections = {
            key: each
            for key, each in self._detections.items()
            if same_channels and (each.is_on_air or not stream.emitters_come_and_go)
        }
        if stream.scan:
            gone = self._silences.beyond(_ON_AIR_S + 1.5 * hop_s(stream), message)
            detections = {key: each for key, each in detections.items() if key not in gone}
        together: dict[object, list[Bearing]] = defaultdict(list)
        recent = self.recent.copy()
        for place, view in sorted(message.views.items()):
            record = records[place]
            mates = together[record.sample, record.offset_hz, record.bandwidth_hz]
            before = self.recent.get(track := track_of(record, stream))
            terms = message.budgets[place].terms if message.budgets else ()
            heard = now_s, time.time(), latency_s, mates, terms, before.began_s if before else now_s
            reception = Reception(record, stream, view, *heard)
            self.latest = reception
            if record.detected:
                if not (reception.is_ghost or mates):
                    self._last_detection = reception
                detections[whose(record, stream)] = reception
                mates.append(record)
                recent.pop(track, None)
                recent[track] = reception
        while len(recent) > _MOST_RECENT:
            del recent[next(iter(recent))]
        if self.latest and records:
            mates = self.latest.together if records[-1] is self.latest.record else []
            self.latest = self.latest._replace(record=[*mates, records[-1]][0])
        self._detections, self.recent, self._stream = detections, recent, stream
        self._remember(records, now_s)

    def on_air(self, ghosts: bool = False) -> list[Reception]:
        """In order of frequency."""
        heard = [each for each in self._detections.values() if each.is_on_air]
        heard.sort(key=lambda each: (place_hz(each.record), each.record.emitter or 0))
        return [each for each in heard if ghosts or not each.is_ghost]

    def strongest(self) -> Reception | None:
        """Of those on the air, or else the last."""
        return max(
            self.on_air(), key=lambda each: each.record.snr_db or 0, default=self._last_detection
        )

    def by_channel(self) -> list[Reception | float | None]:
        """A listed channel that has never been heard is there as its frequency."""
        stream, band = self._stream, self._stream.band if self._stream else None
        if not stream or not band or len(band.listed_hz) < 2:
            several = stream and stream.has_several_emitters
            return [*(self.on_air() if several else [])] or [self.strongest()]
        heard = sorted(self._detections.values(), key=lambda s: (s.record.sample, s.record.snr_db))
        newest = {(each.record.offset_hz, each.record.bandwidth_hz): each for each in heard}
        found = (
            newest.get((offset_hz, band.width_hz(channel)))
            for channel, offset_hz in enumerate(band.listed_hz)
        )
        return [
            each if each and not each.is_ghost else stream.frequency_at(offset_hz)
            for each, offset_hz in zip(found, band.listed_hz, strict=True)
        ]

    def _remember(self, records: list[Bearing], now_s: float) -> None:
        for record in records:
            if record.detected or record.emitter not in self._notable:
                self._notable[record.emitter] = record
        if now_s < self._step_due_s:
            return
        self.history.extend(
            point_of(record, now_s)
            for record in self._notable.values()
            if record.detected or record.emitter is None
        )
        while self.history and self.history[0].seen_s < now_s - _HISTORY_S:
            self.history.popleft()
        self._notable, self._step_due_s = {}, now_s + _HISTORY_STEP_S
