"""One session after another on a live source: the one way in which a running pipeline changes.

A change is checked while the old settings run. The blocks and sinks are then made anew, but for the
emitters block. The source and the sockets that clients hold are handed on, open, unless the change
is to how they were opened.
"""

import logging
import queue
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from blocks.core.errors import InputError
from blocks.core.messages import Bearings, Message
from blocks.core.source import Source
from blocks.emitters import Emitters
from pipeline.calibrating import runs as calibrating
from pipeline.calibrating.pilot_list import PilotCapture
from pipeline.changes import Calibrate, Change
from pipeline.description.describer import Describer
from pipeline.graph.pipeline import Pipeline
from pipeline.graph.plan import warm_up_every_block
from pipeline.http.guard import Guard
from pipeline.memory import give_back_free_pages
from pipeline.network.port import Port
from pipeline.service.session import Session, needs_present
from pipeline.settings import Settings
from pipeline.sinks import Sink
from pipeline.sources.opening import open_live, opened_with
from pipeline.sources.shared import OpenSource, SourceHandle
from pipeline.state.present import Present

if TYPE_CHECKING:
    from pipeline.routes.server import Server

log = logging.getLogger("onebit_doa")

_CALIBRATING_S = 0.8
_CALIBRATING_AT_MOST_S = 10.0
_TRIM_EVERY_S = 10.0
_UNREFUSED_S = (
    1.0  # a radio that is absent or busy has then taken the change, as far as can be told
)


class _MarkGap(Sink):
    """Flags the first window after a change."""

    _marked = False

    def write(self, message: Message) -> None:
        if isinstance(message, Bearings) and message.spans and not self._marked:
            self._marked = True
            for record in message.records:
                if record.sample == min(message.spans):
                    record.flags.insert(0, "gap")


