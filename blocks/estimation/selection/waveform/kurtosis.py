"""Measures a source's kurtosis on two elements, whose pair sums cannot.

The sums hold two values, and the bearing and the SNR take both. But the product q = z₀ z₁* of the
complex signs is one of 1, j, −1 and −j, so its distribution holds a third: E[q²]. For one E[q],
that differs between a Gaussian source and a constant envelope, whose phases never go far astray.

Let ψ be the phase between the two elements. Then E[q | ψ] and E[q² | ψ] are triangle waves:

    E[q] = (8/π²) Σ cₙ exp(jnφ) / n²  over n = 1, −3, 5, …
    E[q²] = (8/π²) Σ c₂ₙ cos(2nφ) / n²  over odd n > 0

where φ is the source's own phase between them, and cₙ = E[cos n(ψ − φ)].
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import ive

from blocks.core.analysis import Signal
from blocks.core.arrays import Floats
from blocks.estimation.selection.envelope import UNMEASURED, Kurtosis
from blocks.estimation.selection.window import Window
from blocks.estimation.statistics.signs import Signs

# The points along each side of the tables, which are interpolated.
_GRID_POINTS = 129
# The last harmonic of the series above that is summed.
_HIGHEST_HARMONIC = 401
# The error of the tables' E[q²], from the harmonics beyond that.
_TABLE_ERROR = 1e-3
# The SNRs from which the tables are made, from −30 to 50 dB.
_SNRS = np.geomspace(1e-3, 1e5, 161)
# The χ² of four comparators' mean signs above which their offsets are taken as real.
_OFFSETS_CHI_SQUARE = 30
# Offsets blur the measurement if they can move it by this share of the way from a Gaussian source
# to a constant envelope. It is empirical: `two_elements`, the rows `offsets`.
_BLURRING_SHARE = 0.25
# How far outside −1 to 0 a measurement shows a lock. Noise accuses one Gaussian source in 30,000.
_IMPOSSIBLE_SIGMAS = 4
# The error of a constant envelope's kurtosis, where the two elements' SNRs differ.
_MODEL_SIGMA = 0.1


def is_measured_by_signs(elements: int, signal: Signal) -> bool:
    """Returns whether the measurement is wanted: on two elements, for a signal with no name."""
    return elements == 2 and signal == "auto"


def kurtosis_of(window: Window, signs: Callable[[], Signs], signal: Signal) -> Kurtosis:
    """Returns the measurement where it is wanted."""
    if not is_measured_by_signs(window.pairs.elements, signal):
        return UNMEASURED
    run = signs()
    return _measured(run) if len(run.elements) == 2 and run.is_usable else UNMEASURED


def is_impossible(signs: Signs) -> bool:
    """Returns whether the first pair's kurtosis reads outside −1 to 0, as that of no steady source
    does if it visits all phases."""
    value, sigma, _ = _measured(signs)
    return max(value, -1 - value) > _IMPOSSIBLE_SIGMAS * sigma


def _measured(signs: Signs) -> Kurtosis:
    """Returns where the first pair's E[q²] lies between those of the two kinds of source."""
    first, second = signs.elements[:2]
    q = ((first, 0, 1), (second, 0, -1))
    mean, mean_square = signs.means(q, q + q)
    real = abs(mean.real)
    imag = abs(mean.imag)
    square = mean_square.real
    gaussian_table, carrier_table = _tables()
    if_gaussian, by_real, by_imag = _looked_up(gaussian_table, real, imag)
    if_carrier, _, _ = _looked_up(carrier_table, real, imag)
    contrast = if_carrier - if_gaussian
    if abs(contrast) < 1e-9:
        return UNMEASURED
    kurtosis = (if_gaussian - square) / contrast

    # What varies from snapshot to snapshot is q² − by_real Re q − by_imag Im q.
    real_share = (1 + square) / 2
    imag_share = (1 - square) / 2
    variance = (
        real_share * (1 + by_real**2)
        + imag_share * (1 + by_imag**2)
        - 2 * (by_real * real - by_imag * imag)
        - (square - by_real * real - by_imag * imag) ** 2
    )
    noise = math.sqrt((max(0.0, variance) + 1 / signs.length) * signs.oversampling / signs.length)
    from_offsets = sum(abs(bias) ** 2 for bias in signs.biases[:2])  # the most that they move E[q²]
    error = math.hypot(noise, from_offsets, _TABLE_ERROR)
    sigma = math.hypot(error / contrast, _MODEL_SIGMA * kurtosis)
    has_offsets = from_offsets * signs.length > _OFFSETS_CHI_SQUARE
    is_blurred = has_offsets and from_offsets > _BLURRING_SHARE * abs(contrast)
    return Kurtosis(kurtosis, sigma, bool(is_blurred))


