"""The `replay` command."""

import contextlib
import logging
import os
import queue
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from blocks.core.errors import InputError, RunError
from blocks.core.messages import Bearings
from pipeline.console import progress
from pipeline.description.describer import Describer
from pipeline.running.graph import Pipeline
from pipeline.running.sources import hints_for, open_files
from pipeline.service.session import Session, observed, stop_on_signals, summary
from pipeline.settings import Settings, flag_of
from pipeline.settings.load import load_settings
from pipeline.sinks import Sink
from pipeline.sinks.plots import ReplayPlot
from pipeline.sinks.text import TextSink
from replay_data.detect import files_behind
from replay_data.sigmf_reader import DATA, META

log = logging.getLogger("onebit_doa")

_MOST_AT_ONCE = 4


def replay(arguments: list[str], given: dict[str, object]) -> int:
    """Bearings from a capture, as fast as possible."""
    describer = Describer(settings := load_settings(given))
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
        singles = [
            path for path in paths if path.suffix != DATA or path.with_suffix(META) not in paths
        ]
        return _replay_each(
            singles, describer, [TextSink(settings, False, inputs()), *plots(inputs())]
        )
    source = open_files(paths, describer)
    session = Session(source, describer)
    session.sinks += plots(session.pipeline.inputs)
    with contextlib.ExitStack() as bar:
        advance, shown = bar.enter_context(progress(f"replaying {title}", source.snapshots)), 0

        def show_progress() -> None:
            nonlocal shown
            advance((delivered := session.pipeline.feed.quota.delivered) - shown)
            shown = delivered

        return _run_session(session, show_progress)


def _run_session(session: Session, on_tick: Callable[[], None]) -> int:
    """Run to the end or to Ctrl-C, and sum up."""
    began_s = time.monotonic()
    endless = session.pipeline.source.snapshots is None
    statuses = stop_on_signals(session.pipeline.stop, normal=[signal.SIGTERM] * endless)
    with observed(session.settings) as monitor:
        session.run(monitor, on_tick)
    session.pipeline.check_outcome()
    if not session.settings.publish_bits:
        log.info("%s", summary(session.pipeline.counters(), began_s))
    return statuses[0] if statuses else 0


class _Job:
    """One capture's pipeline, running ahead into a bounded queue. None or an error ends it."""

    def __init__(self, path: Path, describer: Describer, stopped: list[int]) -> None:
        self.results: queue.Queue[Bearings | Exception | None] = queue.Queue(1024)
        self.counters: Counter[str] = Counter()
        self.path = path
        threading.Thread(target=self._run, args=(describer, stopped), daemon=True).start()

    def _run(self, describer: Describer, stopped: list[int]) -> None:
        name = os.fsencode(self.path).decode(errors="backslashreplace")
        try:
            with Pipeline(open_files([self.path], describer), describer) as pipeline:
                for message in pipeline:
                    if stopped:
                        pipeline.stop()
                    if isinstance(message, Bearings):
                        for record in message.records:
                            record.file = name
                        self.results.put(message)
            pipeline.check_outcome()
            self.counters = pipeline.counters()
            self.results.put(None)
        except Exception as error:
            self.results.put(error)


def _replay_each(paths: list[Path], describer: Describer, sinks: list[Sink]) -> int:
    """Records come in the order of the files. A bad file is reported, and the rest go on."""
    stopped = stop_on_signals(lambda: None)
    waiting, status, began_s = deque(paths), 0, time.monotonic()
    running: deque[_Job] = deque()
    total: Counter[str] = Counter()
    with contextlib.ExitStack() as cleanup:
        for sink in sinks:
            cleanup.enter_context(contextlib.closing(sink)).open()
        advance = cleanup.enter_context(progress(f"replaying {len(paths)} captures", len(paths)))
        while (waiting and not stopped) or running:
            while (
                waiting and not stopped and len(running) < min(_MOST_AT_ONCE, os.cpu_count() or 1)
            ):
                running.append(_Job(waiting.popleft(), describer, stopped))
            job = running.popleft()
            while isinstance(result := job.results.get(), Bearings):
                for sink in sinks:
                    sink.write(result)
            if isinstance(result, InputError | RunError):
                log.error("%s", result if str(job.path) in str(result) else f"{job.path}: {result}")
                status = max(status, 2 if isinstance(result, InputError) else 1)
            elif result is not None:
                raise result
            total += job.counters
            advance(1)
        for sink in sinks:
            sink.finish()
    log.info("%s", summary(total, began_s))
    return stopped[0] if stopped else status


def _refuse_with_each(settings: Settings) -> None:
    for name in ("record", "publish", "publish_bits", "http"):
        if getattr(settings, name):
            raise InputError(f"{flag_of(name)} follows one stream: drop it or --each")
