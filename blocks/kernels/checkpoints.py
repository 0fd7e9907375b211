"""The accumulator's bookkeeping, which in NumPy would cost more than a short hop's counting.

A checkpoint is a copy of the running total of the counts. The counts of any sub-window are the
difference of the checkpoints at its two edges.
"""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import kernel


@kernel
def checkpoint_positions(offsets: Array, hop: int, first: int, stop: int, origin: int) -> Array:
    """Returns the snapshots, counted from `origin`, of the checkpoints `first` to `stop` − 1.

    Every hop has one checkpoint at each of `offsets` from its start.
    """
    positions = np.empty(stop - first, np.int64)
    for checkpoint in range(first, stop):
        hops = checkpoint // len(offsets)
        positions[checkpoint - first] = hops * hop + offsets[checkpoint % len(offsets)] - origin
    return positions


@kernel
def subwindow_counts(
    checkpoints: Array, edge_checkpoints: Array, first: int, step: int, windows: int
) -> Array:
    """Returns the counts as [window, channel, sub-window, entry].

    `checkpoints` is the ring [checkpoint, channel, entry]. Window n begins at the checkpoint
    `first` + n × `step`, and its sub-windows' edges lie `edge_checkpoints` after that.
    """
    ring, channels, entries = checkpoints.shape
    subwindows = len(edge_checkpoints) - 1
    counts = np.empty((windows, channels, subwindows, entries), np.uint32)
    for window in range(windows):
        for subwindow in range(subwindows):
            before = (first + window * step + edge_checkpoints[subwindow]) % ring
            after = (first + window * step + edge_checkpoints[subwindow + 1]) % ring
            for channel in range(channels):
                for entry in range(entries):
                    rise = checkpoints[after, channel, entry] - checkpoints[before, channel, entry]
                    counts[window, channel, subwindow, entry] = rise
    return counts
