"""Tests for a tone at a simple fraction of the sample rate."""

import cmath
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.estimation.selection.waveform.lock import SLOW_TURNS, Lock
from blocks.estimation.statistics.signs import SIGNIFICANT_SIGMAS, Signs, doubling_lags

LONG_LAG, _BURST_LAG = 61, 13  # primes, so that no keying is likely to keep step with them
_LEAST_SHARE = 0.2  # of the pairs' strength: a carrier stays this correlated even when keyed
_SHORTEST_REACH = 1 / 8  # of the time that it is on; what fades sooner is modulated
_MOST_PHASES = 720  # more would round by under a quarter of a degree
_ARCSINE_TURNS = 0.012  # the arcsine law turns a correlation's phase by up to 4°
_NOISE_SIGMAS = 3
_MEASURABLE_SNR = 10.0  # above it, pairs say little of a carrier's


class Tone(NamedTuple):
    """A carrier that stays correlated with itself."""

    cycles: float
    """Its frequency, in cycles a sample."""
    longest_lag: int
    """The longest at which it was still correlated."""


def find_tone(signs: Signs, duty: float) -> Tone | None:
    """Each lag, twice the last, refines its frequency."""
    sigma, lasts = signs.sigma / math.sqrt(len(signs.elements)), signs.length * duty
    least = max(_LEAST_SHARE * signs.strength, _NOISE_SIGMAS * sigma)
    first_look = LONG_LAG if _SHORTEST_REACH * lasts > LONG_LAG else _BURST_LAG
    if abs(signs.correlations((first_look,))[0]) <= max(least, SIGNIFICANT_SIGMAS * sigma):
        return None
    lags, cycles, longest = doubling_lags(signs.length // 2), 0.0, 0
    for lag, correlation in zip(lags, signs.correlations(lags), strict=True):
        if abs(correlation) < least:
            break
        turns = cmath.phase(correlation) / (2 * math.pi) - cycles * lag
        cycles, longest = cycles + (turns - round(turns)) / lag, lag
    return (
        Tone(cycles, longest) if longest >= max(first_look / 2, _SHORTEST_REACH * lasts) else None
    )


def tone_lock(signs: Signs, tone: Tone, duty: float) -> Lock | None:
    # A quarter turn only relabels the comparators, so phases count in fours.
    phases = np.arange(4, _MOST_PHASES + 1, 4)
    noise_turns = _NOISE_SIGMAS / math.sqrt(signs.length) / signs.strength / (2 * math.pi)
    errors = phases * (_ARCSINE_TURNS + noise_turns) / tone.longest_lag
    slips = np.abs(phases * tone.cycles - np.round(phases * tone.cycles))
    locked = phases[(slips - errors) * 2 * tone.longest_lag < SLOW_TURNS]
    if not locked.size:
        return None
    fewest = int(locked[0])
    # At the lag after which the phases repeat, only noise changes a sign: 0.5 / √SNR of them.
    repeats = signs.means(*(((k, fewest // 4, 1), (k, 0, -1)) for k in signs.elements))
    luck = math.sqrt((1 - duty) / signs.length)  # of the best element, in the time that is off
    changed = max(1e-9, 1 - (max(map(abs, repeats)) - luck) / duty)
    steps = round(fewest * tone.cycles) % fewest
    share = Fraction(min(steps, fewest - steps), fewest)
    return Lock(
        fewest,
        f"a tone lies at {share} of the sample rate" if share else "a tone lies at 0 Hz",
        f"move it, or the tuning, by {0.1 if share else 1}% of the sample rate",
        least_snr=(0.5 / changed) ** 2,
        most_snr=_MEASURABLE_SNR,
        biases_signs=share.denominator % 2 == 1,
    )
