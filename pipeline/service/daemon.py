"""The service: readiness, the watchdog and reloading, around one session after another."""

import contextlib
import logging
import os
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import replace

from blocks.core.errors import InputError
from blocks.core.messages import Bearings, Message
from pipeline.description.describer import Describer
from pipeline.running.sources import open_live
from pipeline.service.session import Session, stop_on_signals
from pipeline.service.web.monitor import Monitor
from pipeline.service.web.server import Server
from pipeline.settings import Settings
from pipeline.sinks import Sink

log = logging.getLogger("onebit_doa")


def notify(text: str) -> None:
    """sd_notify(3)."""
    if path := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.sendto(
                text.encode(errors="replace"),
                socket.MSG_DONTWAIT,
                "\0" + path[1:] if path[0] == "@" else path,
            )


class _MarkGap(Sink):
    """Flags the first window after a reload, which reopens the source."""

    _marked = False

    def write(self, message: Message) -> None:
        if isinstance(message, Bearings) and not self._marked:
            self._marked = True
            for record in message.records:
                if record.sample == message.records[0].sample:
                    record.flags.append("gap")


def _session_for(describer: Describer, force: bool) -> Session:
    """A service restarts unattended, so it adds to the files that it finds."""
    describer.settings = replace(describer.settings, append=not force)
    return Session(open_live(None, describer, as_service=True), describer)


class Daemon:
    def __init__(self, load: Callable[[], Settings]) -> None:
        self._load = load
        self._describer = Describer(load())
        self._session = _session_for(self._describer, self._describer.settings.force)
        self._monitor = Monitor(self._describer.settings)
        self._server: Server | None = None
        self._fallback: Describer | None = None
        """The settings before a reload, until the new ones have given a window."""
        self._next: tuple[Describer, Session] | None = None
        self._reload_wanted = self._announced = False
        self._check_due_s, self._snapshots, self._status = 0.0, 0, ""
        self._check_every_s = min(0.25, int(os.environ.get("WATCHDOG_USEC") or 10**9) / 4e6)

    def run(self) -> None:
        stopped = stop_on_signals(self._stop, normal=(signal.SIGINT, signal.SIGTERM))
        signal.signal(signal.SIGHUP, self._want_reload)
        try:
            while not stopped:
                try:
                    self._serve(self._session.settings.http)
                    self._session.run(self._monitor, self._tick)
                except InputError as error:
                    if self._fallback is None:
                        raise
                    log.error("the new settings failed, so the old ones are back: %s", error)
                    self._next = self._successor(self._fallback)
                    self._fallback = None
                else:
                    self._fallback = self._describer
                if self._next is None:
                    return
                self._describer, self._session = self._next
                self._next, self._announced = None, False
        finally:
            self._serve(None)

    def _stop(self) -> None:
        notify("STOPPING=1")
        self._session.pipeline.stop()

    def _want_reload(self, *_: object) -> None:
        self._reload_wanted = True

    def _serve(self, address: tuple[str, int] | None) -> None:
        if self._server and self._server.address != address:
            self._server.close()
            self._server = None
        if address and not self._server:
            self._server = Server(address, self._monitor)

    def _successor(self, describer: Describer) -> tuple[Describer, Session]:
        session = _session_for(describer, force=False)
        session.sinks.insert(0, _MarkGap())
        return describer, session

    def _reload(self) -> None:
        try:
            self._next = self._successor(Describer(self._load()))
        except InputError as error:
            log.error("reload refused, and the old settings keep running: %s", error)
            return
        log.info("reloading the settings")
        notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        self._session.pipeline.stop()

    def _tick(self) -> None:
        pipeline = self._session.pipeline
        if self._reload_wanted and not pipeline.stopping:
            self._reload_wanted = False
            self._reload()
        if time.monotonic() < self._check_due_s or pipeline.stopping:
            return
        self._check_due_s = time.monotonic() + self._check_every_s
        if pipeline.ready and not self._announced:
            self._announced = True
            log.info("ready")
            notify("READY=1")
        if pipeline.counters()["windows"]:
            self._fallback = None
        snapshots = self._monitor.counters()["snapshots"]
        if self._announced and (snapshots > self._snapshots or pipeline.seeking_source):
            notify("WATCHDOG=1")
        self._snapshots = snapshots
        if (status := self._monitor.state()[1]) != self._status:
            self._status = status
            notify("STATUS=" + " ".join(status.split()))
