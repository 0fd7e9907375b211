"""Each emitter as it was last heard, and the points of the page's charts."""

import math
import time
from collections import deque
from collections.abc import Set
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.messages import Bearings, Sighting
from blocks.core.record import Bearing, as_written, place_hz
from blocks.core.stream import Stream
from blocks.estimation.model.manifold import steering_vectors
from blocks.tracking.identities import ON_AIR_S

STALE_S = 2.0
LISTED_S = 60.0
"""The page lists an emitter for so long after it was last heard."""

_MOST_EMITTERS = 1000
# The charts keep one point an emitter for each step.
_CHART_STEP_S = 0.1
_CHART_S = 120
_MOST_POINTS = 30_000
_ROUTE_WAIT_S = 1.2  # a moving station's records wait for the next report of its route


def hop_s(stream: Stream) -> float:
    """Returns the time from one record of an emitter to the next."""
    wait_s = _ROUTE_WAIT_S if stream.site.moves else 0.0
    return stream.analysis.hop / (stream.format.sample_rate_hz or math.inf) + wait_s


def _absence_s(stream: Stream) -> float:
    """Returns how long a scan may be tuned elsewhere."""
    scan = stream.format.scan
    return scan.longest_absence_s if scan and scan.dwell else 0.0


class Reception(NamedTuple):
    """A sighting, and when it reached us."""

    sighting: Sighting
    stream: Stream
    seen_s: float
    """On the monotonic clock, as is the next."""
    first_seen_s: float
    """When its emitter was first heard."""
    seen_unix_s: float
    latency_s: float

    @property
    def record(self) -> Bearing:
        return self.sighting.record

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.seen_s

    @property
    def is_stale(self) -> bool:
        return self.age_s > STALE_S + 2 * hop_s(self.stream) + _absence_s(self.stream)

    @property
    def is_recent(self) -> bool:
        """Whether its emitter may still be on the air, though no window has come to say so."""
        return self.age_s < ON_AIR_S + 1.5 * hop_s(self.stream) + _absence_s(self.stream)

    @property
    def is_ghost(self) -> bool:
        return "ghost" in self.record.flags

    @property
    def snr_db(self) -> float:
        return self.sighting.detection.snr_db if self.sighting.detection else -math.inf

    def as_written(self) -> object:
        return as_written([self.record], self.stream)[0]

    def spectrum_db(self) -> Floats:
        """Returns one-source MUSIC, floored to keep a lobe, at bearings 0° to 359°, from 0 dB up.

        With several sources or elevation it is the highest of such lobes, one for each of the
        channel's sources, at that one's elevation.
        """
        stream = self.stream
        channel = self.sighting.channel
        offset_hz = channel.passband.offset_hz if channel.passband else 0.0
        geometry = stream.geometry_at(stream.format.from_centre_hz(offset_hz))
        bearings_deg = np.arange(360)
        beam = np.zeros(360)
        for detection in channel.detections:
            elevation_deg = detection.elevation_deg or 0.0
            wavefront = detection.signature
            if len(channel.detections) > 1 or stream.analysis.elevation_deg:
                (wavefront,) = steering_vectors(geometry, detection.bearing_deg, elevation_deg)
            vectors = steering_vectors(geometry, bearings_deg, elevation_deg)
            sizes = np.linalg.norm(vectors, axis=1) * np.linalg.norm(wavefront)
            beam = np.maximum(beam, np.abs(np.vecdot(vectors, wavefront) / (sizes + 1e-30)) ** 2)
        if stream.analysis.sector_deg:
            first_deg, last_deg = stream.analysis.sector_deg
            beam[(bearings_deg - first_deg) % 360 > ((last_deg - first_deg) % 360 or 360)] = 0
        spectrum_db = -10 * np.log10(1.02 - beam)
        return np.asarray(spectrum_db - spectrum_db.min())


class Point(NamedTuple):
    """One emitter at one step of the page's charts. All but the first are a record's fields."""

    seen_s: float
    emitter_id: int | None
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


def point_of(record: Bearing, seen_s: float) -> Point:
    """Returns the record as a point. Its numbers are rounded, since a page is sent thousands."""
    values = [getattr(record, name) for name in Point._fields[1:]]
    return Point._make([seen_s, *(round(v, 3) if type(v) is float else v for v in values)])


