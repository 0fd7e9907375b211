"""Tests for a symbol clock, which is a line in the spectrum of some product of the signs."""

import math

import numpy as np
from scipy import fft

from blocks.core.arrays import Array
from blocks.estimation.selection.waveform.tone import find_tone
from blocks.estimation.statistics.signs import Signs, doubling_lags

# The fewest symbols that make a line. A symbol is taken to be two of the longest lags.
_FEWEST_SYMBOLS = 16
# The slowest clock that is believed, in cycles over the lag at which the correlation halves. That
# lag is about half a symbol.
_SLOWEST_CLOCK = 1 / 3
# The bins over which a spectrum's floor is taken as level. Their mean is good to 9%.
_BAND_BINS = 128
# The evidence for a clock, as −ln of the chance that noise gives such a line in some bin.
_CLOCK_NATS = 12.0
# Noise that has been resampled changes its signs to a faint beat too. So a signal that is more
# oversampled than this must also have a deep line.
_WHITE_OVERSAMPLING = 3
# That depth: the line's amplitude, over the mean rate at which signs change.
_SQUARE_DEPTH = 0.25


def is_shaped(signs: Signs) -> bool:
    """Returns whether the source has shaped symbols, and so is neither Gaussian nor a carrier."""
    if not signs.is_usable or find_tone(signs, duty=1.0):
        return False
    return has_shaped_symbols(complex_signs(signs), slowest_clock(within_a_symbol(signs)))


def within_a_symbol(signs: Signs) -> dict[int, complex]:
    """Returns the autocorrelation by lag, at doubling lags until it has halved."""
    lags = doubling_lags(signs.length // (2 * _FEWEST_SYMBOLS))
    correlations = signs.correlations(lags)
    by_lag = {}
    for lag, correlation in zip(lags, correlations, strict=True):
        if abs(correlation) < abs(correlations[0]) / 2:
            break
        by_lag[lag] = correlation
    return by_lag


def slowest_clock(correlations: dict[int, complex]) -> float:
    """Returns the lowest symbol rate, in cycles a sample, that `within_a_symbol` allows."""
    return _SLOWEST_CLOCK / (2 * max(correlations))


def complex_signs(signs: Signs) -> Array:
    """Returns ±1 ± j, as [element, time]."""
    arms = 2 * signs.unpacked().astype(np.float32) - 1
    return np.asarray(arms[:, 0] + 1j * arms[:, 1])


def has_square_symbols(signs: Signs, slowest: float) -> bool:
    """Returns whether the signs change on a beat that is faster than `slowest`."""
    bits = signs.unpacked()
    changes = (bits[..., 1:] ^ bits[..., :-1]).sum(axis=(0, 1), dtype=np.float32)
    least_amplitude = 0.0
    if signs.oversampling > _WHITE_OVERSAMPLING:
        least_amplitude = _SQUARE_DEPTH * float(changes.mean())
    return bool((spectral_lines(changes, _CLOCK_NATS, least_amplitude) > slowest).any())


def has_shaped_symbols(z: Array, slowest: float) -> bool:
    """Returns whether two elements agree best on such a beat, when shaped symbols are strongest."""
    return bool((spectral_lines(z[0] * z[-1].conj(), _CLOCK_NATS) > slowest).any())


def spectral_lines(series: Array, nats: float, least_amplitude: float = 0.0) -> Array:
    """Returns the frequencies that stand out of their band, in cycles a sample and unsigned.

    Noise gives one with a chance of about exp(−nats).
    """
    bins = fft.next_fast_len(len(series) // _BAND_BINS + 1) * _BAND_BINS
    bands = (np.abs(fft.fft(series - series.mean(), bins)) ** 2).reshape(-1, _BAND_BINS)
    peaks = bands.max(axis=1)
    floors = (bands.sum(axis=1) - peaks) / (_BAND_BINS - 1)
    thresholds = np.maximum((nats + math.log(bins)) * floors, (least_amplitude * len(series)) ** 2)
    with_a_line = np.flatnonzero(peaks > thresholds)
    lines = with_a_line * _BAND_BINS + bands[with_a_line].argmax(axis=1)
    return np.asarray(np.minimum(lines, bins - lines) / bins)
