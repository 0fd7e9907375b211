"""A station's history, event log and alerts, which outlive each change of its settings."""

import contextlib
import logging
import time
from collections import Counter
from pathlib import Path

import msgspec

from blocks.core.emission import EmissionRecord
from blocks.core.errors import InputError, RunError
from blocks.core.site import DEFAULT_NAME
from blocks.emitters import Emitters
from pipeline.alerts.destinations import Destination
from pipeline.alerts.sender import AlertSender
from pipeline.history import alerts
from pipeline.history.database import FILE_NAME
from pipeline.history.file import HistoryFile, check_history
from pipeline.history.intake import HistoryIntake
from pipeline.history.writer import HistoryWriter
from pipeline.settings import Settings
from pipeline.settings.secrets import warn_if_others_can_read
from pipeline.sinks.logs import RotatingLog, shares_of

log = logging.getLogger("onebit_doa")

# A station stops within 2 s.
_LAST_COMMIT_S = 0.8
_LAST_ALERTS_S = 0.4


def history_path(settings: Settings) -> Path | None:
    if settings.history:
        return Path(settings.history)
    return Path(settings.log_dir, FILE_NAME) if settings.log_dir else None


def destinations_of(settings: Settings) -> list[Destination]:
    if settings.config and any(rule.spells_out_a_secret for rule in settings.alert):
        warn_if_others_can_read(
            Path(settings.config),
            "has an alert's address, which may be its secret",
            ", or move that to a webhook_file or a secret_file",
        )
    return [Destination(rule, settings.station_id or DEFAULT_NAME) for rule in settings.alert]


def check_history_and_alerts(settings: Settings, inputs: list[Path], is_replay: bool) -> None:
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


