"""The one reader of a source: it ends the input where asked, and knows how the source is doing."""

import contextlib
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Generator
from typing import NamedTuple

from blocks.core.chunks import Chunk
from blocks.core.errors import InputError
from blocks.core.site import Route
from blocks.core.source import Describe, Source, Status
from blocks.core.stream import Stream
from blocks.filters.spectrum import Spectrum, spectrum_of
from hardware.gpsd import Gpsd
from pipeline.graph.lag_hint import LagHint
from pipeline.settings import Settings
from pipeline.sources.scanner import Scanner

log = logging.getLogger("onebit_doa")

_SPECTRUM_EVERY_S = 0.2


class Quota:
    """Ends the input at `samples` or `duration`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.delivered = 0
        self.is_reached = False

    def trim(self, chunk: Chunk) -> Chunk:
        wanted = self._left(chunk.stream)
        return chunk.cut(0, max(1, int(wanted))) if chunk.count > wanted else chunk

    def left_s(self, stream: Stream) -> float | None:
        left = self._left(stream)
        rate_hz = stream.format.sample_rate_hz
        return left / rate_hz if rate_hz and left < math.inf else None

    def spend(self, count: int, stream: Stream) -> None:
        self.delivered += count
        self.is_reached = self._left(stream) <= 0

    def _left(self, stream: Stream) -> float:
        return self._settings.most_snapshots(stream.format.sample_rate_hz) - self.delivered


class Flow(NamedTuple):
    """The samples that have come without a break. Its times are on the monotonic clock."""

    stream: Stream
    stop: int
    since_s: float
    last_s: float


class Feed:
    """Making one opens nothing. One thread reads its chunks, and any may read its fields."""

    def __init__(
        self, source: Source, describe: Describe, settings: Settings, hints_at_lags: bool = False
    ) -> None:
        self.source = source
        self.quota = Quota(settings)
        self.lag_hint = LagHint(hints_at_lags)
        self.status = Status("starting", "starting")
        self.stopping = threading.Event()
        self.counters: Counter[str] = Counter()
        self.alive_at_s = time.monotonic()
        self.flow: Flow | None = None
        self.spectrum: tuple[Spectrum, Stream] | None = None
        """Of a recent chunk, if there is a page to show it."""
        self._describe = describe
        self._settings = settings
        self._spectrum_due_s = 0.0 if settings.http else math.inf
        self._gpsd: Gpsd | None = None
        self._was_dropped = False

    @property
    def route(self) -> tuple[Route, str]:
        """A moving station's latest reports, and any reason why there are no more."""
        if self._gpsd:
            return self._gpsd.route, self._gpsd.trouble
        return self.flow.stream.telemetry.route if self.flow else (), ""

    def open(self) -> None:
        if self._settings.gpsd:
            self._gpsd = Gpsd(self._settings.gpsd)

    def close(self) -> None:
        self.stopping.set()
        if self._gpsd:
            self._gpsd.close()

    def prepare(self) -> None:
        """Describes the stream that is expected, since that may compile, before samples flow."""
        if expected := self.source.expected():
            with contextlib.suppress(InputError):  # the radio may yet supply what is missing
                self._describe(expected)

    def chunks(self) -> Generator[Chunk, None, None]:
        is_scan = self._settings.scan and self.source.tunable
        reader = Scanner(self.source, self._settings) if is_scan else self.source
        with contextlib.closing(reader.read(self._describe)) as items:
            for item in items:
                self.alive_at_s = time.monotonic()
                if self.stopping.is_set():
                    return
                if isinstance(item, Status):
                    self._note_status(item)
                elif item is not None:
                    chunk = self._stamped(self.quota.trim(item))
                    count = chunk.count  # once it is given, the chunk is another's
                    stream = chunk.stream
                    self._was_dropped = False
                    yield chunk
                    if self._was_dropped:
                        self.counters["dropped_snapshots"] += count
                    else:
                        self.quota.spend(count, stream)
                    if self.quota.is_reached:
                        return

    def note_drop(self) -> None:
        """There was no room for the last chunk."""
        self._was_dropped = True

    def _note_status(self, status: Status) -> None:
        if status.state == "refusing":
            raise InputError(status.detail)
        if status != self.status:
            log.warning("%s", status.detail)
        self.status = status

    def _stamped(self, chunk: Chunk) -> Chunk:
        if self.status.state == "waiting":
            log.info("samples are flowing")
        if self.status.state != "streaming":
            self.status = Status("streaming")
        if self._gpsd:
            self._gpsd.stamp(chunk)
        chunk.arrived_s = self.alive_at_s
        self.lag_hint.add(chunk, self.source.snapshots)
        self._note_flow(chunk)
        self._take_spectrum(chunk)
        return chunk

    def _note_flow(self, chunk: Chunk) -> None:
        flow = self.flow
        since_s = self.alive_at_s
        if flow and (flow.stream.format.id, flow.stop) == (chunk.stream.format.id, chunk.start):
            since_s = flow.since_s
        self.flow = Flow(chunk.stream, chunk.start + chunk.count, since_s, self.alive_at_s)

    def _take_spectrum(self, chunk: Chunk) -> None:
        frequency_hz = chunk.stream.format.frequency_hz
        has_hopped = self.spectrum and self.spectrum[1].format.frequency_hz != frequency_hz
        if has_hopped or self.alive_at_s >= self._spectrum_due_s:
            spectrum = spectrum_of(chunk)
            if spectrum:
                self.spectrum = spectrum, chunk.stream
                self._spectrum_due_s = self.alive_at_s + _SPECTRUM_EVERY_S
