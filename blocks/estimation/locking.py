"""Does the source visit only a few phases?

Every model here averages over all of the carrier's phases. A tone at a simple fraction of the
sample rate visits few, and so does PSK with no carrier offset. The signs then round each element's
phase, and as every part rounds alike, their scatter does not show it. The signs' rhythm does.
"""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from blocks.core.stream import Signal
from blocks.estimation.stretch import Stretch, table_of, two_pairs
from blocks.theory.geometry import Array

_SIGMAS = 4.5  # over some thousand places to look, noise passes this in one window of 100,000
_TONE_LAG, _TONE_SHARE = 61, 0.2  # a carrier stays this correlated even when keyed; a prime lag
_MOST_PHASES = 720  # more would round by under a quarter of a degree
_SLOW_TURNS = 2.0  # a rounding error that turns more often in a window shows in the parts' scatter
_LAG_ERROR_TURNS = 0.012  # the arcsine law bends a correlation's phase by up to 4°
_STILL_SIGMAS = 3.5
_BAND_BINS = 128  # a spectrum's floor is about level over this many, and their mean good to 9%
_CLOCK_NATS, _TURNING_NATS = 12.0, 5.0  # a clock accuses, so it needs more evidence than turning
_IMPROPER_SHARE = 0.5  # an I/Q imbalance gives a tenth at most
_SHORTFALL, _WEAK_SHORTFALL = 0.15, 0.33  # under that of both signal models, at every SNR
_LOCKED_SHORTFALL = 0.25  # of that, since uneven elements may fall only half as short
_DECIDING_SIGMAS = 6  # between the two, which leaves 4 for a source that is not locked
_WHITE_OVERSAMPLING = 2  # above it, the next sample may share the noise, and is no witness
_FEWEST_CROSSINGS = 8  # made together; fewer could be missed by chance
_NO_NOISE = 0.995  # a strength that noise 45 dB down would spoil
_DRIFTING_OFFSET = 0.05  # the mean square of the mean signs: 0.3σ
_MEASURABLE_SNR = 10.0  # above it, pairs say little of a carrier's
_SNR_MARGIN = 2.0  # rounding also spoils the measure of the SNR
_HARMONICS = np.arange(1, 2 * _MOST_PHASES, 2)


class Lock(NamedTuple):
    phase_error_rad: float
    """The most by which an element's phase can be rounded."""
    cause: str
    remedy: str
    biases_signs: bool = False
    """An odd number of phases leaves the signs a mean, which is no offset."""
    is_faint: bool = False

    def __str__(self) -> str:
        return f"{self.cause}, so the signs round its phases: {self.remedy}"


def find_lock(signs: Stretch, snr: float, keyed: bool, signal: Signal) -> Lock | None:
    """`snr` is that of a Gaussian source that correlates the signs as strongly."""
    elements, strength = len(signs.elements), signs.strength
    if signal == "gaussian" or not signs.is_usable:
        return None
    # Little is known of a keyed source's SNR, and the highest is the worst.
    snr, duty = (math.inf, min(1.0, strength)) if keyed else (snr, 1.0)
    means = signs.means(_first_look(signs.elements))
    offset = sum(abs(bias) ** 2 for bias in signs.biases) / 2 / elements
    next_sample = sum(means[:elements]) / elements - offset
    sigma = math.sqrt(0.5 / signs.length)
    lasting = abs(means[elements] - abs(signs.biases[0]) ** 2 / 2)
    may_be_tone = lasting > max(_TONE_SHARE * strength, _SIGMAS * sigma)
    if may_be_tone and (tone := _as_tone(signs, snr, duty)):
        return tone if tone.phase_error_rad else None
    if min(abs(next_sample.real), abs(next_sample.imag)) > _STILL_SIGMAS * sigma:
        return None
    if abs(next_sample) > _SIGMAS * sigma:
        locked = _is_four_phase(means[elements + 1 :], signs, keyed) or _is_still_psk(signs, offset)
    else:  # a constant envelope with no rhythm is PSK at one sample to a symbol
        untestable = elements < 4 and signal == "constant-envelope"
        across = means[elements + 1 :]
        locked = (
            untestable or _is_four_phase(across, signs, keyed) or _is_eight_phase(across, signs)
        )
    if not locked:
        return None
    if offset > _DRIFTING_OFFSET and lasting > abs(next_sample) / 2:
        return Lock(math.pi / 4, "a carrier may sit at 0 Hz", "tune away by 1% of the sample rate")
    return Lock(
        rounding_rad(4, _SNR_MARGIN * snr),
        "the signal looks like PSK with no carrier offset",
        "tune away from it by 1% of the sample rate, or add --signal gaussian if it is noise",
        is_faint=True,
    )