class HeardEmitters:
    """One thread adds, and others read. So each field is replaced whole."""

    def __init__(self) -> None:
        self.latest: Reception | None = None
        """The last record, or of several in its channel the strongest."""
        self.by_id: dict[int, Reception] = {}
        """Each emitter's last detection, with the latest last. When the channels change, those
        that are older than `LISTED_S` are dropped."""
        self.points: deque[Point] = deque(maxlen=_MOST_POINTS)
        self._on_air: Set[int] = frozenset()
        self._stream: Stream | None = None
        self._for_the_next_step: dict[int | None, Bearing] = {}
        self._step_due_s = 0.0

    def add(self, message: Bearings, now_s: float, latency_s: float) -> None:
        stream = message.stream
        now_unix_s = time.time()
        by_id = self.by_id.copy()
        if self._stream and self._stream.format.coverage != stream.format.coverage:
            by_id = {key: each for key, each in by_id.items() if now_s - each.seen_s < LISTED_S}

        def reception_of(sighting: Sighting) -> Reception:
            before = self.by_id.get(sighting.record.emitter_id or 0)
            first_seen_s = before.first_seen_s if before else now_s
            return Reception(sighting, stream, now_s, first_seen_s, now_unix_s, latency_s)

        last_of: dict[int, Sighting] = {}
        for sighting in message.sightings:
            if (emitter_id := sighting.record.emitter_id) is not None:
                last_of.pop(emitter_id, None)
                last_of[emitter_id] = sighting
        for emitter_id, sighting in last_of.items():
            by_id.pop(emitter_id, None)
            by_id[emitter_id] = reception_of(sighting)
        while len(by_id) > _MOST_EMITTERS:
            del by_id[next(iter(by_id))]
        if message.sightings:
            in_the_last_channel = max(1, len(message.sightings[-1].channel.detections))
            self.latest = reception_of(message.sightings[-in_the_last_channel])
        self.by_id = by_id
        self._on_air = message.on_air
        self._stream = stream
        self._add_points(message, now_s)

    def are_several(self) -> bool:
        """Returns whether there are several channels, or one that has lately been shared."""
        if self._stream is None or not self._stream.has_several_emitters:
            return False
        lately = [each for each in self.by_id.values() if each.age_s < LISTED_S]
        is_shared = sum(each.sighting.is_confirmed for each in lately) > 1
        return is_shared or self._stream.format.has_several_channels

    def on_air(self, with_ghosts: bool = False) -> list[Reception]:
        """Returns them in order of frequency. A channel that holds one source has its latest."""
        if self._stream and self._stream.has_one_track_a_channel:
            heard = list(self._latest_by_channel().values())
        else:
            heard = [each for number, each in self.by_id.items() if number in self._on_air]
        heard = [each for each in heard if each.is_recent and (with_ghosts or not each.is_ghost)]
        return sorted(heard, key=lambda each: (place_hz(each.record), each.record.emitter_id))

    def strongest(self) -> Reception | None:
        """Returns the strongest on the air, or else the strongest of the last to be heard."""
        if self._stream and self._stream.format.is_survey:
            heard = self.on_air()
        else:  # a reply takes over at once
            latest = self._latest_by_channel().values()
            heard = [each for each in latest if each.is_recent and not each.is_ghost]
        heard = heard or [each for each in self.by_id.values() if not each.is_ghost]
        if heard and not heard[0].is_recent:
            return max(heard, key=_lateness_and_snr)
        return max(heard, key=lambda each: each.snr_db, default=None)

    def by_channel(self) -> list[Reception | float | None]:
        """Returns one for each listed channel, or for each emitter on the air in a survey.

        A listed channel that has never been heard is there as its frequency.
        """
        stream = self._stream
        band = stream.format.band if stream else None
        if stream is None or band is None or len(band.listed_hz) < 2:
            on_air = self.on_air() if stream and stream.format.is_survey else []
            return [*on_air] or [self.strongest()]
        latest = self._latest_by_channel()
        found: list[Reception | float | None] = []
        for channel, offset_hz in enumerate(band.listed_hz):
            heard = latest.get(stream.passband(range(channel, channel + 1)))
            found.append(heard if heard and not heard.is_ghost else stream.frequency_at(offset_hz))
        return found

    def _latest_by_channel(self) -> dict[object, Reception]:
        """Returns the strongest in each of the present channels' last detections, by passband."""
        coverage = self._stream.format.coverage if self._stream else None
        heard = [each for each in self.by_id.values() if each.stream.format.coverage == coverage]
        heard.sort(key=_lateness_and_snr)
        return {each.sighting.channel.passband: each for each in heard}

    def _add_points(self, message: Bearings, now_s: float) -> None:
        """A lone channel's silence is a point too, unless its step also has a detection."""
        for sighting in message.sightings:
            self._for_the_next_step[sighting.record.emitter_id] = sighting.record
        if now_s < self._step_due_s:
            return
        if message.stream.format.has_several_channels or len(self._for_the_next_step) > 1:
            self._for_the_next_step.pop(None, None)
        self.points.extend(point_of(record, now_s) for record in self._for_the_next_step.values())
        while self.points and self.points[0].seen_s < now_s - _CHART_S:
            self.points.popleft()
        self._for_the_next_step = {}
        self._step_due_s = now_s + _CHART_STEP_S


def _lateness_and_snr(reception: Reception) -> tuple[float, int, float]:
    return reception.seen_s, reception.record.sample, reception.snr_db
