"""Tests for PSK with no carrier offset, whose few phases are locked to the sample clock."""

import math

import numpy as np

from blocks.core.analysis import Signal
from blocks.estimation.selection.waveform import clock, kurtosis
from blocks.estimation.selection.waveform.lock import SLOW_CYCLES, Lock
from blocks.estimation.selection.waveform.psk_products import has_few_phases
from blocks.estimation.selection.waveform.tone import LONG_LAG
from blocks.estimation.statistics.signs import SIGNIFICANT_SIGMAS, Signs

# The significance of a carrier offset in an autocorrelation. Noise then clears a locked signal in
# one window of 2,000.
_OFFSET_SIGMAS = 3.5
# The evidence for an offset's spectral line. It clears a signal, so it needs less than a clock.
_OFFSET_NATS = 5.0
# A clock is sought over this many of its slowest cycles, within which PSK shows one. Far more would
# show the faint clock of resampled noise too.
_SEARCHED_CYCLES = 300
# But it is sought over at least this many snapshots, if the window has them.
_FEWEST_SEARCHED = 1 << 14
# An rms mean sign that is more than most radios' offsets give.
_LARGE_BIAS = 0.22

_AT_0_HZ = Lock(
    phases=4,
    cause="a carrier may sit at 0 Hz",
    remedy="tune away by 1% of the sample rate",
    least_snr=math.inf,
)
_PSK = Lock(
    phases=4,
    cause="the signal looks like PSK with no carrier offset",
    remedy="tune away from it by 1% of the sample rate, or add --signal gaussian if it is noise",
    is_faint=True,
)


def psk_lock(signs: Signs, is_keyed: bool, signal: Signal) -> Lock | None:
    """Returns the lock of a source that is no tone, if it has one."""
    at_lag_1, at_long_lag = signs.correlations((1, LONG_LAG))
    if _shows_an_offset(at_lag_1, signs.sigma):
        return None
    is_white = abs(at_lag_1) <= SIGNIFICANT_SIGMAS * signs.sigma
    if has_few_phases(signs, is_keyed, is_white):
        is_locked = True
    elif is_white:
        is_locked = _is_white_qpsk(signs, is_keyed, signal)
    else:
        is_locked = _has_a_clock_and_no_offset(signs)
    if not is_locked:
        return None
    has_large_biases = np.mean(np.abs(signs.biases) ** 2) / 2 > _LARGE_BIAS**2
    return _AT_0_HZ if has_large_biases and abs(at_long_lag) > abs(at_lag_1) / 2 else _PSK


def _is_white_qpsk(signs: Signs, is_keyed: bool, signal: Signal) -> bool:
    """Judges a white signal on too few elements for a product of four.

    If its envelope is constant, it is PSK at one sample to a symbol.
    """
    if len(signs.elements) >= 4:
        return False
    if signal == "constant-envelope":
        return True
    return len(signs.elements) > 1 and not is_keyed and kurtosis.is_impossible(signs)


def _shows_an_offset(correlation: complex, sigma: float) -> bool:
    """Returns whether an autocorrelation lies off both axes.

    An offset of a quarter of the sample rate, which leaves it on one, is as bad as none.
    """
    return min(abs(correlation.real), abs(correlation.imag)) > _OFFSET_SIGMAS * sigma


def _has_a_clock_and_no_offset(signs: Signs) -> bool:
    correlations = clock.within_a_symbol(signs)
    for lag, correlation in correlations.items():
        # The elements' noise averages out, and the randomness of the symbols does not.
        variance = 1 / len(signs.elements) + abs(correlations[1]) ** 2 * lag / 2
        if _shows_an_offset(correlation, signs.sigma * math.sqrt(variance)):
            return False

    z = clock.complex_signs(signs)
    slowest = clock.slowest_clock(correlations)
    searched = min(signs.length, max(_FEWEST_SEARCHED, round(_SEARCHED_CYCLES / slowest)))
    is_square = clock.has_square_symbols(signs._replace(length=searched), slowest)
    if not (is_square or clock.has_shaped_symbols(z[:, :searched], slowest)):
        return False

    # The fourth power of PSK is a line at four times its offset. The clock's own lines lie higher.
    a, b, c, d = (z[k % len(z)] for k in range(4))
    lines = clock.spectral_lines(a[1:] * b[1:] * c[:-1] * d[:-1], _OFFSET_NATS)
    return not ((lines > SLOW_CYCLES / signs.length) & (lines < slowest)).any()
