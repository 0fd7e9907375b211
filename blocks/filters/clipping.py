"""Watches a filter's input for a clipping ADC, whatever its range and the samples' type.

Clipping changes no sign, so it matters only where samples are filtered before the limiter.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blocks.core.integers import ceil_div
from blocks.core.stream import Stream
from blocks.filters.held import HeldInput
from blocks.kernels.rails import new_tally, tally_ends

# A segment clips if its furthest value is so much commoner than the next. Noise has fewer there,
# and a sine's crest under three times as many.
_PILE_UP_RATIO = 3.0
_FEWEST_AT_THE_END = 8
_SEGMENTS_A_WINDOW = 32
_SHORTEST_SEGMENT = 512
_LONGEST_SEGMENT = 16384


class _Clipped(NamedTuple):
    """The outputs whose window holds a clipped segment."""

    start: int
    stop: int
    level: float


class ClipWatch:
    """Judges segments of the input that lie on a fixed grid, so that chunks change nothing."""

    def __init__(self, stream: Stream, decimation: int) -> None:
        self._window = stream.analysis.window
        self._decimation = decimation
        segment = self._window * decimation // _SEGMENTS_A_WINDOW
        self._segment = min(_LONGEST_SEGMENT, max(_SHORTEST_SEGMENT, segment))
        channel_map = list(stream.pending.channel_map)
        self._channels = np.array(channel_map or range(stream.format.inputs))
        self._tally = new_tally()
        self._clipped: deque[_Clipped] = deque()

    def add(self, held: HeldInput, start: int) -> None:
        """Takes what is held from the index `start` on, which carries straight on."""
        floats = held.values.view(np.float32)
        arms = held.values.itemsize // 4
        while start < held.inputs.stop:
            stop = start + self._segment - start % self._segment
            first = arms * (start - held.inputs.start)
            count = arms * (min(stop, held.inputs.stop) - start)
            tally_ends(floats, self._channels, first, count, self._tally)
            if stop <= held.inputs.stop:
                self._judge_the_segment(ceil_div(stop, self._decimation))
            start = stop

    def stretches_of(self, outputs: range) -> Iterator[tuple[range, float | None]]:
        """Divides the outputs, which come in order, by the level at which their windows clip."""
        first = outputs.start
        while first < outputs.stop:
            while self._clipped and self._clipped[0].stop <= first:
                self._clipped.popleft()
            stop = outputs.stop
            level = None
            if self._clipped and self._clipped[0].start <= first:
                stop = min(stop, self._clipped[0].stop)
                level = self._clipped[0].level
            elif self._clipped:
                stop = min(stop, self._clipped[0].start)
            yield range(first, stop), level
            first = stop

    def _judge_the_segment(self, next_output: int) -> None:
        tally = self._tally
        self._tally = new_tally()
        for level, count, _, count_beside in tally.tolist():
            if level and count >= max(_FEWEST_AT_THE_END, _PILE_UP_RATIO * count_beside):
                stop = next_output + self._window
                if self._clipped and next_output <= self._clipped[-1].stop:
                    self._clipped[-1] = self._clipped[-1]._replace(stop=stop)
                else:
                    self._clipped.append(_Clipped(next_output, stop, level))
                return
