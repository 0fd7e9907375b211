"""`replay --each`: separate captures, each a job, here or on a Dask cluster."""

import os
import queue
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol, TypeVar

from blocks.core.messages import Detections
from pipeline.description.describer import Describer
from pipeline.graph.pipeline import Pipeline
from pipeline.sources.opening import open_files

_MOST_AT_ONCE = 4
_MOST_AHEAD = 1024


class Job(Protocol):
    """One capture, which has begun."""

    path: Path
    counters: Counter[str]
    """Whole once `messages` has ended."""

    def messages(self) -> Iterator[Detections]:
        """Raises whatever ended the run, after the windows that came before."""
        ...


J = TypeVar("J", bound=Job)


def in_order(
    paths: list[Path], start: Callable[[Path], J], ahead: Callable[[], int], stopped: list[int]
) -> Iterator[J]:
    """Yields each capture's job, in order.

    Only so many have begun and not been read, which bounds the results that are held.
    """
    waiting = deque(paths)
    running: deque[J] = deque()
    while (waiting and not stopped) or running:
        while waiting and not stopped and len(running) < ahead():
            running.append(start(waiting.popleft()))
        yield running.popleft()


def local_jobs(paths: list[Path], describer: Describer, stopped: list[int]) -> Iterator[Job]:
    at_once = min(_MOST_AT_ONCE, os.cpu_count() or 1)
    return in_order(
        paths, lambda path: _InThread(path, describer, stopped), lambda: at_once, stopped
    )


def replayed(
    path: Path, describer: Describer, counters: Counter[str], stopped: list[int]
) -> Iterator[Detections]:
    with Pipeline(open_files([path], describer), describer, "detections") as pipeline:
        for message in pipeline:
            if stopped:
                pipeline.stop()
            if isinstance(message, Detections):
                yield message
    pipeline.check_outcome()
    counters += pipeline.counters()


class _InThread:
    """It runs ahead into a bounded queue. None or an error ends that."""

    def __init__(self, path: Path, describer: Describer, stopped: list[int]) -> None:
        self.path = path
        self.counters: Counter[str] = Counter()
        self._results: queue.Queue[Detections | Exception | None] = queue.Queue(_MOST_AHEAD)
        threading.Thread(target=self._run, args=(describer, stopped), daemon=True).start()

    def messages(self) -> Iterator[Detections]:
        while isinstance(result := self._results.get(), Detections):
            yield result
        if result is not None:
            raise result

    def _run(self, describer: Describer, stopped: list[int]) -> None:
        try:
            for message in replayed(self.path, describer, self.counters, stopped):
                self._results.put(message)
            self._results.put(None)
        except Exception as error:
            self._results.put(error)
