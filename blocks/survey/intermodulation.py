"""What a hard limiter makes of several carriers in noise.

With amplitudes Aᵢ in noise of unit variance, its output at Σ nᵢ fᵢ has the element phases Σ nᵢ φᵢ
and the amplitude (4/π) ∫ exp(−u²/2) Π J_nᵢ(Aᵢ u) du / u. Σ nᵢ is odd, and for the signs of both I
and Q it is 1 modulo 4.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import special

from blocks.core.arrays import Array, Floats

# The stronger a parent, the higher the orders in which it takes part.
_PARENTS_BY_ORDER = {3: 12, 5: 6, 7: 4, 9: 3, 11: 2}
MOST_PARENTS = max(_PARENTS_BY_ORDER.values())
_HIGHEST_AMPLITUDE = 5.0  # 11 dB, beyond which the output hardly tells
_STEP = 0.1  # the integrand is smooth and even, so midpoints are exact while Σ A × step < π
_NODES = np.arange(_STEP / 2, 4.6, _STEP)
_WEIGHTS = 4 / np.pi * _STEP * np.exp(-(_NODES**2) / 2) / _NODES
_ITERATIONS = 12


@cache
def multiples(parents: int, real: bool) -> Array:
    """Gives [product, parent]: every n that is worth a look. The parents come strongest first."""
    rows = [
        (*head, *(0,) * (parents - len(head)))
        for order, most in _PARENTS_BY_ORDER.items()
        for head in _of_order(order, min(parents, most))
        if real or sum(head) % 4 == 1
    ]
    return np.array(rows)


def _of_order(order: int, length: int) -> Iterator[tuple[int, ...]]:
    if not order or not length:
        yield from [(0,) * length] * (not order)
        return
    for first in range(-order, order + 1):
        for rest in _of_order(order - abs(first), length - 1):
            yield (first, *rest)


def input_amplitudes(output_amplitudes: Floats) -> Floats:
    """The Aᵢ that come out as these."""
    amplitudes = output_amplitudes * np.sqrt(np.pi / 2)
    for _ in range(_ITERATIONS):
        at = np.outer(amplitudes, _NODES)
        quiet = special.j0(at)
        outputs = (special.j1(at) / quiet * quiet.prod(axis=0) * _WEIGHTS).sum(axis=1)
        amplitudes = np.minimum(_HIGHEST_AMPLITUDE, amplitudes * output_amplitudes / outputs)
    return np.asarray(amplitudes)


def bessel_table(amplitudes: Floats) -> Floats:
    """Gives the Bessel functions as [order, parent, node]."""
    orders = np.arange(max(_PARENTS_BY_ORDER) + 1)[:, None, None]
    return np.asarray(special.jv(orders, np.outer(amplitudes, _NODES)))


def output_amplitudes(table: Floats, products: Array) -> Floats:
    factors = table[np.abs(products), np.arange(products.shape[1])]
    return np.asarray(np.abs((factors.prod(axis=1) * _WEIGHTS).sum(axis=1)))
