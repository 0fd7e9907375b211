"""Linear algebra for use inside kernels, on arrays too small to be worth a call of BLAS."""

import math

import numpy as np

from blocks.core.arrays import Floats, Matrix
from blocks.kernels.jit import helper, kernel

_Four = tuple[float, float, float, float]


@helper
def norm(vector: Floats, first: int, count: int) -> float:
    """Returns that of so many entries, from `first` on."""
    square = 0.0
    for n in range(np.uint64(first), np.uint64(first + count)):
        square += vector[n] * vector[n]
    return math.sqrt(square)


@helper
def dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for n in range(len(one)):
        total += one[n] * other[n]
    return total


@kernel
def fill_products(products: Matrix, left: Matrix, right: Matrix, is_symmetric: bool) -> None:
    """Fills the first rows and columns of `products` with left × rightᵀ.

    Loads set the pace, so it takes four rows of each at a time. A last few are taken twice.
    """
    for i in range(0, len(left), 4):
        rows = _four_from(i, len(left))
        for j in range(0, i + 1 if is_symmetric else len(right), 4):
            columns = _four_from(j, len(right))
            a = b = c = d = (0.0, 0.0, 0.0, 0.0)
            for v in range(left.shape[1]):
                values = (
                    right[columns[0], v],
                    right[columns[1], v],
                    right[columns[2], v],
                    right[columns[3], v],
                )
                a = _plus(a, left[rows[0], v], values)
                b = _plus(b, left[rows[1], v], values)
                c = _plus(c, left[rows[2], v], values)
                d = _plus(d, left[rows[3], v], values)
            for m in range(4):
                for n in range(4):
                    products[rows[m], columns[n]] = (a, b, c, d)[m][n]
    if is_symmetric:
        for i in range(len(left)):
            for j in range(i):
                products[j, i] = products[i, j]


@helper
def _four_from(first: int, count: int) -> tuple[np.uint64, ...]:
    last = count - 1
    return (
        np.uint64(first),
        np.uint64(min(first + 1, last)),
        np.uint64(min(first + 2, last)),
        np.uint64(min(first + 3, last)),
    )


@helper
def _plus(sums: _Four, factor: float, values: _Four) -> _Four:
    return (
        sums[0] + factor * values[0],
        sums[1] + factor * values[1],
        sums[2] + factor * values[2],
        sums[3] + factor * values[3],
    )
