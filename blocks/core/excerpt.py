"""The end of each window, as signs, for what its sums cannot show."""

from collections import deque

import numpy as np

from blocks.core.arrays import Array
from blocks.core.chunks import Bits

ELEMENTS = 4
SNAPSHOTS = 1 << 17


class Excerpt:
    """The latest signs of the first few elements, or of all where pulses are looked for. They are
    copied only where chunks join."""

    def __init__(self) -> None:
        self._pieces: deque[Bits] = deque()

    def add(self, bits: Bits, needed_from: int) -> None:
        """`bits` carries straight on. What lies before the index `needed_from` may go."""
        if bits.stream.format.inputs > ELEMENTS and not bits.stream.analysis.pulse:
            stream = bits.stream.with_format(inputs=ELEMENTS)
            words = bits.words[..., : 2 * ELEMENTS, :]
            bits = Bits(stream, bits.start, bits.count, words, levels=bits.levels)
        pieces = self._pieces
        pieces.append(bits)
        while len(pieces) > 1 and pieces[1].start <= needed_from:
            pieces.popleft()
        if len(pieces) > 1 and (spare := (needed_from - pieces[0].start) // 64 * 64) > 0:
            pieces[0] = pieces[0].cut(spare, pieces[0].count)

    def signs(self) -> Bits:
        self._pieces = deque([Bits.joined(self._pieces)])
        return self._pieces[0]


def levels_of(signs: Bits, start: int, snapshots: int) -> tuple[Array, int]:
    """Gives the levels over the end of a window as [channel, cell], and the first cell's index."""
    if signs.levels is None:
        return np.zeros((1, 0)), 0
    first, stop = (start + max(0, snapshots - SNAPSHOTS)) // 64, start + snapshots
    # A lone channel's cell is whole only at its end, and no record may depend on the chunks.
    count = (-(-stop // 64) if signs.stream.format.bank_shape else stop // 64) - first
    return signs.levels[:, first - signs.start // 64 :][:, :count], first
