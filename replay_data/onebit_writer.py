"""Writes a `.1bit` capture."""

from typing import BinaryIO

import msgspec
import numpy as np

from blocks.core.messages import Bits
from blocks.core.stream import Stream
from replay_data.onebit import PREAMBLE, Header, checksum

_SMALLEST_FRAME_BYTES, _LARGEST_FRAME_BYTES = 8 << 10, 4 << 20
_DATA_PER_DESCRIPTION = 400


class Writer:
    """Gathers chunks into frames. These grow with the file, so damage costs a small share of it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._stream: Stream | None = None
        self._description = b""
        self._described_at = self._start = self._count = 0
        self._words = np.zeros((0, 0), np.uint64)
        self.size = file.tell()
        if not self.size:
            self._write(PREAMBLE)

    @property
    def size_when_flushed(self) -> int:
        return self.size + self._count * len(self._words) // 8

    def add(self, bits: Bits) -> None:
        if bits.stream != self._stream or bits.start != self._start + self._count:
            self.flush()
            self._stream, self._start = bits.stream, bits.start
        done = 0
        while done < bits.count:
            if not self._count:
                size = min(_LARGEST_FRAME_BYTES, max(_SMALLEST_FRAME_BYTES, self.size // 16))
                width = size // (8 * len(bits.words))
                self._words = np.zeros((len(bits.words), width + 1), np.uint64)
            capacity = 64 * (self._words.shape[1] - 1)
            piece = bits.cut(done, min(bits.count, done + capacity - self._count))
            low, shift = divmod(self._count, 64)
            high = low + piece.words.shape[1]
            self._words[:, low:high] |= piece.words << np.uint64(shift)
            if shift:
                self._words[:, low + 1 : high + 1] |= piece.words >> np.uint64(64 - shift)
            self._count, done = self._count + piece.count, done + piece.count
            if self._count == capacity:
                self.flush()

    def flush(self) -> None:
        if not self._count:
            return
        description = msgspec.json.encode(self._stream)
        description += b" " * (-len(description) % 16)
        tag = checksum(description)
        # Repeats let a reader carry on when the first has been damaged.
        stale = self.size - self._described_at > _DATA_PER_DESCRIPTION * len(description)
        if stale or description != self._description:
            self._description, self._described_at = description, self.size
            self._frame(description, 0, tag)
        self._frame(self._words[:, : -(-self._count // 64)].tobytes(), self._count, tag)
        self._start, self._count = self._start + self._count, 0

    def _frame(self, payload: bytes, snapshots: int, tag: int) -> None:
        self._write(
            Header(len(payload), snapshots, tag, self._start, checksum(payload)).encode() + payload
        )

    def _write(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
        self.size += len(data)
