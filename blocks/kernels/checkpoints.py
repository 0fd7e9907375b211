"""The accumulator's bookkeeping, which in NumPy would cost more than a short hop's counting."""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import kernel


@kernel
def checkpoint_positions(offsets: Array, hop: int, first: int, stop: int, origin: int) -> Array:
    """Gives where they lie, from `origin`. Each hop has one at each of `offsets`."""
    positions = np.empty(stop - first, np.int64)
    for checkpoint in range(first, stop):
        positions[checkpoint - first] = (
            checkpoint // len(offsets) * hop + offsets[checkpoint % len(offsets)] - origin
        )
    return positions


@kernel
def parts_between(
    checkpoints: Array, edge_checkpoints: Array, first: int, step: int, windows: int
) -> Array:
    """Gives [window, channel, part, entry], from the ring [checkpoint, channel, entry]."""
    ring, channels, entries = checkpoints.shape
    counts = np.empty((windows, channels, len(edge_checkpoints) - 1, entries), np.uint32)
    for window in range(windows):
        for part in range(len(edge_checkpoints) - 1):
            before = (first + window * step + edge_checkpoints[part]) % ring
            after = (first + window * step + edge_checkpoints[part + 1]) % ring
            for channel in range(channels):
                for entry in range(entries):
                    rise = checkpoints[after, channel, entry] - checkpoints[before, channel, entry]
                    counts[window, channel, part, entry] = rise
    return counts
