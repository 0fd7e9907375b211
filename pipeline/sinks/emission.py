"""One emission: the windows of one source, from its start to its end."""

import math
import time
from collections import Counter
from operator import itemgetter

import msgspec

from blocks.core.geometry import wrap_180, wrap_360
from blocks.core.record import Bearing, iso_time
from blocks.core.stream import Stream

WINDOWS_TO_CONFIRM = 3


class Event(msgspec.Struct, omit_defaults=True):
    start: str | None
    end: str | None
    """None while the emission goes on."""
    start_sample: int
    end_sample: int
    bearing_deg: float
    ci95_deg: float
    peak_snr_db: float
    frequency_hz: float | None
    windows: int
    flags: list[str]
    offset_hz: float | None = None
    """This and the next two as in its records: those of the channels where it was heard most."""
    bandwidth_hz: float | None = None
    emitter: int | None = None
    elevation_deg: float | None = None
    """This and the next as in its records."""
    elevation_ci95_deg: float | None = None
    azimuth_deg: float | None = None
    """The rest too, of those that had them. The position is the last."""
    azimuth_ci95_deg: float | None = None
    mirror_azimuth_deg: float | None = None
    heading_deg: float | None = None
    station: str | None = None
    latitude: float | None = None
    longitude: float | None = None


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


def is_unmistakable(record: Bearing, stream: Stream) -> bool:
    """A false alarm is neither sharp nor strong. Other detections have to be repeated."""
    sharp = math.radians(record.ci95_deg or 180) * stream.geometry.span_rad < 0.15
    return sharp or (record.snr_db or 0) > 0


class Emission:
    def __init__(self, record: Bearing, stream: Stream) -> None:
        self.stream, self._first, self.last = stream, record, record
        self._start_ns = self._end_ns = stream.unix_ns(record.sample) or time.time_ns()
        self.confirmed, self.windows = False, 0
        self._run_start, self._peak_snr_db = record.sample, -math.inf
        self._bearing, self._elevation, self._azimuth, self._mirror = (_Mean() for _ in range(4))
        self._flags: dict[str, int] = {}
        self._places: Counter[tuple[float | None, ...]] = Counter()
        self.add(record, stream)

    def admits(self, record: Bearing) -> bool:
        """A moving source is followed, so the test is against the last window."""
        last = self.last
        if self.stream.site.moves and None not in (record.azimuth_deg, last.azimuth_deg):
            turn_deg = (record.azimuth_deg or 0) - (last.azimuth_deg or 0)
            widths_deg = (record.azimuth_ci95_deg or 0) + (last.azimuth_ci95_deg or 0)
        else:
            turn_deg = (record.bearing_deg or 0) - (last.bearing_deg or 0)
            widths_deg = (record.ci95_deg or 0) + (last.ci95_deg or 0)
        return abs(wrap_180(turn_deg)) < 2 * widths_deg + 2

    def add(self, record: Bearing, stream: Stream) -> None:
        assert record.snr_db is not None
        if record.sample - self.last.sample > stream.analysis.hop:
            self._run_start = record.sample
        sustained = record.sample - self._run_start >= (WINDOWS_TO_CONFIRM - 1) * record.snapshots
        self.confirmed |= sustained or is_unmistakable(record, stream)
        self._bearing.add(record.bearing_deg, record.ci95_deg)
        self._azimuth.add(record.azimuth_deg, record.azimuth_ci95_deg)
        self._mirror.add(record.mirror_azimuth_deg, record.azimuth_ci95_deg)
        self._elevation.add(record.elevation_deg, record.elevation_ci95_deg)
        self._peak_snr_db = max(self._peak_snr_db, record.snr_db)
        self._end_ns = stream.unix_ns(record.sample + record.snapshots) or time.time_ns()
        self.last, self.windows = record, self.windows + 1
        self._places[record.offset_hz, record.frequency_hz, record.bandwidth_hz] += 1
        for flag in record.flags:
            self._flags[flag] = self._flags.get(flag, 0) + 1

    def event(self, ended: bool) -> Event:
        bearing_deg, ci95_deg = self._bearing.result(not self.stream.geometry.is_linear)
        assert bearing_deg is not None and ci95_deg is not None
        elevation_deg, elevation_ci95_deg = self._elevation.result(all_round=False)
        azimuth_deg, azimuth_ci95_deg = self._azimuth.result(all_round=True)
        place, _ = max(self._places.copy().items(), key=itemgetter(1))
        offset_hz, frequency_hz, bandwidth_hz = place
        return Event(
            start=iso_time(self._start_ns),
            end=iso_time(self._end_ns) if ended else None,
            start_sample=self._first.sample,
            end_sample=self.last.sample + self.last.snapshots,
            bearing_deg=bearing_deg,
            ci95_deg=ci95_deg,
            peak_snr_db=self._peak_snr_db,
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
        )
