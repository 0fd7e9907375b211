"""Writes a `.1bit` capture."""

import os
from typing import BinaryIO

import msgspec

from blocks.core.chunks import Bits
from replay_data.header import Header
from replay_data.onebit import PREAMBLE, FrameHeader, bytes_per_word, checksum

# A replay pays for each frame, and readers take none above 16 MiB.
_SMALLEST_FRAME_BYTES = 8 << 10
_LARGEST_FRAME_BYTES = 15 << 20
_DATA_PER_DESCRIPTION = 250


class Writer:
    """Gathers chunks into frames. These grow with the file, so damage costs a small share of it."""

    def __init__(self, file: BinaryIO) -> None:
        """`file` is empty, or is a capture of any version, which is added to."""
        self._file = file
        self._pieces: list[Bits] = []
        self._description = b""
        self._described_at = self._count = self._capacity = 0
        file.seek(0)
        file.write(PREAMBLE)
        self.size = file.seek(0, os.SEEK_END)

    @property
    def size_when_flushed(self) -> int:
        held = self._count * bytes_per_word(self._pieces[0]) // 64 if self._pieces else 0
        return self.size + held

    def add(self, bits: Bits) -> None:
        if self._pieces and (bits.stream, bits.start) != (
            self._pieces[0].stream,
            self._pieces[0].start + self._count,
        ):
            self.flush()
        done = 0
        while done < bits.count:
            if not self._pieces:
                size = min(_LARGEST_FRAME_BYTES, max(_SMALLEST_FRAME_BYTES, self.size // 16))
                self._capacity = 64 * max(1, size // bytes_per_word(bits))
            self._pieces.append(
                bits.cut(done, min(bits.count, done + self._capacity - self._count))
            )
            self._count = self._count + self._pieces[-1].count
            done = done + self._pieces[-1].count
            if self._count == self._capacity:
                self.flush()

    def flush(self) -> None:
        if not self._pieces:
            return
        bits = Bits.joined(self._pieces)
        self._pieces = []
        self._count = 0
        description = msgspec.json.encode(Header.of(bits.stream))
        description += b" " * (-len(description) % 16)
        tag = checksum(description)
        # Repeats let a reader carry on when the first has been damaged.
        stale = self.size - self._described_at > _DATA_PER_DESCRIPTION * len(description)
        if stale or description != self._description:
            self._description = description
            self._described_at = self.size
            self._frame(description, 0, tag, bits.start)
        payload = bits.words.tobytes() + (b"" if bits.levels is None else bits.levels.tobytes())
        self._frame(payload + bytes(-len(payload) % 8), bits.count, tag, bits.start)

    def _frame(self, payload: bytes, snapshots: int, tag: int, start: int) -> None:
        header = FrameHeader(len(payload), snapshots, tag, start, checksum(payload))
        self._write(header.encode() + payload)

    def _write(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
        self.size += len(data)
