"""The one window that is made of an input which never fills a whole one."""

import numpy as np

from blocks.core import excerpt
from blocks.core.chunks import Bits
from blocks.core.messages import Windows
from blocks.sliding.counting import checkpoint_shape, count_products
from blocks.sliding.schedule import SUB_WINDOWS

_CHECKPOINTS = 8 * SUB_WINDOWS  # so that sub-windows differ in length by a quarter at most


class ShortRun:
    """A run whose length is not yet known. Whenever its evenly spaced checkpoints run out, every
    other one is dropped."""

    def __init__(self, first: Bits) -> None:
        self.stream = first.stream
        self.length = 0
        self._start = first.start
        self._spacing = 1
        self._excerpt = excerpt.Excerpt()
        self._total = np.zeros(checkpoint_shape(first.stream), np.uint32)
        self._checkpoints = np.zeros((_CHECKPOINTS + 1, *self._total.shape), np.uint32)

    def add(self, bits: Bits) -> None:
        while self.length + bits.count > _CHECKPOINTS * self._spacing:
            self._checkpoints[: _CHECKPOINTS // 2 + 1] = self._checkpoints[::2]
            self._spacing *= 2
        first = self.length // self._spacing + 1
        stops = np.arange(first * self._spacing - self.length, bits.count + 1, self._spacing)
        count_products(bits, stops, self._total, self._checkpoints, first)
        self.length += bits.count
        self._excerpt.add(bits, self._start + self.length - excerpt.SNAPSHOTS)

    def window(self) -> Windows:
        count = min(SUB_WINDOWS, self.length)
        chosen = np.arange(count) * (self.length // self._spacing) // count
        sums = np.diff(np.vstack([self._checkpoints[chosen], self._total[None]]), axis=0)
        return Windows(
            stream=self.stream,
            starts=[self._start],
            edges=np.append(chosen * self._spacing, self.length),
            counts=sums.swapaxes(0, 1)[None].copy(),
            flags=["short_window"],
            excerpt=self._excerpt.signs(),
        )
