"""What passes between blocks, and what a block is."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal, Self

import msgspec
import numpy as np

from blocks.core.arrays import Array
from blocks.core.band import Band
from blocks.core.budget import ErrorBudget
from blocks.core.record import Bearing
from blocks.core.stream import MAX_SAMPLE_INDEX, Stream

_Index = Annotated[int, msgspec.Meta(ge=0, le=MAX_SAMPLE_INDEX)]
Order = Literal["C", "F"]
"""Of [time, channel] in memory: snapshot after snapshot, or channel after channel."""


def zero_level(dtype: np.dtype[Any]) -> float:
    """Unsigned samples are centred half-way."""
    return np.iinfo(dtype).max / 2 if dtype.kind == "u" else 0


def cell_count(start: int, count: int) -> int:
    """Gives how many cells these snapshots touch. Cell n is the 64 from the index 64 n on."""
    return (start + count - 1) // 64 - start // 64 + 1


def _cut_levels(levels: Array | None, start: int, first: int, stop: int) -> Array | None:
    if levels is None:
        return None
    skipped = (start + first) // 64 - start // 64
    return levels[:, skipped : skipped + cell_count(start + first, stop - first)]


class Samples(msgspec.Struct, tag=True):
    """Snapshots from `start` on. A buffer is [time, channel, I/Q], for one channel or more.

    Real samples have no Q. A bank has one buffer, with each of its channels' elements in turn.
    """

    stream: Stream
    start: _Index
    buffers: list[Array]
    arrived_s: float = 0.0
    """When the last snapshot reached this host, on its monotonic clock."""
    levels: Array | None = None
    """As in `Bits`."""

    @property
    def count(self) -> int:
        return len(self.buffers[0])

    def cut(self, first: int, stop: int) -> Self:
        buffers = [buffer[first:stop] for buffer in self.buffers]
        levels = _cut_levels(self.levels, self.start, first, stop)
        return msgspec.structs.replace(
            self, start=self.start + first, buffers=buffers, levels=levels
        )

    def rows(self) -> list[Array]:
        """Gives [time, I/Q] of each element, in the order of the channel map."""
        rows = [buffer[:, channel] for buffer in self.buffers for channel in range(buffer.shape[1])]
        return [rows[channel] for channel in self.stream.channel_map] or rows

    def signs(self, most_elements: int | None = None) -> Array:
        """Gives [element, time, I/Q] of truth values. For a glance: the limiter is far faster."""
        rows = self.rows()[:most_elements]
        signs = np.empty((len(rows), *rows[0].shape), bool)
        for row, own in zip(rows, signs, strict=True):
            np.greater_equal(row, zero_level(row.dtype), out=own)
        return signs

    def values(self, order: Order = "C") -> Array:
        """Gives [time, channel] of complex64, or of float32 if they are real."""
        parts = self.buffers[0].shape[2]
        kind = np.complex64 if parts == 2 else np.float32
        values = np.empty(
            (self.count, sum(buffer.shape[1] for buffer in self.buffers)), kind, order
        )
        column = 0
        for buffer in self.buffers:
            centred = np.ascontiguousarray(buffer, np.float32)
            if buffer.dtype.kind == "u":
                centred -= np.float32(zero_level(buffer.dtype))
            values[:, column : column + buffer.shape[1]] = centred.view(kind)[..., 0]
            column += buffer.shape[1]
        return values.conj() if self.stream.conjugation == "due" else values


class Bits(msgspec.Struct, tag=True):
    """Signs from `start` on: row 2k is element k's I and row 2k + 1 its Q, earliest bit lowest."""

    stream: Stream
    start: _Index
    count: _Index
    words: Array
    """[row, word], or for a bank [channel, row, word]."""
    arrived_s: float = 0.0
    levels: Array | None = None
    """Each channel's mean power before the limiter, as [channel, cell]. A bank always has them. A
    lone channel may, and its last cell is then known only as far as it goes."""

    def __post_init__(self) -> None:
        bank = self.stream.bank_shape
        shape = (*bank, 2 * self.stream.inputs, -(-self.count // 64))
        if not self.count or self.words.dtype != np.uint64 or self.words.shape != shape:
            raise ValueError("the words do not match the count and channels")
        found = None if self.levels is None else (self.levels.shape, self.levels.dtype.name)
        due = (self.stream.bank_size, cell_count(self.start, self.count)), "float32"
        if found != (due if bank or (found and self.stream.band) else None):
            raise ValueError("the levels do not match the count and channels")

    @property
    def inputs(self) -> int:
        return int(self.words.shape[-2]) // 2

    @property
    def band(self) -> Band | None:
        return self.stream.band

    @property
    def has_lone_levels(self) -> bool:
        return self.levels is not None and not self.stream.bank_shape

    @classmethod
    def pack(cls, stream: Stream, start: int, signs: Array, arrived_s: float = 0.0) -> Self:
        """Packs truth values, which come as [row, time]."""
        count = signs.shape[1]
        packed = np.zeros((len(signs), -(-count // 64) * 8), np.uint8)
        packed[:, : -(-count // 8)] = np.packbits(signs, axis=1, bitorder="little")
        return cls(stream, start, count, packed.view(np.uint64), arrived_s)

    @classmethod
    def joined(cls, pieces: Sequence[Self]) -> Self:
        """Each piece carries straight on from the one before."""
        first, last = pieces[0], pieces[-1]
        if first is last:
            return first
        count = last.start + last.count - first.start
        words = np.zeros((*first.words.shape[:-1], -(-count // 64)), np.uint64)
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
                cell = piece.start // 64 - first.start // 64
                levels[:, cell : cell + piece.levels.shape[1]] = piece.levels
        return cls(last.stream, first.start, count, words, last.arrived_s, levels)

    def unpack(self) -> Array:
        octets = np.ascontiguousarray(self.words).view(np.uint8)
        return np.unpackbits(octets, axis=-1, count=self.count, bitorder="little")

    def signs(self, most_elements: int | None = None) -> Array:
        """Gives them as `Samples.signs` does."""
        signs = self.unpack().view(bool).reshape(-1, 2, self.count).swapaxes(1, 2)
        return signs[list(self.stream.channel_map) or slice(None)][:most_elements]

    def values(self, channel: int = 0) -> Array:
        """Returns one channel's ±1 ± j, as `Samples.values` gives them."""
        octets = self.words_of(channel).view(np.uint8)
        signs = np.unpackbits(octets, axis=-1, count=self.count, bitorder="little").view(np.int8)
        buffer = (2 * np.ascontiguousarray(signs.T) - 1).reshape(self.count, -1, 2)
        return Samples(self.stream, self.start, [buffer]).values()

    def words_of(self, channel: int) -> Array:
        """Gives one channel's [row, word]. A stream that has only one is a bank of one."""
        words = np.ascontiguousarray(self.words.reshape(-1, *self.words.shape[-2:])[channel])
        words.flags.writeable = False  # writable input would be compiled a second time
        return words

    def cut(self, first: int, stop: int) -> Self:
        count = stop - first
        low, shift = divmod(first, 64)
        words = self.words[..., low : low - (-count // 64)] >> np.uint64(shift)
        if shift:
            following = self.words[..., low + 1 : low + 1 + words.shape[-1]]
            words[..., : following.shape[-1]] |= following << np.uint64(64 - shift)
        words[..., -1] &= np.uint64(2**64 - 1 >> -count % 64)
        levels = _cut_levels(self.levels, self.start, first, stop)
        return type(self)(self.stream, self.start + first, count, words, self.arrived_s, levels)


class Windows(msgspec.Struct, tag=True):
    """Sums of windows, each split into parts at `edges`.

    `counts` is [window, channel, part, entry], with the entries of `kernels.counts`.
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

    @property
    def last_sample(self) -> int:
        return self.starts[-1]

    @property
    def spans(self) -> dict[int, int]:
        """Gives each window's snapshots, by its first sample."""
        return dict.fromkeys(self.starts, self.edges.item(-1))


class ArrayView(msgspec.Struct):
    """Says how the array saw one window, for displays."""

    phases_rad: list[float]
    coherences: list[float]
    """How much of each element's input is the source, 0 to 1."""
    sign_bias: list[float]
    faults: list[str]
    """For each element: empty, "stuck" or "incoherent"."""


class Bearings(msgspec.Struct, tag=True):
    stream: Stream
    records: list[Bearing]
    """By window. A survey may have none."""
    views: dict[int, ArrayView]
    """By place in `records`: of each channel's last detection, or else of its last record."""
    last_sample: int
    """Where the last window begins."""
    arrived_s: float = 0.0
    budgets: list[ErrorBudget] = []
    """Of each record, so that the tracker can add what only a track's past shows."""
    tracks: dict[int, int] = {}
    """By place in `records`: which of its emitter's tracks took it. A jump begins another."""
    pulses: dict[int, list[tuple[int, int]]] = {}
    """By place in `records`: where each pulse begins and ends, if the source was not steady."""
    observed: dict[int, int] = {}
    """Every window, with a record or without, as `Windows.spans` gives them."""

    @property
    def samples(self) -> range:
        """From the first window's beginning to where the next would begin."""
        first = min(self.observed, default=self.last_sample)
        return range(first, self.last_sample + self.stream.analysis.hop)

    @property
    def spans(self) -> dict[int, int]:
        """Gives them as `Windows.spans` does, for the windows that have a record."""
        return {record.sample: record.snapshots for record in self.records}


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
        """Gives what is still owed when the stream ends."""
        return ()

    def warm_up(self) -> None:
        """Compile kernels now, so that the first message does not wait for them."""

    def tick(self) -> None:
        """Called while no message comes."""

    def close(self) -> None:
        """Release what is held. Called however the run ends."""
