"""What the running pipeline looks like from outside.

The pipeline's thread writes and the HTTP thread reads, so each thing is replaced whole.
"""

import contextlib
import time
from collections import Counter, deque

import msgspec
from prometheus_client import Histogram

from blocks.core.errors import InputError
from blocks.core.messages import Bearings, Bits, Message
from blocks.core.record import as_written
from blocks.core.scan import LONGEST_HOP_S
from blocks.core.site import DEFAULT_NAME
from blocks.core.stream import Stream
from blocks.filters.spectrum import Spectrum
from pipeline.history.query import Query, emissions
from pipeline.history.rows import Event
from pipeline.running.graph import Pipeline
from pipeline.service.keeper import Keeper
from pipeline.service.web.latest import STALE_S, Receptions, hop_s
from pipeline.service.web.own_map import OwnMap
from pipeline.settings import Settings
from pipeline.sinks import Sink

_STREAMED_RECORDS, _SHOWN_EVENTS, _EVENTS_FRESH_S = 2000, 8, 0.5
_LATENCY_BUCKETS_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.5, 1, 5)


class Monitor(Sink):
    """Outlives each pipeline, so that counters and history survive a reload."""

    def __init__(self, settings: Settings, is_replay: bool = False) -> None:
        self.settings, self.is_replay = settings, is_replay
        self.receptions, self.last_window_unix_s = Receptions(), 0.0
        self.streamed: deque[tuple[int, object]] = deque(maxlen=_STREAMED_RECORDS)
        self.own_counters: Counter[str] = Counter()
        self.keeper = Keeper(self.own_counters, is_replay)
        self._newest: tuple[float, list[Event]] = 0.0, []
        self.latency = Histogram(
            "onebit_doa_latency_seconds",
            "From the arrival of a window's last sample to its record.",
            buckets=_LATENCY_BUCKETS_S,
            registry=None,
        )
        self._running: tuple[Pipeline | None, Counter[str], dict[str, float]] = None, Counter(), {}
        self._records, self._own_map = 0, OwnMap()
        self._bits_seen_s: float | None = None
        self._last_window: tuple[Stream, float] | None = None

    @property
    def name(self) -> str:
        stream = self._last_window[0] if self._last_window else None
        return self.settings.station_id or (stream.site.name if stream else DEFAULT_NAME)

    @property
    def revisit_s(self) -> float | None:
        scan = self._last_window[0].scan if self._last_window else None
        return scan.revisit_s if scan else None

    def page_map(self) -> bytes:
        return self._own_map.draw([each.record for each in self.receptions.on_air()])

    def watch(self, pipeline: Pipeline | None) -> None:
        self._running = pipeline, self._of_the_pipelines(), self.busy_s()

    def write(self, message: Message) -> None:
        now_s = time.monotonic()
        if isinstance(message, Bits):
            self._bits_seen_s = now_s
            self.own_counters["snapshots"] += message.count
        if not isinstance(message, Bearings):
            return
        latency_s = now_s - message.arrived_s if message.arrived_s else 0.0
        self.latency.observe(latency_s)
        self.receptions.add(message, now_s, latency_s)
        if self.settings.http:
            self._own_map.add(message)
        self._last_window = message.stream, now_s
        self.last_window_unix_s = time.time()
        written = as_written(message.records, message.stream)
        self.streamed.extend(enumerate(written, self._records + 1))
        self._records += len(message.records)

    def spectrum(self) -> Spectrum | None:
        pipeline = self._running[0]
        return pipeline.feed.spectrum if pipeline else None

    def counters(self) -> Counter[str]:
        return self._of_the_pipelines() + Counter(dict(self.own_counters))

    def _of_the_pipelines(self) -> Counter[str]:
        pipeline, earlier, _ = self._running
        return earlier + (pipeline.counters() if pipeline else Counter())

    def busy_s(self) -> dict[str, float]:
        pipeline, _, earlier = self._running
        now = pipeline.busy_s() if pipeline else {}
        return {name: earlier.get(name, 0.0) + now.get(name, 0.0) for name in earlier | now}

    def state(self) -> tuple[str, str]:
        """One of starting, waiting, stalled and running, and the reason in words."""
        pipeline, last_window = self._running[0], self._last_window
        if pipeline is None or not pipeline.ready:
            is_first = not (last_window or self._bits_seen_s)
            reason = "compiling kernels and building tables" if is_first else "changing settings"
            return "starting", reason
        if pipeline.feed.status.state == "waiting":
            return "waiting", pipeline.feed.status.detail
        if self._bits_seen_s and time.monotonic() - self._bits_seen_s < STALE_S:
            return "running", "publishing bits"
        if last_window is None:
            return "starting", "no window has been processed yet"
        stream, seen_s = last_window
        hopping_s = LONGEST_HOP_S if stream.scan and stream.scan.dwell else 0.0
        if (age_s := time.monotonic() - seen_s) > STALE_S + 2 * hop_s(stream) + hopping_s:
            return "stalled", f"no window has been processed for {age_s:.0f} s"
        return "running", "ok"

    def _newest_events(self) -> list[Event]:
        """Every open page shares one question. A history that fails leaves the page running."""
        if time.monotonic() > self._newest[0]:
            self._newest = time.monotonic() + _EVENTS_FRESH_S, self._newest[1]
            with contextlib.suppress(InputError), self.keeper.writer.file.reading() as db:
                self._newest = self._newest[0], emissions(db, Query(limit=_SHOWN_EVENTS)).rows
        return self._newest[1]

    def page_status(self, since_s: float, chosen: int | None) -> bytes:
        """All that the page draws, with the history after `since_s`, and one emitter's details."""
        state, reason = self.state()
        receptions, stream = self.receptions, self._last_window[0] if self._last_window else None
        on_air = receptions.on_air(ghosts=True)
        status = {
            "state": state,
            "reason": reason,
            "station": self.name,
            "now_s": time.monotonic(),
            "counters": self.counters(),
            "history": [point for point in list(receptions.history) if point.seen_s > since_s],
            "events": self._newest_events(),
            "band": self.spectrum(),
            "emitters": [each.record for each in on_air],
        }
        if stream is None:
            return msgspec.json.encode(status)
        status |= {
            "stream": stream,
            "hop_s": hop_s(stream),
            "summary": str(stream.scan or stream.band or ""),
            "positions": stream.geometry.positions_wavelengths,
            "linear": stream.geometry.is_linear,
            "several": stream.has_several_emitters,
            "placed": stream.site.has_position,
            "headed": stream.site.has_heading,
        }
        wanted = [each for each in on_air if chosen in (None, each.record.emitter)]
        shown = max(wanted, key=lambda each: (not each.is_ghost, each.record.snr_db), default=None)
        if shown := shown or (None if stream.band and stream.band.is_survey else receptions.latest):
            status |= {
                "record": shown.record if wanted or not shown.record.detected else None,
                "view": shown.view,
                "spectrum_db": shown.spectrum_db().round(1).tolist(),
            }
        return msgspec.json.encode(status)
