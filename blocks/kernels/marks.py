"""The accumulator's bookkeeping, which in NumPy would cost more than a short hop's counting."""

import numpy as np

from blocks.kernels.jit import kernel
from blocks.theory.geometry import Array


@kernel
def mark_positions(offsets: Array, hop: int, first: int, stop: int, origin: int) -> Array:
    """Of those marks, from `origin`. Each hop has one at each of `offsets`."""
    positions = np.empty(stop - first, np.int64)
    for mark in range(first, stop):
        positions[mark - first] = mark // len(offsets) * hop + offsets[mark % len(offsets)] - origin
    return positions


@kernel
def parts_between(marks: Array, edge_marks: Array, first: int, step: int, windows: int) -> Array:
    """[window, channel, part, entry], from the ring [mark, channel, entry]."""
    ring, channels, entries = marks.shape
    counts = np.empty((windows, channels, len(edge_marks) - 1, entries), np.uint32)
    for window in range(windows):
        for part in range(len(edge_marks) - 1):
            before = (first + window * step + edge_marks[part]) % ring
            after = (first + window * step + edge_marks[part + 1]) % ring
            for channel in range(channels):
                for entry in range(entries):
                    rise = marks[after, channel, entry] - marks[before, channel, entry]
                    counts[window, channel, part, entry] = rise
    return counts
