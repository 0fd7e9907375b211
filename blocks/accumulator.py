"""Σ vech(zzᵀ) over a sliding window, in parts.  Bits → Windows.

One running total is saved as a checkpoint wherever a part of any window begins or ends. A part is
the difference of two checkpoints, so each bit is counted once, however much the windows overlap.
"""

import bisect
import itertools
import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import lru_cache

import numpy as np

from blocks.core import excerpt
from blocks.core.analysis import Analysis
from blocks.core.arrays import Array
from blocks.core.block import Block
from blocks.core.chunks import Bits
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.messages import Message, Windows
from blocks.core.site import Route, joined
from blocks.core.stream import Stream
from blocks.kernels.checkpoints import checkpoint_positions, parts_between
from blocks.kernels.counts import ADDS_FIRST, count_up_to, entry_count
from blocks.kernels.sharing import share

PARTS = 16
MAX_HISTORY_BYTES = 256 << 20
_BATCH_BYTES = 1 << 20
_SHARED_WORD_PAIRS, _PIECE_ELEMENTS = 1 << 22, 24
_SHARED_ELEMENTS = 2 if ADDS_FIRST else 16  # with fewer, a vector popcount keeps up with the source


class Schedule:
    """Says where the checkpoints fall, counted from the start of an unbroken run."""

    def __init__(self, analysis: Analysis, elements: int, channels: int) -> None:
        self.window, self.hop = analysis.window, analysis.hop
        parts = min(PARTS, self.window)
        # Parts of whole hops let successive windows share their checkpoints.
        unit = self.hop if self.window >= PARTS * self.hop else 1
        self.edges = np.arange(parts + 1) * (self.window // unit) // parts * unit
        self.edges[-1] = self.window
        self._offsets = np.unique(self.edges % self.hop)
        self._listed_offsets, self.checkpoints_per_hop = self._offsets.tolist(), len(self._offsets)
        self.edge_checkpoints = np.array(
            [self.checkpoints_through(edge) - 1 for edge in self.edges.tolist()]
        )
        checkpoint_bytes = 4 * entry_count(elements) * channels
        self.batch = max(1, min(256, _BATCH_BYTES // (PARTS * checkpoint_bytes)))
        self.ring_size = (
            int(self.edge_checkpoints[-1]) + (self.batch + 1) * self.checkpoints_per_hop + 1
        )
        if self.ring_size * checkpoint_bytes > MAX_HISTORY_BYTES:
            raise InputError(
                f"a window of {self.window // self.hop} hops needs more than "
                f"{MAX_HISTORY_BYTES >> 20} MiB of history for {elements} elements"
                + (": use fewer channels, or " if channels > 1 else ": ")
                + "raise --hop"
            )

    def checkpoints_through(self, position: int) -> int:
        hops, rest = divmod(position, self.hop)
        return hops * self.checkpoints_per_hop + bisect.bisect(self._listed_offsets, rest)

    def positions(self, first_checkpoint: int, stop_checkpoint: int, origin: int) -> Array:
        return checkpoint_positions(
            self._offsets, self.hop, first_checkpoint, stop_checkpoint, origin
        )


schedule_for = lru_cache(maxsize=16)(Schedule)


class _ShortRun:
    """The parts of a run that may end before one window is full, in bounded memory."""

    def __init__(self, bits: Bits) -> None:
        self.stream, self.start, self.length = bits.stream, bits.start, 0
        self._step, self._excerpt = 1, excerpt.Excerpt()
        self._total = np.zeros(_checkpoint_shape(bits.stream), np.uint32)
        self._checkpoints = np.zeros((8 * PARTS + 1, *self._total.shape), np.uint32)

    def add(self, bits: Bits) -> None:
        while self.length + bits.count > 8 * PARTS * self._step:
            self._checkpoints[: 4 * PARTS + 1] = self._checkpoints[::2]
            self._step *= 2
        first = self.length // self._step + 1
        stops = np.arange(first * self._step - self.length, bits.count + 1, self._step)
        _count(bits, stops, self._total, self._checkpoints, first, None)
        self.length += bits.count
        self._excerpt.add(bits, self.start + self.length - excerpt.SNAPSHOTS)

    def window(self) -> Windows:
        parts = min(PARTS, self.length)
        picks = np.arange(parts) * (self.length // self._step) // parts
        counts = np.diff(np.vstack([self._checkpoints[picks], self._total[None]]), axis=0)
        edges = np.append(picks * self._step, self.length)
        counts, signs = counts.swapaxes(0, 1)[None].copy(), self._excerpt.signs()
        return Windows(self.stream, [self.start], edges, counts, ["short_window"], signs)


class Accumulator(Block):
    def __init__(self, helper: Executor | None = None) -> None:
        super().__init__()
        self._helper = helper
        self._stream: Stream | None = None
        self._run_start = self._length = self._windows_done = 0
        self._after_gap, self._route = False, Route()
        self._short_runs: list[_ShortRun] | None = []
        """The longest run so far and the current one, until any window has been full."""

    def warm_up(self) -> None:
        stream = Stream(Format(0, 1), analysis=Analysis(1, 1))
        list(Accumulator().process(Bits(stream, 0, 1, np.zeros((2, 1), np.uint64))))

    def process(self, message: Message) -> Iterator[Windows]:
        assert isinstance(message, Bits)
        self._follow(message)
        self._route = joined(self._route, message.stream.telemetry.route)
        self.counters["snapshots"] += message.count
        if self._length + message.count >= self._schedule.window:
            self._short_runs = None
        elif self._short_runs:
            self._short_runs[-1].add(message)
        # The ring holds one batch of windows, so a chunk of more is taken in pieces.
        piece = self._schedule.batch * self._schedule.hop
        piece -= piece % 64 if piece > 64 else 0
        if message.count <= piece:
            yield from self._slide(message)
            return
        for first in range(0, message.count, piece):
            yield from self._slide(message.cut(first, min(first + piece, message.count)))

    def finish(self) -> Iterator[Windows]:
        if self._short_runs:
            longest = max(self._short_runs, key=lambda run: run.length)
            self.counters["windowed_snapshots"] += longest.length
            longest.stream = self._with_route(longest.stream)
            yield longest.window()

    def _follow(self, bits: Bits) -> None:
        """Start a new run unless `bits` carries straight on."""
        before, stream = self._stream, bits.stream
        self._stream = stream
        shape = stream.analysis, stream.format.inputs, stream.format.band
        same_shape = before and (before.analysis, before.format.inputs, before.format.band) == shape
        if before is not None:
            jump = bits.start - self._run_start - self._length
            measurable = before.format.id == stream.format.id and jump >= 0
            if (
                stream.format.scan
                and measurable
                and before.format.frequency_hz != stream.format.frequency_hz
            ):
                self.counters["hops"] += 1
            elif same_shape and measurable and not jump:
                return
            else:
                self._after_gap = True
                self.counters["gaps"] += 1
                self.counters["lost_snapshots" if measurable else "unsized_gaps"] += (
                    jump if measurable else 1
                )
        if not same_shape:
            self._schedule = schedule_for(
                stream.analysis, stream.format.inputs, stream.format.bank_size
            )
            ring = (self._schedule.ring_size, *_checkpoint_shape(stream))
            self._checkpoints = np.empty(ring, np.uint32)  # each is written before it is read
        self._checkpoints[0] = 0
        self._excerpt = excerpt.Excerpt()
        self._total = self._checkpoints[0].copy()
        self._run_start, self._length, self._windows_done = bits.start, 0, 0
        if self._short_runs is not None:
            longest = sorted(self._short_runs, key=lambda run: -run.length)[:1]
            self._short_runs = [*longest, _ShortRun(bits)]

    def _slide(self, bits: Bits) -> Iterator[Windows]:
        schedule, begin = self._schedule, self._length
        self._length += bits.count
        first_checkpoint = schedule.checkpoints_through(begin)
        stops = schedule.positions(
            first_checkpoint, schedule.checkpoints_through(self._length), begin
        )
        _count(bits, stops, self._total, self._checkpoints, first_checkpoint, self._helper)
        next_end = self._run_start + self._windows_done * schedule.hop + schedule.window
        self._excerpt.add(bits, next_end - min(schedule.window, excerpt.SNAPSHOTS))
        full = (self._length - schedule.window) // schedule.hop + 1
        if full <= self._windows_done:
            return
        numbers = range(self._windows_done, full)
        firsts = (
            numbers.start * schedule.checkpoints_per_hop,
            schedule.checkpoints_per_hop,
            len(numbers),
        )
        counts = parts_between(self._checkpoints, schedule.edge_checkpoints, *firsts)
        starts = [self._run_start + number * schedule.hop for number in numbers]
        flags = ["gap"] if self._after_gap else []
        fresh = min(schedule.hop, schedule.window)  # what each window adds to the one before
        self.counters["windowed_snapshots"] += len(numbers) * fresh
        self.counters["windowed_snapshots"] += 0 if self._windows_done else schedule.window - fresh
        self._windows_done, self._after_gap = full, False
        signs = self._excerpt.signs()
        stream = self._with_route(bits.stream)
        yield Windows(stream, starts, schedule.edges, counts, flags, signs, bits.arrived_s)

    def _with_route(self, stream: Stream) -> Stream:
        """Gives it the route of every chunk since the last window, and not only of this one."""
        route, self._route = self._route, ()
        return stream.with_telemetry(route=route) if route else stream


def _checkpoint_shape(stream: Stream) -> tuple[int, int]:
    return stream.format.bank_size, entry_count(stream.format.inputs)


def _count(
    bits: Bits,
    stops: Array,
    total: Array,
    checkpoints: Array,
    first_checkpoint: int,
    helper: Executor | None,
) -> None:
    words = np.ascontiguousarray(bits.words).reshape(len(total), -1, bits.words.shape[-1])
    words.flags.writeable = False  # writable input would be compiled a second time
    elements = bits.stream.format.inputs

    def count_rows(rows: tuple[int, int]) -> None:
        count_up_to(words, *rows, stops, bits.count, total, checkpoints, first_checkpoint)

    if helper and elements >= _SHARED_ELEMENTS and words.size * words.shape[1] > _SHARED_WORD_PAIRS:
        pieces = max(2, elements // _PIECE_ELEMENTS)  # of equal areas, each from an even row
        firsts = [2 * round(elements * math.sqrt(n / pieces) / 2) for n in range(pieces)]
        share(count_rows, deque(itertools.pairwise([*firsts, elements])), helper)
    else:
        count_rows((0, elements))
