"""The `replay` command."""

import contextlib
import logging
import os
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from blocks.core.errors import InputError, RunError
from blocks.core.messages import Bearings
from blocks.emitters import Emitters
from blocks.tracking.directory import EmitterDirectory
from pipeline.batch.cluster import cluster_jobs
from pipeline.batch.jobs import Job, local_jobs
from pipeline.console import progress
from pipeline.description.describer import Describer
from pipeline.graph.chain import run_in_line
from pipeline.history_and_alerts import HistoryAndAlerts, check_history_and_alerts
from pipeline.plots.replay import ReplayPlot
from pipeline.service.session import HistorySink, Session, observed, stop_on_signals, summary
from pipeline.settings import Settings, flag_of
from pipeline.settings.load import load_settings
from pipeline.sinks import Sink
from pipeline.sinks.text import TextSink
from pipeline.sources.opening import hints_for, open_files
from replay_data.detect import files_behind
from replay_data.sigmf_reader import DATA, META

log = logging.getLogger("onebit_doa")


def replay(arguments: list[str], options: dict[str, object]) -> int:
    """Bearings from a capture, as fast as possible."""
    describer = Describer(settings := replace(load_settings(options), alert=()))  # it is the past
    paths = [Path(name) for name in arguments]
    if not paths:
        raise InputError("no capture was named: give a file")
    title = paths[0].name + (f" and {len(paths) - 1} more" if paths[1:] else "")

    def plots(inputs: Iterable[Path]) -> list[Sink]:
        return (
            [ReplayPlot(Path(settings.plot), settings.force, title, inputs)]
            if settings.plot
            else []
        )

    if settings.each:

        def inputs() -> Iterator[Path]:
            yield from settings.files_read
            for path in paths:
                yield from files_behind(path, hints_for(describer))

        _refuse_with_each(settings)
        check_history_and_alerts(replace(settings, log_dir=None), paths, is_replay=True)
        singles = [
            path for path in paths if path.suffix != DATA or path.with_suffix(META) not in paths
        ]
        return _replay_each(
            singles, describer, [TextSink(settings, False, inputs()), *plots(inputs())]
        )
    if settings.scheduler:
        raise InputError("--scheduler gives each capture to a worker: add --each")
    source = open_files(paths, describer)
    session = Session(source, describer)
    session.sinks += plots(session.pipeline.inputs)
    with contextlib.ExitStack() as bar:
        advance = bar.enter_context(progress(f"replaying {title}", source.snapshots))
        shown = 0

        def show_progress() -> None:
            nonlocal shown
            advance((delivered := session.pipeline.feed.quota.delivered) - shown)
            shown = delivered

        return _run_session(session, show_progress)


def _run_session(session: Session, on_tick: Callable[[], None]) -> int:
    """Run to the end or to Ctrl-C, and sum up."""
    began_s = time.monotonic()
    endless = session.pipeline.source.snapshots is None
    statuses = stop_on_signals(session.pipeline.stop, normal=[signal.SIGTERM] if endless else [])
    with observed(session.settings) as present:
        session.run(present, on_tick)
    session.pipeline.check_outcome()
    if not session.settings.publish_bits:
        log.info("%s", summary(session.pipeline.counters(), began_s))
    return statuses[0] if statuses else 0


def _replay_each(paths: list[Path], describer: Describer, sinks: list[Sink]) -> int:
    """Records come in the order of the files. A bad file is reported, and the rest go on."""
    stopped = stop_on_signals(lambda: None)
    status = 0
    began_s = time.monotonic()
    total: Counter[str] = Counter()
    with contextlib.ExitStack() as cleanup:
        for sink in sinks:
            cleanup.enter_context(contextlib.closing(sink)).open()
        history = cleanup.enter_context(
            contextlib.closing(HistoryAndAlerts(Counter(), is_replay=True))
        )
        if describer.settings.history:
            history.follow(replace(describer.settings, log_dir=None))
        advance = cleanup.enter_context(progress(f"replaying {len(paths)} captures", len(paths)))
        jobs = cluster_jobs if describer.settings.scheduler else local_jobs
        directory = EmitterDirectory()
        for job in jobs(paths, describer, stopped):
            # Captures have emitters in common only where they share a history.
            emitters = Emitters(directory if describer.settings.history else None)
            emitters.explains = describer.settings.explain
            own_sinks = list(sinks)
            if describer.settings.history:
                own_sinks.append(HistorySink(history.intake_of(emitters)))
            status = max(status, _write_out(job, emitters, own_sinks))
            total += job.counters
            advance(1)
        for sink in sinks:
            sink.finish()
    log.info("%s", summary(total, began_s))
    return stopped[0] if stopped else status


def _write_out(job: Job, emitters: Emitters, sinks: list[Sink]) -> int:
    """The exit status that it calls for. A sink's own failure ends the whole run."""
    name = os.fsencode(job.path).decode(errors="backslashreplace")
    messages = run_in_line([emitters], job.messages())
    while True:
        try:
            message = next(messages, None)
        except (InputError, RunError) as error:
            log.error("%s", error if str(job.path) in str(error) else f"{job.path}: {error}")
            return 2 if isinstance(error, InputError) else 1
        if message is None:
            return 0
        assert isinstance(message, Bearings)
        for record in message.records:
            record.file = name
        for sink in sinks:
            sink.write(message)
            sink.tick()


def _refuse_with_each(settings: Settings) -> None:
    for name in ("record", "publish", "publish_bits", "http"):
        if getattr(settings, name):
            raise InputError(f"{flag_of(name)} follows one stream: drop it or --each")
