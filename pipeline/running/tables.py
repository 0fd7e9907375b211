"""The cache of PCRLB tables. Whatever goes wrong with it only costs time."""

import contextlib
import hashlib
import os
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
_lock = threading.Lock()


def table_for(geometry: Geometry) -> Table:
    with _lock:
        return _load_or_build(geometry)


def cache_folder() -> Path:
    """systemd's CACHE_DIRECTORY, else the XDG cache. Raises RuntimeError with no home."""
    if folder := os.environ.get("CACHE_DIRECTORY"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "onebit-doa"


@lru_cache(maxsize=4)
def _load_or_build(geometry: Geometry) -> Table:
    key = hashlib.sha256(geometry.terms.tobytes() + b"%d" % TABLE_VERSION).hexdigest()[:24]
    name = f"table-{key}.npz"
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
        table = build_table(geometry, advance)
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
