"""Gathers windows into emissions, for each channel or emitter apart."""

import math
from collections.abc import Callable, Sequence

from blocks.core.messages import Bearings
from blocks.core.record import Bearing, whose
from blocks.core.scan import LONGEST_HOP_S, Listening
from blocks.core.stream import Stream
from pipeline.history.rows import Progress
from pipeline.sinks.emission import (
    WINDOWS_TO_CONFIRM,
    Detection,
    Emission,
    is_unmistakable,
    usual_hang,
)

_SOURCE_LOST_S = 2.0


class _Watch:
    """Over one channel or emitter. Its silences count only while a scan is listening to it."""

    def __init__(self, on_end: Callable[[Emission], None], record: Bearing) -> None:
        self._on_end, self.listening, self.last = on_end, Listening(), record
        self.current: Emission | None = None
        self._challenger: Emission | None = None
        self._unproven: Detection | None = None
        """A lone, faint detection, which counts only if the next window has one too."""
        self.last_time = -math.inf

    def take(self, detection: Detection, stream: Stream) -> None:
        self.last = record = detection.record
        detection = detection._replace(away=self.listening.away_by(record.sample))
        self.pass_time(record.sample, stream)
        following = 0 < detection.time - self.last_time <= stream.analysis.hop
        self.last_time = detection.time
        # Its rhythm may prove a faint pulse, where windows are too few for chance to give one.
        is_a_pulse = detection.pulses and (stream.band or stream.analysis.pulse)
        if following or is_a_pulse or is_unmistakable(record, stream):
            for heard in filter(None, (self._unproven if following else None, detection)):
                self._hear(heard, stream)
            self._unproven = None
        else:
            self._unproven = detection

    def pass_time(self, sample: int, stream: Stream) -> None:
        while (current := self.current) and not (
            sample >= current.last.sample
            and self.listening.time_at(sample) - current.last_time <= current.hang
            and (current.stream.coverage, current.stream.changes)
            == (stream.coverage, stream.changes)
        ):
            self.end(self._challenger)

    def is_idle_at(self, sample: int, stream: Stream) -> bool:
        waited = self.listening.time_at(sample) - self.last_time
        return not (self.current or 0 <= waited <= stream.analysis.hop)

    def end(self, successor: Emission | None = None) -> None:
        ending, self.current, self._challenger = self.current, successor, None
        if ending and ending.confirmed:
            self._on_end(ending)

    def _hear(self, detection: Detection, stream: Stream) -> None:
        if self.current and self.current.admits(detection):
            self.current.add(detection, stream)
            self._challenger = None
        elif self._challenger and self._challenger.admits(detection):
            self._challenger.add(detection, stream)
            if self._challenger.windows >= WINDOWS_TO_CONFIRM:
                self.end(self._challenger)
        elif self.current and detection.time - self.current.last_time <= usual_hang(stream):
            self._challenger = Emission(detection, stream)
        else:  # one that only waits for its next pulse, or for a fade to pass, gives way at once
            if self._challenger:
                self.end(self._challenger)
            self.end(Emission(detection, stream))


class Events:
    def __init__(self) -> None:
        self.longest_wait_s = 0.0
        """For the next window. After it the source is lost, and every emission over."""
        self._watches: dict[object, _Watch] = {}
        self._ended: list[Emission] = []
        self._due_ns: int | None = None
        self._has_grown = False

    def add(self, message: Bearings, detections: Sequence[Detection]) -> None:
        stream, samples = message.stream, message.samples
        self._mind_the_clock(stream, samples)
        for watch in self._watches.values() if stream.scan else ():
            if stream.scan and stream.scan.reports(
                watch.last.frequency_hz, watch.last.bandwidth_hz
            ):
                watch.listening.attend(samples)
        for detection in detections:
            record, self._has_grown = detection.record, True
            if (key := whose(record, stream)) not in self._watches:
                self._watches[key] = _Watch(self._ended.append, record)
            if stream.scan:
                self._watches[key].listening.attend(range(record.sample, samples.stop))
            self._watches[key].take(detection, stream)
        for watch in self._watches.values():
            watch.pass_time(message.last_sample, stream)
        self._watches = {
            key: watch
            for key, watch in self._watches.items()
            if not watch.is_idle_at(message.last_sample, stream)
        }

    def end_all(self) -> None:
        for watch in self._watches.values():
            watch.end()
        self._watches = {}

    def take_news(self, with_progress: bool = False) -> list[Progress]:
        """Gives the emissions that have ended or begun, and perhaps those that have only grown."""
        news = [each.progress(has_ended=True) for each in self._ended]
        self._ended.clear()
        for watch in self._watches.values() if self._has_grown or with_progress else ():
            if (each := watch.current) and each.confirmed:
                is_due = (
                    each.windows_told < each.windows if with_progress else not each.windows_told
                )
                news += [each.progress(has_ended=False)] if is_due else []
        self._has_grown = False
        return news

    def _mind_the_clock(self, stream: Stream, samples: range) -> None:
        """Sample indices do not show how long a radio was away."""
        began_ns = stream.unix_ns(samples.start)
        if began_ns and self._due_ns and abs(began_ns - self._due_ns) > 1e9 * self.longest_wait_s:
            self.end_all()
        self._due_ns = stream.unix_ns(samples.stop)
        hang_s = usual_hang(stream) / (stream.sample_rate_hz or math.inf)
        self.longest_wait_s = _SOURCE_LOST_S + hang_s + LONGEST_HOP_S * bool(stream.scan)
