"""The cache of PCRLB tables. Whatever goes wrong with it only costs time."""

import contextlib
import hashlib
import os
import queue
import tempfile
import threading
from collections.abc import Callable, Iterable
from functools import cache, partial
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import TypeVar

import numpy as np

from blocks.core.geometry import Geometry
from blocks.estimation.model.space import space_of
from blocks.estimation.weights.table import TABLE_VERSION, Table, build_table
from pipeline.blas import one_blas_thread
from pipeline.console import progress

T = TypeVar("T")

_MOST_CACHED_BYTES = 512 << 20
_MOST_IN_MEMORY, _SLOW_ELEMENTS, _THREADS = 5, 12, min(4, os.cpu_count() or 1)
_locks = threading.Lock(), threading.Lock()
_in_memory: dict[tuple[Geometry, bool], Table] = {}


def table_for(geometry: Geometry, rough: bool = False, threads: int = _THREADS) -> Table:
    if (table := _in_memory.get(key := (geometry, rough))) is not None:
        return table
    with _locks[rough]:  # a rough one never waits for a whole one
        if (table := _in_memory.get(key)) is None:
            for old in list(_in_memory)[: 1 - _MOST_IN_MEMORY]:
                _in_memory.pop(old, None)
            table = _in_memory[key] = _load_or_build(geometry, rough, threads)
        return table


def is_at_hand(geometry: Geometry) -> bool:
    with contextlib.suppress(OSError, RuntimeError):
        return (geometry, False) in _in_memory or _path_of(geometry, False).is_file()
    return False


def is_slow(geometry: Geometry) -> bool:
    """Whether its whole table would keep the user waiting."""
    return geometry.elements >= _SLOW_ELEMENTS and not is_at_hand(geometry)


def build_meanwhile(geometry: Geometry) -> None:
    """Of several that wait, only the last is still wanted."""
    _builder().put(geometry)


@cache
def _builder() -> queue.SimpleQueue[Geometry]:
    """One thread serves all, since a scan asks at every hop until its table is ready."""
    wanted = queue.SimpleQueue[Geometry]()

    def build_latest() -> None:
        while True:
            geometry = wanted.get()
            with contextlib.suppress(Exception):  # the rough table serves on, and so must this
                if wanted.empty():
                    table_for(geometry, threads=1)

    threading.Thread(target=build_latest, name="table", daemon=True).start()
    return wanted


def _key(geometry: Geometry) -> str:
    wavenumbers, phases_rad, _, series, _ = space_of(geometry).manifold
    response = wavenumbers.tobytes() + phases_rad.tobytes() + series.tobytes()
    return hashlib.sha256(response + b"%d" % TABLE_VERSION).hexdigest()[:24]


def _path_of(geometry: Geometry, rough: bool) -> Path:
    return cache_folder() / f"table-{_key(geometry)}{'-rough' * rough}.npz"


def cache_folder() -> Path:
    """systemd's CACHE_DIRECTORY, else the XDG cache. Raises RuntimeError with no home."""
    if folder := os.environ.get("CACHE_DIRECTORY"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "onebit-doa"


def _load_or_build(geometry: Geometry, rough: bool, threads: int) -> Table:
    key = _key(geometry)
    # Zip's checksums catch damage, which then surfaces as any of a dozen exceptions.
    with (
        contextlib.suppress(Exception),
        _path_of(geometry, rough).open("rb") as file,
        np.load(file) as stored,
    ):
        if stored["key"] == key:
            return Table(*(stored[field] for field in Table._fields))
    with (
        progress(
            f"building the PCRLB table for {geometry.elements} elements",
            1.0,
            announce=not rough or is_slow(geometry),
        ) as advance,
        one_blas_thread(),
    ):
        table = build_table(geometry, rough, advance, partial(_in_threads, threads))
    with contextlib.suppress(OSError, RuntimeError):
        _store(_path_of(geometry, rough), key, table)
    return table


def _in_threads(threads: int, work: Callable[..., T], *inputs: Iterable[object]) -> list[T]:
    """`map`. The threads are daemons, since Ctrl-C must not wait for them."""
    with ThreadPool(threads) as pool:
        return pool.starmap(work, zip(*inputs, strict=True), 1)


def _store(path: Path, key: str, table: Table) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        np.savez(Path(scratch) / path.name, key=key, **table._asdict())
        (Path(scratch) / path.name).replace(path)
    total = 0
    for cached in sorted(path.parent.glob("table-*.npz"), key=lambda old: -old.stat().st_mtime):
        total += cached.stat().st_size
        if total > _MOST_CACHED_BYTES and cached != path:
            cached.unlink()
