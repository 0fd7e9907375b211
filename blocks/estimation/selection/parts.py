"""Cuts a window into parts in which different transmitters are on, each of them a `Window`."""

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array
from blocks.estimation.selection.turns import sets_of
from blocks.estimation.selection.window import Batch, Window
from blocks.estimation.statistics.cells import Cells
from blocks.sliding.schedule import SUB_WINDOWS

_SHORTEST_WINDOW = 256  # snapshots
_LEAST_AGREEMENT_SIGMAS = 1.5  # which spares most windows the search


def parts_of(window: Window, cells: Cells) -> list[Window]:
    """Returns those that hold a source, or none unless there are several."""
    if (
        window.whole.snapshots < _SHORTEST_WINDOW
        or cells.agreement_sigmas() < _LEAST_AGREEMENT_SIGMAS
    ):
        return []
    sets = sets_of(cells.covariances(window.whole), cells.edges.item(1))
    if len(sets) < 2:
        return []
    parts = [_window_of(cells, chosen, window.false_alarm) for chosen in sets]
    parts = [replace(part, whole=window.whole) for part in parts if part.detected]
    return parts if len(parts) > 1 else []


def _window_of(cells: Cells, chosen: Array, false_alarm: float) -> Window:
    """Returns the chosen cells as a window of their own."""
    is_chosen = np.zeros(len(cells.counts), bool)
    is_chosen[chosen] = True
    lengths = np.diff(cells.edges)[chosen]
    in_a_row = Cells(cells.counts[chosen], np.append(0, lengths.cumsum()))
    counts, edges = in_a_row.pooled(min(SUB_WINDOWS, len(lengths)))
    bounds = cells.edges[np.flatnonzero(np.diff(is_chosen, prepend=False, append=False))]
    runs = tuple(range(*each) for each in bounds.reshape(-1, 2).tolist())
    window = Batch(counts[None], edges).window(0, false_alarm)
    return replace(window, span=max(runs, key=len), runs=runs)
