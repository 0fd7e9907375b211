"""Runs a source in a thread, into the first link."""

import contextlib
import logging
import math
import threading
import time
from collections import Counter

from blocks.core.errors import InputError
from blocks.core.messages import Chunk, End
from blocks.core.source import Describe, Reading, Status
from blocks.filters.spectrum import Spectrum, spectrum_of
from hardware.gpsd import Gpsd
from pipeline.network.links import Context, Outlet
from pipeline.running.report import Report
from pipeline.running.run import Run
from pipeline.running.scanner import Scanner
from pipeline.settings import Settings

log = logging.getLogger("onebit_doa")

_SPECTRUM_EVERY_S = 0.2


class Feed:
    name = "source"

    def __init__(self, run: Run, describe: Describe, settings: Settings, context: Context) -> None:
        self.report, self.status = Report(), Status("starting", "starting")
        self.stopping = threading.Event()
        self.counters: Counter[str] = Counter()
        self.prepared = False
        """Whether the table is ready, where it can be known before the source is read."""
        self.alive_at_s = time.monotonic()
        self.quota, self._lag_hint = run.quota, run.lag_hint
        self.spectrum: Spectrum | None = None
        """Of a recent chunk, if there is a page to show it."""
        self._spectrum_due_s = 0.0 if settings.http else math.inf
        self._source, self._describe = run.source, describe
        is_scan = settings.scan and run.source.tunable
        self._read = (Scanner(run.source, settings) if is_scan else run.source).read
        self._context, self._gpsd = context, Gpsd(settings.gpsd) if settings.gpsd else None
        self._abort, self._connected, self._address = threading.Event(), threading.Event(), ""
        self._thread = threading.Thread(target=self._run, name=self.name, daemon=True)
        self._thread.start()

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
            if expected := self._source.expected():  # build the table before samples are at stake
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
        began_s = time.thread_time()
        for item in items:
            self.alive_at_s = time.monotonic()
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
        if self.alive_at_s >= self._spectrum_due_s and (spectrum := spectrum_of(chunk)):
            self.spectrum, self._spectrum_due_s = spectrum, self.alive_at_s + _SPECTRUM_EVERY_S
        stream = chunk.stream  # once it is sent, the chunk is another's
        if not self._source.live:
            outlet.send(chunk)
        elif not outlet.offer(chunk):
            self.counters["dropped_snapshots"] += count
            return True
        self.quota.spend(count, stream)
        return not self.quota.reached
