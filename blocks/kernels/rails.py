"""Counts the samples at either end of their range, where a clipping ADC piles them up."""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import bulk_kernel

_STRETCH = 512


def new_tally() -> Array:
    """Gives, for the upper end and then the lower, the furthest value from 0 and its count, and
    then the same for the next furthest."""
    return np.zeros((2, 4), np.float32)


@bulk_kernel
def tally_ends(values: Array, tally: Array) -> None:
    """Adds these values to it."""
    for first in range(0, len(values), _STRETCH):
        stretch, above, below = values[first : first + _STRETCH], np.int32(0), np.int32(0)
        high, low = tally[0, 2], -tally[1, 2]
        for n in range(len(stretch)):  # this alone vectorises, and most often finds nothing
            above += np.int32(stretch[n] >= high)
            below += np.int32(stretch[n] <= low)
        for end in range(2):
            own, sign = tally[end], np.float32(1 - 2 * end)
            for n in range(len(stretch) if (below if end else above) else 0):
                value = sign * stretch[n]
                if value < own[2]:
                    continue
                if value > own[0]:
                    own[0], own[1], own[2], own[3] = value, 1, own[0], own[1]
                elif value == own[0]:
                    own[1] += 1
                elif value > own[2]:
                    own[2], own[3] = value, 1
                else:
                    own[3] += 1
