"""Watches a filter's input for a clipping ADC, whatever its range and the samples' type.

Clipping changes no sign, so it matters only where samples are filtered before the limiter.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from blocks.core.arrays import Array
from blocks.core.stream import Stream
from blocks.kernels.rails import new_tally, tally_ends

# The furthest value must be far commoner than the next. Noise has fewer there, and a sine's crest
# under three times as many.
_PILE_UP, _FEWEST = 3.0, 8
_SHORTEST_CELL, _LONGEST_CELL, _CELLS_IN_A_WINDOW = 512, 16384, 32


class ClipWatch:
    """Judges cells that lie on a fixed grid, so that chunks change nothing."""

    def __init__(self, stream: Stream, decimation: int) -> None:
        self._window, self._decimation = stream.analysis.window, decimation
        cell = self._window * decimation // _CELLS_IN_A_WINDOW
        self._cell = min(_LONGEST_CELL, max(_SHORTEST_CELL, cell))
        self._used = (
            list(stream.pending.channel_map)
            if 0 < len(stream.pending.channel_map) < stream.format.inputs
            else None
        )
        self._tally = new_tally()
        self._runs: deque[tuple[int, int, float]] = deque()
        """The outputs whose window holds a clipped cell, from and to, and the level."""

    def add(self, values: Array, start: int) -> None:
        """`values` is [time, element], and carries straight on."""
        values = values[:, self._used] if self._used else values
        first = 0
        while first < len(values):
            stop = first + self._cell - (start + first) % self._cell
            tally_ends(values[first:stop].ravel("K").view(np.float32), self._tally)
            if stop <= len(values):
                self._judge(-(-(start + stop) // self._decimation))
            first = stop

    def runs_of(self, outputs: range) -> Iterator[tuple[range, float | None]]:
        """Divides outputs, which come in order, by the level at which their windows clip."""
        runs, first = self._runs, outputs.start
        while first < outputs.stop:
            while runs and runs[0][1] <= first:
                runs.popleft()
            begin, end, level = runs[0] if runs else (outputs.stop, 0, 0.0)
            stop = min(outputs.stop, end if begin <= first else begin)
            yield range(first, stop), level if begin <= first else None
            first = stop

    def _judge(self, output: int) -> None:
        ends, self._tally = self._tally.tolist(), new_tally()
        for level, count, _, beside in ends:
            if level and count >= max(_FEWEST, _PILE_UP * beside):
                if self._runs and output <= self._runs[-1][1]:
                    self._runs[-1] = self._runs[-1][0], output + self._window, self._runs[-1][2]
                else:
                    self._runs.append((output, output + self._window, level))
                return
