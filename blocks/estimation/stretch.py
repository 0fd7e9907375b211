"""A window's own signs, which show rhythms that its sums cannot."""

from typing import NamedTuple

import numpy as np

from blocks.core.messages import Bits
from blocks.kernels.quadrants import mean_products
from blocks.theory.geometry import Array

Factor = tuple[int, int, int]
"""An element, a lag, and 1 or −1 for the conjugate."""

SHORTEST = 256  # four words: fewer show no rhythm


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
        return bool(self.elements) and self.length >= SHORTEST

    def means(self, products: Array) -> list[complex]:
        """Of each product that `table_of` listed."""
        found: list[complex] = mean_products(
            self.bits.words, self.first, self.length, products
        ).tolist()
        return found


def table_of(products: list[list[Factor]]) -> Array:
    return np.array([factors + [(0, 0, 0)] * (4 - len(factors)) for factors in products])


def two_pairs(elements: tuple[int, ...]) -> tuple[int, int, int, int, int]:
    """Four elements, and the lag of the last two: with too few, the next sample stands in."""
    return elements[0], elements[1], elements[-2], elements[-1], int(len(elements) < 4)
