"""A stretch of bytes, in a file or in memory, that can be read without a copy."""

import weakref
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array
from replay_data.mapping import File, drop_pages, mapping_of

_HUGE_PAGE_BYTES = 2 << 20
_PIECE_BYTES = 1 << 20


class Blob(NamedTuple):
    origin: File | memoryview
    offset: int
    size: int

    @classmethod
    def of(cls, origin: Path | bytes | memoryview) -> "Blob":
        if isinstance(origin, Path):
            return cls(file := File(origin), 0, file.size)
        return cls(memoryview(origin).toreadonly(), 0, len(origin))

    @classmethod
    def unpacked(cls, read: Callable[[int], bytes], size: int) -> "Blob":
        """Up to `size` bytes, piece by piece: in one piece they would be held twice."""
        memory = np.empty(size, np.uint8).data
        filled = 0
        while filled < size and (piece := read(min(_PIECE_BYTES, size - filled))):
            memory[filled : filled + len(piece)] = piece
            filled += len(piece)
        return cls.of(memory[:filled])

    def part(self, offset: int, size: int | None = None) -> "Blob":
        """As much of the stretch as is there."""
        room = max(0, self.size - offset)
        return Blob(
            self.origin, self.offset + offset, room if size is None else max(0, min(size, room))
        )

    def head(self, size: int) -> bytes:
        size = min(size, self.size)
        if isinstance(self.origin, memoryview):
            return bytes(self.origin[self.offset : self.offset + size])
        with self.origin.path.open("rb") as file:
            file.seek(self.offset if size else 0)
            return file.read(size)

    def array(self) -> Array:
        """The bytes. A file's pages leave this process's memory when the array is dropped."""
        if not self.size:
            return np.empty(0, np.uint8)
        if isinstance(self.origin, memoryview):
            return np.frombuffer(self.origin, np.uint8, self.size, self.offset)
        self.origin.check()
        mapped = mapping_of(self.origin)
        values = np.frombuffer(mapped, np.uint8, self.size, self.offset)
        begin = self.offset - self.offset % _HUGE_PAGE_BYTES
        weakref.finalize(values, drop_pages, mapped, begin, self.offset + self.size - begin)
        return values
