"""Means of products of the complex signs z = (sign I + j sign Q) / √2, across elements and time.

A sign is one of four quadrants, so a product is a sum of two-bit numbers, 64 at a time.
"""

import math
from typing import Annotated

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.counts import popcount
from blocks.kernels.jit import kernel

ELEMENT, LAG, POWER = range(3)
"""The columns of a factor. Its power is 1, −1 for the conjugate, or 0 to leave it out."""

_Words = Annotated[Array, "Array(uint64, 2, 'C', readonly=True)"]
_Products = Annotated[Array, "int64[:, :, ::1]"]


def mean_product_reference(signs: Array, factors: Array) -> complex:
    """One of `mean_products`, for [row, time] of signs."""
    z = ((2.0 * signs[::2] - 1) + 1j * (2.0 * signs[1::2] - 1)) / np.sqrt(2)
    count = (z.shape[1] - factors[:, LAG].max()) // 64 * 64
    terms = [z[element, lag : lag + count] ** power for element, lag, power in factors]
    return complex(np.prod(terms, axis=0).mean()) if count > 0 else 0j


@kernel
def mean_products(words: _Words, first: int, count: int, products: _Products) -> Array:
    """Gives the mean of each of `products`, over the whole words that lags leave."""
    means = np.empty(len(products), np.complex128)
    lows, highs = np.empty(count // 64, np.uint64), np.empty(count // 64, np.uint64)
    for index in range(len(products)):
        factors, longest, eighths = products[index], 0, 0
        for f in range(len(factors)):
            longest = max(longest, factors[f, LAG])
            eighths += factors[f, POWER]
        width = (count - longest) // 64
        for w in range(width):
            lows[w] = highs[w] = 0
        for f in range(len(factors)):
            if not factors[f, POWER]:
                continue
            at, row = first + factors[f, LAG], 2 * factors[f, ELEMENT]
            down, up, step = np.uint64(at & 63), np.uint64(-at & 63), np.uint64(at & 63 > 0)
            in_phase, quadrature = words[row, at >> 6 :], words[row + 1, at >> 6 :]
            conjugate = ~np.uint64(0) if factors[f, POWER] < 0 else np.uint64(0)
            for w in range(width):
                here = np.uint64(w)
                i = in_phase[here] >> down | in_phase[here + step] << up
                q = quadrature[here] >> down | quadrature[here + step] << up
                low = i ^ q  # the quadrants, anticlockwise from the first, are 0 to 3
                highs[here] ^= ~q ^ (low & conjugate) ^ (low & lows[here])
                lows[here] ^= low
        odd = far = both = 0
        for w in range(width):
            odd += popcount(lows[w])
            far += popcount(highs[w])
            both += popcount(lows[w] & highs[w])
        total = 64 * width - odd - 2 * (far - both) + 1j * (odd - 2 * both)
        turn, scale = math.pi / 4 * eighths, 1 / (64 * width) if width > 0 else 0.0
        means[index] = total * (scale * math.cos(turn) + 1j * (scale * math.sin(turn)))
    return means
