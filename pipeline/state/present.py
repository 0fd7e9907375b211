"""The one holder of a station's present state.

The pipeline's thread writes and the HTTP thread reads, so each thing is replaced whole.
"""

import time
from collections import Counter, deque

from prometheus_client import Histogram

from blocks.core.chunks import Bits
from blocks.core.messages import Bearings, Message
from blocks.core.record import as_written
from blocks.core.scan import LONGEST_HOP_S
from blocks.core.site import DEFAULT_NAME
from blocks.core.stream import Stream
from blocks.filters.spectrum import Spectrum
from pipeline.description.site import site_of
from pipeline.graph.feed import Flow
from pipeline.graph.pipeline import Pipeline
from pipeline.history_and_alerts import HistoryAndAlerts
from pipeline.settings import Settings
from pipeline.sinks import Sink
from pipeline.state.heard import STALE_S, HeardEmitters, hop_s
from pipeline.state.own_map import OwnMap
from pipeline.state.panorama import Panorama, panorama_of
from pipeline.state.situation import Situation

_STREAMED_RECORDS = 2000
_LONG_WINDOW_S = 1.0  # the page shows the progress of one so long
_WHEREABOUTS_EVERY_S = 0.2
_LATENCY_BUCKETS_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.5, 1, 5)


class Present(Sink):
    """Outlives each pipeline, so that counters and history survive a reload."""

    def __init__(self, settings: Settings, is_replay: bool = False) -> None:
        self.settings = settings
        self.heard = HeardEmitters()
        self.own_map = OwnMap()
        self.last_window_unix_s = 0.0
        self.streamed: deque[tuple[int, object]] = deque(maxlen=_STREAMED_RECORDS)
        self.own_counters: Counter[str] = Counter()
        self.history = HistoryAndAlerts(self.own_counters, is_replay)
        self.panorama: Panorama | None = None
        self._panorama_spectrum: object = None
        self.latency = Histogram(
            "onebit_doa_latency_seconds",
            "From the arrival of a window's last sample to its record.",
            buckets=_LATENCY_BUCKETS_S,
            registry=None,
        )
        self._running: tuple[Pipeline | None, Counter[str], dict[str, float]] = None, Counter(), {}
        self._records = 0
        self._whereabouts_due_s = 0.0
        self._bits_seen_s: float | None = None
        self._last_window: tuple[Stream, float] | None = None

    @property
    def _pipeline(self) -> Pipeline | None:
        return self._running[0]

    @property
    def _flow(self) -> Flow | None:
        return self._pipeline.feed.flow if self._pipeline else None

    @property
    def stream(self) -> Stream | None:
        """That of the last window, or of the one that is being filled."""
        if (flow := self._flow) and self.filled is not None and not self.settings.publish_bits:
            return flow.stream.channelised()
        return self._last_window[0] if self._last_window else None

    @property
    def name(self) -> str:
        stream = self.stream
        return self.settings.station_id or (stream.site.name if stream else DEFAULT_NAME)

    @property
    def revisit_s(self) -> float | None:
        scan = self._last_window[0].format.scan if self._last_window else None
        return scan.revisit_s if scan else None

    @property
    def is_table_ready(self) -> bool:
        """Whether the PCRLB table is whole. Only a live run completes it."""
        return bool(self._pipeline and self._pipeline.counters()["table_ready"])

    @property
    def cautions(self) -> list[str]:
        return self._pipeline.describer.cautions if self._pipeline else []

    @property
    def left_s(self) -> float | None:
        """Until a run that has a length ends."""
        flow = self._flow
        return self._pipeline.feed.quota.left_s(flow.stream) if self._pipeline and flow else None

    @property
    def filled(self) -> float | None:
        """How full a long window is, while it is the first since the samples began or broke off."""
        if (flow := self._flow) is None or not (
            stream := flow.stream.channelised()
        ).format.sample_rate_hz:
            return None
        window_s = stream.analysis.window / stream.format.sample_rate_hz
        now_s = time.monotonic()
        has_ended = self._last_window and self._last_window[1] > flow.since_s + window_s / 2
        is_late = (
            now_s
            > min(flow.since_s + window_s, flow.last_s)
            + STALE_S
            + hop_s(stream) * stream.site.moves
        )
        if window_s < _LONG_WINDOW_S or has_ended or is_late:
            return None
        return min(1.0, (now_s - flow.since_s) / window_s)

    def situation(self) -> Situation:
        return self.own_map.situation([each.record for each in self.heard.on_air()])

    def tick(self) -> None:
        if not (self.settings.http and self._pipeline):
            return
        feed = self._pipeline.feed
        flow = self._flow
        if (spectrum := feed.spectrum) and spectrum is not self._panorama_spectrum:
            self.panorama = panorama_of(*spectrum, self.panorama)
            self._panorama_spectrum = spectrum
        if time.monotonic() > self._whereabouts_due_s:
            self._whereabouts_due_s = time.monotonic() + _WHEREABOUTS_EVERY_S
            stream = flow.stream if flow else self.stream
            site = stream.site if stream else site_of(self.settings)
            self.own_map.whereabouts.follow(site, *feed.route)

    def watch(self, pipeline: Pipeline | None) -> None:
        self._running = pipeline, self._of_the_pipelines(), self.busy_s()

    def write(self, message: Message) -> None:
        now_s = time.monotonic()
        if isinstance(message, Bits):
            self._bits_seen_s = now_s
            self.own_counters["snapshots"] += message.count
        if not (isinstance(message, Bearings) and message.spans):
            return
        latency_s = now_s - message.arrived_s if message.arrived_s else 0.0
        self.latency.observe(latency_s)
        self.heard.add(message, now_s, latency_s)
        if self.settings.http:
            self.own_map.add(message)
        self._last_window = message.stream, now_s
        self.last_window_unix_s = time.time()
        written = as_written(message.records, message.stream)
        self.streamed.extend(enumerate(written, self._records + 1))
        self._records += len(written)

    def spectrum(self) -> Spectrum | None:
        spectrum = self._pipeline and self._pipeline.feed.spectrum
        return spectrum[0] if spectrum else None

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
        """Returns one of starting, waiting, stalled and running, and the reason in words."""
        pipeline = self._pipeline
        last_window = self._last_window
        if pipeline is None or not pipeline.is_ready:
            is_first = not (last_window or self._bits_seen_s)
            reason = "compiling kernels and building tables" if is_first else "changing settings"
            return "starting", reason
        if pipeline.feed.status.state == "waiting":
            return "waiting", pipeline.feed.status.detail
        if self._bits_seen_s and time.monotonic() - self._bits_seen_s < STALE_S:
            return "running", "publishing bits"
        if last_window is None:
            return "starting", "no window has been processed yet"
        if self.filled is not None:
            return "running", "filling a window"
        stream, seen_s = last_window
        hopping_s = LONGEST_HOP_S if stream.format.scan and stream.format.scan.dwell else 0.0
        if (age_s := time.monotonic() - seen_s) > STALE_S + 2 * hop_s(stream) + hopping_s:
            return "stalled", f"no window has been processed for {age_s:.0f} s"
        return "running", "ok"
