"""Captures as tasks on an existing Dask cluster, which redoes those of a worker that dies."""

import contextlib
import logging
import time
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from blocks.core.errors import InputError, RunError
from blocks.core.messages import Bearings
from pipeline.description.describer import Describer
from pipeline.running.archive import Job, in_order, replayed
from pipeline.running.report import Report

log = logging.getLogger("onebit_doa")

_CONNECT_S, _POLL_S, _NO_WORKER_S = 10, 0.2, 5.0
_AHEAD_FOR_EACH_THREAD = 2  # so that none idles while the oldest is awaited


class _Result(NamedTuple):
    packed: list[bytes]
    """Its messages, compressed. A whole capture's are held at once."""
    counters: Counter[str]
    warnings: list[str]
    failure: str | None
    bad_input: bool


def cluster_jobs(paths: list[Path], describer: Describer, stopped: list[int]) -> Iterator[Job]:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs the dask extra: run `pip install distributed`"
        ) from None
    address, said = describer.settings.scheduler, set[str]()
    for name in ("distributed", "tornado"):  # each failure comes as one line of our own
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}): check the address"
        ) from None

    def ahead() -> int:
        with contextlib.suppress(Exception):  # the job that is awaited will say what is wrong
            return _AHEAD_FOR_EACH_THREAD * max(1, int(sum(client.nthreads().values())))
        return 1

    def start(path: Path) -> Job:
        if client.status != "running":
            raise RunError(f"the scheduler at {address} has gone, before {path}: start it again")
        return _OnCluster(client, path, describer, stopped, said)

    with contextlib.closing(client):
        yield from in_order(paths, start, ahead, stopped)


class _OnCluster:
    def __init__(
        self, client: Any, path: Path, describer: Describer, stopped: list[int], said: set[str]
    ) -> None:
        self.path, self.counters = path, Counter[str]()
        self._client, self._stopped, self._said = client, stopped, said
        # The describer has read the array's and the calibration's files, here.
        self._future = client.submit(_replay, path.absolute(), describer, pure=False)

    def messages(self) -> Iterator[Bearings]:
        if (result := self._awaited()) is None:
            return
        for text in result.warnings:
            self._say(text)
        for packed in result.packed:
            yield msgspec.msgpack.decode(zlib.decompress(packed), type=Bearings)
        if result.failure:
            failure = result.failure.replace(str(self.path.absolute()), str(self.path))
            Report(failure=failure, bad_input=result.bad_input).raise_failure()
        self.counters = result.counters

    def _awaited(self) -> _Result | None:
        """None at Ctrl-C."""
        check_at_s = time.monotonic() + _NO_WORKER_S
        try:
            while not self._stopped:
                with contextlib.suppress(TimeoutError):
                    result: _Result = self._future.result(_POLL_S)
                    return result
                if time.monotonic() > check_at_s:
                    check_at_s = time.monotonic() + _NO_WORKER_S
                    if not self._client.nthreads():
                        self._say("the cluster has no worker: waiting for one")
        except Exception as error:
            reason = " ".join(str(error).split())[:200]
            raise RunError(
                f"the cluster could not replay it ({type(error).__name__}: {reason}): check that "
                "its scheduler and workers run, with this version of onebit-doa"
            ) from None
        finally:
            self._future.release()
        return None

    def _say(self, text: str) -> None:
        if text not in self._said and len(self._said) < 1000:
            self._said.add(text)
            log.warning("%s", text)


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(str(getattr(record, "for_commands", None) or record.getMessage()))


def _replay(path: Path, describer: Describer) -> _Result:
    """On a worker."""
    packed, counters, report, warnings = [], Counter[str](), Report(), _Warnings()
    log.addHandler(warnings)
    try:
        for message in replayed(path, describer, counters, []):
            packed.append(zlib.compress(msgspec.msgpack.encode(message), 1))
    except Exception as error:
        report.fail("worker", error)
    finally:
        log.removeHandler(warnings)
    return _Result(packed, counters, warnings.texts, report.failure, report.bad_input)
