"""Keeps compiled kernels on disk. Whatever goes wrong with it only costs time.

numba's own files miss an edit to a helper in another module, trust damaged contents, and share an
index that two processes can garble. Here each compiled version is one file with a checksum.
"""

import contextlib
import hashlib
import inspect
import pickle
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_IMPORT = re.compile(rb"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):  # type: ignore[misc]
    """It lies where numba's would. It raises RuntimeError if no such folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(inspect.getfile(function))
        root = path.parents[function.__module__.count(".")]
        self._stem = f"{path.stem}.{function.__name__}"
        self._edition = _digest(numba.__version__, _sources_digest(path, root))
        self._cache_file = self  # numba calls `load` and `save` on it

    def load(self, key: object) -> object:
        with contextlib.suppress(OSError):
            stored = self._path_of(key).read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return pickle.loads(payload)
        return None

    def save(self, key: object, compiled: object) -> None:
        path, payload = self._path_of(key), dumps(compiled)
        with contextlib.suppress(OSError):
            for other in path.parent.glob(f"{self._stem}-*.kernel"):
                if self._edition not in other.name:
                    other.unlink()
            path.write_bytes(hashlib.sha256(payload).digest() + payload)

    def _path_of(self, key: object) -> Path:
        """The key holds the arguments' types, the CPU's features and the bytecode."""
        return Path(
            self.cache_path, f"{self._stem}-{self._edition}-{_digest(key, sys.version_info)}.kernel"
        )


def _digest(*things: object) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()[:16]


@cache
def _sources_digest(path: Path, root: Path) -> str:
    """Covers a module and all that it imports from under `root`, however indirectly."""
    digests, waiting = {}, [path]
    while waiting:
        if (module := waiting.pop()) not in digests:
            digests[module], imported = _read(module, root)
            waiting += imported
    return _digest(sorted(digests.values()))


@cache
def _read(path: Path, root: Path) -> tuple[str, list[Path]]:
    source, imported = path.read_bytes(), []
    for package, names in _IMPORT.findall(source):
        folder = root.joinpath(*package.decode().split("."))
        imported += [folder.with_suffix(".py"), folder / "__init__.py"]
        if folder.is_dir():
            imported += [folder / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
    return hashlib.sha256(source).hexdigest(), [each for each in imported if each.is_file()]
