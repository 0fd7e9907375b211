"""The service: readiness, the watchdog and reloading, around a station."""

import contextlib
import logging
import os
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import replace

from pipeline.array_files.loading import calibration_of
from pipeline.changes import Change
from pipeline.service.session import stop_on_signals
from pipeline.service.station import Station
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration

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


class Daemon:
    def __init__(self, load: Callable[[], Settings]) -> None:
        self._load = load
        self._station = Station(load(), as_service=True)
        self._loaded_calibration = self._station.describer.calibration
        self._reload_wanted = self._has_started = self._announced = False
        self._reload: Change | None = None
        self._check_due_s = 0.0
        self._snapshots = 0
        self._status = ""
        self._check_every_s = min(0.25, int(os.environ.get("WATCHDOG_USEC") or 10**9) / 4e6)

    def run(self) -> None:
        stop_on_signals(self._stop, normal=(signal.SIGINT, signal.SIGTERM))
        signal.signal(signal.SIGHUP, self._want_reload)
        self._station.run(self._tick)
        if not (self._station.pipeline.is_stopping or self._station.pipeline.feed.quota.is_reached):
            log.warning("the input has ended, so the daemon stops: a FIFO would be waited for")

    def _stop(self) -> None:
        notify("STOPPING=1")
        self._station.stop()

    def _want_reload(self, *_: object) -> None:
        self._reload_wanted = True

    def _reloaded(self, running: Settings) -> Settings:
        """Returns the settings that the files now give.

        A calibration that was made live stands, unless the files now give another.
        """
        notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")
        self._announced = False
        settings = self._load()
        before = self._loaded_calibration
        self._loaded_calibration = calibration_of(settings)
        if before == self._loaded_calibration and isinstance(running.calibration, Calibration):
            kept = running.response if isinstance(running.response, Calibration) else None
            return replace(
                settings, calibration=running.calibration, response=settings.response or kept
            )
        return settings

    def _tick(self) -> None:
        station = self._station
        present = self._station.present
        # Signals that come during a reload merge into one more.
        if self._reload_wanted and (self._reload is None or self._reload.outcome.done()):
            self._reload_wanted = False
            self._reload = Change(self._reloaded, "reloading the settings")
            station.ask(self._reload)
        if time.monotonic() < self._check_due_s or present is None:
            return
        self._check_due_s = time.monotonic() + self._check_every_s
        pipeline = station.pipeline
        if pipeline.is_ready and not station.is_changing and not self._announced:
            self._announced = self._has_started = True
            log.info("ready")
            notify("READY=1")
        snapshots = present.counters()["snapshots"]
        is_busy = pipeline.is_seeking_source or station.is_changing or not pipeline.is_ready
        if self._has_started and (snapshots > self._snapshots or is_busy):
            notify("WATCHDOG=1")
        self._snapshots = snapshots
        if (status := present.state()[1]) != self._status:
            self._status = status
            notify("STATUS=" + " ".join(status.split()))
