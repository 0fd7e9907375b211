"""The input that a filter still needs."""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.lanes import LANES


class HeldInput:
    """One array serves from chunk to chunk, so that it stays in the cache."""

    def __init__(self, elements: int, dtype: type, start: int) -> None:
        self.inputs = range(start, start)
        """The indices of the snapshots that are held."""
        self.values: Array = np.zeros((elements, LANES), dtype)
        """[element, time], from the first of those. It has `LANES` or more to spare."""

    def between(self, first: int, stop: int) -> Array:
        """Returns what is held of those indices."""
        start = self.inputs.start
        return self.values[:, max(first, start) - start : min(stop, self.inputs.stop) - start]

    def extend(self, count: int) -> Array:
        """Returns the room for so many more snapshots, which the caller fills."""
        held = len(self.inputs)
        if held + count + LANES > self.values.shape[1]:
            longer = np.zeros(
                (len(self.values), (held + count) * 5 // 4 + LANES), self.values.dtype
            )
            longer[:, :held] = self.values[:, :held]
            self.values = longer
        self.inputs = range(self.inputs.start, self.inputs.stop + count)
        return self.values[:, held : held + count]

    def drop_before(self, first: int) -> None:
        if first > self.inputs.start:
            kept = self.between(first, self.inputs.stop)
            self.values[:, : kept.shape[1]] = kept
            self.inputs = range(self.inputs.stop - kept.shape[1], self.inputs.stop)