def rounding_rad(phases: int, snr: float) -> float:
    """The most error in an element's phase, for a carrier that visits this many.

    The mean sign has odd harmonics g_m of the carrier's phase. Averaging over all phases keeps the
    products of equal harmonics. Averaging over a few also keeps those that are `phases` apart.
    """
    orders = _HARMONICS[: phases + 8]
    half_snr = min(snr, 1e8) / 2
    g = (special.ive((orders - 1) / 2, half_snr) + special.ive((orders + 1) / 2, half_snr)) / orders
    half = phases // 2
    products = g[:half] @ g[:half][::-1] / 2 + g[:-half] @ g[half:]
    return min(math.pi / phases, float(products / g[0] ** 2))


@lru_cache(maxsize=64)
def _first_look(elements: tuple[int, ...]) -> Array:
    """Each element with its next sample, the first with a later one, and products across them."""
    products = [[(k, 1, 1), (k, 0, -1)] for k in elements]
    products.append([(elements[0], _TONE_LAG, 1), (elements[0], 0, -1)])
    if len(elements) > 1:
        a, b, c, d, later = two_pairs(elements)
        products += [[(a, 0, 1), (b, 0, -1)], [(c, 0, 1), (d, 0, -1)], [(a, 0, 1), (b, 0, 1)]]
        products += [[(a, 0, 1), (b, 0, 1), (c, later, 1), (d, later, 1)]]
    return table_of(products)


def _lags(elements: tuple[int, ...], lags: list[int]) -> Array:
    return table_of([[(k, lag, 1), (k, 0, -1)] for k in elements for lag in lags])


