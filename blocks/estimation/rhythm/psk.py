"""Is the source PSK with no carrier offset?"""

import math

import numpy as np
from scipy import fft

from blocks.core.stream import Signal
from blocks.estimation.rhythm.lock import SLOW_TURNS, SNR_MARGIN, Lock, rounding_rad
from blocks.estimation.rhythm.psk_products import has_few_phases
from blocks.estimation.rhythm.stretch import SIGMAS, Stretch, doubling_lags
from blocks.estimation.rhythm.tone import LONG_LAG
from blocks.theory.geometry import Array

_TURNING_SIGMAS = 3.5  # noise then excuses a locked signal in one window of 2,000
_FEWEST_SYMBOLS = 16  # of two lags each; fewer make no line
_SLOWEST_CLOCK = 1 / 3  # in cycles to the lag at which the correlation halves: about half a symbol
_BAND_BINS = 128  # a spectrum's floor is about level over this many, and their mean good to 9%
_CLOCK_NATS, _TURNING_NATS = 12.0, 5.0  # a clock accuses, so it needs more evidence than turning
_DRIFTING_BIAS = 0.22  # rms mean sign: more than most radios' offsets give


def psk_lock(signs: Stretch, snr: float, keyed: bool, signal: Signal) -> Lock | None:
    next_sample, lasting = signs.correlations([1, LONG_LAG]).mean(axis=0).tolist()
    if _turns(next_sample, signs.sigma):
        return None
    if abs(next_sample) > SIGMAS * signs.sigma:
        locked = has_few_phases(signs, keyed, white=False) or _has_clock_and_stands_still(signs)
    else:  # a constant envelope with no rhythm is PSK at one sample to a symbol
        untestable = len(signs.elements) < 4 and signal == "constant-envelope"
        locked = untestable or has_few_phases(signs, keyed, white=True)
    if not locked:
        return None
    leaning = np.mean(np.abs(signs.biases) ** 2) / 2 > _DRIFTING_BIAS**2
    if leaning and abs(lasting) > abs(next_sample) / 2:
        return Lock(math.pi / 4, "a carrier may sit at 0 Hz", "tune away by 1% of the sample rate")
    return Lock(
        rounding_rad(4, SNR_MARGIN * snr),
        "the signal looks like PSK with no carrier offset",
        "tune away from it by 1% of the sample rate, or add --signal gaussian if it is noise",
        is_faint=True,
    )


def _turns(correlation: complex, sigma: float) -> bool:
    """Whether it lies off the axes. An offset of a quarter of the rate is as bad as none."""
    return min(abs(correlation.real), abs(correlation.imag)) > _TURNING_SIGMAS * sigma


def _has_clock_and_stands_still(signs: Stretch) -> bool:
    lags = doubling_lags(signs.length // (2 * _FEWEST_SYMBOLS))
    correlations = signs.correlations(lags).mean(axis=0).tolist()
    nearest = abs(correlations[0])
    for lag, correlation in zip(lags, correlations, strict=True):
        if abs(correlation) < nearest / 2:
            break
        # The elements' own noise averages out, and the symbols' luck does not.
        if _turns(
            correlation, signs.sigma * math.sqrt(1 / len(signs.elements) + nearest**2 * lag / 2)
        ):
            return False
    values, slowest = signs.unpacked(), _SLOWEST_CLOCK / lag
    arms = 2 * values.astype(np.float32) - 1
    z = arms[:, 0] + 1j * arms[:, 1]
    # Square symbols change signs on the beat, and the elements agree best on that of shaped ones.
    changes = (values[..., 1:] ^ values[..., :-1]).sum(axis=(0, 1), dtype=np.float32)
    beats = changes, z[0] * z[-1].conj()
    if not any((_lines(series, _CLOCK_NATS) > slowest).any() for series in beats):
        return False
    # The fourth power of PSK is a line at four times its offset. The clock's own lines lie higher.
    fourth = z[0, 1:] * z[1 % len(z), 1:] * z[2 % len(z), :-1] * z[3 % len(z), :-1]
    cycles = _lines(fourth, _TURNING_NATS)
    return not ((cycles > SLOW_TURNS / signs.length) & (cycles < slowest)).any()


def _lines(series: Array, nats: float) -> Array:
    """The sizes, in cycles a sample, of frequencies that stand out of their band."""
    size = fft.next_fast_len(len(series) // _BAND_BINS + 1) * _BAND_BINS
    bands = (np.abs(fft.fft(series - series.mean(), size)) ** 2).reshape(-1, _BAND_BINS)
    peaks = bands.max(axis=1)
    floors = (bands.sum(axis=1) - peaks) / (_BAND_BINS - 1)
    standing = np.flatnonzero(peaks > (nats + math.log(size)) * floors)
    bins = standing * _BAND_BINS + bands[standing].argmax(axis=1)
    return np.asarray(np.minimum(bins, size - bins) / size)
