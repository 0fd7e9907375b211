"""Sends one rule's alerts in a thread of its own, so that a slow receiver holds up nothing else."""

import logging
import threading
from collections import Counter

from blocks.core.errors import InputError
from pipeline.alerts.destinations import Destination, UndeliveredError
from pipeline.history import alerts
from pipeline.history.file import HistoryFile

log = logging.getLogger("onebit_doa")

_FIRST_PAUSE_S = 1.0
_LONGEST_PAUSE_S = 60.0


class AlertSender:
    def __init__(self, destination: Destination, file: HistoryFile, counters: Counter[str]) -> None:
        self.destination = destination
        self.waiting = 0
        self._file = file
        self._counters = counters
        self._news = threading.Event()
        self._closing = threading.Event()
        self._unmarked: alerts.Alert | None = None
        """One that has been sent, though the disk has not let us say so."""
        self._trouble = ""
        self._thread = threading.Thread(target=self._run, name="alerts", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._news.set()

    def close(self) -> None:
        """It makes one more round, unless it is in trouble."""
        self._closing.set()
        self._news.set()

    def join(self, timeout_s: float) -> None:
        self._thread.join(timeout_s)

    def _run(self) -> None:
        pause_s = _FIRST_PAUSE_S
        while True:
            is_last = self._closing.is_set()
            self._news.clear()
            try:
                while self._send_next():
                    pause_s = _FIRST_PAUSE_S
            except (UndeliveredError, OSError, InputError) as error:
                asked_s = error.retry_after_s if isinstance(error, UndeliveredError) else 0.0
                if self._closing.wait(max(pause_s, asked_s)):
                    return
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
                continue
            if is_last:
                return
            self._news.wait()

    def _send_next(self) -> bool:
        """Returns whether there was one."""
        if self._unmarked:
            with self._file.writing() as store:
                alerts.mark_sent(store.db, self._unmarked)
            self._unmarked = None
        with self._file.reading() as db:
            alert, self.waiting = alerts.waiting(db, self.destination.rule)
        if alert is None:
            return False
        try:
            self.destination.send(alert.message)
        except UndeliveredError as error:
            self._counters["alert_failures"] += 1
            self._report(str(error))
            if error.is_about_the_message:
                with self._file.writing() as store:
                    alerts.mark_refused(store.db, alert)
            raise
        self._counters["alerts_sent"] += 1
        self._unmarked = alert
        self._report("")
        return True

    def _report(self, trouble: str) -> None:
        name = self.destination.rule.name
        before = self._trouble
        self._trouble = trouble
        if trouble and trouble != before:
            log.warning("the alert %r was not delivered (%s): it will be retried", name, trouble)
        elif before and not trouble:
            log.info("the alert %r is being delivered again", name)
