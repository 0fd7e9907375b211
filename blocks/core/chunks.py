"""The two kinds of chunk: a run of samples, and a run of their signs."""

from collections.abc import Sequence
from typing import Any, Self

import msgspec
import numpy as np

from blocks.core.arrays import Array
from blocks.core.band import Band
from blocks.core.stream import Stream

CELL_SNAPSHOTS = 64
"""Levels are mean powers over cells. Cell n is so many snapshots from the index 64 n on."""


def zero_level(dtype: np.dtype[Any]) -> float:
    """Returns the value that stands for 0, which in an unsigned type lies half-way."""
    return np.iinfo(dtype).max / 2 if dtype.kind == "u" else 0


def word_count(snapshots: int) -> int:
    """Returns how many 64-bit words hold so many signs."""
    return (snapshots + 63) // 64


def cell_count(start: int, count: int) -> int:
    """Returns how many cells these snapshots touch."""
    return (start + count - 1) // CELL_SNAPSHOTS - start // CELL_SNAPSHOTS + 1


def _cut_levels(levels: Array | None, start: int, first: int, stop: int) -> Array | None:
    if levels is None:
        return None
    skipped = (start + first) // CELL_SNAPSHOTS - start // CELL_SNAPSHOTS
    return levels[:, skipped : skipped + cell_count(start + first, stop - first)]


class Samples(msgspec.Struct, tag=True):
    """Snapshots from `start` on. A buffer is [time, channel, I/Q], for one channel or more.

    Real samples have no Q. A bank has one buffer, with each of its channels' elements in turn.
    """

    stream: Stream
    start: int
    buffers: list[Array]
    arrived_s: float = 0.0
    """When the last snapshot reached this host, on its monotonic clock."""
    levels: Array | None = None
    """As in `Bits`."""

    @property
    def count(self) -> int:
        return len(self.buffers[0])

    def cut(self, first: int, stop: int) -> Self:
        """Returns the snapshots from `first` up to `stop`, counted within this chunk."""
        buffers = [buffer[first:stop] for buffer in self.buffers]
        levels = _cut_levels(self.levels, self.start, first, stop)
        return msgspec.structs.replace(
            self, start=self.start + first, buffers=buffers, levels=levels
        )

    def rows(self) -> list[Array]:
        """Returns [time, I/Q] of each element, in the order of the channel map."""
        rows = [buffer[:, channel] for buffer in self.buffers for channel in range(buffer.shape[1])]
        return [rows[channel] for channel in self.stream.pending.channel_map] or rows

    def signs(self, most_elements: int | None = None) -> Array:
        """Returns [element, time, I/Q] of truth values. For a glance: the limiter is far faster."""
        rows = self.rows()[:most_elements]
        signs = np.empty((len(rows), *rows[0].shape), bool)
        for row, own in zip(rows, signs, strict=True):
            np.greater_equal(row, zero_level(row.dtype), out=own)
        return signs

    def values(self) -> Array:
        """Returns [time, channel] of complex64, or of float32 if they are real."""
        kind = np.complex64 if self.buffers[0].shape[2] == 2 else np.float32
        values = np.empty((self.count, sum(buffer.shape[1] for buffer in self.buffers)), kind)
        self.fill(values)
        return values

    def fill(self, values: Array) -> None:
        """Fills an array of that shape with the same. It may be complex though they are real."""
        kind = np.complex64 if self.buffers[0].shape[2] == 2 else np.float32
        column = 0
        for buffer in self.buffers:
            centred = np.ascontiguousarray(buffer, np.float32)
            if buffer.dtype.kind == "u":
                centred -= np.float32(zero_level(buffer.dtype))
            values[:, column : column + buffer.shape[1]] = centred.view(kind)[..., 0]
            column += buffer.shape[1]
        if self.stream.pending.conjugation:
            np.conjugate(values, out=values)


