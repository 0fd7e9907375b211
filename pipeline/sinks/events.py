"""Gathers windows into emissions, for each channel or emitter apart."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable

import msgspec

from blocks.core.messages import Bearings, Message
from blocks.core.record import whose
from blocks.core.stream import Stream
from pipeline.sinks import Sink
from pipeline.sinks.emission import (
    WINDOWS_TO_CONFIRM,
    Detection,
    Emission,
    Event,
    is_unmistakable,
    usual_hang,
)
from pipeline.sinks.logs import RotatingLog

KEPT_EVENTS = 1000
_SOURCE_LOST_S = 2.0


class _Watch:
    """Over one channel or emitter."""

    def __init__(self, on_end: Callable[[Event], None]) -> None:
        self._on_end = on_end
        self.current: Emission | None = None
        self._challenger: Emission | None = None
        self._unproven: Detection | None = None
        """A lone, faint detection, which counts only if the next window has one too."""
        self.last_sample = -math.inf

    def take(self, detection: Detection, stream: Stream) -> None:
        sample = detection.record.sample
        self.pass_time(sample, stream)
        following = 0 < sample - self.last_sample <= stream.analysis.hop
        self.last_sample = sample
        # Its rhythm may prove a faint pulse, where windows are too few for chance to give one.
        is_a_pulse = detection.pulses and (stream.band or stream.analysis.pulse)
        if following or is_a_pulse or is_unmistakable(detection.record, stream):
            for heard in filter(None, (self._unproven if following else None, detection)):
                self._hear(heard, stream)
            self._unproven = None
        else:
            self._unproven = detection

    def pass_time(self, sample: int, stream: Stream) -> None:
        while (current := self.current) and not (
            0 <= sample - current.last.sample <= current.hang
            and (current.stream.frequency_hz, current.stream.band)
            == (stream.frequency_hz, stream.band)
        ):
            self.end(self._challenger)

    def end(self, successor: Emission | None = None) -> None:
        ending, self.current, self._challenger = self.current, successor, None
        if ending and ending.confirmed:
            self._on_end(ending.event(True))

    def _hear(self, detection: Detection, stream: Stream) -> None:
        if self.current and self.current.admits(detection):
            self.current.add(detection, stream)
            self._challenger = None
        elif self._challenger and self._challenger.admits(detection):
            self._challenger.add(detection, stream)
            if self._challenger.windows >= WINDOWS_TO_CONFIRM:
                self.end(self._challenger)
        elif self.current and detection.record.sample - self.current.last.sample <= usual_hang(
            stream
        ):
            self._challenger = Emission(detection, stream)
        else:  # one that only waits for its next pulse, or for a fade to pass, gives way at once
            if self._challenger:
                self.end(self._challenger)
            self.end(Emission(detection, stream))


class Events(Sink):
    """Any thread may ask for `recent`."""

    def __init__(self, log: RotatingLog | None, ended: deque[Event]) -> None:
        """`ended` outlives this sink. If it is empty, it is refilled from the log."""
        self._log, self._ended = log, ended
        self._watches: dict[object, _Watch] = {}
        self._lost_at_s, self._lock = math.inf, threading.Lock()
        self._unlogged: list[Event] = []
        if log and not ended:
            ended.extend(_read_back(log))

    def recent(self) -> list[Event]:
        """Newest first."""
        with self._lock:
            emissions = [watch.current for watch in self._watches.values()]
            ongoing = [each.event(False) for each in emissions if each and each.confirmed]
            return sorted(ongoing, key=lambda event: -event.start_sample) + list(self._ended)[::-1]

    def write(self, message: Message) -> None:
        if isinstance(message, Bearings):
            with self._lock:
                self._take(message)
            self._write_log()

    def _take(self, message: Bearings) -> None:
        stream, rate_hz = message.stream, message.stream.sample_rate_hz or math.inf
        self._lost_at_s = time.monotonic() + _SOURCE_LOST_S + usual_hang(stream) / rate_hz
        for place, record in enumerate(message.records):
            if record.detected and "ghost" not in record.flags:
                if (key := whose(record, stream)) not in self._watches:
                    self._watches[key] = _Watch(self._keep)
                besides = message.tracks.get(place), message.pulses.get(place, ())
                self._watches[key].take(Detection(record, *besides), stream)
        for watch in self._watches.values():
            watch.pass_time(message.last_sample, stream)
        self._watches = {
            key: watch
            for key, watch in self._watches.items()
            if watch.current or watch.last_sample == message.last_sample
        }

    def tick(self) -> None:
        if time.monotonic() > self._lost_at_s:
            self._end_all()

    def close(self) -> None:
        self._end_all()
        if self._log:
            self._log.close()

    def _end_all(self) -> None:
        with self._lock:
            for watch in self._watches.values():
                watch.end()
        self._write_log()

    def _keep(self, event: Event) -> None:
        self._ended.append(event)
        self._unlogged.append(event)

    def _write_log(self) -> None:
        """Outside the lock, so that a slow disk holds up no reader."""
        if self._log and self._unlogged:
            self._log.append(msgspec.json.Encoder().encode_lines(self._unlogged))
        self._unlogged.clear()


def _read_back(log: RotatingLog) -> list[Event]:
    events: list[Event] = []
    for path in log.paths[1::-1]:
        with contextlib.suppress(OSError), path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 512 * KEPT_EVENTS))
            for line in file.read(512 * KEPT_EVENTS).splitlines():
                with contextlib.suppress(ValueError):
                    events.append(msgspec.json.decode(line, type=Event))
    return events
