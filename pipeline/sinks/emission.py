"""One emission: the windows of one source, from its start to its end."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from operator import itemgetter
from typing import NamedTuple

from blocks.core.geometry import wrap_180, wrap_360
from blocks.core.messages import Bearings
from blocks.core.record import Bearing, iso_time, track_of
from blocks.core.stream import Stream
from pipeline.history.rows import Direction, Event, Progress
from pipeline.sinks.rhythm import Rhythm

WINDOWS_TO_CONFIRM = 3
_HANG_S, _FADE_S = 0.1, 2.0
_LONGEST_PULSE_S, _LONGEST_PERIOD_S, _MISSED_PERIODS = 0.1, 3.2, 4.5
_EARLY_WINDOWS = 20
_SPIKE_DB = 10.0


class Detection(NamedTuple):
    """A record, with what the pipeline knows of it besides."""

    record: Bearing
    track: int | None = None
    pulses: Sequence[tuple[int, int]] = ()
    """This and `track` as in `Bearings`."""
    away: int = 0
    """The snapshots for which a scan has so far been tuned elsewhere."""

    @property
    def time(self) -> int:
        """Gives its sample, on a clock that stands still meanwhile."""
        return self.record.sample - self.away


def detections_in(message: Bearings) -> list[Detection]:
    """A ghost is none."""
    return [
        Detection(record, message.tracks.get(place), message.pulses.get(place, ()))
        for place, record in enumerate(message.records)
        if record.detected and "ghost" not in record.flags
    ]


class _Mean:
    """Of one angle, weighted by its intervals."""

    def __init__(self) -> None:
        self._count, self._last = 0, 0.0
        self._weight = self._mean = self._squares = 0.0

    def add(self, angle_deg: float | None, ci95_deg: float | None) -> None:
        if angle_deg is None or ci95_deg is None:
            return
        self._last += wrap_180(angle_deg - self._last)
        weight, miss = 1 / max(ci95_deg, 1e-9) ** 2, self._last - self._mean
        self._weight += weight
        self._mean += miss * weight / self._weight
        self._squares += weight * miss * (self._last - self._mean)
        self._count += 1

    def result(self, all_round: bool) -> tuple[float, float] | tuple[None, None]:
        if not self._count:
            return None, None
        # Windows share their echoes and calibration, so averaging does not narrow the interval.
        width_deg = math.sqrt(max(self._count, 1.96**2 * self._squares) / self._weight)
        return wrap_360(self._mean) if all_round else self._mean, min(180.0, width_deg)


class _Peak:
    """Of the SNR, in windows that do not overlap. Now and then one window of a weak, steady source
    passes for a strong, keyed one, so a window far above both its neighbours does not count."""

    def __init__(self) -> None:
        self._peak_db, self._next_sample = -math.inf, 0
        self._before_db, self._last_db = math.inf, -math.inf

    def add(self, record: Bearing) -> None:
        if record.snr_db is None or record.sample < self._next_sample:
            return
        if self._last_db <= max(self._before_db, record.snr_db) + _SPIKE_DB:
            self._peak_db = max(self._peak_db, self._last_db)
        self._before_db = self._last_db if self._next_sample else math.inf
        self._last_db, self._next_sample = record.snr_db, record.sample + record.snapshots

    def result(self, has_ended: bool) -> float:
        is_borne_out = has_ended or self._last_db <= self._before_db + _SPIKE_DB
        return max(self._peak_db, self._last_db) if is_borne_out else self._peak_db


def is_unmistakable(record: Bearing, stream: Stream) -> bool:
    """A false alarm is neither sharp nor strong. Other detections have to be repeated."""
    sharp = math.radians(record.ci95_deg or 180) * stream.geometry.span_rad < 0.15
    return sharp or (record.snr_db or 0) > 0


def usual_hang(stream: Stream) -> float:
    """The silence that ends an emission, in snapshots."""
    longest = max(stream.analysis.window, stream.analysis.hop)
    return max(WINDOWS_TO_CONFIRM * longest, _HANG_S * (stream.sample_rate_hz or 0))


class Emission:
    def __init__(self, detection: Detection, stream: Stream) -> None:
        record = detection.record
        self.stream, self._first, self.last, self._track = stream, record, record, detection.track
        self._start_ns = self._end_ns = stream.unix_ns(record.sample) or time.time_ns()
        self.confirmed, self.windows, self.windows_told = False, 0, 0
        self.last_time, self._key = detection.time, object()
        self._run_start, self._peak_snr, self._peak_power_db = detection.time, _Peak(), -math.inf
        self._bearing, self._elevation, self._azimuth, self._mirror = (_Mean() for _ in range(4))
        self._as_heard = _Mean()
        self._flags: dict[str, int] = {}
        self._places: Counter[tuple[float | None, ...]] = Counter()
        self._rhythm = Rhythm()
        self._last_tracked: Bearing | None = None
        self.add(detection, stream)

    @property
    def hang(self) -> float:
        """It waits longer through a fade, and for the next pulse."""
        rate_hz, usual = self.stream.sample_rate_hz or 0, usual_hang(self.stream)
        if self._is_pulsed:
            period = self._rhythm.period
            return usual + (_MISSED_PERIODS * period if period else _LONGEST_PERIOD_S * rate_hz)
        return max(usual, _FADE_S * rate_hz) if "fading" in self.last.flags else usual

    @property
    def _is_pulsed(self) -> bool:
        return self._rhythm.last_length <= _LONGEST_PULSE_S * (self.stream.sample_rate_hz or 0)

    def admits(self, detection: Detection) -> bool:
        """A moving source is followed, so the test is by its track, or against the last window."""
        record, last = detection.record, self.last
        if detection.track is not None and (detection.track, record.emitter) == (
            self._track,
            last.emitter,
        ):
            return True
        if self.stream.uncalibrated:  # its intervals hold every direction, so only a track can tell
            return detection.track is None or self._track is None
        if self.stream.site.moves and None not in (record.azimuth_deg, last.azimuth_deg):
            turn_deg = (record.azimuth_deg or 0) - (last.azimuth_deg or 0)
            widths_deg = record.azimuth_ci95_deg or 0, last.azimuth_ci95_deg or 0
        else:
            turn_deg = (record.bearing_deg or 0) - (last.bearing_deg or 0)
            widths_deg = record.ci95_deg or 0, last.ci95_deg or 0
        # Amid fading, the first windows after a jump have been widened to reach the old track.
        reach_deg = 2 * min(widths_deg) if "fading" in last.flags else sum(widths_deg)
        return abs(wrap_180(turn_deg)) < 2 * reach_deg + 2

    def add(self, detection: Detection, stream: Stream) -> None:
        record, hop = detection.record, stream.analysis.hop
        if detection.time - self.last_time > hop:
            self._run_start = detection.time
        whole = record.sample, record.sample + record.snapshots
        self._rhythm.add(
            detection.pulses or [whole], max(0, hop - record.snapshots), detection.away
        )
        sustained = detection.time - self._run_start >= (WINDOWS_TO_CONFIRM - 1) * record.snapshots
        self.confirmed = (
            self.confirmed or sustained or is_unmistakable(record, stream) or bool(self._period_s)
        )
        self._add_angles(record)
        self._peak_snr.add(record)
        if record.power_db is not None:
            self._peak_power_db = max(self._peak_power_db, record.power_db)
        self._end_ns = stream.unix_ns(record.sample + record.snapshots) or time.time_ns()
        self.last, self.last_time, self.windows = record, detection.time, self.windows + 1
        if detection.track is not None:
            self._track, self._last_tracked = detection.track, record
        self._places[record.offset_hz, record.frequency_hz, record.bandwidth_hz] += 1
        for flag in record.flags:
            self._flags[flag] = self._flags.get(flag, 0) + 1

    def _add_angles(self, record: Bearing) -> None:
        """Amid fading it takes the track's, whose interval counts only the independent fades."""
        bearing_deg, width_deg, turn_deg = record.bearing_deg, record.ci95_deg, 0.0
        azimuth_width_deg, has_faded = record.azimuth_ci95_deg, "fading" in self._flags
        self._as_heard.add(bearing_deg, width_deg)
        is_tracked = record.track_deg is not None and record.track_ci95_deg is not None
        if is_tracked and (has_faded or "fading" in record.flags):
            if not has_faded and self.windows < _EARLY_WINDOWS:  # they faded too, and did not know
                self._bearing, self._azimuth, self._mirror = _Mean(), _Mean(), _Mean()
            turn_deg = (record.track_deg or 0) - (bearing_deg or 0)
            heading_square = max(0.0, (azimuth_width_deg or 0) ** 2 - (width_deg or 0) ** 2)
            bearing_deg, width_deg = record.track_deg, record.track_ci95_deg or 0.0
            azimuth_width_deg = math.sqrt(heading_square + width_deg**2)
        self._bearing.add(bearing_deg, width_deg)
        if record.azimuth_deg is not None:
            self._azimuth.add(record.azimuth_deg + turn_deg, azimuth_width_deg)
        if record.mirror_azimuth_deg is not None:
            self._mirror.add(record.mirror_azimuth_deg - turn_deg, azimuth_width_deg)
        self._elevation.add(record.elevation_deg, record.elevation_ci95_deg)

    @property
    def _period_s(self) -> float | None:
        period, rate_hz = self._rhythm.period, self.stream.sample_rate_hz
        return period / rate_hz if period and rate_hz else None

    def progress(self, has_ended: bool) -> Progress:
        self.windows_told, tracked = self.windows, self._last_tracked
        window_us = round(1e6 * self.last.snapshots / (self.stream.sample_rate_hz or math.inf))
        latest = self._direction_of(tracked) if tracked else None
        rate_deg_s = (tracked.track_rate_deg_s if tracked else None) or 0.0
        event, track = self._event(has_ended), track_of(self.last, self.stream)
        hang_us = round(1e6 * self.hang / (self.stream.sample_rate_hz or math.inf))
        return Progress(self._key, event, has_ended, latest, rate_deg_s, window_us, track, hang_us)

    def _direction_of(self, record: Bearing) -> Direction:
        """Gives the track's. Amid fading, the interval is that within which its windows fall."""
        bearing_deg = record.track_deg or 0.0
        width_deg = (record.ci95_deg if "fading" in self._flags else record.track_ci95_deg) or 0.0
        if record.heading_deg is None:
            return Direction(bearing_deg, None, width_deg)
        width_deg = math.hypot(width_deg, self.stream.site.heading_error_deg)
        return Direction(bearing_deg, wrap_360(record.heading_deg + bearing_deg), width_deg)

    def _event(self, has_ended: bool) -> Event:
        bearing_deg, ci95_deg = self._bearing.result(not self.stream.geometry.is_linear)
        assert bearing_deg is not None and ci95_deg is not None
        elevation_deg, elevation_ci95_deg = self._elevation.result(all_round=False)
        azimuth_deg, azimuth_ci95_deg = self._azimuth.result(all_round=True)
        if "fading" in self._flags:
            # Two talkers by turns pass for one that fades, and its track then lies between them.
            apart_deg = wrap_180((self._as_heard.result(all_round=True)[0] or 0.0) - bearing_deg)
            ci95_deg = min(180.0, math.hypot(ci95_deg, apart_deg))
            azimuth_ci95_deg = azimuth_ci95_deg and min(
                180.0, math.hypot(azimuth_ci95_deg, apart_deg)
            )
        place, _ = max(self._places.items(), key=itemgetter(1))
        offset_hz, frequency_hz, bandwidth_hz = place
        return Event(
            start=iso_time(self._start_ns) or iso_time(time.time_ns()),
            end=iso_time(self._end_ns) or iso_time(time.time_ns()),
            start_sample=self._first.sample,
            end_sample=self.last.sample + self.last.snapshots,
            bearing_deg=bearing_deg,
            ci95_deg=ci95_deg,
            peak_snr_db=self._peak_snr.result(has_ended),
            frequency_hz=frequency_hz or self.stream.frequency_hz,
            windows=self.windows,
            flags=[flag for flag, count in self._flags.items() if 2 * count > self.windows],
            offset_hz=offset_hz,
            bandwidth_hz=bandwidth_hz,
            emitter=self.last.emitter,
            elevation_deg=elevation_deg,
            elevation_ci95_deg=elevation_ci95_deg,
            azimuth_deg=azimuth_deg,
            azimuth_ci95_deg=azimuth_ci95_deg,
            mirror_azimuth_deg=self._mirror.result(all_round=True)[0],
            heading_deg=self.last.heading_deg,
            station=self.last.station,
            latitude=self.last.latitude,
            longitude=self.last.longitude,
            peak_power_db=self._peak_power_db if self._peak_power_db > -math.inf else None,
            period_s=self._period_s,
        )
