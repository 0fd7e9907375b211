"""Runs a source in a thread, into the first link."""

import contextlib
import logging
import math
import threading
import time
from collections import Counter
from typing import NamedTuple

from blocks.core.errors import InputError
from blocks.core.messages import Chunk, End
from blocks.core.site import Route
from blocks.core.source import Describe, Reading, Status
from blocks.core.stream import Stream
from blocks.filters.spectrum import Spectrum, spectrum_of
from hardware.gpsd import Gpsd
from pipeline.network.links import Context, Outlet
from pipeline.running.report import REPORT_EVERY_S, Report
from pipeline.running.run import Run
from pipeline.running.scanner import Scanner
from pipeline.settings import Settings

log = logging.getLogger("onebit_doa")

_SPECTRUM_EVERY_S = 0.2


class Flow(NamedTuple):
    """The samples that have come without a break."""

    stream: Stream
    stop: int
    since_s: float
    last_s: float


class Feed:
    name = "source"

    def __init__(self, run: Run, describe: Describe, settings: Settings, context: Context) -> None:
        self.report, self.status = Report(), Status("starting", "starting")
        self.stopping = threading.Event()
        self.counters: Counter[str] = Counter()
        self.prepared = False
        """Whether the stream has been checked, where it can be known before the source is read."""
        self.alive_at_s = time.monotonic()
        self.quota, self._lag_hint = run.quota, run.lag_hint
        self.flow: Flow | None = None
        self.glimpse: tuple[Spectrum, Stream] | None = None
        """Of a recent chunk, if there is a page to show it."""
        self._spectrum_due_s = 0.0 if settings.http else math.inf
        self._source, self._describe = run.source, describe
        is_scan = settings.scan and run.source.tunable
        self._read = (Scanner(run.source, settings) if is_scan else run.source).read
        self._context, self._gpsd = context, Gpsd(settings.gpsd) if settings.gpsd else None
        self._abort, self._connected, self._address = threading.Event(), threading.Event(), ""
        self._thread = threading.Thread(target=self._run, name=self.name, daemon=True)
        self._thread.start()

    @property
    def reports(self) -> tuple[Route, str]:
        """A moving station's latest, and any reason why there are no more."""
        if self._gpsd:
            return self._gpsd.route, self._gpsd.trouble
        return self.flow.stream.route if self.flow else (), ""

    def connect(self, address: str) -> None:
        self._address = address
        self._connected.set()

    def abort(self) -> None:
        if self._gpsd:
            self._gpsd.close()
        self._abort.set()
        self.stopping.set()
        self._connected.set()

    def join(self, timeout_s: float) -> bool:
        """Whether it has ended."""
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        try:
            if expected := self._source.expected():  # it may compile, so before samples flow
                with contextlib.suppress(InputError):  # the radio may yet supply what is missing
                    self._describe(expected)
            self.prepared = True
            self._connected.wait()
            if self._abort.is_set():
                return
            with contextlib.closing(Outlet(self._context, self._address, self._abort)) as outlet:
                with contextlib.closing(self._read(self._describe)) as items:
                    self._pump(items, outlet)
                outlet.send(End())
                self._abort.wait()
        except Exception as error:
            self.report.fail(self.name, error)

    def _pump(self, items: Reading, outlet: Outlet) -> None:
        began_s, report_due_s = time.thread_time(), 0.0
        for item in items:
            self.alive_at_s = time.monotonic()
            if self.alive_at_s > report_due_s:  # asking can cost the thread its turn on the core
                report_due_s = self.alive_at_s + REPORT_EVERY_S
                self.report.busy_s = {self.name: time.thread_time() - began_s}
            if self.stopping.is_set():
                return
            if isinstance(item, Status):
                if item.state == "refusing":
                    raise InputError(item.detail)
                if item != self.status:
                    log.warning("%s", item.detail)
                self.status = item
            elif item is not None and not self._deliver(item, outlet):
                return

    def _deliver(self, chunk: Chunk, outlet: Outlet) -> bool:
        """Whether more is wanted."""
        if self.status.state != "streaming":
            if self.status.state == "waiting":
                log.info("samples are flowing")
            self.status = Status("streaming")
        chunk = self.quota.trim(chunk)
        if self._gpsd:
            self._gpsd.stamp(chunk)
        chunk.arrived_s, count = self.alive_at_s, chunk.count
        self._lag_hint.add(chunk, self._source.snapshots)
        self._watch(chunk)
        stream = chunk.stream  # once it is sent, the chunk is another's
        if not self._source.live:
            outlet.send(chunk)
        elif not outlet.offer(chunk):
            self.counters["dropped_snapshots"] += count
            return True
        self.quota.spend(count, stream)
        return not self.quota.reached

    def _watch(self, chunk: Chunk) -> None:
        flow, stream, now_s = self.flow, chunk.stream, self.alive_at_s
        goes_on = flow and (flow.stream.id, flow.stop) == (stream.id, chunk.start)
        since_s = flow.since_s if flow and goes_on else now_s
        self.flow = Flow(stream, chunk.start + chunk.count, since_s, now_s)
        has_hopped = self.glimpse and self.glimpse[1].frequency_hz != stream.frequency_hz
        if (has_hopped or now_s >= self._spectrum_due_s) and (spectrum := spectrum_of(chunk)):
            self.glimpse, self._spectrum_due_s = (spectrum, stream), now_s + _SPECTRUM_EVERY_S
