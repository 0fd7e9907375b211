"""z = sign(y), with sign(0) = +1.  Samples (or Bits) → Bits.

Snapshots that hold a NaN or an infinity become a gap. The channel map is applied here.
"""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import msgspec
import numpy as np

from blocks.messages import Bits, Block, Message, Samples
from blocks.sharing import share
from blocks.sign_kernels import GROUP, pack_interleaved, pack_single
from blocks.source import LaneKind
from blocks.theory.geometry import Array

_PIECE_BYTES = 2 << 20


class Limiter(Block):
    def __init__(self, expected: Sequence[LaneKind] = (), helper: Executor | None = None) -> None:
        """One core cannot read as fast as memory can deliver, so `helper` takes a share."""
        super().__init__()
        self._expected, self._helper = expected, helper

    def warm_up(self) -> None:
        for dtype, interleaved in self._expected:
            pack([np.zeros((1, 1 + interleaved, 2), dtype)])

    def process(self, message: Message) -> Iterator[Bits]:
        if isinstance(message, Bits):
            yield _mapped(message)
            return
        assert isinstance(message, Samples)
        words, finite = pack(message.lanes, self._helper)
        bits = _mapped(Bits(message.stream, message.start, message.count, words, message.arrived_s))
        if finite:
            yield bits
            return
        for first, stop in _finite_runs(message):
            yield bits.cut(first, stop)


def pack(lanes: Sequence[Array], helper: Executor | None = None) -> tuple[Array, bool]:
    """The lanes' packed signs, and whether every value was finite."""
    count = len(lanes[0])
    rows = list(itertools.accumulate((2 * lane.shape[1] for lane in lanes), initial=0))
    words = np.empty((rows[-1], -(-count // 64)), np.uint64)
    step = max(1, _PIECE_BYTES // (64 * lanes[0][:1].nbytes))
    pieces = [
        (lane[64 * first : 64 * (first + step)], row, first)
        for lane, row in zip(lanes, rows, strict=False)
        for first in range(0, words.shape[1], step)
    ]
    large = len(lanes) * lanes[0].nbytes > 2 * _PIECE_BYTES
    finite = all(share(lambda piece: _pack_piece(words, *piece), pieces, helper if large else None))
    if count % 64:
        words[:, -1] &= np.uint64((1 << count % 64) - 1)
    return words, finite


def _pack_piece(words: Array, lane: Array, row: int, first: int) -> bool:
    values, rows = lane.reshape(-1), 2 * lane.shape[1]
    overread = 0 if rows == 2 else -rows % GROUP
    whole, needed = max(0, values.size - overread) // (64 * rows), -(-len(lane) // 64)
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


def _finite_runs(samples: Samples) -> list[tuple[int, int]]:
    """The stretches in which every channel in use is finite."""
    finite = np.concatenate([np.isfinite(lane).all(axis=2) for lane in samples.lanes], axis=1)
    usable = finite[:, list(samples.stream.channel_map) or slice(None)].all(axis=1)
    changes = np.flatnonzero(np.diff(usable, prepend=False, append=False)).tolist()
    return list(zip(changes[::2], changes[1::2], strict=True))


def finite_pieces(samples: Samples) -> list[Samples]:
    if all(lane.dtype.kind != "f" or np.isfinite(lane).all() for lane in samples.lanes):
        return [samples]
    return [samples.cut(first, stop) for first, stop in _finite_runs(samples)]


def _mapped(bits: Bits) -> Bits:
    order = bits.stream.channel_map
    if not order:
        return bits
    stream = msgspec.structs.replace(bits.stream, channels=len(order), channel_map=())
    words = bits.words[[2 * channel + part for channel in order for part in (0, 1)]]
    return Bits(stream, bits.start, bits.count, words, bits.arrived_s)