def _as_tone(signs: Stretch, snr: float, duty: float) -> Lock | None:
    """None if it is no tone. Each lag, twice the last, refines its frequency."""
    lags = [1 << step for step in range((signs.length // 2).bit_length())]
    offset, cycles, longest = abs(signs.biases[0]) ** 2 / 2, 0.0, 0
    for lag, mean in zip(lags, signs.means(_lags(signs.elements[:1], lags)), strict=True):
        if abs(mean - offset) < _TONE_SHARE * signs.strength:
            break
        turns = cmath.phase(mean - offset) / (2 * math.pi) - cycles * lag
        cycles, longest = cycles + (turns - round(turns)) / lag, lag
    if longest < signs.length * duty / 8:
        return None
    phases = np.arange(4, _MOST_PHASES + 1, 4)
    noise_turns = 3 * math.sqrt(1 / signs.length) / signs.strength / (2 * math.pi)
    doubts = phases * (_LAG_ERROR_TURNS + noise_turns) / longest
    slips = np.abs(phases * cycles - np.round(phases * cycles))
    locked = phases[(slips - doubts) * 2 * longest < _SLOW_TURNS]
    if not locked.size:
        return Lock(0.0, "", "")
    fewest = int(locked[0])
    # At the lag after which the phases repeat, only noise changes a sign: 0.5 / √SNR of them.
    repeats = signs.means(_lags(signs.elements, [fewest // 4]))
    luck = math.sqrt((1 - duty) / signs.length)  # of the best element, in the time that is off
    changed = max(1e-9, 1 - (max(map(abs, repeats)) - luck) / duty)
    snr = _SNR_MARGIN * max((0.5 / changed) ** 2, min(snr, _MEASURABLE_SNR))
    steps = round(fewest * cycles) % fewest
    period = fewest // math.gcd(steps, fewest)
    where = (
        "0 Hz"
        if period == 1
        else f"{min(steps, fewest - steps) * period // fewest}/{period} of the sample rate"
    )
    return Lock(
        rounding_rad(fewest, snr),
        f"a tone lies at {where}",
        "move it, or the tuning, by 0.1% of the sample rate",
        period % 2 == 1,
    )


def _is_still_psk(signs: Stretch, offset: float) -> bool:
    """Whether signs change to a symbol clock, and nothing shows the carrier turning."""
    lags = [1 << step for step in range((signs.length // 32).bit_length())]
    means = (
        np.reshape(signs.means(_lags(signs.elements, lags)), (-1, len(lags))).mean(axis=0) - offset
    )
    for lag, mean in zip(lags, means.tolist(), strict=True):
        if abs(mean) < abs(means[0]) / 2:  # about half a symbol
            break
        variance = (1 / len(signs.elements) + abs(means[0]) ** 2 * lag / 2) / (2 * signs.length)
        if min(abs(mean.real), abs(mean.imag)) > _STILL_SIGMAS * math.sqrt(variance):
            return False
    rows = [2 * k + arm for k in signs.elements for arm in range(2)]
    values = signs.bits.cut(signs.first, signs.first + signs.length).unpack()[rows]
    z = (2 * values[::2].astype(np.float32) - 1) + 1j * (2 * values[1::2].astype(np.float32) - 1)
    # Square symbols change signs on the beat, and the elements agree best on that of shaped ones.
    changes = (values[:, 1:] ^ values[:, :-1]).sum(axis=0, dtype=np.float32)
    beats = (changes, z[0] * z[-1].conj())
    if not any((_lines(series, _CLOCK_NATS) > 1 / (3 * lag)).any() for series in beats):
        return False
    # The fourth power of PSK is a line at four times its offset. The clock's own lines lie higher.
    fourth = z[0, 1:] * z[1 % len(z), 1:] * z[2 % len(z), :-1] * z[3 % len(z), :-1]
    cycles = _lines(fourth, _TURNING_NATS)
    return not ((cycles > _SLOW_TURNS / signs.length) & (cycles < 1 / (3 * lag))).any()


def _lines(series: Array, nats: float) -> Array:
    """The sizes, in cycles a sample, of frequencies that stand out of their band."""
    size = fft.next_fast_len(len(series) // _BAND_BINS + 1) * _BAND_BINS
    bands = (np.abs(fft.fft(series - series.mean(), size)) ** 2).reshape(-1, _BAND_BINS)
    peaks = bands.max(axis=1)
    floors = (bands.sum(axis=1) - peaks) / (_BAND_BINS - 1)
    standing = np.flatnonzero(peaks > (nats + math.log(size)) * floors)
    bins = standing * _BAND_BINS + bands[standing].argmax(axis=1)
    return np.asarray(np.minimum(bins, size - bins) / size)


def _is_four_phase(means: list[complex], signs: Stretch, keyed: bool) -> bool:
    """Whether products across the elements are those of BPSK or QPSK.

    With BPSK, a pair's product needs no conjugate. With both, the product of four has the size of
    two pairs'. A source that visits all phases falls short of that, since it brings the elements
    to their thresholds together.
    """
    if not means:
        return False
    first, second, unconjugated, four = means
    independent = signs.length / signs.oversampling
    sigma = math.sqrt(1 / independent)
    improper = abs(unconjugated - signs.biases[0] * signs.biases[1] / 2)
    if improper > max(_IMPROPER_SHARE * abs(first), _SIGMAS * sigma):
        return True
    pairs = abs(first * second)
    least_shortfall = pairs * (1 - pairs) * (_SHORTFALL + _WEAK_SHORTFALL * (1 - pairs) ** 2)
    if pairs > 0.5 and least_shortfall * signs.length < _FEWEST_CROSSINGS:
        return True  # the signs hardly ever differ, so nothing shows where the phases lie
    noise = max(_DECIDING_SIGMAS * sigma * (1 - pairs), _FEWEST_CROSSINGS / 2 / independent)
    coloured = len(signs.elements) < 4 and signs.oversampling > _WHITE_OVERSAMPLING
    if keyed or coloured or least_shortfall < noise:
        return False
    return abs(pairs - abs(four)) < _LOCKED_SHORTFALL * least_shortfall


def _is_eight_phase(means: list[complex], signs: Stretch) -> bool:
    """Whether there is no noise, and the elements differ by whole eighths of a turn."""
    reach = _STILL_SIGMAS / math.sqrt(signs.length)
    halves = [2 * arm for pair in means[:2] for arm in (pair.real, pair.imag)]
    on_eighths = all(abs(half - round(half)) < reach for half in halves)
    return bool(means) and signs.strength > _NO_NOISE and on_eighths
