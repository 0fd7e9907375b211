"""Gives a history its emissions and its occupancy."""

import logging
import time
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from blocks.core.arrays import Array
from blocks.core.messages import Bearings, Message
from blocks.core.scan import LONGEST_HOP_S
from blocks.core.stream import Stream
from pipeline.history.rows import Stretch
from pipeline.history.store import stretches_of
from pipeline.history.writer import HistoryWriter
from pipeline.sinks import Sink
from pipeline.sinks.emission import Detection, detections_in
from pipeline.sinks.events import Events
from pipeline.sinks.occupancy import Spans, Tally, Window

log = logging.getLogger("onebit_doa")

_UPDATE_EVERY_S = 2.0


class HistorySink(Sink):
    def __init__(
        self, writer: HistoryWriter, is_replay: bool, is_ready: Callable[[], bool] = lambda: True
    ) -> None:
        """A replay leaves out what the history has taken in before. A station's clock may have
        been set back, so it leaves out nothing."""
        self._writer, self._is_replay, self._is_ready = writer, is_replay, is_ready
        self._events, self._tally = Events(), Tally()
        self._stretch: Stretch | None = None
        self._known: dict[str, Sequence[Stretch]] = {}
        self._due_s, self._repeated_s = 0.0, 0.0
        self._lost_at_s = float("inf")

    def write(self, message: Message) -> None:
        self._writer.heard_at_s = now_s = time.monotonic()
        if not isinstance(message, Bearings):
            return
        stream = message.stream
        origin = str(stream.id)
        windows, detections = self._news_in(message, origin)
        self._events.add(message, detections)
        self._tally.add(stream, windows, detections)
        self._extend(stream, origin, windows)
        if not self._is_replay:
            self._lost_at_s = now_s + self._events.longest_wait_s

    def tick(self) -> None:
        if self._writer.crash:
            raise self._writer.crash
        now_s = time.monotonic()
        if self._writer.heard_at_s is None and self._is_ready():
            self._writer.heard_at_s = now_s
        if now_s > self._lost_at_s:
            self._events.end_all()
        if now_s > self._due_s:
            self._due_s = now_s + _UPDATE_EVERY_S
            self._post_all()
        elif not self._is_replay and (news := self._events.take_news()):
            self._writer.post(news)  # a replay's wait for their stretch, lest a kill double them

    def close(self) -> None:
        self._events.end_all()
        self._post_all()
        if self._repeated_s:
            log.info(
                "%.3g s of this were in the history already, and were left out: use another file "
                "for other settings",
                self._repeated_s,
            )

    def _post_all(self) -> None:
        stretch, tallies = self._stretch, self._tally.take()
        news = self._events.take_news(with_progress=True)
        self._writer.post(news, tallies, [stretch] if stretch and (news or tallies) else [])

    def _news_in(self, message: Bearings, origin: str) -> tuple[list[Window], list[Detection]]:
        stream, detections = message.stream, detections_in(message)
        windows = [
            Window(
                sample, count, (stream.unix_ns(sample + count / 2) or time.time_ns()) // 1000, True
            )
            for sample, count in message.observed.items()
        ]
        if self._is_replay and origin not in self._known:
            with self._writer.file.reading() as db:
                self._known[origin] = stretches_of(db, origin)
        if not (known := self._known.get(origin)):
            return windows, detections
        grid, spans = self._tally.grid_of(stream), dict[int, Spans]()
        for place, window in enumerate(windows):
            spans[window.sample] = own = tuple(
                span
                for each in known
                if each.start_us <= window.unix_us <= each.end_us
                for span in each.spans_hz
            )
            are_new = _is_outside(own, grid.centres_hz, grid.widths_hz * bool(stream.band))
            windows[place] = window._replace(is_new=are_new)
            lasted = min(window.snapshots, stream.analysis.hop) * (not are_new.all())
            self._repeated_s += lasted / (stream.sample_rate_hz or np.inf)

        def is_new(detection: Detection) -> bool:
            record = detection.record
            centre_hz = record.frequency_hz or stream.frequency_hz or record.offset_hz or 0.0
            return bool(_is_outside(spans[record.sample], centre_hz, record.bandwidth_hz or 0.0))

        return windows, [*filter(is_new, detections)]

    def _extend(self, stream: Stream, origin: str, windows: Sequence[Window]) -> None:
        if not windows:
            return
        spans_hz = stream.scan.spans_hz if stream.scan else self._tally.grid_of(stream).spans_hz
        half_us = round(5e5 * windows[0].snapshots / (stream.sample_rate_hz or np.inf))
        now = Stretch(origin, spans_hz, windows[0].unix_us - half_us, windows[-1].unix_us + half_us)
        before = self._stretch
        pause_s = stream.analysis.hop / (stream.sample_rate_hz or np.inf) + LONGEST_HOP_S
        if before and before[:2] == now[:2] and abs(now.start_us - before.end_us) < 1e6 * pause_s:
            now = now._replace(start_us=before.start_us)
        elif before:
            self._writer.post(stretches=[before])
        self._stretch = now


def _is_outside(spans_hz: Spans, centres_hz: ArrayLike, widths_hz: ArrayLike) -> Array:
    """Tells of each run of channels whether it holds the centre of none in the spans."""
    low_hz, high_hz = np.reshape(spans_hz, (-1, 2, 1)).swapaxes(0, 1)
    half_hz = np.maximum(np.asarray(widths_hz) / 2, 1.0)
    return np.asarray(~((low_hz - half_hz < centres_hz) & (centres_hz < high_hz + half_hz)).any(0))
