"""What passes between blocks, and what a block is."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any, Self

import msgspec
import numpy as np

from blocks.core.record import Bearing
from blocks.core.stream import MAX_SAMPLE_INDEX, Stream
from blocks.theory.geometry import Array

_Index = Annotated[int, msgspec.Meta(ge=0, le=MAX_SAMPLE_INDEX)]


def zero_level(dtype: np.dtype[Any]) -> float:
    """Unsigned samples are centred half-way."""
    return np.iinfo(dtype).max / 2 if dtype.kind == "u" else 0


class Samples(msgspec.Struct, tag=True):
    """Snapshots from `start` on. A lane is [time, channel, I/Q], for one channel or more."""

    stream: Stream
    start: _Index
    lanes: list[Array]
    arrived_s: float = 0.0
    """When the last snapshot reached this host, on its monotonic clock."""

    @property
    def count(self) -> int:
        return len(self.lanes[0])

    def cut(self, first: int, stop: int) -> Self:
        lanes = [lane[first:stop] for lane in self.lanes]
        return msgspec.structs.replace(self, start=self.start + first, lanes=lanes)

    def to_complex(self) -> Array:
        """The samples as complex64, [channel, time]."""
        values = np.empty((self.stream.channels, self.count, 2), np.float32)
        row = 0
        for lane in self.lanes:
            centred = lane - zero_level(lane.dtype) if lane.dtype.kind == "u" else lane
            values[row : row + lane.shape[1]] = centred.transpose(1, 0, 2)
            row += lane.shape[1]
        if self.stream.conjugation == "due":
            values[..., 1] *= -1
        return values.view(np.complex64)[..., 0]


class Bits(msgspec.Struct, tag=True):
    """Signs from `start` on: row 2k is element k's I and row 2k + 1 its Q, earliest bit lowest."""

    stream: Stream
    start: _Index
    count: _Index
    words: Array
    arrived_s: float = 0.0

    def __post_init__(self) -> None:
        shape = (2 * self.stream.channels, -(-self.count // 64))
        if not self.count or self.words.dtype != np.uint64 or self.words.shape != shape:
            raise ValueError("the words do not match the count and channels")

    @classmethod
    def pack(cls, stream: Stream, start: int, signs: Array, arrived_s: float = 0.0) -> Self:
        """From [row, time] of truth values."""
        count = signs.shape[1]
        packed = np.zeros((len(signs), -(-count // 64) * 8), np.uint8)
        packed[:, : -(-count // 8)] = np.packbits(signs, axis=1, bitorder="little")
        return cls(stream, start, count, packed.view(np.uint64), arrived_s)

    def unpack(self) -> Array:
        return np.unpackbits(self.words.view(np.uint8), axis=1, count=self.count, bitorder="little")

    def cut(self, first: int, stop: int) -> Self:
        count = stop - first
        low, shift = divmod(first, 64)
        words = self.words[:, low : low - (-count // 64)] >> np.uint64(shift)
        if shift:
            following = self.words[:, low + 1 : low + 1 + words.shape[1]]
            words[:, : following.shape[1]] |= following << np.uint64(64 - shift)
        words[:, -1] &= np.uint64(2**64 - 1 >> -count % 64)
        return msgspec.structs.replace(self, start=self.start + first, count=count, words=words)


class Windows(msgspec.Struct, tag=True):
    """Sums of windows, each split into parts at `edges`.

    `counts` is [window, part, entry], with the entries of `kernels.counts`.
    """

    stream: Stream
    starts: list[int]
    edges: Array
    counts: Array
    flags: list[str]
    """Of the first window."""
    excerpt: Bits
    """Signs that reach back from each window's end, as `core.excerpt` says."""
    arrived_s: float = 0.0


class ArrayView(msgspec.Struct):
    """How the array saw one window, for displays."""

    phases_rad: list[float]
    coherences: list[float]
    """How much of each element's input is the source, 0 to 1."""
    sign_bias: list[float]
    faults: list[str]
    """For each element: empty, "stuck" or "incoherent"."""


class Bearings(msgspec.Struct, tag=True):
    stream: Stream
    records: list[Bearing]
    view: ArrayView
    """Of the last record with a detection, or else of the last."""
    arrived_s: float = 0.0


class End(msgspec.Struct, tag=True):
    """The stream is over."""


Chunk = Samples | Bits
Message = Samples | Bits | Windows | Bearings | End


class Block:
    """A message in, zero or more messages out.

    A block owns the message that it is given. The runner passes `End` on after `finish`.
    """

    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()

    def process(self, message: Message) -> Iterable[Message]:
        raise NotImplementedError

    def finish(self) -> Iterable[Message]:
        """What is still owed when the stream ends."""
        return ()

    def warm_up(self) -> None:
        """Compile kernels now, so that the first message does not wait for them."""

    def tick(self) -> None:
        """Called while no message comes."""

    def close(self) -> None:
        """Release what is held. Called however the run ends."""
