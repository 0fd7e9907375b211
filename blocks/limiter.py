"""z = sign(y), with sign(0) = +1.  Samples (or Bits) → Bits.

Snapshots that hold a NaN or an infinity become a gap. The channel map is applied here.
"""

from collections.abc import Iterator, Sequence

import msgspec
import numpy as np

from blocks.messages import Bits, Block, Message, Samples
from blocks.sign_kernels import GROUP, pack_interleaved, pack_single
from blocks.source import LaneKind
from blocks.theory.geometry import Array


class Limiter(Block):
    def __init__(self, expected: Sequence[LaneKind] = ()) -> None:
        super().__init__()
        self._expected = expected

    def warm_up(self) -> None:
        for dtype, interleaved in self._expected:
            pack([np.zeros((1, 1 + interleaved, 2), dtype)])

    def process(self, message: Message) -> Iterator[Bits]:
        if isinstance(message, Bits):
            yield _mapped(message)
            return
        assert isinstance(message, Samples)
        words, finite = pack(message.lanes)
        bits = _mapped(Bits(message.stream, message.start, message.count, words, message.arrived_s))
        if finite:
            yield bits
            return
        for first, stop in _finite_runs(message):
            yield bits.cut(first, stop)


def pack(lanes: Sequence[Array]) -> tuple[Array, bool]:
    """The lanes' packed signs, and whether every value was finite."""
    count = len(lanes[0])
    words = np.empty((2 * sum(lane.shape[1] for lane in lanes), -(-count // 64)), np.uint64)
    row, finite = 0, True
    for lane in lanes:
        values, rows = lane.reshape(-1), 2 * lane.shape[1]
        overread = 0 if rows == 2 else -rows % GROUP
        whole = max(0, values.size - overread) // (64 * rows)
        finite &= _pack_words(values, rows, words, row, 0, whole)
        if whole < words.shape[1]:
            tail = values[64 * rows * whole :]
            padded = np.zeros(64 * rows * (words.shape[1] - whole) + GROUP, values.dtype)
            padded[: tail.size] = tail
            finite &= _pack_words(padded, rows, words, row, whole, words.shape[1])
        row += rows
    if count % 64:
        words[:, -1] &= np.uint64((1 << count % 64) - 1)
    return words, finite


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
