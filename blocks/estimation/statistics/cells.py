"""Counts a window's signs again in short *cells* of time, which show what changes within it."""

import math
from typing import NamedTuple

import numpy as np

from blocks.core import excerpt
from blocks.core.arrays import Array, Floats, Indices
from blocks.core.chunks import Bits, word_count
from blocks.estimation.statistics.pairs import (
    Counts,
    Pairs,
    entries_of,
    folded_product,
    pair_elements,
)
from blocks.kernels.algebra import dot
from blocks.kernels.counts import count_up_to, entry_count
from blocks.kernels.jit import kernel

_SHORTEST = 32  # snapshots, which is 2 ms of a voice channel
_FEWEST = 32  # with fewer, the sub-windows do as well
_MOST = 512


class Cells(NamedTuple):
    """A window's counts, piece by piece."""

    counts: Array
    """[cell, entry], with the entries of `kernels.counts`."""
    edges: Array
    """Where each cell begins within the window, and lastly the window's length."""

    def covariances(self, whole: Pairs) -> Floats:
        """Returns each cell's, as [cell, statistic]. The offsets are taken from the `whole`."""
        later, earlier = pair_elements(whole.elements)
        entries = later * (later + 1) + 2 * earlier
        shares = self.counts / np.diff(self.edges)[:, None]
        of_sum, of_difference = shares.take(entries, 1), shares.take(entries + 1, 1)
        products = 1 - of_sum - of_difference + 1j * (of_difference - of_sum)
        return np.asarray(products.view(float) - folded_product(whole.biases))

    def agreement_sigmas(self) -> float:
        """Returns how far neighbouring cells agree in their departures from the mean, apart from
        those of power. It is a normal deviate if the wavefront never changes."""
        return _agreement_sigmas(self.counts[None], self.edges)

    def of_elements(self, kept: tuple[int, ...] | None) -> "Cells":
        """Returns them with only those elements, or else with all."""
        return self._replace(counts=self.counts[:, entries_of(np.array(kept))]) if kept else self

    def within(self, span: range) -> "Cells":
        """Returns those that lie in that span of the window's snapshots."""
        first, stop = self.edges.searchsorted([span.start, span.stop])
        return Cells(self.counts[first:stop], self.edges[first : stop + 1])

    def pooled(self, count: int) -> "Cells":
        """Returns so many longer ones."""
        firsts = np.arange(count + 1) * len(self.counts) // count
        return Cells(np.add.reduceat(self.counts, firsts[:-1], dtype=np.uint32), self.edges[firsts])


def cells_in(bits: Bits, channel: int, start: int, whole: Pairs) -> Cells | None:
    """Returns those of the window that begins at the stream's index `start`, if the excerpt `bits`
    allows finer ones than its sub-windows."""
    snapshots = whole.snapshots
    count = min(_MOST, snapshots // _SHORTEST)
    if count < _FEWEST or bits.inputs < whole.elements or snapshots > excerpt.SNAPSHOTS:
        return None
    edges = np.arange(count + 1) * snapshots // count
    first = start - bits.start
    own_words = slice(first // 64, word_count(first + snapshots))
    words = bits.words.reshape(-1, *bits.words.shape[-2:])[channel, None, :, own_words].copy()
    words.flags.writeable = False  # writable input would be compiled a second time
    total = np.zeros((1, entry_count(whole.elements)), np.uint32)
    totals = np.empty((count + 1, *total.shape), np.uint32)
    stops = first % 64 + edges
    count_up_to(words, 0, whole.elements, stops, stops.item(-1), total, totals, 0)
    return Cells(np.diff(totals[:, 0], axis=0), edges)


@kernel
def _agreement_sigmas(counts: Counts, edges: Indices) -> float:
    _, cells, entries = counts.shape
    values = np.empty((cells, entries))
    mean = np.zeros(entries)
    for c in range(cells):
        scale = 2 / (edges[c + 1] - edges[c])
        for entry in range(entries):
            values[c, entry] = 1 - scale * counts[0, c, entry]
        for k in range(int(math.sqrt(entries))):  # these two count an element's own signs
            values[c, k * (k + 3)] = values[c, k * (k + 3) + 1] = 0.0
        for entry in range(entries):
            mean[entry] += values[c, entry] / cells
    power = dot(mean, mean) + 1e-300
    total = squares = 0.0
    for c in range(1, cells):
        product = dot(values[c], values[c - 1])
        product -= dot(values[c], mean) * dot(values[c - 1], mean) / power
        total += product
        squares += product * product
    return total / math.sqrt(squares + 1e-300)
