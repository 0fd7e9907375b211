"""What the running pipeline looks like from outside.

The pipeline's thread writes and the HTTP thread reads, so each thing is replaced whole.
"""

import time
from collections import Counter, deque
from typing import NamedTuple

import msgspec
import numpy as np
from prometheus_client import Histogram

from blocks.core.messages import ArrayView, Bearings, Bits, Message
from blocks.core.record import Bearing
from blocks.core.stream import Stream
from blocks.theory.geometry import Floats
from pipeline.running.graph import Pipeline
from pipeline.settings import Settings
from pipeline.sinks import Sink
from pipeline.sinks.events import KEPT_EVENTS, Event, Events

_STALE_S = 2.0
_HISTORY_STEP_S, _HISTORY_POINTS = 0.1, 1200
_STREAMED_RECORDS = 2000
_LATENCY_BUCKETS_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.5, 1, 5)


class Sighting(NamedTuple):
    record: Bearing
    stream: Stream
    view: ArrayView
    seen_s: float
    """On the monotonic clock."""
    seen_unix_s: float
    latency_s: float

    @property
    def age_s(self) -> float:
        return time.monotonic() - self.seen_s

    @property
    def is_stale(self) -> bool:
        hop_s = self.stream.analysis.hop / (self.stream.sample_rate_hz or float("inf"))
        return self.age_s > _STALE_S + 2 * hop_s

    def spectrum_db(self) -> Floats:
        """One-source MUSIC at bearings 0° to 359°, above its minimum. Floored, to keep a lobe."""
        geometry, bearings_deg = self.stream.geometry, np.arange(360)
        heard = np.array(self.view.coherences) * np.exp(1j * np.array(self.view.phases_rad))
        beam = np.abs(np.exp(-1j * geometry.phases(geometry.coordinate(bearings_deg))) @ heard) ** 2
        if sector := self.stream.analysis.sector_deg:
            beam[(bearings_deg - sector[0]) % 360 > ((sector[1] - sector[0]) % 360 or 360)] = 0
        spectrum_db = -10 * np.log10(1.02 - beam / (len(heard) * np.vdot(heard, heard).real))
        return np.asarray(spectrum_db - spectrum_db.min())


class Monitor(Sink):
    """Outlives each pipeline, so that counters and history survive a reload."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.events: Events | None = None
        self.ended_events: deque[Event] = deque(maxlen=KEPT_EVENTS)
        self.latest: Sighting | None = None
        self.last_detection: Sighting | None = None
        self.history: deque[tuple[float, Bearing]] = deque(maxlen=_HISTORY_POINTS)
        self.streamed: deque[tuple[int, Bearing]] = deque(maxlen=_STREAMED_RECORDS)
        self.own_counters: Counter[str] = Counter()
        self.latency = Histogram(
            "onebit_doa_latency_seconds",
            "From the arrival of a window's last sample to its record.",
            buckets=_LATENCY_BUCKETS_S,
            registry=None,
        )
        self._running: tuple[Pipeline | None, Counter[str], dict[str, float]] = None, Counter(), {}
        self._records = 0
        self._bits_seen_s: float | None = None
        self._notable: Bearing | None = None

    def watch(self, pipeline: Pipeline | None) -> None:
        self._running = pipeline, self.counters() - self.own_counters, self.busy_s()

    def write(self, message: Message) -> None:
        now_s = time.monotonic()
        if isinstance(message, Bits):
            self._bits_seen_s = now_s
            self.own_counters["snapshots"] += message.count
        if not isinstance(message, Bearings):
            return
        latency_s = now_s - message.arrived_s if message.arrived_s else 0.0
        self.latency.observe(latency_s)
        self.latest = Sighting(
            message.records[-1], message.stream, message.view, now_s, time.time(), latency_s
        )
        self.streamed.extend(enumerate(message.records, self._records + 1))
        self._records += len(message.records)
        if detected := [record for record in message.records if record.detected]:
            self.last_detection = self.latest._replace(record=detected[-1])
            self._notable = detected[-1]
        if not self.history or now_s - self.history[-1][0] >= _HISTORY_STEP_S:
            self.history.append((now_s, self._notable or message.records[-1]))
            self._notable = None

    def counters(self) -> Counter[str]:
        pipeline, earlier, _ = self._running
        return (
            earlier
            + Counter(dict(self.own_counters))
            + (pipeline.counters() if pipeline else Counter())
        )

    def busy_s(self) -> dict[str, float]:
        pipeline, _, earlier = self._running
        now = pipeline.busy_s() if pipeline else {}
        return {name: earlier.get(name, 0.0) + now.get(name, 0.0) for name in earlier | now}

    def state(self) -> tuple[str, str]:
        """One of starting, waiting, stalled and running, and the reason in words."""
        pipeline, latest = self._running[0], self.latest
        if pipeline is None or not pipeline.ready:
            return "starting", "compiling kernels and building tables"
        if pipeline.feed.status.state == "waiting":
            return "waiting", pipeline.feed.status.detail
        if self._bits_seen_s and time.monotonic() - self._bits_seen_s < _STALE_S:
            return "running", "publishing bits"
        if latest is None:
            return "starting", "no window has been processed yet"
        if latest.is_stale:
            return "stalled", f"no window has been processed for {latest.age_s:.0f} s"
        return "running", "ok"

    def page_status(self, since_s: float) -> bytes:
        """All that the page draws, with the history after `since_s`."""
        state, reason = self.state()
        latest, detection = self.latest, self.last_detection
        # A pulsed source stays on the compass between its pulses.
        shown = detection if detection and detection.age_s < 0.5 else latest
        status = {
            "state": state,
            "reason": reason,
            "station": self.settings.station_id,
            "now_s": time.monotonic(),
            "counters": self.counters(),
            "history": [point for point in list(self.history) if point[0] > since_s],
            "events": self.events.recent()[:6] if self.events else [],
        }
        if shown:
            geometry = shown.stream.geometry
            status |= {
                "record": shown.record,
                "view": shown.view,
                "stream": shown.stream,
                "positions": geometry.positions_wavelengths,
                "linear": geometry.is_linear,
                "spectrum_db": shown.spectrum_db().round(1).tolist(),
            }
        return msgspec.json.encode(status)
