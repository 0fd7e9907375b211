"""A window's own signs, and means of their products."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.quadrants import mean_products

Product = tuple[tuple[int, int, int], ...]
"""Up to four factors: an element, a lag, and 1 or −1 for the conjugate."""

SIGMAS = 4.5  # noise passes this in one window of 100,000
_SHORTEST = 256  # four words: fewer show nothing of the waveform


class Signs(NamedTuple):
    """A run of one channel's signs in which the source is on."""

    words: Array
    """[row, word], as in `Bits`."""
    origin: int
    """The index of the words' first snapshot."""
    first: int
    """Where the run begins in the words."""
    length: int
    elements: tuple[int, ...]
    biases: list[complex]
    """The mean signs of those elements."""
    strength: float
    oversampling: float
    """Samples to each independent one, from the parts' scatter."""

    @property
    def is_usable(self) -> bool:
        return bool(self.elements) and self.length >= _SHORTEST

    @property
    def sigma(self) -> float:
        """The standard deviation of either part of a mean, in white noise."""
        return math.sqrt(0.5 / self.length)

    def means(self, *products: Product) -> list[complex]:
        means = mean_products(self.words, self.first, self.length, _table(products))
        return list(means.tolist())

    def correlations(self, lags: tuple[int, ...]) -> list[complex]:
        """Gives the elements' mean autocorrelation at each lag, less their offsets' share."""
        means = mean_products(self.words, self.first, self.length, _lagged(self.elements, lags))
        count, products = len(self.elements), means.tolist()
        offsets = sum([abs(bias) ** 2 for bias in self.biases]) / 2
        return [(sum(products[n :: len(lags)]) - offsets) / count for n in range(len(lags))]

    def two_pairs(self) -> tuple[int, int, int, int, int]:
        """Gives four elements, and a lag for the last two if there are too few to differ."""
        own = self.elements
        return own[0], own[1], own[-2], own[-1], int(len(own) < 4)

    def unpacked(self) -> Array:
        """Gives 0 and 1, as [element, I/Q, time]."""
        octets = self.words.view(np.uint8)[:, self.first // 8 :]
        values = np.unpackbits(octets, 1, self.first % 8 + self.length, "little")
        return values[:, self.first % 8 :].reshape(-1, 2, self.length)[list(self.elements)]


def doubling_lags(longest: int) -> tuple[int, ...]:
    return tuple(1 << step for step in range(longest.bit_length()))


@lru_cache(maxsize=256)
def _lagged(elements: tuple[int, ...], lags: tuple[int, ...]) -> Array:
    return _table(tuple(((k, lag, 1), (k, 0, -1)) for k in elements for lag in lags))


@lru_cache(maxsize=256)
def _table(products: tuple[Product, ...]) -> Array:
    return np.array([factors + ((0, 0, 0),) * (4 - len(factors)) for factors in products])
