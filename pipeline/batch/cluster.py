"""Captures as tasks on an existing Dask cluster, which redoes those of a worker that dies."""

import contextlib
import logging
import threading
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from blocks.core.errors import InputError, RunError
from blocks.core.messages import Detections
from blocks.core.warn import WarnOnce
from pipeline.batch.jobs import Job, in_order, replayed
from pipeline.description.describer import Describer
from pipeline.graph.report import Report
from pipeline.network.codec import Codec

log = logging.getLogger("onebit_doa")

_CONNECT_S = 10
_POLL_S = 0.2
_CHECK_S = 2.0
_SILENCE_S = 30.0
_NO_WORKER_S = 60.0
_AHEAD_FOR_EACH_THREAD = 2  # so that none idles while the oldest is awaited


class _Result(NamedTuple):
    packed: list[bytes]
    """Its messages' frames, compressed. A whole capture's are held at once."""
    counters: Counter[str]
    warnings: list[str]
    failure: str | None
    bad_input: bool


def cluster_jobs(paths: list[Path], describer: Describer, stopped: list[int]) -> Iterator[Job]:
    """Yields each capture's job, in order, once it is done.

    A fault of the whole cluster is raised from here, and one of a capture from its job.
    """
    with contextlib.closing(_Cluster(describer, stopped)) as cluster:
        for job in in_order(paths, cluster.start, cluster.ahead, stopped):
            cluster.wait_for(job)
            yield job


class _OnCluster:
    def __init__(self, path: Path, task: Any, warn: Callable[[str], None]) -> None:
        self.path = path
        self.counters: Counter[str] = Counter()
        self._warn = warn
        # Dask's own timeout would cancel the transfer, and so begin a slow one again for ever.
        self.result: Future[_Result] = _in_a_thread(task.result)

    def messages(self) -> Iterator[Detections]:
        if not self.result.done():  # at Ctrl-C
            return
        if error := self.result.exception():
            raise RunError(
                f"the cluster could not replay it ({_reason(error)}): check that its workers run, "
                "with this version of onebit-doa"
            )
        result = self.result.result()
        for text in result.warnings:
            self._warn(text)
        codec = Codec(Detections)
        for packed in result.packed:
            yield codec.decode(msgspec.msgpack.decode(zlib.decompress(packed)))
        if result.failure:
            failure = result.failure.replace(str(self.path.absolute()), str(self.path))
            Report(failure=failure, bad_input=result.bad_input).raise_failure()
        self.counters = result.counters


class _Cluster:
    def __init__(self, describer: Describer, stopped: list[int]) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "--scheduler needs the dask extra: run `pip install distributed`"
            ) from None
        self._describer = describer
        self._stopped = stopped
        self._warn = WarnOnce()
        self._address = describer.settings.scheduler
        # Each failure comes as one line of our own.
        for name in ("distributed", "distributed.client", "tornado", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
        try:
            self._client: Any = _in_a_thread(  # its own timeout does not cover the greeting
                lambda: distributed.Client(self._address, timeout=_CONNECT_S, set_as_default=False)
            ).result(_SILENCE_S)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"no Dask scheduler answers at {self._address} ({str(error) or 'it is silent'}): "
                "check the address"
            ) from None

    def ahead(self) -> int:
        return _AHEAD_FOR_EACH_THREAD * max(1, self._threads())

    def start(self, path: Path) -> _OnCluster:
        try:  # the describer has read the array's and the calibration's files, here
            task = self._client.submit(_replay, path.absolute(), self._describer, pure=False)
        except Exception as error:
            raise self._lost(error) from None
        return _OnCluster(path, task, self._warn)

    def wait_for(self, job: _OnCluster) -> None:
        checked_s = staffed_s = time.monotonic()
        while not (self._stopped or wait([job.result], _POLL_S).done):
            if time.monotonic() < checked_s + _CHECK_S:
                continue
            has_workers = self._threads() > 0
            checked_s = time.monotonic()
            if has_workers:
                staffed_s = checked_s
            elif checked_s < staffed_s + _NO_WORKER_S:
                self._warn(f"the cluster has no worker: waiting {_NO_WORKER_S:g} s for one")
            else:
                raise RunError(
                    f"the cluster has no worker for {job.path}: start one, and run again"
                )
        error = job.result.exception() if job.result.done() else None
        if isinstance(error, CancelledError | OSError):  # a task catches the capture's own
            raise self._lost(error)

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._client.close(timeout=_CHECK_S)

    def _threads(self) -> int:
        try:
            return int(sum(self._client.nthreads(callback_timeout=_SILENCE_S).values()))
        except Exception as error:
            raise self._lost(error) from None

    def _lost(self, error: BaseException) -> RunError:
        what = "is silent" if isinstance(error, TimeoutError) else "has stopped or restarted"
        return RunError(
            f"the scheduler at {self._address} {what}: check it, and run the captures that are left"
        )


def _in_a_thread(call: Callable[[], Any]) -> Future[Any]:
    """Returns the future result of the call, from a daemon thread.

    An executor's thread would hold up the program's end.
    """
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome


def _reason(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(str(getattr(record, "for_commands", None) or record.getMessage()))


def _without_levels(message: Detections) -> Detections:
    """Leaves out what is kept of every channel, which is large, and is done with by now."""
    message.windows = [replace(each, signatures=None, levels=None) for each in message.windows]
    return message


def _replay(path: Path, describer: Describer) -> _Result:
    """Replays one capture on a worker, and returns all that came of it."""
    packed = []
    counters: Counter[str] = Counter()
    report = Report()
    warnings = _Warnings()
    codec = Codec(Detections)
    log.addHandler(warnings)
    try:
        for message in replayed(path, describer, counters, []):
            frames = [bytes(frame) for frame in codec.encode(_without_levels(message))]
            packed.append(zlib.compress(msgspec.msgpack.encode(frames), 1))
    except Exception as error:
        report.fail("worker", error)
    finally:
        log.removeHandler(warnings)
    return _Result(packed, counters, warnings.texts, report.failure, report.bad_input)
