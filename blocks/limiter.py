"""z = sign(y), with sign(0) = +1.  Samples (or Bits) → Bits.

Snapshots that hold a NaN or an infinity become a gap. The channel map is applied here, and any
conjugation that is due.
"""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import msgspec
import numpy as np

from blocks.core.arrays import Array
from blocks.core.block import Block
from blocks.core.chunks import Bits, Samples
from blocks.core.messages import Message
from blocks.core.source import BufferKind
from blocks.kernels.sharing import share
from blocks.kernels.signs import GROUP, pack_interleaved, pack_single

_PIECE_BYTES = 4 << 20

_Piece = tuple[Array, int, int]
"""Part of a buffer, with its first channel and the word at which its signs begin."""


class Limiter(Block):
    def __init__(self, expected: Sequence[BufferKind] = (), helper: Executor | None = None) -> None:
        """One core cannot read as fast as memory can deliver, so `helper` takes a share."""
        super().__init__()
        self._expected, self._helper = expected, helper

    def warm_up(self) -> None:
        for dtype, interleaved in self._expected:
            pack([np.zeros((1, 1 + interleaved, 2), dtype)])

    def process(self, message: Message) -> Iterator[Bits]:
        if isinstance(message, Bits):
            yield mapped(_conjugated(message))
            return
        assert isinstance(message, Samples)
        stream, count = message.stream, message.count
        words, not_finite = pack(message.buffers, self._helper)
        words = words.reshape(*stream.format.bank_shape, -1, words.shape[1])
        bits = Bits(stream, message.start, count, words, message.arrived_s, message.levels)
        bits = mapped(_conjugated(bits))
        if not_finite is None:
            yield bits
            return
        for first, stop in _runs(
            not_finite, () if stream.format.bank_shape else stream.pending.channel_map
        ):
            yield bits.cut(first, stop)


def pack(buffers: list[Array], helper: Executor | None = None) -> tuple[Array, Array | None]:
    """The packed signs and, if any value is not finite, which [channel, time] are not.

    `buffers` is emptied, so that each buffer of a mapped file leaves memory once it is read.
    """
    count, size = len(buffers[0]), sum(buffer.nbytes for buffer in buffers)
    channels = list(itertools.accumulate((buffer.shape[1] for buffer in buffers), initial=0))
    words = np.empty((2 * channels[-1], -(-count // 64)), np.uint64)
    step = max(1, _PIECE_BYTES // (64 * buffers[0][:1].nbytes))
    pieces = deque(
        (buffer[64 * first : 64 * (first + step)], channel, first)
        for buffer, channel in zip(buffers, channels, strict=False)
        for first in range(0, words.shape[1], step)
    )
    buffers.clear()
    faults: list[_Piece] = []

    def pack_piece(piece: _Piece) -> None:
        samples, channel, first = piece
        if not _pack_buffer(samples, words, 2 * channel, first):
            faults.append((_not_finite(samples), channel, first))

    share(pack_piece, pieces, helper if size > _PIECE_BYTES else None)
    if count % 64:
        words[:, -1] &= np.uint64((1 << count % 64) - 1)
    if not faults:
        return words, None
    not_finite = np.zeros((channels[-1], count), bool)
    for found, channel, first in faults:
        not_finite[channel : channel + len(found), 64 * first :][:, : found.shape[1]] = found
    return words, not_finite


def _pack_buffer(buffer: Array, words: Array, row: int, first: int) -> bool:
    values, rows = buffer.reshape(-1), 2 * buffer.shape[1]
    overread = 0 if rows == 2 else -rows % GROUP
    whole, needed = max(0, values.size - overread) // (64 * rows), -(-len(buffer) // 64)
    finite = _pack_words(values, rows, words, row, first, first + whole)
    if whole < needed:
        tail = values[64 * rows * whole :]
        padded = np.zeros(64 * rows * (needed - whole) + GROUP, values.dtype)
        padded[: tail.size] = tail
        finite &= _pack_words(padded, rows, words, row, first + whole, first + needed)
    return finite


def _pack_words(values: Array, rows: int, words: Array, row: int, first: int, stop: int) -> bool:
    values.flags.writeable = False  # writable input would be compiled a second time
    if rows == 2:
        return pack_single(values, words, row, first, stop)
    return pack_interleaved(values, rows, words, row, first, stop)


def finite_pieces(samples: Samples) -> list[Samples]:
    """The same gaps as the limiter's, for blocks ahead of it."""
    if all(buffer.dtype.kind != "f" or np.isfinite(buffer).all() for buffer in samples.buffers):
        return [samples]
    not_finite = np.vstack([_not_finite(buffer) for buffer in samples.buffers])
    return [samples.cut(*run) for run in _runs(not_finite, samples.stream.pending.channel_map)]


def _not_finite(buffer: Array) -> Array:
    return np.asarray(~(np.isfinite(buffer[..., 0]) & np.isfinite(buffer[..., -1])).T)


def _runs(not_finite: Array, channel_map: tuple[int, ...]) -> list[tuple[int, int]]:
    """The stretches in which every channel in use is finite."""
    usable = ~not_finite[list(channel_map) or slice(None)].any(axis=0)
    changes = np.flatnonzero(np.diff(usable, prepend=False, append=False)).tolist()
    return list(zip(changes[::2], changes[1::2], strict=True))


def _conjugated(bits: Bits) -> Bits:
    if not bits.stream.pending.conjugation:
        return bits
    words, stream = bits.words.copy(), bits.stream.conjugated()
    words[1::2] ^= np.uint64(2**64 - 1)
    return msgspec.structs.replace(bits, stream=stream, words=words).cut(0, bits.count)


def mapped(bits: Bits) -> Bits:
    order = bits.stream.pending.channel_map
    if not order:
        return bits
    stream = bits.stream.with_format(
        inputs=len(order), mapped_from=bits.stream.radio_channels
    ).with_pending(channel_map=())
    words = bits.words.take([2 * channel + part for channel in order for part in (0, 1)], axis=-2)
    return Bits(stream, bits.start, bits.count, words, bits.arrived_s, bits.levels)
