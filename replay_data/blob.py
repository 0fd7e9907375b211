"""A stretch of bytes, in a file or in memory, that can be read without a copy."""

import mmap
import weakref
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blocks.theory.geometry import Array

_HUGE_PAGE_BYTES = 2 << 20


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path


@lru_cache(maxsize=96)  # each holds a descriptor, and a series can have thousands of files
def _mapping(file: _File) -> mmap.mmap:
    with file.path.open("rb") as opened:
        return mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ)


class Blob(NamedTuple):
    origin: _File | bytes
    offset: int
    size: int

    @classmethod
    def of(cls, origin: Path | bytes) -> "Blob":
        if isinstance(origin, bytes):
            return cls(origin, 0, len(origin))
        return cls(_File(origin), 0, origin.stat().st_size)

    def part(self, offset: int, size: int | None = None) -> "Blob":
        """As much of the stretch as is there."""
        room = max(0, self.size - offset)
        return Blob(
            self.origin, self.offset + offset, room if size is None else max(0, min(size, room))
        )

    def head(self, size: int) -> bytes:
        size = min(size, self.size)
        if isinstance(self.origin, bytes):
            return self.origin[self.offset : self.offset + size]
        with self.origin.path.open("rb") as file:
            file.seek(self.offset if size else 0)
            return file.read(size)

    def array(self) -> Array:
        """The bytes. A file's pages leave this process's memory when the array is dropped."""
        if not self.size:
            return np.empty(0, np.uint8)
        if isinstance(self.origin, bytes):
            return np.frombuffer(self.origin, np.uint8, self.size, self.offset)
        mapped = _mapping(self.origin)
        values = np.frombuffer(mapped, np.uint8, self.size, self.offset)
        begin = self.offset - self.offset % _HUGE_PAGE_BYTES
        weakref.finalize(
            values, mapped.madvise, mmap.MADV_DONTNEED, begin, self.offset + self.size - begin
        )
        return values
