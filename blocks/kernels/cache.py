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
    """One function's compiled versions, in the folder that numba would use.

    Making one raises RuntimeError if no such folder is writable.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        path = Path(inspect.getfile(function))
        root = path.parents[function.__module__.count(".")]
        self._stem = f"{path.stem}.{function.__name__}"
        self._source_version = _digest(numba.__version__, _sources_digest(path, root))
        self._cache_file = self  # numba calls `load` and `save` on it

    def load(self, key: object) -> object:
        """Returns what was saved under this key, or None if that is missing or damaged."""
        with contextlib.suppress(OSError):
            stored = self._path_of(key).read_bytes()
            checksum = stored[:_CHECKSUM_BYTES]
            payload = stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return pickle.loads(payload)
        return None

    def save(self, key: object, compiled: object) -> None:
        """Saves one compiled version, and removes those of other versions of the source."""
        path = self._path_of(key)
        payload = dumps(compiled)
        with contextlib.suppress(OSError):
            for other in path.parent.glob(f"{self._stem}-*.kernel"):
                if self._source_version not in other.name:
                    other.unlink()
            path.write_bytes(hashlib.sha256(payload).digest() + payload)

    def _path_of(self, key: object) -> Path:
        """Returns a key's file. A key holds the types, the CPU's features and the bytecode."""
        variant = _digest(key, sys.version_info)
        return Path(self.cache_path, f"{self._stem}-{self._source_version}-{variant}.kernel")


def _digest(*things: object) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()[:16]


@cache
def _sources_digest(path: Path, root: Path) -> str:
    """Returns a digest of a module and all that it imports from under `root`, at any remove."""
    digests = {}
    waiting = [path]
    while waiting:
        module = waiting.pop()
        if module not in digests:
            digests[module], imported = _read(module, root)
            waiting += imported
    return _digest(sorted(digests.values()))


@cache
def _read(path: Path, root: Path) -> tuple[str, list[Path]]:
    """Returns a module's checksum, and the files under `root` that it imports."""
    source = path.read_bytes()
    imported = []
    for package, names in _IMPORT.findall(source):
        folder = root.joinpath(*package.decode().split("."))
        imported += [folder.with_suffix(".py"), folder / "__init__.py"]
        if folder.is_dir():
            imported += [folder / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
    return hashlib.sha256(source).hexdigest(), [each for each in imported if each.is_file()]