class HistoryAndAlerts:
    """Until it has followed any settings, it has an empty history in memory."""

    def __init__(self, counters: Counter[str], is_replay: bool = False) -> None:
        """A replay drops nothing to make room, and waits until all is stored."""
        self._counters = counters
        self._is_replay = is_replay
        self.writer = HistoryWriter(HistoryFile(None, None), counters)
        self._places: tuple[Path | None, Path | None] | None = None
        self._intake: HistoryIntake | None = None
        self._event_log: RotatingLog | None = None
        self._senders: dict[str, AlertSender] = {}
        self._without_a_rule: dict[str, int] = {}
        """The waiting alerts of rules that are no longer in the settings."""
        self._is_log_whole = True
        """Whether it has every emission that has ended since the last commit."""

    @property
    def file(self) -> HistoryFile:
        return self.writer.file

    @property
    def alerts_waiting(self) -> int:
        waiting = sum(sender.waiting for sender in self._senders.values())
        return waiting + sum(self._without_a_rule.values())

    def follow(self, settings: Settings) -> None:
        folder = Path(settings.log_dir) if settings.log_dir else None
        places = (history_path(settings), folder)
        shares = shares_of(settings)
        destinations = destinations_of(settings)
        most_bytes = None if self._is_replay else shares.history
        if places != self._places:
            self.close()
            self._open(HistoryFile(*places, most_bytes), folder, shares.events)
            self._places = places
        writer = self.writer
        writer.file.most_bytes = most_bytes
        writer.rules = settings.alert
        writer.station = settings.station_id or DEFAULT_NAME
        if self._event_log:
            self._event_log.most_bytes = shares.events
        if not self._is_replay:
            self._follow_the_rules(destinations)
        self._send_to(destinations)

    def intake_of(self, emitters: Emitters) -> HistoryIntake:
        """Returns that block's. It ends the emissions of any block before it."""
        if self._intake and self._intake.emitters is not emitters:
            self._close_the_intake()
            self.writer.flush()  # the next capture may hold the same time
        if self._intake is None:
            self._intake = HistoryIntake(self.writer, emitters, self._is_replay)
        return self._intake

    def _close_the_intake(self) -> None:
        intake = self._intake
        self._intake = None
        if intake:
            intake.close()

    def close(self) -> None:
        if self._places is None:
            return
        recall = self._intake.emitters.directory.recall if self._intake else None
        self._close_the_intake()
        self._places = None
        writer = self.writer
        unstored = writer.stop(None if self._is_replay else _LAST_COMMIT_S, recall)
        senders = [*self._senders.values()]
        deadline_s = time.monotonic() + _LAST_ALERTS_S
        self._send_to([])
        for sender in senders:
            sender.join(max(0.0, deadline_s - time.monotonic()))
        if not writer.is_writing:
            writer.file.close()
            if self._event_log:
                self._event_log.close()
        self._report_what_is_left(unstored, sum(sender.waiting for sender in senders))

    def _report_what_is_left(self, unstored: int, unsent: int) -> None:
        writer = self.writer
        path = self.writer.file.path
        if self._is_replay and (
            unstored or writer.has_unwritten or self._counters["unstored_emissions"]
        ):
            raise RunError(f"{path} is incomplete: make room on its disk, and replay again")
        if unsent and path is None:
            log.warning("%d alerts were never delivered, and are lost", unsent)
        if not unstored:
            return
        if self._event_log and self._is_log_whole:
            log.warning(
                "%d emissions could not be stored in %s: the next start takes them in from the "
                "event log",
                unstored,
                path,
            )
        else:
            raise RunError(
                f"{unstored} emissions could not be stored in {path}, and "
                + (
                    "the event log lacks some too: make room on their disk"
                    if self._event_log
                    else "are lost: add --log-dir, whose event log would keep them"
                )
            )

    def _follow_the_rules(self, destinations: list[Destination]) -> None:
        """A rule that is renamed at a reload keeps its alerts. Otherwise nothing says where those
        of a rule that is gone may be sent, so they go on waiting."""
        names = {each.rule.name for each in destinations}
        file = self.writer.file
        added = {
            each.address: each.rule.name
            for each in destinations
            if each.rule.name not in self._senders
        }
        with contextlib.suppress(OSError, InputError):  # the writer tells of the disk's troubles
            for name, sender in self._senders.items():
                if name not in names and (new := added.get(sender.destination.address)):
                    with file.writing() as store:
                        alerts.rename_rule(store.db, name, new)
            with file.reading() as db:
                waiting = alerts.waiting_by_rule(db)
            before = self._without_a_rule
            self._without_a_rule = {name: waiting[name] for name in waiting.keys() - names}
            for name in self._without_a_rule.keys() - before.keys():
                log.warning(
                    "%d alerts wait for the rule %r, which is no longer in the settings: give a "
                    "rule that name to have them sent",
                    waiting[name],
                    name,
                )

    def _open(self, file: HistoryFile, folder: Path | None, most_bytes: float) -> None:
        writer = HistoryWriter(file, self._counters)
        self._event_log = (
            RotatingLog(folder, "events", most_bytes, self._counters) if folder else None
        )
        writer.on_ended = self._log_events
        writer.on_commit = self._after_a_commit
        writer.start()
        self.writer = writer

    def _send_to(self, destinations: list[Destination]) -> None:
        """A rule that stays keeps its sender, which may be in the middle of an alert."""
        before = dict(self._senders)
        senders = {}
        file = self.writer.file
        for destination in destinations:
            name = destination.rule.name
            senders[name] = (
                before.pop(name)
                if name in before
                else AlertSender(destination, file, self._counters)
            )
            senders[name].destination = destination
        if senders and not self._senders and file.path is None:
            log.warning("alerts that wait are lost at a restart: add --log-dir or --history")
        self._senders = senders
        for sender in before.values():
            sender.close()

    def _after_a_commit(self) -> None:
        self._is_log_whole = True
        for sender in self._senders.values():
            sender.wake()

    def _log_events(self, events: list[EmissionRecord]) -> None:
        if self._event_log:
            self._is_log_whole &= self._event_log.append(
                msgspec.json.Encoder().encode_lines(events)
            )
