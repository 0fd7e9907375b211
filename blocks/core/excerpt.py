"""The end of each window, as signs, for what its sums cannot show."""

from collections import deque

import numpy as np

from blocks.core.arrays import Array
from blocks.core.chunks import CELL_SNAPSHOTS, Bits
from blocks.core.integers import ceil_div

ELEMENTS = 4
"""Enough to show keying, a lock or a frequency, which are alike at every element."""
MOST_WHOLE_ELEMENTS = 16
"""An array of up to so many is kept whole, to show who takes turns within a window."""
SNAPSHOTS = 1 << 17
"""The most that is kept of a window, which bounds the memory and the time."""


class Excerpt:
    """The latest signs of the elements. They are copied only where chunks join.

    A large array gives only its first few, unless pulses are looked for.
    """

    def __init__(self) -> None:
        self._pieces: deque[Bits] = deque()

    def add(self, bits: Bits, needed_from: int) -> None:
        """`bits` carries straight on. What lies before the index `needed_from` may go."""
        if bits.stream.format.inputs > MOST_WHOLE_ELEMENTS and not bits.stream.analysis.pulse:
            stream = bits.stream.with_format(inputs=ELEMENTS)
            words = bits.words[..., : 2 * ELEMENTS, :]
            bits = Bits(stream, bits.start, bits.count, words, levels=bits.levels)
        pieces = self._pieces
        pieces.append(bits)
        while len(pieces) > 1 and pieces[1].start <= needed_from:
            pieces.popleft()
        spare = (needed_from - pieces[0].start) // 64 * 64
        if len(pieces) > 1 and spare > 0:
            pieces[0] = pieces[0].cut(spare, pieces[0].count)

    def signs(self) -> Bits:
        self._pieces = deque([Bits.joined(self._pieces)])
        return self._pieces[0]


def levels_of(signs: Bits, start: int, snapshots: int) -> tuple[Array, int]:
    """Returns the levels over the end of a window as [channel, cell], and the first cell's
    index."""
    if signs.levels is None:
        return np.zeros((1, 0)), 0
    first_cell = (start + max(0, snapshots - SNAPSHOTS)) // CELL_SNAPSHOTS
    # A lone channel's cell is whole only at its end, and no record may depend on the chunks.
    stop_cell = (start + snapshots) // CELL_SNAPSHOTS
    if signs.stream.format.bank_shape:
        stop_cell = ceil_div(start + snapshots, CELL_SNAPSHOTS)
    held_from = signs.start // CELL_SNAPSHOTS
    return signs.levels[:, first_cell - held_from : stop_cell - held_from], first_cell
