"""Tests for products across the elements that only a source of two, four or eight phases gives.

With BPSK, a pair's product needs no conjugate. With QPSK too, the product of four elements has the
size of two pairs'. A source that visits all phases falls short of that, since it brings the
elements to their thresholds together.
"""

import math

from blocks.estimation.statistics.signs import SIGNIFICANT_SIGMAS, Signs

_IMPROPER_SHARE = 0.5  # an I/Q imbalance gives a tenth at most
_SHORTFALL, _WEAK_SHORTFALL = 0.15, 0.33  # about that of a Gaussian source at its worst bearing
_LOCKED_SHORTFALL = 0.25  # of that, since uneven elements may fall only half as short
_DECIDING_SIGMAS = 6  # between the two, which leaves 4 for a source that is not locked
_WHITE_OVERSAMPLING = 2  # above it, the next sample may share the noise, and is no witness
_FEWEST_CROSSINGS = 8  # made together; fewer could be missed by chance
_NO_NOISE = 0.995  # a strength that noise 45 dB down would lower
_EIGHTHS_SIGMAS = 3.5  # of the symbols' luck


def has_few_phases(signs: Signs, keyed: bool, white: bool) -> bool:
    if len(signs.elements) < 2:
        return False
    a, b, c, d, later = signs.two_pairs()
    first, second, unconjugated, four = signs.means(
        ((a, 0, 1), (b, 0, -1)),
        ((c, 0, 1), (d, 0, -1)),
        ((a, 0, 1), (b, 0, 1)),
        ((a, 0, 1), (b, 0, 1), (c, later, 1), (d, later, 1)),
    )
    sigma = math.sqrt(signs.oversampling / signs.length)
    improper = abs(unconjugated - signs.biases[0] * signs.biases[1] / 2)
    return (
        improper > max(_IMPROPER_SHARE * abs(first), SIGNIFICANT_SIGMAS * sigma)
        or _has_no_shortfall(signs, abs(first * second), abs(four), keyed)
        or (white and _differ_by_eighths(signs, first, second))
    )


def _has_no_shortfall(signs: Signs, pairs: float, four: float, keyed: bool) -> bool:
    least = pairs * (1 - pairs) * (_SHORTFALL + _WEAK_SHORTFALL * (1 - pairs) ** 2)
    if pairs > 0.5 and least * signs.length < _FEWEST_CROSSINGS:
        return True  # the signs hardly ever differ, so nothing shows where the phases lie
    independent = signs.length / signs.oversampling
    noise = max(
        _DECIDING_SIGMAS * (1 - pairs) / math.sqrt(independent), _FEWEST_CROSSINGS / 2 / independent
    )
    coloured = len(signs.elements) < 4 and signs.oversampling > _WHITE_OVERSAMPLING
    if keyed or coloured or least < noise:
        return False
    return abs(pairs - four) < _LOCKED_SHORTFALL * least


def _differ_by_eighths(signs: Signs, *pairs: complex) -> bool:
    """With no noise, a pair an eighth of a turn apart has halves for its covariances."""
    reach = _EIGHTHS_SIGMAS / math.sqrt(signs.length)
    halves = [2 * arm for pair in pairs for arm in (pair.real, pair.imag)]
    return signs.strength > _NO_NOISE and all(abs(half - round(half)) < reach for half in halves)