class Bits(msgspec.Struct, tag=True):
    """Signs from `start` on: row 2k is element k's I and row 2k + 1 its Q, earliest bit lowest."""

    stream: Stream
    start: int
    count: int
    words: Array
    """[row, word], or for a bank [channel, row, word]."""
    arrived_s: float = 0.0
    levels: Array | None = None
    """Each channel's mean power before the limiter, as [channel, cell]. A bank always has them. A
    lone channel may, and its last cell is then known only as far as it goes."""

    def __post_init__(self) -> None:
        format = self.stream.format
        shape = (*format.bank_shape, 2 * format.inputs, word_count(self.count))
        if not self.count or self.words.dtype != np.uint64 or self.words.shape != shape:
            raise ValueError("the words do not match the count and channels")
        if self.levels is None:
            are_levels_right = not format.bank_shape
        else:
            shape = (format.bank_size, cell_count(self.start, self.count))
            is_whole = self.levels.shape == shape and self.levels.dtype == np.float32
            are_levels_right = is_whole and format.band is not None
        if not are_levels_right:
            raise ValueError("the levels do not match the count and channels")

    @property
    def inputs(self) -> int:
        return int(self.words.shape[-2]) // 2

    @property
    def band(self) -> Band | None:
        return self.stream.format.band

    @classmethod
    def pack(cls, stream: Stream, start: int, signs: Array, arrived_s: float = 0.0) -> Self:
        """Packs truth values, which come as [row, time]."""
        count = signs.shape[1]
        packed = np.zeros((len(signs), 8 * word_count(count)), np.uint8)
        packed[:, : (count + 7) // 8] = np.packbits(signs, axis=1, bitorder="little")
        return cls(stream, start, count, packed.view(np.uint64), arrived_s)

    @classmethod
    def joined(cls, pieces: Sequence[Self]) -> Self:
        """Returns one chunk of pieces that each carry straight on from the one before."""
        first = pieces[0]
        last = pieces[-1]
        if first is last:
            return first
        count = last.start + last.count - first.start
        words = np.zeros((*first.words.shape[:-1], word_count(count)), np.uint64)
        levels = None
        if first.levels is not None:
            levels = np.empty((len(first.levels), cell_count(first.start, count)), np.float32)
        for piece in pieces:
            low, shift = divmod(piece.start - first.start, 64)
            width = piece.words.shape[-1]
            words[..., low : low + width] |= piece.words << np.uint64(shift)
            if shift:
                spill = words[..., low + 1 : low + 1 + width]
                spill |= piece.words[..., : spill.shape[-1]] >> np.uint64(64 - shift)
            if levels is not None and piece.levels is not None:
                cell = piece.start // CELL_SNAPSHOTS - first.start // CELL_SNAPSHOTS
                levels[:, cell : cell + piece.levels.shape[1]] = piece.levels
        return cls(last.stream, first.start, count, words, last.arrived_s, levels)

    def unpack(self) -> Array:
        """Returns each sign as 0 or 1, with time along the last axis."""
        octets = np.ascontiguousarray(self.words).view(np.uint8)
        return np.unpackbits(octets, axis=-1, count=self.count, bitorder="little")

    def signs(self, most_elements: int | None = None) -> Array:
        """Returns them as `Samples.signs` does."""
        signs = self.unpack().view(bool).reshape(-1, 2, self.count).swapaxes(1, 2)
        return signs[list(self.stream.pending.channel_map) or slice(None)][:most_elements]

    def values(self, channel: int = 0) -> Array:
        """Returns one channel's ±1 ± j, as `Samples.values` gives them."""
        octets = self.words_of(channel).view(np.uint8)
        signs = np.unpackbits(octets, axis=-1, count=self.count, bitorder="little").view(np.int8)
        buffer = (2 * np.ascontiguousarray(signs.T) - 1).reshape(self.count, -1, 2)
        return Samples(self.stream, self.start, [buffer]).values()

    def words_of(self, channel: int) -> Array:
        """Returns one channel's [row, word]. A stream that has only one is a bank of one."""
        words = np.ascontiguousarray(self.words.reshape(-1, *self.words.shape[-2:])[channel])
        words.flags.writeable = False  # writable input would be compiled a second time
        return words

    def cut(self, first: int, stop: int) -> Self:
        """Returns the snapshots from `first` up to `stop`, counted within this chunk."""
        count = stop - first
        low, shift = divmod(first, 64)
        words = self.words[..., low : low + word_count(count)] >> np.uint64(shift)
        if shift:
            following = self.words[..., low + 1 : low + 1 + words.shape[-1]]
            words[..., : following.shape[-1]] |= following << np.uint64(64 - shift)
        words[..., -1] &= np.uint64(2**64 - 1 >> -count % 64)
        levels = _cut_levels(self.levels, self.start, first, stop)
        return type(self)(self.stream, self.start + first, count, words, self.arrived_s, levels)


Chunk = Samples | Bits
