"""Cuts a window into parts in which different transmitters are on, each of them a `Window`."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.core import excerpt
from blocks.core.arrays import Array
from blocks.core.chunks import Bits, word_count
from blocks.estimation.selection.turns import fewest_cells, labels_of
from blocks.estimation.selection.window import Batch, Window
from blocks.kernels.counts import count_up_to, entry_count
from blocks.sliding.schedule import SUB_WINDOWS

_SHORTEST_CELL = 32  # snapshots, which is 2 ms of a voice channel
_MOST_CELLS = 256


class Cells(NamedTuple):
    """A window's counts in short pieces of time."""

    counts: Array
    """[cell, entry]."""
    edges: Array
    """Where each begins within the window, and lastly the window's length."""


def parts_of(window: Window, cells: Cells) -> list[Window]:
    """Returns those that hold a source, or none unless there are several."""
    labels = labels_of(_statistics(cells, window.whole.elements))
    if labels.max() < 1:
        return []
    parts = []
    for label in range(labels.max() + 1):
        if np.count_nonzero(labels == label) >= fewest_cells(len(labels)):
            part = _window_of(cells, labels == label, window.false_alarm)
            if part.detected:
                parts.append(replace(part, whole=window.whole))
    return parts if len(parts) > 1 else []


def cells_in(bits: Bits, channel: int, start: int, window: Window) -> Cells | None:
    """Returns those of the window that begins at the stream's index `start`, if the excerpt `bits`
    allows finer ones than its sub-windows."""
    snapshots = window.whole.snapshots
    elements = window.whole.elements
    cells = min(_MOST_CELLS, snapshots // _SHORTEST_CELL)
    if cells < 2 * SUB_WINDOWS or bits.inputs < elements or snapshots > excerpt.SNAPSHOTS:
        return None
    edges = np.arange(cells + 1) * snapshots // cells
    first = start - bits.start
    own_words = slice(first // 64, word_count(first + snapshots))
    words = bits.words.reshape(-1, *bits.words.shape[-2:])[channel, None, :, own_words].copy()
    words.flags.writeable = False  # writable input would be compiled a second time
    total = np.zeros((1, entry_count(elements)), np.uint32)
    totals = np.empty((cells + 1, *total.shape), np.uint32)
    count_up_to(words, 0, elements, first % 64 + edges, first % 64 + snapshots, total, totals, 0)
    return Cells(np.diff(totals[:, 0], axis=0), edges)


def _statistics(cells: Cells, elements: int) -> Array:
    """Returns each cell's sign covariances, as sums and differences, from its pairs' entries."""
    later, earlier = np.tril_indices(elements)
    of_pairs = cells.counts[:, np.repeat(later > earlier, 2)]
    return np.asarray(1 - 2 * of_pairs / np.diff(cells.edges)[:, None])


def _window_of(cells: Cells, is_chosen: Array, false_alarm: float) -> Window:
    """Returns the chosen cells as a window of their own."""
    counts, edges = cells
    chosen = np.flatnonzero(is_chosen)
    subwindows = min(SUB_WINDOWS, len(chosen))
    firsts = np.arange(subwindows) * len(chosen) // subwindows
    lengths = np.add.reduceat(np.diff(edges)[chosen], firsts)
    batch = Batch(np.add.reduceat(counts[chosen], firsts)[None], np.append(0, lengths.cumsum()))
    bounds = edges[np.flatnonzero(np.diff(is_chosen, prepend=False, append=False))]
    runs = tuple(range(*each) for each in bounds.reshape(-1, 2).tolist())
    return replace(batch.window(0, false_alarm), span=max(runs, key=len), runs=runs)
