"""Files mapped into memory, and what happens when one is cut short while it is read.

Touching a mapped page that its file no longer has raises SIGBUS, in whichever kernel is reading.
The handler here lays zeros over such a file and marks it, so that the read ends and the run can
fail with a message. Reading by copy would avoid that, but complex64 then takes up to a third
longer.
"""

import contextlib
import ctypes
import mmap
import signal
import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path

import numpy as np

from blocks.core.errors import RunError

_MAP_FIXED = 0x10
_libc = ctypes.CDLL(None)
_libc.signal.argtypes = ctypes.c_int, ctypes.c_void_p
_libc.mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long
_libc.madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int
_earlier_action = ctypes.create_string_buffer(256)  # a struct sigaction, which is only handed back
_opened: ContextVar[list["File"] | None] = ContextVar("opened", default=None)


class File:
    def __init__(self, path: Path) -> None:
        status = path.stat()
        self.path = path
        self.size = status.st_size
        self.modified_ns = status.st_mtime_ns
        if (opened := _opened.get()) is not None:
            opened.append(self)

    def has_shrunk(self) -> bool:
        try:
            return self.path.stat().st_size < self.size
        except OSError:  # moved or deleted, which leaves what is open whole
            return False

    def check(self) -> None:
        if self in _cut or self.has_shrunk():
            raise RunError(
                f"{self.path} was cut short while it was read: replay it once it is whole"
            )


_mapped: weakref.WeakKeyDictionary[mmap.mmap, tuple[File, int]] = weakref.WeakKeyDictionary()
_cut: weakref.WeakSet[File] = weakref.WeakSet()


@contextlib.contextmanager
def noting_files() -> Iterator[list[File]]:
    """Yields a list, which gains every file that a reader opens."""
    opened: list[File] = []
    token = _opened.set(opened)
    try:
        yield opened
    finally:
        _opened.reset(token)


def check_files(files: list[File]) -> None:
    """Raises if zeros have stood in for any of them."""
    for file in _cut:
        if file in files:
            _catch_bus_errors()  # two threads' faults at once take the handler away
            file.check()


@lru_cache(maxsize=96)  # each holds a descriptor, and a series can have thousands of files
def mapping_of(file: File) -> mmap.mmap:
    with file.path.open("rb") as opened:
        mapped = mmap.mmap(opened.fileno(), file.size, access=mmap.ACCESS_READ)
    _mapped[mapped] = file, np.frombuffer(mapped, np.uint8).ctypes.data
    _catch_bus_errors()
    return mapped


def drop_pages(mapped: mmap.mmap, offset: int, size: int) -> None:
    """`mmap.madvise` would hold up every other thread meanwhile."""
    _libc.madvise(np.frombuffer(mapped, np.uint8).ctypes.data + offset, size, mmap.MADV_DONTNEED)


def _catch_bus_errors() -> None:
    action = ctypes.create_string_buffer(len(_earlier_action))
    _libc.sigaction(signal.SIGBUS, None, action)
    if ctypes.c_void_p.from_buffer(action).value != _HANDLER.value:
        _earlier_action.raw = action.raw
        _libc.signal(signal.SIGBUS, _HANDLER)


def _on_bus_error(_: int) -> None:
    """It runs at the faulting read, in that thread, and the read is then tried again."""
    ours = False
    for mapped, (file, address) in list(_mapped.items()):
        if mapped.size() < file.size or _was_rewritten(file):
            _cut.add(file)
            flags = mmap.MAP_PRIVATE | mmap.MAP_ANON | _MAP_FIXED
            _libc.mmap(address, file.size, mmap.PROT_READ, flags, -1, 0)
            _mapped.pop(mapped, None)
            ours = True
    if not ours:  # someone else's fault, or one that another thread has just mended
        _libc.sigaction(signal.SIGBUS, _earlier_action, None)


def _was_rewritten(file: File) -> bool:
    """It may have grown again since the fault."""
    try:
        return file.path.stat().st_mtime_ns != file.modified_ns
    except OSError:
        return False


_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_int)(_on_bus_error)
_HANDLER = ctypes.cast(_CALLBACK, ctypes.c_void_p)
