"""Gathers windows into emissions."""

import contextlib
import math
import time
from collections import deque

import msgspec

from blocks.core.messages import Bearings, Message
from blocks.core.record import Bearing, iso_time
from blocks.core.stream import Stream
from blocks.theory.geometry import wrap_180, wrap_360
from pipeline.sinks import Sink
from pipeline.sinks.logs import RotatingLog

KEPT_EVENTS = 1000
_WINDOWS_TO_CONFIRM = 3
_HANG_S, _SOURCE_LOST_S = 0.1, 2.0


class Event(msgspec.Struct):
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


def _is_unmistakable(record: Bearing, stream: Stream) -> bool:
    """A false alarm is neither sharp nor strong. Other detections have to be repeated."""
    sharp = math.radians(record.ci95_deg or 180) * stream.geometry.span_rad < 0.15
    return sharp or (record.snr_db or 0) > 0


class _Emission:
    def __init__(self, record: Bearing, stream: Stream) -> None:
        self.stream, self._first, self.last = stream, record, record
        self._start_ns = self._end_ns = stream.unix_ns(record.sample) or time.time_ns()
        self.confirmed, self.windows = False, 0
        self._run_start, self._peak_snr_db = record.sample, -math.inf
        self._weight = self._mean = self._squares = self._turned = 0.0
        self._flags: dict[str, int] = {}
        self.add(record, stream)

    def admits(self, record: Bearing) -> bool:
        """A moving source is followed, so the test is against the last window."""
        reach = 2 * ((record.ci95_deg or 0) + (self.last.ci95_deg or 0)) + 2
        return abs(wrap_180((record.bearing_deg or 0) - (self.last.bearing_deg or 0))) < reach

    def add(self, record: Bearing, stream: Stream) -> None:
        assert (
            record.bearing_deg is not None
            and record.ci95_deg is not None
            and record.snr_db is not None
        )
        if record.sample - self.last.sample > stream.analysis.hop:
            self._run_start = record.sample
        sustained = record.sample - self._run_start >= (_WINDOWS_TO_CONFIRM - 1) * record.snapshots
        self.confirmed |= sustained or _is_unmistakable(record, stream)
        self._turned += wrap_180(record.bearing_deg - (self.last.bearing_deg or 0))
        weight = 1 / max(record.ci95_deg, 1e-9) ** 2
        self._weight += weight
        miss = self._turned - self._mean
        self._mean += miss * weight / self._weight
        self._squares += weight * miss * (self._turned - self._mean)
        self._peak_snr_db = max(self._peak_snr_db, record.snr_db)
        self._end_ns = stream.unix_ns(record.sample + record.snapshots) or time.time_ns()
        self.last, self.windows = record, self.windows + 1
        for flag in record.flags:
            self._flags[flag] = self._flags.get(flag, 0) + 1

    def event(self, ended: bool) -> Event:
        bearing_deg = (self._first.bearing_deg or 0) + self._mean
        # Windows share their echoes and calibration, so averaging does not narrow the interval.
        width_deg = math.sqrt(max(self.windows, 1.96**2 * self._squares) / self._weight)
        return Event(
            start=iso_time(self._start_ns),
            end=iso_time(self._end_ns) if ended else None,
            start_sample=self._first.sample,
            end_sample=self.last.sample + self.last.snapshots,
            bearing_deg=bearing_deg if self.stream.geometry.is_linear else wrap_360(bearing_deg),
            ci95_deg=min(180.0, width_deg),
            peak_snr_db=self._peak_snr_db,
            frequency_hz=self.stream.frequency_hz,
            windows=self.windows,
            flags=[flag for flag, count in self._flags.items() if 2 * count > self.windows],
        )


class Events(Sink):
    def __init__(self, log: RotatingLog | None, ended: deque[Event]) -> None:
        """`ended` outlives this sink. If it is empty, it is refilled from the log."""
        self._log, self._ended = log, ended
        self._current: _Emission | None = None
        self._challenger: _Emission | None = None
        self._unproven: Bearing | None = None
        """A lone, faint detection, which counts only if the next window has one too."""
        self._following = False
        self._lost_at_s = math.inf
        if log and not ended:
            ended.extend(_read_back(log))

    def recent(self) -> list[Event]:
        """Newest first."""
        current = self._current
        ongoing = [current.event(False)] if current and current.confirmed else []
        return ongoing + list(self._ended)[::-1]

    def write(self, message: Message) -> None:
        if not isinstance(message, Bearings):
            return
        stream = message.stream
        longest = max(stream.analysis.window, stream.analysis.hop)
        rate_hz = stream.sample_rate_hz or 0
        hang = max(_WINDOWS_TO_CONFIRM * longest, _HANG_S * rate_hz)
        self._lost_at_s = time.monotonic() + _SOURCE_LOST_S + (hang / rate_hz if rate_hz else 0)
        for record in message.records:
            if current := self._current:
                silence = record.sample - current.last.sample
                if not 0 <= silence <= hang or current.stream.frequency_hz != stream.frequency_hz:
                    self._end(self._challenger)
            if record.detected and (self._following or _is_unmistakable(record, stream)):
                for heard in filter(None, (self._unproven, record)):
                    self._hear(heard, stream)
                self._unproven = None
            else:
                self._unproven = record if record.detected else None
            self._following = record.detected

    def _hear(self, record: Bearing, stream: Stream) -> None:
        if self._current is None:
            self._current = _Emission(record, stream)
        elif self._current.admits(record):
            self._current.add(record, stream)
            self._challenger = None
        elif self._challenger and self._challenger.admits(record):
            self._challenger.add(record, stream)
            if self._challenger.windows >= _WINDOWS_TO_CONFIRM:
                self._end(self._challenger)
        else:
            self._challenger = _Emission(record, stream)

    def _end(self, successor: _Emission | None = None) -> None:
        ending, self._current, self._challenger = self._current, successor, None
        if ending and ending.confirmed:
            self._ended.append(event := ending.event(True))
            if self._log:
                self._log.append(msgspec.json.encode(event) + b"\n")

    def tick(self) -> None:
        if time.monotonic() > self._lost_at_s:
            self._end()

    def close(self) -> None:
        self._end()
        if self._log:
            self._log.close()


def _read_back(log: RotatingLog) -> list[Event]:
    events: list[Event] = []
    for path in log.paths[1::-1]:
        with contextlib.suppress(OSError), path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 512 * KEPT_EVENTS))
            for line in file.read(512 * KEPT_EVENTS).splitlines():
                with contextlib.suppress(ValueError):
                    events.append(msgspec.json.decode(line, type=Event))
    return events
