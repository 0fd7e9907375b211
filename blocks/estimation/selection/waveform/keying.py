"""Tests for keying that is faster than a part of the window.

Near 0° and ±30° on a line, and on any two elements, the pairs cannot tell that from a lower SNR at
a slightly different bearing. But a keyed source makes its pairs agree at the same moments.
"""

import math

from blocks.estimation.statistics.signs import Signs

_SIGMAS = 4  # a false alarm costs only a slower fit and a slightly wider interval
_SWING, _WEAK_SWING = 0.3, 0.7  # over that of a Gaussian source's power, at every SNR


def is_keyed(signs: Signs) -> bool:
    if not signs.is_usable or len(signs.elements) < 2:
        return False
    a, b, c, d, later = signs.two_pairs()
    first, second, together, own, across = signs.means(
        ((a, 0, 1), (b, 0, -1)),
        ((c, 0, 1), (d, 0, -1)),
        ((a, 0, 1), (b, 0, -1), (c, later, -1), (d, later, 1)),
        ((a, 1, 1), (a, 0, -1)),
        ((a, 1, 1), (b, 0, -1)),
    )
    strength = min(1.0, max(_strength(first), _strength(second)))
    steady = strength**2 * (1 + (1 - strength) * (_SWING + _WEAK_SWING * (1 - strength)))
    if len(signs.elements) < 4:  # the next sample shares some of the noise
        steady += max(0.0, _strength(own) ** 2 - _strength(across) ** 2)
    return abs(together) > steady + _SIGMAS * math.sqrt(signs.oversampling / signs.length)


def _strength(mean: complex) -> float:
    return abs(mean.real) + abs(mean.imag)
