"""A station's history, event log and alerts, which outlive each change of its settings."""

import logging
import time
from collections import Counter
from pathlib import Path

import msgspec

from blocks.core.errors import InputError, RunError
from blocks.core.site import DEFAULT_NAME
from pipeline.alerts.courier import Courier
from pipeline.alerts.destinations import Destination
from pipeline.history.database import FILE_NAME
from pipeline.history.file import HistoryFile, check_history
from pipeline.history.rows import Event
from pipeline.history.writer import HistoryWriter
from pipeline.settings import Settings
from pipeline.sinks.logs import RotatingLog, shares_of

log = logging.getLogger("onebit_doa")

_LAST_COMMIT_S, _LAST_ALERTS_S = 0.8, 0.4  # a station stops within 2 s


def history_path(settings: Settings) -> Path | None:
    if settings.history:
        return Path(settings.history)
    return Path(settings.log_dir, FILE_NAME) if settings.log_dir else None


def destinations_of(settings: Settings) -> list[Destination]:
    return [Destination(rule, settings.station_id or DEFAULT_NAME) for rule in settings.alert]


def check_keeping(settings: Settings, inputs: list[Path], is_replay: bool) -> None:
    destinations_of(settings)
    if settings.publish_bits and any(not rule.silent_for for rule in settings.alert):
        log.warning(
            "--publish-bits hears no emission here, so only alerts with silent_for are sent"
        )
    if (path := history_path(settings)) is None:
        return
    is_among_logs = settings.log_dir and path.parent.resolve() == Path(settings.log_dir).resolve()
    if not (is_among_logs or path.parent.is_dir()):
        raise InputError(f"cannot write {path}: create the folder {path.parent} first")
    check_history(path, inputs, is_replay)


class Keeper:
    """Until it has followed any settings, it has an empty history in memory."""

    def __init__(self, counters: Counter[str], is_replay: bool = False) -> None:
        """A replay drops nothing to make room, and waits until all is stored."""
        self._counters, self._is_replay = counters, is_replay
        self.writer = HistoryWriter(HistoryFile(None, None), counters)
        self._places: tuple[Path | None, Path | None] | None = None
        self._event_log: RotatingLog | None = None
        self._couriers: dict[str, Courier] = {}

    @property
    def alerts_waiting(self) -> int:
        return sum(courier.waiting for courier in self._couriers.values())

    def follow(self, settings: Settings) -> None:
        folder = Path(settings.log_dir) if settings.log_dir else None
        places, shares = (history_path(settings), folder), shares_of(settings)
        destinations, most_bytes = (
            destinations_of(settings),
            None if self._is_replay else shares.history,
        )
        if places != self._places:
            self.close()
            self._open(HistoryFile(*places, most_bytes), folder, shares.events)
            self._places = places
        writer = self.writer
        writer.file.most_bytes, writer.rules = most_bytes, settings.alert
        writer.station = settings.station_id or DEFAULT_NAME
        if self._event_log:
            self._event_log.most_bytes = shares.events
        self._send_to(destinations)

    def close(self) -> None:
        if self._places is None:
            return
        self._places, writer = None, self.writer
        is_whole = writer.stop(None if self._is_replay else _LAST_COMMIT_S)
        couriers, deadline_s = [*self._couriers.values()], time.monotonic() + _LAST_ALERTS_S
        self._send_to([])
        for courier in couriers:
            courier.join(max(0.0, deadline_s - time.monotonic()))
        if not writer.is_writing:
            writer.file.close()
            if self._event_log:
                self._event_log.close()
        if self._is_replay and not is_whole:
            raise RunError(
                f"{writer.file.path} is incomplete: make room on its disk, and replay again"
            )

    def _open(self, file: HistoryFile, folder: Path | None, most_bytes: float) -> None:
        writer = HistoryWriter(file, self._counters)
        self._event_log = (
            RotatingLog(folder, "events", most_bytes, self._counters) if folder else None
        )
        writer.on_ended, writer.on_commit = self._log_events, self._wake_couriers
        writer.start()
        self.writer = writer

    def _send_to(self, destinations: list[Destination]) -> None:
        """A rule that stays keeps its courier, which may be in the middle of an alert."""
        before, couriers, file = dict(self._couriers), {}, self.writer.file
        for destination in destinations:
            name = destination.rule.name
            couriers[name] = (
                before.pop(name) if name in before else Courier(destination, file, self._counters)
            )
            couriers[name].destination = destination
        if couriers and not self._couriers and file.path is None:
            log.warning("alerts that wait are lost at a restart: add --log-dir or --history")
        self._couriers = couriers
        for courier in before.values():
            courier.close()

    def _wake_couriers(self) -> None:
        for courier in self._couriers.values():
            courier.wake()

    def _log_events(self, events: list[Event]) -> None:
        if self._event_log:
            self._event_log.append(msgspec.json.Encoder().encode_lines(events))
