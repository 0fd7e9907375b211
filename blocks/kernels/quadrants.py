"""Means of products of the complex signs z = (sign I + j sign Q) / √2, across elements and time.

Each z is exp(jπ/4) jⁿ, where n is its quadrant, from 0 to 3 anticlockwise. So a product is a sum of
two-bit numbers modulo 4. Their low bits lie in one word and their high bits in another, which adds
64 snapshots at a time.
"""

import math
from typing import Annotated

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import helper, kernel
from blocks.kernels.tiles import popcount

ELEMENT, LAG, POWER = range(3)
"""The columns of a factor. Its power is 1, −1 for the conjugate, or 0 to leave it out."""

Words = Annotated[Array, "Array(uint64, 2, 'C', readonly=True)"]
_Products = Annotated[Array, "int64[:, :, ::1]"]


def mean_product_reference(signs: Array, factors: Array) -> complex:
    """Returns one of `mean_products`, for signs of 0 and 1 as [comparator, time]."""
    z = ((2.0 * signs[::2] - 1) + 1j * (2.0 * signs[1::2] - 1)) / np.sqrt(2)
    count = (z.shape[1] - factors[:, LAG].max()) // 64 * 64
    terms = [z[element, lag : lag + count] ** power for element, lag, power in factors]
    return complex(np.prod(terms, axis=0).mean()) if count > 0 else 0j


@kernel
def mean_products(words: Words, first: int, count: int, products: _Products) -> Array:
    """Returns the mean of each of `products`, which is [product, factor, ELEMENT/LAG/POWER].

    `words` is [comparator, word]. Each mean is over as many whole words as its lags leave of the
    `count` snapshots from `first` on, and is 0 if they leave none.
    """
    means = np.empty(len(products), np.complex128)
    lows = np.empty(count // 64, np.uint64)
    highs = np.empty(count // 64, np.uint64)
    for index in range(len(products)):
        factors = products[index]
        longest_lag = total_power = 0
        for f in range(len(factors)):
            longest_lag = max(longest_lag, factors[f, LAG])
            total_power += factors[f, POWER]
        width = (count - longest_lag) // 64
        for w in range(width):
            lows[w] = highs[w] = 0
        for f in range(len(factors)):
            if factors[f, POWER]:
                _add_quadrants(lows, highs, width, words, first, factors[f])

        low_ones = high_ones = in_quadrant_3 = 0
        for w in range(width):
            low_ones += popcount(lows[w])
            high_ones += popcount(highs[w])
            in_quadrant_3 += popcount(lows[w] & highs[w])
        in_quadrant_1 = low_ones - in_quadrant_3
        in_quadrant_2 = high_ones - in_quadrant_3
        in_quadrant_0 = 64 * width - low_ones - in_quadrant_2
        total = in_quadrant_0 - in_quadrant_2 + 1j * (in_quadrant_1 - in_quadrant_3)
        angle = math.pi / 4 * total_power
        scale = 1 / (64 * width) if width > 0 else 0.0
        means[index] = total * (scale * math.cos(angle) + 1j * (scale * math.sin(angle)))
    return means


@helper
def _add_quadrants(
    lows: Array, highs: Array, width: int, words: Array, first: int, factor: Array
) -> None:
    """Adds one factor's quadrants to the first `width` words of the sum, or subtracts them."""
    start = first + factor[LAG]
    in_phase = words[2 * factor[ELEMENT], start >> 6 :]
    quadrature = words[2 * factor[ELEMENT] + 1, start >> 6 :]
    # Unless the run starts on a word's edge, each of its words straddles two.
    down = np.uint64(start & 63)
    up = np.uint64(-start & 63)
    to_next = np.uint64(start & 63 > 0)
    negation = ~np.uint64(0) if factor[POWER] < 0 else np.uint64(0)
    for index in range(width):
        w = np.uint64(index)
        i = in_phase[w] >> down | in_phase[w + to_next] << up
        q = quadrature[w] >> down | quadrature[w + to_next] << up
        low = i ^ q
        high = ~q ^ (low & negation)
        highs[w] ^= high ^ (low & lows[w])
        lows[w] ^= low