class Station:
    """Making one checks the settings, and opens nothing. Other threads may only `ask` it."""

    def __init__(
        self,
        settings: Settings,
        as_service: bool = False,
        truth: Callable[[Source], Sink] | None = None,
    ) -> None:
        """A service restarts unattended, so it adds to its files and outlives a full disk."""
        self._as_service = as_service
        self._truth = truth
        self.present = Present(settings) if needs_present(settings) or as_service else None
        self._emitters = Emitters()
        self.describer = Describer(replace(settings, append=as_service and not settings.force))
        self._handle, self._session = self._prepare(self.describer, self._open(self.describer))
        self.pipeline = self._session.pipeline
        self._server: Server | None = None
        self._port = Port()
        self._asked: queue.SimpleQueue[Change | Calibrate] = queue.SimpleQueue()
        self._in_hand: Change | Calibrate | None = None
        self._next: tuple[Describer, SourceHandle, Session] | None = None
        self._fallback: Describer | None = None
        """The settings before a change, until the new ones have given a window."""
        self._trim_due_s = 0.0
        self._ready_at_s: float | None = None
        self._stopped = False

    @property
    def opened(self) -> OpenSource:
        return self._handle.opened

    @property
    def is_changing(self) -> bool:
        return self._in_hand is not None

    def ask(self, request: Change | Calibrate) -> None:
        self._asked.put(request)

    def stop(self) -> None:
        """Safe in a signal handler."""
        self._stopped = True
        self._handle.kept = False
        self.pipeline.stop()

    def run(self, on_tick: Callable[[], None] = lambda: None) -> None:
        def tick() -> None:
            self._tick()
            on_tick()

        try:
            if self.present:  # so that its first answers hold the past
                self.present.history.follow(self.describer.settings)
            self._serve(self.describer.settings)
            if self.describer.settings.control:
                warm_up_every_block()
            while not self._stopped and self._run_session(tick):
                if isinstance(request := self._in_hand, Calibrate) and self._next is None:
                    self._calibrate(request, on_tick)
                self._move_on()
        finally:
            self.opened.close()
            self._answer(InputError("the station is stopping"))
            self._serve(None)
            self._port.close()
            if self.present:
                self.present.history.close()

    def _run_session(self, tick: Callable[[], None]) -> bool:
        """Runs the present session, and returns whether another is to follow."""
        try:
            self._serve(self.describer.settings)
            self._session.run(self.present, tick, self._port)
        except InputError as error:
            if self._fallback is None or self._stopped:
                raise
            log.error("the new settings failed, so the old ones are back: %s", error)
            self._answer(error)
            self._next = self._successor(self._fallback.settings)
            self._fallback = None
            return True
        return not self._stopped and self.pipeline.is_stopping

    def _open(self, describer: Describer) -> OpenSource:
        return OpenSource(open_live(None, describer, self._as_service))

    def _prepare(self, describer: Describer, opened: OpenSource) -> tuple[SourceHandle, Session]:
        settings = describer.settings
        Guard(settings)
        handle = SourceHandle(opened, settings)
        if native := opened.native:
            tuned_hz = (
                settings.frequency if handle.tunable else None
            ) or native.format.frequency_hz
            describer.describe(native.with_format(frequency_hz=tuned_hz, tuning_id=0), handle)
        troubles = self.present.own_counters if self.present and self._as_service else None
        session = Session(handle, describer, bool(self._truth), troubles, self._emitters)
        session.sinks[:0] = [self._truth(opened.source)] if self._truth else []
        return handle, session

    def _successor(self, settings: Settings) -> tuple[Describer, SourceHandle, Session]:
        describer = Describer(replace(settings, append=True))
        describer.follow(self.describer)
        same = opened_with(describer) == opened_with(self.describer) and not self.opened.has_ended
        handle, session = self._prepare(describer, self.opened if same else self._open(describer))
        session.sinks.insert(0, _MarkGap())
        return describer, handle, session

    def _move_on(self) -> None:
        assert self._next is not None
        before = self.opened
        delivered = self.pipeline.feed.quota.delivered
        if self._next[1].opened is not before:
            before.close()
        self.describer, self._handle, self._session = self._next
        self.pipeline = self._session.pipeline
        self._next = None
        self._ready_at_s = None
        self.pipeline.feed.quota.delivered = delivered
        self._handle.kept = self._fallback is not None  # should these settings fail

    def _tick(self) -> None:
        pipeline = self.pipeline
        if pipeline.is_stopping:
            return
        if time.monotonic() > self._trim_due_s:
            self._trim_due_s = time.monotonic() + _TRIM_EVERY_S
            give_back_free_pages()
        if pipeline.is_ready and self._in_hand:
            self._ready_at_s = self._ready_at_s or time.monotonic()
            overdue = time.monotonic() > self._ready_at_s + _UNREFUSED_S
            if self._handle.is_settled or overdue:
                self._answer(None)
        if self._fallback and self._in_hand is None and pipeline.counters()["windows"]:
            self._fallback = None
            self._handle.kept = False
        if self._in_hand is None and not self._asked.empty():
            self._begin(self._asked.get())

    def _begin(self, request: Change | Calibrate) -> None:
        self._in_hand = request
        try:
            if isinstance(request, Change):
                self._next = self._successor(request.make(self.describer.settings))
            elif self.describer.settings.scan:
                raise InputError("a scan has no one frequency to calibrate at: end it first")
            elif self.pipeline.feed.status.state != "streaming":
                raise InputError("no samples are flowing to calibrate from: wait for the radio")
        except InputError as error:
            log.error(
                "%s, which was refused, and the old settings keep running: %s", request.what, error
            )
            self._answer(error)
            return
        log.info("%s", request.what)
        self._fallback = self.describer
        self._handle.kept = True
        self.pipeline.stop()

    def _answer(self, error: InputError | None) -> None:
        request = self._in_hand
        self._in_hand = None
        if request and error:
            request.outcome.set_exception(error)
        elif request:
            request.outcome.set_result(None)

    def _calibrate(self, request: Calibrate, on_tick: Callable[[], None]) -> None:
        settings = self.describer.settings
        quota = self.pipeline.feed.quota
        described = self.opened.described
        before = self.describer.calibration
        if before and before.response and not settings.response:  # the antennas stay as they are
            settings = replace(settings, response=before)
        brief = replace(
            calibrating.for_calibrating(settings, live=True),
            pilot_rate=None,
            pilot_position=None,
            gpsd=None,
            samples=calibrating.LIVE_SNAPSHOTS,
            duration=_CALIBRATING_S if described and described.format.sample_rate_hz else None,
            processes=False,
            transport=None,
        )
        deadline_s = time.monotonic() + _CALIBRATING_AT_MOST_S

        def tick() -> None:
            on_tick()
            if time.monotonic() > deadline_s:
                self.pipeline.stop()

        try:
            self._handle = SourceHandle(self.opened, brief)
            self._handle.kept = True
            describer = Describer(brief, watch_for_ghosts=False)
            self.pipeline = Pipeline(self._handle, describer, "bits")
            plan = [PilotCapture(None, request.pilot_bearing_deg)]
            made = calibrating.calibrate_from([self.pipeline], plan, brief, on_tick=tick)
            settings = replace(settings, calibration=made)
        except InputError as error:
            log.error("the calibration failed, and the old one stands: %s", error)
            self._answer(error)
        self.pipeline.feed.quota = quota
        self._next = self._successor(settings)

    def _serve(self, settings: Settings | None) -> None:
        address = settings.http if settings else None
        if self._server and self._server.address != address:
            self._server.close()
            self._server = None
        if settings and address and self.present:
            from pipeline.routes.server import Server  # aiohttp is slow to import

            self._server = self._server or Server(settings, self.present, self)
            self._server.follow(settings)
