"""The statistics of several independent sources, each with its own kurtosis and duty.

While it is on, a source is a carrier with the share c = √(−kurtosis) of its power, and Gaussian
with the rest. Up to the highest level that an input reaches, the sign function is a square wave.
So the mean product of two signs is a double Fourier series over odd harmonics u and w:

    E[z z'] = Σ −8 exp(−(u² + w²) / 2) / (u w level²) × Π_d Φ_d
    Φ_d = 1 − duty + duty × exp(−(1 − c) p) × J₀(2 √(c p))

Φ_d is source d's characteristic function, and p = |u h + w h'|² / 2 for its amplitudes h and h' at
the two comparators.
"""

import math

import numpy as np

from blocks.core.arrays import Array, ComplexMatrix, Cube, Floats, Vector
from blocks.estimation.model.gaussian import (
    BY_COVARIANCE,
    BY_DUTY,
    BY_EARLIER,
    BY_KURTOSIS,
    BY_LATER,
    BY_PHASE,
    KINDS_OF_PARTIAL,
)
from blocks.kernels.jit import array_helper, helper, kernel
from blocks.kernels.special import Single, bessels, single_decay

TAIL_SIGMAS = 4.4
"""How far an input's Gaussian part is taken to reach. It passes that about once in 100,000."""
HIGHEST_LEVEL = 52.0
"""The most noise sigmas that the series follows: 30 dB of carrier. The cost grows as its square."""
# The highest harmonic. Beyond it, the noise has damped a term below 1e-5.
_HIGHEST_FREQUENCY = 4.2
# A term is left out if its weight times the level is below what that harmonic has on an axis.
_LEAST_WEIGHT = 1e-4
# The least share of carrier, by which the derivative by kurtosis divides.
_LEAST_CARRIER = 0.05
# The terms are padded with zeros to a multiple of this, so that none is left to scalar code.
_TERMS_AT_ONCE = 16

# The rows of the table of the series' terms.
_UU, _WW, _UW, _WEIGHT = range(4)
# The rows of the table of the sources' factors: Φ, and its derivatives by p and by the kurtosis.
_FACTOR, _FACTOR_BY_POWER, _FACTOR_BY_KURTOSIS = range(3)


def highest_level(amplitudes: Floats, kurtoses: Floats) -> float:
    """Returns the level that a comparator's input reaches, from each source's largest amplitude."""
    carrier_shares = np.sqrt(-kurtoses)
    carrier_peak = float(amplitudes @ np.sqrt(2 * carrier_shares))
    gaussian_sigma = math.sqrt(1 + amplitudes**2 @ (1 - carrier_shares))
    return carrier_peak + TAIL_SIGMAS * gaussian_sigma


@kernel
def rician(
    incident: ComplexMatrix, kurtoses: Vector, duties: Vector, level: float
) -> tuple[Vector, Cube]:
    """Returns μ and its partials, as `gaussian` does, for comparators with no offsets. No input may
    pass `level`, in noise sigmas."""
    sources, elements = incident.shape
    statistics = elements * (elements - 1)
    mean = np.empty(statistics)
    partials = np.empty((KINDS_OF_PARTIAL, sources, statistics))
    terms, count = _terms_of_the_series(level)
    factors = np.empty((3, sources, count), np.float32)
    others = np.empty(count, np.float32)
    for k in range(elements):
        for column in range(2 * k):
            v = k * (k - 1) + column
            l = column // 2
            rotation = -1j if column % 2 else 1 + 0j  # the imaginary statistic, as a real one
            for d in range(sources):
                later = rotation * incident[d, k]
                _fill_factors(factors, d, terms, later, incident[d, l], kurtoses[d], duties[d])
            for d in range(sources):
                _fill_product_of_others(others, factors, d, terms)
                later = rotation * incident[d, k]
                mean[v] = _sum_series(partials, d, v, factors, others, terms, later, incident[d, l])
    return mean, partials


