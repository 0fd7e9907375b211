"""What a limiter makes of several carriers in noise.

With amplitudes Aᵢ in noise of unit variance, a hard limiter's output at Σ nᵢ fᵢ has the element
phases Σ nᵢ φᵢ and the amplitude (4/π) ∫ exp(−u²/2) Π J_nᵢ(Aᵢ u) du / u. An ADC that clips at ±L is
a soft limiter, which puts sin(L u) / (L u) under the integral if outputs are counted in L. Σ nᵢ is
odd, and where both I and Q are limited it is 1 modulo 4.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import special

from blocks.core.arrays import Array, Floats

# The stronger a parent, the higher the orders in which it takes part.
_PARENTS_BY_ORDER = {3: 12, 5: 6, 7: 4, 9: 3, 11: 2}
MOST_PARENTS = max(_PARENTS_BY_ORDER.values())
_HIGHEST_AMPLITUDE = 5.0  # 11 dB over the noise or the clipping: the output hardly tells more
HIGHEST_LEVEL = 12.0  # less noise than that would need more nodes, and changes only higher orders
_STEP = 0.1  # the integrand is smooth and even, so midpoints are exact while Σ A × step < π
_LAST_NODE = 4.6  # where exp(−u²/2) has fallen to 3e-5
_ITERATIONS = 12  # of the search for the inputs that give the measured outputs


@cache
def multiples_of(parents: int, is_real: bool) -> Array:
    """Returns [product, parent]: every n that is worth a look. The parents come strongest first."""
    rows = [
        (*head, *(0,) * (parents - len(head)))
        for order, most in _PARENTS_BY_ORDER.items()
        for head in _of_order(order, min(parents, most))
        if is_real or sum(head) % 4 == 1
    ]
    return np.array(rows)


def _of_order(order: int, length: int) -> Iterator[tuple[int, ...]]:
    """Yields every tuple of that length whose magnitudes sum to `order`."""
    if not order:
        yield (0,) * length
    if not (order and length):
        return
    for first in range(-order, order + 1):
        for rest in _of_order(order - abs(first), length - 1):
            yield (first, *rest)


class LimiterModel:
    """A limiter that is driven by the carriers that come out of it with the given amplitudes."""

    def __init__(self, outputs: Floats, level: float = 0.0) -> None:
        """It clips at `level` times the noise, or at 0 if it is hard."""
        scale = max(1.0, level / 3)
        self._nodes = np.arange(_STEP / 2, _LAST_NODE * scale, _STEP) / scale
        weights = 4 / np.pi * _STEP / scale * np.exp(-(self._nodes**2) / 2) / self._nodes
        self._weights = weights * np.sinc(level * self._nodes / np.pi)
        self.amplitudes = self._inputs(outputs, level)
        orders = np.arange(max(_PARENTS_BY_ORDER) + 1)[:, None, None]
        self._bessels = special.jv(orders, np.outer(self.amplitudes, self._nodes))

    def output_amplitudes(self, products: Array) -> Floats:
        """Returns the amplitude of each product, whose multiples come as [product, parent]."""
        factors = self._bessels[np.abs(products), np.arange(products.shape[1])]
        return np.asarray(np.abs((factors.prod(axis=1) * self._weights).sum(axis=1)))

    def _inputs(self, outputs: Floats, level: float) -> Floats:
        """Returns the carriers' amplitudes before the limiter, by fixed-point iteration."""
        amplitudes = outputs * max(level, np.sqrt(np.pi / 2))
        highest = _HIGHEST_AMPLITUDE * max(1.0, level / 2)
        for _ in range(_ITERATIONS):
            arguments = np.outer(amplitudes, self._nodes)
            j0 = special.j0(arguments)
            given = (special.j1(arguments) / j0 * j0.prod(axis=0) * self._weights).sum(axis=1)
            amplitudes = np.minimum(highest, amplitudes * outputs / np.abs(given))
        return np.asarray(amplitudes)
