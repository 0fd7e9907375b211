"""Tests for PSK with no carrier offset."""

import math

import numpy as np

from blocks.core.analysis import Signal
from blocks.estimation.selection.waveform import clock, kurtosis
from blocks.estimation.selection.waveform.lock import SLOW_TURNS, Lock
from blocks.estimation.selection.waveform.psk_products import has_few_phases
from blocks.estimation.selection.waveform.tone import LONG_LAG
from blocks.estimation.statistics.signs import SIGNIFICANT_SIGMAS, Signs

_TURNING_SIGMAS = 3.5  # noise then excuses a locked signal in one window of 2,000
_TURNING_NATS = 5.0  # it excuses, so it needs less evidence than a clock, which accuses
# PSK shows its clock within this. Far more would show the faint one of resampled noise too.
_FEWEST_SEARCHED, _SEARCHED_CYCLES = 1 << 14, 300
_DRIFTING_BIAS = 0.22  # rms mean sign: more than most radios' offsets give


def psk_lock(signs: Signs, keyed: bool, signal: Signal) -> Lock | None:
    next_sample, lasting = signs.correlations((1, LONG_LAG))
    if _turns(next_sample, signs.sigma):
        return None
    if abs(next_sample) > SIGNIFICANT_SIGMAS * signs.sigma:
        locked = has_few_phases(signs, keyed, white=False) or _has_clock_and_stands_still(signs)
    else:
        locked = _is_white_qpsk(signs, keyed, signal) or has_few_phases(signs, keyed, white=True)
    if not locked:
        return None
    leaning = np.mean(np.abs(signs.biases) ** 2) / 2 > _DRIFTING_BIAS**2
    if leaning and abs(lasting) > abs(next_sample) / 2:
        return Lock(4, "a carrier may sit at 0 Hz", "tune away by 1% of the sample rate", math.inf)
    return Lock(
        4,
        "the signal looks like PSK with no carrier offset",
        "tune away from it by 1% of the sample rate, or add --signal gaussian if it is noise",
        is_faint=True,
    )


def _is_white_qpsk(signs: Signs, keyed: bool, signal: Signal) -> bool:
    """Judges a white signal on too few elements for a product of four. A constant envelope is then
    PSK at one sample to a symbol."""
    if len(signs.elements) >= 4:
        return False
    has_steady_pair = len(signs.elements) > 1 and not keyed
    return signal == "constant-envelope" or (has_steady_pair and kurtosis.is_impossible(signs))


def _turns(correlation: complex, sigma: float) -> bool:
    """Tells whether it lies off the axes. An offset of a quarter of the rate is as bad as none."""
    return min(abs(correlation.real), abs(correlation.imag)) > _TURNING_SIGMAS * sigma


def _has_clock_and_stands_still(signs: Signs) -> bool:
    correlations = clock.within_a_symbol(signs)
    for lag, correlation in correlations.items():
        # The elements' own noise averages out, and the symbols' luck does not.
        variance = 1 / len(signs.elements) + abs(correlations[1]) ** 2 * lag / 2
        if _turns(correlation, signs.sigma * math.sqrt(variance)):
            return False
    z, slowest = clock.complex_signs(signs), clock.slowest_clock(correlations)
    some = signs._replace(
        length=min(signs.length, max(_FEWEST_SEARCHED, round(_SEARCHED_CYCLES / slowest)))
    )
    if not (
        clock.has_square_symbols(some, slowest)
        or clock.has_shaped_symbols(z[:, : some.length], slowest)
    ):
        return False
    # The fourth power of PSK is a line at four times its offset. The clock's own lines lie higher.
    fourth = z[0, 1:] * z[1 % len(z), 1:] * z[2 % len(z), :-1] * z[3 % len(z), :-1]
    cycles = clock.lines(fourth, _TURNING_NATS)
    return not ((cycles > SLOW_TURNS / signs.length) & (cycles < slowest)).any()
