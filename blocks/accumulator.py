"""Sums vech(zzᵀ) over a sliding window, in 16 sub-windows.  Bits → Windows.

The sum is kept as bit counts: two for each pair of elements, and each comparator's ones. They give
the K (K − 1) combinations of the paper's φ̃ that its weights see. `kernels/counts.py` has them.

One running total is saved as a checkpoint wherever a sub-window of any window begins or ends. A
sub-window is the difference of two checkpoints, so each bit is counted once, however much the
windows overlap.
"""

from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from blocks.core import excerpt
from blocks.core.analysis import Analysis
from blocks.core.block import Block
from blocks.core.chunks import Bits
from blocks.core.format import Format
from blocks.core.messages import Message, Windows
from blocks.core.site import Route, joined
from blocks.core.stream import Stream
from blocks.kernels.checkpoints import subwindow_counts
from blocks.sliding.counting import checkpoint_shape, count_products
from blocks.sliding.schedule import schedule_for
from blocks.sliding.short_run import ShortRun


class Accumulator(Block):
    """No window reaches across a gap. A *run* is the signs from one gap to the next."""

    def __init__(self, helper: Executor | None = None) -> None:
        """The helper's thread takes a share of a large array's counting."""
        super().__init__()
        self._helper = helper
        self._stream: Stream | None = None
        self._run_start = 0
        self._run_length = 0
        self._windows_done = 0
        self._is_after_a_gap = False
        self._route: Route = ()
        self._short_runs: list[ShortRun] | None = []
        """The longest run so far and the present one, until any window has been full."""

    def warm_up(self) -> None:
        stream = Stream(Format(0, 1), analysis=Analysis(1, 1))
        list(Accumulator().process(Bits(stream, 0, 1, np.zeros((2, 1), np.uint64))))

    def process(self, message: Message) -> Iterator[Windows]:
        assert isinstance(message, Bits)
        if not self._carries_on(message):
            self._begin_run(message)
        self._stream = message.stream
        self._route = joined(self._route, message.stream.telemetry.route)
        self.counters["snapshots"] += message.count
        if self._run_length + message.count >= self._schedule.window:
            self._short_runs = None
        elif self._short_runs:
            self._short_runs[-1].add(message)

        # The ring holds one batch of windows, so a chunk of more is taken in pieces.
        piece = self._schedule.batch_windows * self._schedule.hop
        if piece > 64:
            piece -= piece % 64  # whole words need no shifting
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

    def _carries_on(self, bits: Bits) -> bool:
        """Returns whether the chunk belongs to the present run. If not, it counts the break."""
        before = self._stream
        if before is None:
            return False
        format = bits.stream.format
        lost = bits.start - self._run_start - self._run_length
        is_loss_known = before.format.id == format.id and lost >= 0
        if format.scan and is_loss_known and before.format.frequency_hz != format.frequency_hz:
            self.counters["hops"] += 1
            return False
        if is_loss_known and not lost and _are_summed_alike(before, bits.stream):
            return True
        self._is_after_a_gap = True
        self.counters["gaps"] += 1
        if is_loss_known:
            self.counters["lost_snapshots"] += lost
        else:
            self.counters["unsized_gaps"] += 1
        return False

    def _begin_run(self, bits: Bits) -> None:
        stream = bits.stream
        if self._stream is None or not _are_summed_alike(self._stream, stream):
            self._schedule = schedule_for(stream.analysis, bits.inputs, stream.format.bank_size)
            ring = (self._schedule.ring_size, *checkpoint_shape(stream))
            self._checkpoints = np.empty(ring, np.uint32)  # each is written before it is read
        self._checkpoints[0] = 0
        self._total = self._checkpoints[0].copy()
        self._excerpt = excerpt.Excerpt()
        self._run_start = bits.start
        self._run_length = 0
        self._windows_done = 0
        if self._short_runs is not None:
            longest = sorted(self._short_runs, key=lambda run: -run.length)[:1]
            self._short_runs = [*longest, ShortRun(bits)]

    def _slide(self, bits: Bits) -> Iterator[Windows]:
        """Counts the chunk, and yields the windows that it completes."""
        schedule = self._schedule
        begin = self._run_length
        self._run_length += bits.count
        first = schedule.checkpoints_through(begin)
        stops = schedule.positions(first, schedule.checkpoints_through(self._run_length), begin)
        count_products(bits, stops, self._total, self._checkpoints, first, self._helper)

        next_end = self._run_start + self._windows_done * schedule.hop + schedule.window
        self._excerpt.add(bits, next_end - min(schedule.window, excerpt.SNAPSHOTS))
        complete = (self._run_length - schedule.window) // schedule.hop + 1
        if complete > self._windows_done:
            yield self._windows(range(self._windows_done, complete), bits)

    def _windows(self, numbers: range, last_chunk: Bits) -> Windows:
        schedule = self._schedule
        counts = subwindow_counts(
            self._checkpoints,
            schedule.edge_checkpoints,
            numbers.start * schedule.checkpoints_per_hop,
            schedule.checkpoints_per_hop,
            len(numbers),
        )
        fresh = min(schedule.hop, schedule.window)  # what each window adds to the one before
        self.counters["windowed_snapshots"] += len(numbers) * fresh
        if numbers.start == 0:
            self.counters["windowed_snapshots"] += schedule.window - fresh
        flags = ["gap"] if self._is_after_a_gap else []
        self._is_after_a_gap = False
        self._windows_done = numbers.stop
        return Windows(
            stream=self._with_route(last_chunk.stream),
            starts=[self._run_start + number * schedule.hop for number in numbers],
            edges=schedule.edges,
            counts=counts,
            flags=flags,
            excerpt=self._excerpt.signs(),
            arrived_s=last_chunk.arrived_s,
        )

    def _with_route(self, stream: Stream) -> Stream:
        """Returns it with the route of every chunk since the last window."""
        route = self._route
        self._route = ()
        return stream.with_telemetry(route=route) if route else stream


def _are_summed_alike(one: Stream, other: Stream) -> bool:
    return one is other or (
        one.analysis == other.analysis
        and one.format.inputs == other.format.inputs
        and one.format.band == other.format.band
    )
