"""Tests for keying that is faster than a sub-window.

Near 0° and ±30° on a line, and on any two elements, the statistics cannot tell that from a lower
SNR at a slightly different bearing. But a keyed source makes two pairs of elements agree at the
same moments. So the mean of the pairs' product passes what a steady source of strength s gives:

    |E[z_a z_b* z_c* z_d]| > s² (1 + (1 − s) (_EXCESS + _WEAK_EXCESS (1 − s)))
"""

import math

from blocks.estimation.statistics.signs import Signs

# The significance that is asked. A false alarm costs only a slower fit and a little width.
_SIGMAS = 4
# A Gaussian source's own power fluctuates too. These two put the limit above that at every SNR.
_EXCESS = 0.3
_WEAK_EXCESS = 0.7


def is_keyed(signs: Signs) -> bool:
    """Returns whether a lone source is keyed."""
    if not signs.is_usable or len(signs.elements) < 2:
        return False
    a, b, c, d, lag = signs.two_pairs()
    first_pair, second_pair, both_pairs, lagged_alone, lagged_pair = signs.means(
        ((a, 0, 1), (b, 0, -1)),
        ((c, 0, 1), (d, 0, -1)),
        ((a, 0, 1), (b, 0, -1), (c, lag, -1), (d, lag, 1)),
        ((a, 1, 1), (a, 0, -1)),
        ((a, 1, 1), (b, 0, -1)),
    )
    strength = min(1.0, max(_strength(first_pair), _strength(second_pair)))
    weakness = 1 - strength
    if_steady = strength**2 * (1 + weakness * (_EXCESS + _WEAK_EXCESS * weakness))
    if lag:  # the pairs share an element, whose next sample may share some of its noise
        if_steady += max(0.0, _strength(lagged_alone) ** 2 - _strength(lagged_pair) ** 2)
    return abs(both_pairs) > if_steady + _SIGMAS * math.sqrt(signs.oversampling / signs.length)


def _strength(mean: complex) -> float:
    return abs(mean.real) + abs(mean.imag)
