"""A window's signs in their order in time, and the means of their products.

Products are of the complex signs z = (sign I + j sign Q) / √2.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.quadrants import mean_products

Factor = tuple[int, int, int]
"""An element k, a lag τ, and a power: 1 for z_k[n + τ], or −1 for its conjugate."""
Product = tuple[Factor, ...]
"""Up to four factors."""

SIGNIFICANT_SIGMAS = 4.5
"""Noise takes a mean this far from 0 in one window of 100,000."""
# The fewest snapshots that show anything of the waveform: four words.
_FEWEST_SNAPSHOTS = 256
_MOST_FACTORS = 4
_NO_FACTOR = (0, 0, 0)


class Signs(NamedTuple):
    """A run of one channel's signs in which the source is on."""

    words: Array
    """[comparator, word], as in `Bits`."""
    origin: int
    """The index in the stream of the words' first snapshot."""
    first: int
    """The snapshot of the words at which the run begins."""
    length: int
    elements: tuple[int, ...]
    """The healthy elements whose signs are here. They may be only the array's first few."""
    biases: list[complex]
    """Those elements' mean signs, as I + jQ."""
    strength: float
    """`Pairs.strength` over the run."""
    oversampling: float
    """`Pairs.oversampling`."""

    @property
    def is_usable(self) -> bool:
        return bool(self.elements) and self.length >= _FEWEST_SNAPSHOTS

    @property
    def sigma(self) -> float:
        """The standard deviation of a mean's real or imaginary part, in white noise."""
        return math.sqrt(0.5 / self.length)

    def means(self, *products: Product) -> list[complex]:
        """Returns each product's mean over the run."""
        means = mean_products(self.words, self.first, self.length, _as_array(products))
        return list(means.tolist())

    def correlations(self, lags: tuple[int, ...]) -> list[complex]:
        """Returns the elements' mean autocorrelation at each lag, less what their offsets add."""
        products = _autocorrelation_products(self.elements, lags)
        means = mean_products(self.words, self.first, self.length, products).tolist()
        from_offsets = sum([abs(bias) ** 2 for bias in self.biases]) / 2
        return [
            (sum(means[index :: len(lags)]) - from_offsets) / len(self.elements)
            for index in range(len(lags))
        ]

    def two_pairs(self) -> tuple[int, int, int, int, int]:
        """Returns the elements of two pairs, and the lag at which to take the second pair.

        If the pairs must share an element, a lag of one sample keeps its noise from meeting itself.
        """
        elements = self.elements
        lag = 1 if len(elements) < 4 else 0
        return elements[0], elements[1], elements[-2], elements[-1], lag

    def unpacked(self) -> Array:
        """Returns the signs as 0 and 1, in [element, I/Q, time]."""
        first_octet, skipped = divmod(self.first, 8)
        octets = self.words.view(np.uint8)[:, first_octet:]
        bits = np.unpackbits(octets, axis=1, count=skipped + self.length, bitorder="little")
        return bits[:, skipped:].reshape(-1, 2, self.length)[list(self.elements)]


def doubling_lags(longest: int) -> tuple[int, ...]:
    """Returns 1, 2, 4 and so on, up to `longest`."""
    return tuple(1 << step for step in range(longest.bit_length()))


@lru_cache(maxsize=256)
def _autocorrelation_products(elements: tuple[int, ...], lags: tuple[int, ...]) -> Array:
    return _as_array(tuple(((k, lag, 1), (k, 0, -1)) for k in elements for lag in lags))


@lru_cache(maxsize=256)
def _as_array(products: tuple[Product, ...]) -> Array:
    """Returns [product, factor, element/lag/power], as `mean_products` takes them."""
    array = np.full((len(products), _MOST_FACTORS, 3), _NO_FACTOR)
    for row, factors in zip(array, products, strict=True):
        row[: len(factors)] = factors
    return array
