"""Tests for a symbol clock."""

import math

import numpy as np
from scipy import fft

from blocks.core.arrays import Array
from blocks.estimation.selection.waveform.tone import find_tone
from blocks.estimation.statistics.signs import Signs, doubling_lags

_FEWEST_SYMBOLS = 16  # of two lags each; fewer make no line
_SLOWEST_CLOCK = 1 / 3  # in cycles to the lag at which the correlation halves: about half a symbol
_BAND_BINS = 128  # a spectrum's floor is about level over this many, and their mean good to 9%
_CLOCK_NATS = 12.0  # noise makes such a line in well under one search of 1,000
# Noise that has been resampled changes sign to a faint beat too. It is far from white.
_WHITE_OVERSAMPLING, _SQUARE_DEPTH = 3, 0.25


def within_a_symbol(signs: Signs) -> dict[int, complex]:
    """Gives the correlation at each doubling lag, until it has halved."""
    lags = doubling_lags(signs.length // (2 * _FEWEST_SYMBOLS))
    correlations, found = signs.correlations(lags), {}
    for lag, correlation in zip(lags, correlations, strict=True):
        if abs(correlation) < abs(correlations[0]) / 2:
            break
        found[lag] = correlation
    return found


def slowest_clock(correlations: dict[int, complex]) -> float:
    """Gives the lowest rate that the symbols may have, in cycles a sample."""
    return _SLOWEST_CLOCK / (2 * max(correlations))


def complex_signs(signs: Signs) -> Array:
    arms = 2 * signs.unpacked().astype(np.float32) - 1
    return np.asarray(arms[:, 0] + 1j * arms[:, 1])


def has_square_symbols(signs: Signs, slowest: float) -> bool:
    """Square symbols change their signs on the beat."""
    values = signs.unpacked()
    changes = (values[..., 1:] ^ values[..., :-1]).sum(axis=(0, 1), dtype=np.float32)
    least = _SQUARE_DEPTH * float(changes.mean()) * (signs.oversampling > _WHITE_OVERSAMPLING)
    return bool((lines(changes, _CLOCK_NATS, least) > slowest).any())


def has_shaped_symbols(z: Array, slowest: float) -> bool:
    """Shaped symbols are strongest on the beat, so the elements agree best then."""
    return bool((lines(z[0] * z[-1].conj(), _CLOCK_NATS) > slowest).any())


def is_shaped(signs: Signs) -> bool:
    """Tells, from two elements, whether the source is neither Gaussian nor a carrier."""
    if not signs.is_usable or find_tone(signs, 1.0):
        return False
    return has_shaped_symbols(complex_signs(signs), slowest_clock(within_a_symbol(signs)))


def lines(series: Array, nats: float, least_amplitude: float = 0.0) -> Array:
    """Gives the frequencies that stand out of their band, in cycles a sample and unsigned."""
    size = fft.next_fast_len(len(series) // _BAND_BINS + 1) * _BAND_BINS
    bands = (np.abs(fft.fft(series - series.mean(), size)) ** 2).reshape(-1, _BAND_BINS)
    peaks = bands.max(axis=1)
    floors = (bands.sum(axis=1) - peaks) / (_BAND_BINS - 1)
    least = np.maximum((nats + math.log(size)) * floors, (least_amplitude * len(series)) ** 2)
    standing = np.flatnonzero(peaks > least)
    bins = standing * _BAND_BINS + bands[standing].argmax(axis=1)
    return np.asarray(np.minimum(bins, size - bins) / size)