@array_helper
def _terms_of_the_series(level: float) -> tuple[Array, int]:
    """Returns the table of the series' terms, and how many of its columns are filled."""
    spacing = 2 * math.pi / level
    harmonics = int(_HIGHEST_FREQUENCY / spacing) + 1
    terms = np.zeros((4, 2 * harmonics * harmonics + _TERMS_AT_ONCE), np.float32)
    dampings = np.empty(harmonics)  # by the noise
    for m in range(harmonics):
        dampings[m] = math.exp(-(((m + 0.5) * spacing) ** 2) / 2)
    count = 0
    for m in range(harmonics):
        for n in range(-harmonics, harmonics):
            u = (m + 0.5) * spacing
            w = (n + 0.5) * spacing
            weight = -8 * dampings[m] * dampings[n if n >= 0 else -1 - n] / (u * w * level * level)
            if abs(weight) * level > _LEAST_WEIGHT:
                terms[_UU, count] = u * u
                terms[_WW, count] = w * w
                terms[_UW, count] = u * w
                terms[_WEIGHT, count] = weight
                count += 1
    return terms, count + -count % _TERMS_AT_ONCE


@helper
def _fill_factors(
    factors: Array,
    d: int,
    terms: Array,
    later: complex,
    earlier: complex,
    kurtosis: float,
    duty: float,
) -> None:
    """Fills source d's Φ and its derivatives, for its amplitudes at the two comparators."""
    later_power = Single((later * later.conjugate()).real / 2)
    earlier_power = Single((earlier * earlier.conjugate()).real / 2)
    cross_power = Single((later * earlier.conjugate()).real)
    carrier = Single(max(_LEAST_CARRIER, math.sqrt(abs(kurtosis))))
    gaussian = Single(1) - carrier
    on = Single(duty)
    off = Single(1 - duty)
    for n in range(factors.shape[2]):
        power = abs(
            terms[_UU, n] * later_power
            + terms[_WW, n] * earlier_power
            + terms[_UW, n] * cross_power
        )
        damping = on * single_decay(gaussian * power)
        bessel, jinc = bessels(Single(4) * carrier * power)
        factors[_FACTOR, d, n] = off + damping * bessel
        factors[_FACTOR_BY_POWER, d, n] = -damping * (bessel + carrier * (jinc - bessel))
        factors[_FACTOR_BY_KURTOSIS, d, n] = power * damping * (jinc - bessel) / (carrier + carrier)


@helper
def _fill_product_of_others(others: Array, factors: Array, d: int, terms: Array) -> None:
    """Fills `others` with each term's weight, times the Φ of every source but d."""
    for n in range(len(others)):
        others[n] = terms[_WEIGHT, n]
    for other in range(factors.shape[1]):
        if other != d:
            for n in range(len(others)):
                others[n] *= factors[_FACTOR, other, n]


@helper
def _sum_series(
    partials: Floats,
    d: int,
    v: int,
    factors: Array,
    others: Array,
    terms: Array,
    later: complex,
    earlier: complex,
) -> float:
    """Returns statistic v, and fills in its partials by source d."""
    total = while_off = by_covariance = by_kurtosis = Single(0)
    by_later_power = by_earlier_power = by_cross_power = Single(0)
    for n in range(len(others)):
        term = others[n] * factors[_FACTOR, d, n]
        by_power = others[n] * factors[_FACTOR_BY_POWER, d, n]
        total += term
        while_off += others[n]
        by_covariance -= term * terms[_UW, n]
        by_kurtosis += others[n] * factors[_FACTOR_BY_KURTOSIS, d, n]
        by_later_power += by_power * terms[_UU, n]
        by_earlier_power += by_power * terms[_WW, n]
        by_cross_power += by_power * terms[_UW, n]
    cross = by_cross_power * later * earlier.conjugate()
    partials[BY_PHASE, d, v] = -cross.imag
    partials[BY_LATER, d, v] = by_later_power * (later * later.conjugate()).real + cross.real
    partials[BY_EARLIER, d, v] = (
        by_earlier_power * (earlier * earlier.conjugate()).real + cross.real
    )
    partials[BY_KURTOSIS, d, v] = by_kurtosis
    partials[BY_DUTY, d, v] = total - while_off
    partials[BY_COVARIANCE, d, v] = by_covariance
    return float(total)
