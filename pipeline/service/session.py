"""One pipeline and its sinks, from start to end."""

import contextlib
import logging
import os
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from blocks.core.errors import InputError
from blocks.core.messages import Message
from blocks.core.source import Source
from blocks.core.words import counted
from blocks.emitters import Emitters
from pipeline.alerts.reach import check_reach
from pipeline.description.describer import Describer
from pipeline.graph.pipeline import Pipeline
from pipeline.graph.plan import Goal
from pipeline.history.intake import HistoryIntake
from pipeline.history_and_alerts import check_history_and_alerts
from pipeline.network.port import Port
from pipeline.network.security import check_security
from pipeline.settings import Settings
from pipeline.sinks import Sink
from pipeline.sinks.logs import BearingLog, check_log_folder, claim_log_folder, shares_of
from pipeline.sinks.publishers import BitsPublisher, RecordPublisher
from pipeline.sinks.text import TextSink
from pipeline.state.present import Present

log = logging.getLogger("onebit_doa")

_LAST_RESORT_S = 1.7


class HistorySink(Sink):
    """Feeds a history's intake, which outlasts it."""

    def __init__(self, intake: HistoryIntake, is_ready: Callable[[], bool] = lambda: True) -> None:
        self._intake = intake
        self._is_ready = is_ready

    def write(self, message: Message) -> None:
        self._intake.write(message)

    def tick(self) -> None:
        self._intake.tick(self._is_ready())


class Session:
    """Making one checks the settings, and opens nothing."""

    def __init__(
        self,
        source: Source,
        describer: Describer,
        truth: bool = False,
        troubles: Counter[str] | None = None,
        emitters: Emitters | None = None,
    ) -> None:
        """`emitters` are those of the session before. With `truth`, the rows have a column for
        `true_bearing_deg`. With `troubles`, a full disk is counted there, and does not end the
        run."""
        settings = self.settings = describer.settings
        check_security(settings)
        if settings.log_dir:
            check_log_folder(Path(settings.log_dir))
        if settings.publish_bits and (settings.publish or settings.output or settings.plot):
            raise InputError(
                "--publish-bits makes no bearings here: move --publish, --output and "
                "--plot to the other host"
            )
        goal: Goal = "bits" if settings.publish_bits else "bearings"
        self.pipeline = Pipeline(source, describer, goal, emitters)
        check_history_and_alerts(
            settings, self.pipeline.inputs, is_replay=source.snapshots is not None
        )
        if source.snapshots is None and not settings.publish_bits:
            check_reach(settings, source)
        self.sinks: list[Sink] = []
        if not settings.publish_bits and (
            not settings.log_dir or settings.output or settings.format
        ):
            is_live = source.live or source.paced
            self.sinks.append(TextSink(settings, is_live, source.files, truth, troubles))

    def run(
        self,
        present: Present | None,
        on_tick: Callable[[], None] = lambda: None,
        port: Port | None = None,
    ) -> None:
        """A `port` that is given stays open, for the next session."""
        with contextlib.ExitStack() as cleanup:
            port = port or cleanup.enter_context(contextlib.closing(Port()))
            if self.settings.log_dir:
                cleanup.enter_context(claim_log_folder(Path(self.settings.log_dir)))
            sinks = [
                cleanup.enter_context(contextlib.closing(sink))
                for sink in self._open_sinks(present, port)
            ]
            for sink in sinks:
                sink.open()
            cleanup.enter_context(self.pipeline)
            if present:
                present.settings = self.settings
                present.watch(self.pipeline)
            for message in self.pipeline:
                if message is not None:
                    for sink in sinks:
                        sink.write(message)
                for sink in sinks:
                    sink.tick()
                on_tick()
            if not self.pipeline.is_stopping:
                for sink in sinks:
                    sink.finish()

    def _open_sinks(self, present: Present | None, port: Port) -> Iterator[Sink]:
        settings = self.settings
        pipeline = self.pipeline
        yield from self.sinks
        port.follow(settings)
        if settings.publish_bits:
            yield BitsPublisher(port, pipeline.source.live, lambda: pipeline.is_stopping)
            log.info("serving bits at %s", settings.publish_bits)
        if settings.publish:
            yield RecordPublisher(port)
        if present is None:
            return
        if settings.log_dir and not settings.publish_bits:
            most_bytes = shares_of(settings).bearings
            folder = Path(settings.log_dir)
            is_live = pipeline.source.live
            yield BearingLog(folder, most_bytes, present.own_counters, is_live)
        present.history.follow(settings)
        yield HistorySink(present.history.intake_of(pipeline.emitters), lambda: pipeline.is_ready)
        yield present


def needs_present(settings: Settings) -> bool:
    return bool(settings.http or settings.log_dir or settings.history or settings.alert)


@contextlib.contextmanager
def observed(settings: Settings) -> Iterator[Present | None]:
    """Yields a replay's state, served over HTTP if the settings ask for that."""
    present = Present(settings, is_replay=True) if needs_present(settings) else None
    with contextlib.ExitStack() as cleanup:
        if present:
            cleanup.callback(present.history.close)
        if present and settings.http:
            from pipeline.routes.server import Server  # aiohttp is slow to import

            cleanup.callback(Server(replace(settings, control=False), present).close)
        yield present


def stop_on_signals(
    stop: Callable[[], None], normal: Sequence[int] = (), has_work_left: bool = False
) -> list[int]:
    """Call `stop` at Ctrl-C, SIGTERM or the loss of the terminal.

    The list that is returned then holds the exit status, which is 0 for the `normal` signals. A
    command that `has_work_left` may take as long as it needs, unless a second signal comes.
    """
    statuses: list[int] = []

    def handle(number: int, _: object) -> None:
        statuses.append(0 if number in normal else 128 + number)
        stop()
        if has_work_left and not statuses[1:]:
            return
        # Output may be stuck behind a reader that has stalled.
        last_resort = threading.Timer(_LAST_RESORT_S, os._exit, statuses[:1])
        last_resort.daemon = True
        last_resort.start()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        signal.signal(signal.SIGHUP, handle)
    return statuses


def summary(counters: Counter[str], began_s: float) -> str:
    text = (
        f"{counters['snapshots']:,} snapshots in {time.monotonic() - began_s:.2f} s: "
        f"{counted(counters['windows'], 'window')}, {counters['detections']:,} with a source, "
        f"{counted(counters['gaps'], 'gap')}"
    )
    if counters["gaps"]:
        unsized = (
            f", and {counters['unsized_gaps']:,} of unknown size"
            if counters["unsized_gaps"]
            else ""
        )
        text += f" ({counters['lost_snapshots']:,} snapshots lost{unsized})"
    if counters["hops"]:
        text += f", {counted(counters['hops'], 'hop')}"
    if counters["ghosts"]:
        text += f"; {counted(counters['ghosts'], 'record')} flagged as ghosts"
    if counters["clipped_windows"]:
        text += f"; {counted(counters['clipped_windows'], 'window')} clipped"
    if counters["dropped_snapshots"]:
        text += f"; {counters['dropped_snapshots']:,} snapshots were dropped to keep up"
    if counters["malformed_messages"]:
        text += f"; {counted(counters['malformed_messages'], 'malformed message')} dropped"
    return text
