"""Tests for a tone at a simple fraction of the sample rate."""

import cmath
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.estimation.selection.waveform.lock import SLOW_CYCLES, Lock
from blocks.estimation.statistics.signs import SIGNIFICANT_SIGMAS, Signs, doubling_lags

LONG_LAG = 61
"""The lag at which a tone is first sought. It is prime, so no keying is likely to keep step."""
# The same for a source that is on too briefly for that.
_BURST_LAG = 13
# The autocorrelation, as a share of the pairs' strength, that a carrier keeps even when keyed.
_LEAST_CORRELATION = 0.2
# The share of its time on over which a tone stays correlated. What fades sooner is modulated.
_LEAST_COHERENCE = 1 / 8
# The most phases that count as a lock. More would round by under a quarter of a degree.
_MOST_PHASES = 720
# The error in an autocorrelation's phase, in cycles, from the arcsine law: about 4°.
_ARCSINE_ERROR_CYCLES = 0.012
# The allowance for noise in an autocorrelation.
_NOISE_SIGMAS = 3
# The SNR up to which a fit's is believed. Above it, the pairs say little of a carrier's.
_MEASURABLE_SNR = 10.0


class Tone(NamedTuple):
    """A carrier that stays correlated with itself."""

    frequency: float
    """In cycles a sample."""
    longest_lag: int
    """The longest at which it was still correlated."""


def find_tone(signs: Signs, duty: float) -> Tone | None:
    """Returns the source as a tone, if it is one. Each doubled lag refines its frequency."""
    sigma = signs.sigma / math.sqrt(len(signs.elements))
    least_correlation = max(_LEAST_CORRELATION * signs.strength, _NOISE_SIGMAS * sigma)
    coherent_lag = _LEAST_COHERENCE * signs.length * duty
    first_lag = LONG_LAG if coherent_lag > LONG_LAG else _BURST_LAG
    (at_first_lag,) = signs.correlations((first_lag,))
    if abs(at_first_lag) <= max(least_correlation, SIGNIFICANT_SIGMAS * sigma):
        return None

    lags = doubling_lags(signs.length // 2)
    frequency = 0.0
    longest_lag = 0
    for lag, correlation in zip(lags, signs.correlations(lags), strict=True):
        if abs(correlation) < least_correlation:
            break
        error_cycles = cmath.phase(correlation) / (2 * math.pi) - frequency * lag
        frequency += (error_cycles - round(error_cycles)) / lag
        longest_lag = lag
    if longest_lag < max(first_lag / 2, coherent_lag):
        return None
    return Tone(frequency, longest_lag)


def tone_lock(signs: Signs, tone: Tone, duty: float) -> Lock | None:
    """Returns the tone's lock, if its frequency may be so near a fraction that it hardly slips."""
    # A quarter turn only relabels the comparators, so phases count in fours.
    counts = np.arange(4, _MOST_PHASES + 1, 4)
    noise_cycles = _NOISE_SIGMAS / math.sqrt(signs.length) / signs.strength / (2 * math.pi)
    slip_errors = counts * (_ARCSINE_ERROR_CYCLES + noise_cycles) / tone.longest_lag
    slips = np.abs(counts * tone.frequency - np.round(counts * tone.frequency))  # cycles a sample
    locked_counts = counts[(slips - slip_errors) * 2 * tone.longest_lag < SLOW_CYCLES]
    if not locked_counts.size:
        return None

    phases = int(locked_counts[0])
    numerator = round(phases * tone.frequency) % phases
    fraction = Fraction(min(numerator, phases - numerator), phases)
    return Lock(
        phases,
        f"a tone lies at {fraction} of the sample rate" if fraction else "a tone lies at 0 Hz",
        f"move it, or the tuning, by {0.1 if fraction else 1}% of the sample rate",
        least_snr=_snr_shown(signs, phases // 4, duty),
        most_snr=_MEASURABLE_SNR,
        biases_signs=fraction.denominator % 2 == 1,
    )


def _snr_shown(signs: Signs, period: int, duty: float) -> float:
    """Returns the best element's SNR, from the lag after which the tone's signs repeat.

    Only noise then changes a sign, and it lowers the autocorrelation by 0.5 / √SNR.
    """
    repeats = signs.means(*[((k, period, 1), (k, 0, -1)) for k in signs.elements])
    chance_while_off = math.sqrt((1 - duty) / signs.length)
    best = max(abs(repeat) for repeat in repeats) - chance_while_off
    return (0.5 / max(1e-9, 1 - best / duty)) ** 2
