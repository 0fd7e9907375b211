"""The hard limiter: z = sign(y), with sign(0) = +1.  Samples (or Bits) → Bits.

Snapshots that hold a NaN or an infinity become a gap. The channel map is applied here, and any
conjugation that is pending.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array
from blocks.core.block import Block
from blocks.core.chunks import Bits, Chunk, Samples, word_count
from blocks.core.messages import Message
from blocks.core.source import BufferKind
from blocks.kernels.sharing import share
from blocks.kernels.signs import GROUP, pack_interleaved, pack_single

_PIECE_BYTES = 4 << 20  # of a large chunk, for one thread to take at a time
_ALL_ONES = np.uint64(2**64 - 1)


class Limiter(Block):
    def __init__(self, expected: Sequence[BufferKind] = (), helper: Executor | None = None) -> None:
        """One core cannot read as fast as memory can deliver, so `helper` takes a share."""
        super().__init__()
        self._expected = expected
        self._helper = helper

    def warm_up(self) -> None:
        for dtype, is_interleaved in self._expected:
            pack([np.zeros((1, 2 if is_interleaved else 1, 2), dtype)])

    def process(self, message: Message) -> Iterator[Bits]:
        if isinstance(message, Bits):
            yield mapped(_conjugated(message))
            return
        assert isinstance(message, Samples)
        stream = message.stream
        count = message.count
        buffers = list(message.buffers)
        message.buffers = []
        words, not_finite = pack(buffers, self._helper)
        words = words.reshape(*stream.format.bank_shape, -1, words.shape[1])
        bits = Bits(stream, message.start, count, words, message.arrived_s, message.levels)
        bits = mapped(_conjugated(bits))
        if not_finite is None:
            yield bits
            return
        in_use = () if stream.format.bank_shape else stream.pending.channel_map
        for first, stop in _finite_stretches(not_finite, in_use):
            yield bits.cut(first, stop)


class _Piece(NamedTuple):
    """Part of one buffer, and where its signs go."""

    samples: Array
    first_channel: int
    first_word: int


def pack(buffers: list[Array], helper: Executor | None = None) -> tuple[Array, Array | None]:
    """Returns the signs as [row, word] and, if any value is not finite, which [channel, time].

    `buffers` is emptied, so that each buffer of a mapped file leaves memory once it is read.
    """
    count = len(buffers[0])
    channels = sum(buffer.shape[1] for buffer in buffers)
    is_large = sum(buffer.nbytes for buffer in buffers) > _PIECE_BYTES
    pieces = deque(_pieces_of(buffers))
    buffers.clear()
    words = np.empty((2 * channels, word_count(count)), np.uint64)
    faults: list[tuple[Array, int, int]] = []

    def pack_piece(piece: _Piece) -> None:
        if not _pack_piece(piece, words):
            faults.append((_not_finite(piece.samples), piece.first_channel, 64 * piece.first_word))

    share(pack_piece, pieces, helper if is_large else None)
    if count % 64:
        words[:, -1] &= np.uint64((1 << count % 64) - 1)
    if not faults:
        return words, None
    not_finite = np.zeros((channels, count), bool)
    for found, channel, time in faults:
        not_finite[channel : channel + found.shape[0], time : time + found.shape[1]] = found
    return words, not_finite


def _pieces_of(buffers: list[Array]) -> Iterator[_Piece]:
    words_a_piece = max(1, _PIECE_BYTES // (64 * buffers[0][:1].nbytes))
    channel = 0
    for buffer in buffers:
        for word in range(0, word_count(len(buffer)), words_a_piece):
            yield _Piece(buffer[64 * word : 64 * (word + words_a_piece)], channel, word)
        channel += buffer.shape[1]


def _pack_piece(piece: _Piece, words: Array) -> bool:
    """Returns whether all its values were finite.

    The kernels read whole words of time and whole groups of rows, so the end is padded in a copy.
    """
    values = piece.samples.reshape(-1)
    rows = 2 * piece.samples.shape[1]
    overread = 0 if rows == 2 else -rows % GROUP
    in_place = max(0, values.size - overread) // (64 * rows)
    padded_from = piece.first_word + in_place
    stop = piece.first_word + word_count(len(piece.samples))
    first_row = 2 * piece.first_channel
    is_finite = _pack_words(values, rows, words, first_row, piece.first_word, padded_from)
    if padded_from < stop:
        tail = values[64 * rows * in_place :]
        padded = np.zeros(64 * rows * (stop - padded_from) + GROUP, values.dtype)
        padded[: tail.size] = tail
        is_finite &= _pack_words(padded, rows, words, first_row, padded_from, stop)
    return is_finite


def _pack_words(values: Array, rows: int, words: Array, row: int, first: int, stop: int) -> bool:
    values.flags.writeable = False  # writable input would be compiled a second time
    if rows == 2:
        return pack_single(values, words, row, first, stop)
    return pack_interleaved(values, rows, words, row, first, stop)


def finite_pieces(chunk: Chunk) -> Sequence[Chunk]:
    """Returns the chunk with the gaps that the limiter would make, for the blocks before it."""
    if isinstance(chunk, Bits):
        return [chunk]
    if all(buffer.dtype.kind != "f" or np.isfinite(buffer).all() for buffer in chunk.buffers):
        return [chunk]
    not_finite = np.vstack([_not_finite(buffer) for buffer in chunk.buffers])
    stretches = _finite_stretches(not_finite, chunk.stream.pending.channel_map)
    return [chunk.cut(first, stop) for first, stop in stretches]


def _not_finite(buffer: Array) -> Array:
    """Returns [channel, time]. Real samples have only one part."""
    return np.asarray(~(np.isfinite(buffer[..., 0]) & np.isfinite(buffer[..., -1])).T)


def _finite_stretches(not_finite: Array, channel_map: tuple[int, ...]) -> list[tuple[int, int]]:
    """Returns where each begins and ends, in which every channel that is in use is finite."""
    is_usable = ~not_finite[list(channel_map) or slice(None)].any(axis=0)
    changes = np.flatnonzero(np.diff(is_usable, prepend=False, append=False)).tolist()
    return list(zip(changes[::2], changes[1::2], strict=True))


def _conjugated(bits: Bits) -> Bits:
    if not bits.stream.pending.conjugation:
        return bits
    words = bits.words.copy()
    words[1::2] ^= _ALL_ONES
    inverted = replace(bits, stream=bits.stream.conjugated(), words=words)
    return inverted.cut(0, bits.count)  # which clears the bits after the last again


def mapped(bits: Bits) -> Bits:
    """Returns the signs with their rows in the order of the channel map."""
    order = bits.stream.pending.channel_map
    if not order:
        return bits
    stream = bits.stream.with_format(inputs=len(order), mapped_from=bits.stream.radio_channels)
    rows = [2 * channel + arm for channel in order for arm in (0, 1)]
    words = bits.words.take(rows, axis=-2)
    return replace(bits, stream=stream.with_pending(channel_map=()), words=words)
