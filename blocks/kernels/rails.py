"""Counts the samples at either end of their range, where a clipping ADC piles them up."""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import bulk_kernel, helper

# The columns of a tally: the value furthest from 0 and its count, and the same for the next.
_FURTHEST, _FURTHEST_COUNT, _NEXT, _NEXT_COUNT = range(4)
# The values that are screened together. Most such stretches hold nothing near either end.
_STRETCH = 512


def new_tally() -> Array:
    """Returns an empty tally. Its first row is for the upper end, and its second for the lower,
    whose values it holds negated."""
    return np.zeros((2, 4), np.float32)


@bulk_kernel
def tally_ends(values: Array, rows: Array, first: int, count: int, tally: Array) -> None:
    """Adds to the tally `count` values from `first` on, of each of those rows."""
    for row in rows:
        _tally_row(values[row, first : first + count], tally)


@helper
def _tally_row(values: Array, tally: Array) -> None:
    for first in range(0, len(values), _STRETCH):
        stretch = values[first : first + _STRETCH]
        high = tally[0, _NEXT]
        low = -tally[1, _NEXT]
        above = below = np.int32(0)
        for n in range(len(stretch)):  # only this loop vectorises
            above += np.int32(stretch[n] >= high)
            below += np.int32(stretch[n] <= low)
        for end in range(2):
            row = tally[end]
            sign = np.float32(-1 if end else 1)
            near_this_end = below if end else above
            for n in range(len(stretch) if near_this_end else 0):
                value = sign * stretch[n]
                if value < row[_NEXT]:
                    continue
                if value > row[_FURTHEST]:
                    row[_NEXT] = row[_FURTHEST]
                    row[_NEXT_COUNT] = row[_FURTHEST_COUNT]
                    row[_FURTHEST] = value
                    row[_FURTHEST_COUNT] = 1
                elif value == row[_FURTHEST]:
                    row[_FURTHEST_COUNT] += 1
                elif value > row[_NEXT]:
                    row[_NEXT] = value
                    row[_NEXT_COUNT] = 1
                else:
                    row[_NEXT_COUNT] += 1
