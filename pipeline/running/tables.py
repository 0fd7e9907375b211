"""The cache of PCRLB tables. Whatever goes wrong with it only costs time."""

import contextlib
import hashlib
import os
import queue
import tempfile
import threading
from functools import lru_cache
from pathlib import Path

import numpy as np

from blocks.theory.geometry import Geometry
from blocks.theory.table import TABLE_VERSION, Table, build_table
from pipeline.blas import one_blas_thread
from pipeline.console import progress

_MOST_CACHED_BYTES = 512 << 20
_MOST_IN_MEMORY = 4
_lock, _building = threading.Lock(), threading.Lock()
_in_memory: dict[Geometry, Table] = {}
_wanted: queue.LifoQueue[Geometry] = queue.LifoQueue()


def table_for(geometry: Geometry, rough: bool = False) -> Table:
    if rough:
        return _rough_table(geometry)
    if (table := _in_memory.get(geometry)) is not None:
        return table
    with _lock:
        if (table := _in_memory.get(geometry)) is None:
            if len(_in_memory) == _MOST_IN_MEMORY:
                del _in_memory[next(iter(_in_memory))]
            table = _in_memory[geometry] = _load_or_build(geometry)
        return table


def is_at_hand(geometry: Geometry) -> bool:
    with contextlib.suppress(OSError, RuntimeError):
        return geometry in _in_memory or (cache_folder() / _file_name(geometry)).is_file()
    return False


def build_meanwhile(geometry: Geometry) -> None:
    """In a thread. Of several that wait, only the last is still wanted."""

    def build_latest() -> None:
        with _building, contextlib.suppress(queue.Empty):
            latest = _wanted.get_nowait()
            while not _wanted.empty():
                _wanted.get_nowait()
            table_for(latest)

    _wanted.put(geometry)
    threading.Thread(target=build_latest, name="table", daemon=True).start()


@lru_cache(maxsize=2)
def _rough_table(geometry: Geometry) -> Table:
    with one_blas_thread():
        return build_table(geometry, rough=True)


def _key(geometry: Geometry) -> str:
    return hashlib.sha256(geometry.terms.tobytes() + b"%d" % TABLE_VERSION).hexdigest()[:24]


def _file_name(geometry: Geometry) -> str:
    return f"table-{_key(geometry)}.npz"


def cache_folder() -> Path:
    """systemd's CACHE_DIRECTORY, else the XDG cache. Raises RuntimeError with no home."""
    if folder := os.environ.get("CACHE_DIRECTORY"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "onebit-doa"


def _load_or_build(geometry: Geometry) -> Table:
    key, name = _key(geometry), _file_name(geometry)
    # Zip's checksums catch damage, which then surfaces as any of a dozen exceptions.
    with (
        contextlib.suppress(Exception),
        (cache_folder() / name).open("rb") as file,
        np.load(file) as stored,
    ):
        if stored["key"] == key:
            return Table(*(stored[field] for field in Table._fields))
    with (
        progress(
            f"building the PCRLB table for {geometry.elements} elements", 1.0, announce=True
        ) as advance,
        one_blas_thread(),
    ):
        table = build_table(geometry, advance=advance)
    with contextlib.suppress(OSError, RuntimeError):
        _store(cache_folder() / name, key, table)
    return table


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
