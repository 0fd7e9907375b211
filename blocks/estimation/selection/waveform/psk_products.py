"""Tests for products across the elements that only a source of two, four or eight phases gives.

With BPSK, a pair's product has a mean even with no conjugate. With QPSK too, the product of four
elements is as large as that of two pairs' covariances. A source that visits all phases falls short
of that, since it brings the elements to their thresholds together.
"""

import math

from blocks.estimation.statistics.signs import SIGNIFICANT_SIGMAS, Signs

# The unconjugated product, as a share of the covariance, that shows BPSK. An I/Q imbalance gives a
# tenth at most.
_IMPROPER_SHARE = 0.5
# With two pairs' product p, a Gaussian source at its worst bearing falls short by about
# p (1 − p) (_SHORTFALL + _WEAK_SHORTFALL (1 − p)²).
_SHORTFALL = 0.15
_WEAK_SHORTFALL = 0.33
# A source is locked if it has under this share of that. Uneven elements may have only half.
_LOCKED_SHORTFALL = 0.25
# The sigmas that the shortfall must span for a verdict. That leaves 4 for a source with no lock.
_DECIDING_SIGMAS = 6
# The oversampling above which the next sample may share the noise, and cannot stand for an element.
_WHITE_OVERSAMPLING = 2
# The fewest times that the elements must be expected to cross their thresholds together. Fewer
# could be missed by chance.
_FEWEST_CROSSINGS = 8
# A strength that only a signal with no noise has. Noise 45 dB down would lower it.
_NOISELESS_STRENGTH = 0.995
# The allowance for the randomness of the symbols, in the test of eight phases.
_EIGHTHS_SIGMAS = 3.5


def has_few_phases(signs: Signs, is_keyed: bool, is_white: bool) -> bool:
    """Returns whether any of the products shows a lock."""
    if len(signs.elements) < 2:
        return False
    a, b, c, d, lag = signs.two_pairs()
    first_pair, second_pair, unconjugated, of_four = signs.means(
        ((a, 0, 1), (b, 0, -1)),
        ((c, 0, 1), (d, 0, -1)),
        ((a, 0, 1), (b, 0, 1)),
        ((a, 0, 1), (b, 0, 1), (c, lag, 1), (d, lag, 1)),
    )
    sigma = math.sqrt(signs.oversampling / signs.length)
    improper = abs(unconjugated - signs.biases[0] * signs.biases[1] / 2)
    return (
        improper > max(_IMPROPER_SHARE * abs(first_pair), SIGNIFICANT_SIGMAS * sigma)
        or _has_no_shortfall(signs, abs(first_pair * second_pair), abs(of_four), is_keyed)
        or (is_white and _differ_by_eighths(signs, first_pair, second_pair))
    )


def _has_no_shortfall(signs: Signs, of_pairs: float, of_four: float, is_keyed: bool) -> bool:
    weakness = 1 - of_pairs
    if_unlocked = of_pairs * weakness * (_SHORTFALL + _WEAK_SHORTFALL * weakness**2)
    if of_pairs > 0.5 and if_unlocked * signs.length < _FEWEST_CROSSINGS:
        return True  # the signs hardly ever differ, so nothing shows where the phases lie
    independent = signs.length / signs.oversampling
    least_to_decide = max(
        _DECIDING_SIGMAS * weakness / math.sqrt(independent), _FEWEST_CROSSINGS / 2 / independent
    )
    shares_noise = len(signs.elements) < 4 and signs.oversampling > _WHITE_OVERSAMPLING
    if is_keyed or shares_noise or if_unlocked < least_to_decide:
        return False
    return abs(of_pairs - of_four) < _LOCKED_SHORTFALL * if_unlocked


def _differ_by_eighths(signs: Signs, first_pair: complex, second_pair: complex) -> bool:
    """Returns whether there is no noise, and the covariances are multiples of a half, as those of
    elements that are whole eighths of a turn apart."""
    if signs.strength <= _NOISELESS_STRENGTH:
        return False
    tolerance = _EIGHTHS_SIGMAS / math.sqrt(signs.length)
    statistics = (first_pair.real, first_pair.imag, second_pair.real, second_pair.imag)
    return all(abs(2 * each - round(2 * each)) < tolerance for each in statistics)
