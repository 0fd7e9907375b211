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

_GRID_POINTS = 129
_HIGHEST_HARMONIC = 401
_TABLE_ERROR = 1e-3  # of E[q²], from the harmonics above that
_SNRS = np.geomspace(1e-3, 1e5, 161)
_PLAIN_OFFSETS_CHI_SQUARE = 30  # of four comparators' mean signs
_BLURRING = 0.25  # of the way from a Gaussian source to a constant envelope
_IMPOSSIBLE_SIGMAS = 4  # noise then accuses a Gaussian source in one test of 30,000
_MODEL_SIGMA = 0.1  # of a constant envelope's kurtosis, where the elements' SNRs differ


def kurtosis_of(window: Window, signs: Callable[[], Signs], signal: Signal) -> Kurtosis:
    """Measures it only where it is wanted: on two elements, for a signal that was not named."""
    if signal != "auto" or len(window.pairs.biases) != 4:
        return UNMEASURED
    own = signs()
    return _measured(own) if len(own.elements) == 2 and own.is_usable else UNMEASURED


def is_impossible(signs: Signs) -> bool:
    """Tells whether the first pair reads outside −1 to 0, as no steady source does that visits all
    phases."""
    value, sigma, _ = _measured(signs)
    return max(value, -1 - value) > _IMPOSSIBLE_SIGMAS * sigma


def _measured(signs: Signs) -> Kurtosis:
    first, second = signs.elements[:2]
    pair = (first, 0, 1), (second, 0, -1)
    mean, mean_square = signs.means(pair, pair + pair)
    real, imag, square = abs(mean.real), abs(mean.imag), mean_square.real
    (gaussian, by_real, by_imag), (carrier, _, _) = (
        _looked_up(table, real, imag) for table in _tables()
    )
    # q² − by_real Re q − by_imag Im q is what varies from snapshot to snapshot.
    real_share, imag_share = (1 + square) / 2, (1 - square) / 2
    variance = (
        real_share * (1 + by_real**2)
        + imag_share * (1 + by_imag**2)
        - 2 * (by_real * real - by_imag * imag)
        - (square - by_real * real - by_imag * imag) ** 2
    )
    noise = math.sqrt((max(0.0, variance) + 1 / signs.length) * signs.oversampling / signs.length)
    bias = sum(abs(each) ** 2 for each in signs.biases[:2])  # the most that offsets move E[q²]
    contrast = carrier - gaussian
    if abs(contrast) < 1e-9:
        return UNMEASURED
    kurtosis = (gaussian - square) / contrast
    sigma = math.hypot(math.hypot(noise, bias, _TABLE_ERROR) / contrast, _MODEL_SIGMA * kurtosis)
    has_offsets = bias * signs.length > _PLAIN_OFFSETS_CHI_SQUARE
    return Kurtosis(kurtosis, sigma, bool(has_offsets and bias > _BLURRING * abs(contrast)))


def _looked_up(table: Floats, real: float, imag: float) -> tuple[float, float, float]:
    """Returns E[q²] for an E[q] in the first quadrant, and its derivatives by the two parts."""
    strength = real + imag + 1e-12
    share, steps = imag / strength, _GRID_POINTS - 1
    row, column = min(steps - 1, int(strength * steps)), min(steps - 1, int(share * steps))
    down, across = strength * steps - row, share * steps - column
    (near, right), (below, far) = table[row : row + 2, column : column + 2].tolist()
    upper, lower = near + across * (right - near), below + across * (far - below)
    by_strength = steps * (lower - upper)
    by_share = steps * ((1 - down) * (right - near) + down * (far - below)) / strength
    value = upper + down * (lower - upper)
    return value, by_strength - by_share * share, by_strength + by_share * (1 - share)


@cache
def _tables() -> tuple[Floats, Floats]:
    """Returns E[q²] for a Gaussian source and for a constant envelope.

    Rows run over |Re E[q]| + |Im E[q]|, and columns over the second's share of that, from 0 to 1.
    """
    orders, snrs = np.arange(2 * _HIGHEST_HARMONIC + 1), _SNRS[:, None]
    # E[cos nθ] of one element's phase error, which has Rice's distribution
    halves = ive((orders - 1) / 2, snrs / 2) + ive((orders + 1) / 2, snrs / 2)
    carrier = (np.sqrt(np.pi * snrs) / 2 * halves) ** 2
    # A Gaussian source is a carrier whose power is exponentially distributed.
    ratios = _SNRS / snrs
    chances = ratios * np.exp(-ratios)
    gaussian = chances @ carrier / chances.sum(axis=1, keepdims=True)
    return _table_of(gaussian), _table_of(carrier)


def _table_of(harmonics: Floats) -> Floats:
    """`harmonics` is cₙ as [SNR, n]."""
    odd = np.arange(1, _HIGHEST_HARMONIC + 1, 2)
    phases_rad, grid = np.linspace(0, np.pi / 2, 4 * _GRID_POINTS), np.linspace(0, 1, _GRID_POINTS)
    weights = odd**-2.0 / np.sum(odd**-2.0)
    signed = np.where(odd % 4 == 1, odd, -odd)
    means = harmonics[:, odd] * weights @ np.exp(1j * np.outer(signed, phases_rad))
    squares = harmonics[:, 2 * odd] * weights @ np.cos(np.outer(2 * odd, phases_rad))
    strengths = means.real + means.imag
    shares = means.imag / strengths
    strengths, squares = (
        np.array([np.interp(grid, own, row) for own, row in zip(shares, rows, strict=True)])
        for rows in (strengths, squares)
    )
    columns = zip(strengths.T, squares.T, strict=True)
    return np.array([np.interp(grid, own, column) for own, column in columns]).T