def _looked_up(table: Floats, real: float, imag: float) -> tuple[float, float, float]:
    """Returns E[q²] for an E[q] in the first quadrant, and its derivatives by Re and Im E[q]."""
    strength = real + imag + 1e-12
    share = imag / strength
    steps = _GRID_POINTS - 1
    row = min(steps - 1, int(strength * steps))
    column = min(steps - 1, int(share * steps))
    down = strength * steps - row
    across = share * steps - column
    (near, right), (below, far) = table[row : row + 2, column : column + 2].tolist()
    upper = near + across * (right - near)
    lower = below + across * (far - below)
    by_strength = steps * (lower - upper)
    by_share = steps * ((1 - down) * (right - near) + down * (far - below)) / strength
    value = upper + down * (lower - upper)
    return value, by_strength - by_share * share, by_strength + by_share * (1 - share)


@cache
def _tables() -> tuple[Floats, Floats]:
    """Returns E[q²] for a Gaussian source and for a constant envelope.

    Rows run over the strength |Re E[q]| + |Im E[q]|, and columns over the second's share of that.
    Both go from 0 to 1.
    """
    harmonics = np.arange(2 * _HIGHEST_HARMONIC + 1)
    snrs = _SNRS[:, None]
    # This is E[cos nθ] of one element's phase error θ, which has Rice's distribution.
    bessels = ive((harmonics - 1) / 2, snrs / 2) + ive((harmonics + 1) / 2, snrs / 2)
    of_one_element = np.sqrt(np.pi * snrs) / 2 * bessels
    carrier = of_one_element**2
    # A Gaussian source is a carrier whose power is exponentially distributed.
    powers = _SNRS / snrs
    probabilities = powers * np.exp(-powers)
    gaussian = probabilities @ carrier / probabilities.sum(axis=1, keepdims=True)
    return _table_of(gaussian), _table_of(carrier)


def _table_of(c: Floats) -> Floats:
    """Returns one of those tables, from cₙ as [SNR, n]."""
    odd = np.arange(1, _HIGHEST_HARMONIC + 1, 2)
    weights = odd**-2.0 / np.sum(odd**-2.0)
    signed = np.where(odd % 4 == 1, odd, -odd)
    phases_rad = np.linspace(0, np.pi / 2, 4 * _GRID_POINTS)
    means = c[:, odd] * weights @ np.exp(1j * np.outer(signed, phases_rad))
    squares = c[:, 2 * odd] * weights @ np.cos(np.outer(2 * odd, phases_rad))
    # Those are [SNR, phase]. The phases are resampled to shares, and then the SNRs to strengths.
    strengths = means.real + means.imag
    shares = means.imag / strengths
    return _resampled(_resampled(squares, shares).T, _resampled(strengths, shares).T).T


def _resampled(rows: Floats, positions: Floats) -> Floats:
    """Returns each row on the tables' grid, from its values at that row's `positions`."""
    grid = np.linspace(0, 1, _GRID_POINTS)
    return np.array([np.interp(grid, at, row) for at, row in zip(positions, rows, strict=True)])
