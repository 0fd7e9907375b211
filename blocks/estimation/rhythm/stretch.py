"""A window's own signs, and means of their products."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.core.messages import Bits
from blocks.kernels.quadrants import mean_products
from blocks.theory.geometry import Array

Product = tuple[tuple[int, int, int], ...]
"""Up to four factors: an element, a lag, and 1 or −1 for the conjugate."""

SIGMAS = 4.5  # noise passes this in one window of 100,000
_SHORTEST = 256  # four words: fewer show no rhythm


class Stretch(NamedTuple):
    """Signs in which the source is on."""

    bits: Bits
    first: int
    length: int
    elements: tuple[int, ...]
    biases: list[complex]
    """Of those elements."""
    strength: float
    oversampling: float
    """Samples to each independent one, from the parts' scatter."""

    @property
    def is_usable(self) -> bool:
        return bool(self.elements) and self.length >= _SHORTEST

    @property
    def sigma(self) -> float:
        """Of either part of a mean, in white noise."""
        return math.sqrt(0.5 / self.length)

    def means(self, *products: Product) -> list[complex]:
        means = mean_products(self.bits.words, self.first, self.length, _table(products))
        return list(means.tolist())

    def correlations(self, lags: list[int]) -> Array:
        """[element, lag]: of each element with itself, less its offset's share."""
        own = self.elements
        means = self.means(*(((k, lag, 1), (k, 0, -1)) for k in own for lag in lags))
        offsets = np.abs(self.biases)[:, None] ** 2 / 2
        return np.asarray(np.reshape(means, (len(own), -1)) - offsets)

    def two_pairs(self) -> tuple[int, int, int, int, int]:
        """Four elements, and the lag of the last two: with too few, the next sample stands in."""
        own = self.elements
        return own[0], own[1], own[-2], own[-1], int(len(own) < 4)

    def unpacked(self) -> Array:
        """[element, I/Q, time] of 0 and 1."""
        values = self.bits.cut(self.first, self.first + self.length).unpack()
        return values.reshape(-1, 2, self.length)[list(self.elements)]


def doubling_lags(longest: int) -> list[int]:
    return [1 << step for step in range(longest.bit_length())]


@lru_cache(maxsize=256)
def _table(products: tuple[Product, ...]) -> Array:
    return np.array([factors + ((0, 0, 0),) * (4 - len(factors)) for factors in products])
