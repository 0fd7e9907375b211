"""How late each element is against the first, from signs alone."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from blocks.core.array_model import MAX_DELAY_SAMPLES
from blocks.core.arrays import Array, Floats
from blocks.estimation.budget.terms import STUDENT_95
from blocks.estimation.statistics.fractions import arcsine_corrected

ENOUGH_SNAPSHOTS = 1 << 19
"""To see the longest delay with most of the signal, which may then be as weak as −18 dB."""
FEWEST_SNAPSHOTS = 1 << 12
SURE_TO_A_SAMPLE = 0.4
_PEAK_NATS = 14  # noise passes in one search of a million
_RIVAL = 0.6  # of the peak's power, which a repeating or a narrow signal reaches elsewhere
# Of the peak's power; the second may be an echo.
_LOBE = 0.1
_MOST_LOBES = 2
_BANDS = 512
_LAGS = 128
_PARTS = 8
_SMOOTHING = 17
_USED_CYCLES = 0.45  # beyond it, a fraction of a sample is ambiguous
_NARROWEST_CYCLES = 0.006  # rms; the lags' window alone gives a carrier half as much
# The limiter spreads a strong signal beyond its band, with other phases than its own. No arcsine
# law undoes that unless it is Gaussian. This regrowth stays under a fifth of its density.
_REGROWTH = 0.2
_REGROWTH_WITHIN_CYCLES = 0.02  # how far it turns the band's own phases, for its share beyond
_CARRIERS_BANDS = 24  # the strongest so many may be carriers, which say nothing of that density
_FLOOR_SAMPLES = 0.002  # what the arcsine law leaves, where the source is not Gaussian


class Delays(NamedTuple):
    samples: Floats
    """NaN where the element agrees with the first at no one lag."""
    ci95: Floats
    """Infinite there."""

    @property
    def sure(self) -> Array:
        return np.asarray(self.ci95 < SURE_TO_A_SAMPLE)


def centred(signs: Array) -> Array:
    """Turns truth values as [element, time, I/Q] into complex64 with a power of 1 and no offset."""
    values = np.ascontiguousarray(signs, np.float32).view(np.complex64)[..., 0]
    return np.asarray((values - values.mean(axis=-1, keepdims=True)) * np.float32(math.sqrt(2)))


def measure_delays(signs: Array) -> Delays:
    """`signs` are truth values as [element, time, I/Q]."""
    found = Delays(np.full(len(signs), np.nan), np.full(len(signs), np.inf))
    found.samples[0] = found.ci95[0] = 0
    if signs.shape[1] < FEWEST_SNAPSHOTS:
        return found
    most = min(MAX_DELAY_SAMPLES + _LAGS, signs.shape[1] * 3 // 4)
    size = _BANDS * fft.next_fast_len((signs.shape[1] + most) // _BANDS + 1)
    first = centred(signs[0])
    reference = _whitened(first, size).conj()
    for element in range(1, len(signs)):
        other = centred(signs[element])
        if peak := _peak(_whitened(other, size) * reference, most):
            lag, reach = peak
            rest, ci95 = _fraction(first, other, lag)
            if abs(rest) > 1 and math.isfinite(ci95):
                lag += round(rest)
                rest, ci95 = _fraction(first, other, lag)
            found.samples[element] = lag + rest
            found.ci95[element] = np.clip(ci95, reach, _LAGS)
    return found


def _whitened(values: Array, size: int) -> Array:
    """So that a carrier, which agrees at every lag, does not hide what is wide."""
    bands = fft.fft(values, size).reshape(_BANDS, -1)
    levels = np.linalg.norm(bands, axis=1, keepdims=True)
    return np.asarray(bands / np.maximum(levels, _wide_level(levels) + 1e-9)).ravel()


def _wide_level(levels: Floats) -> float:
    return float(np.sort(levels, axis=None)[-_CARRIERS_BANDS])


def _peak(cross_spectrum: Array, most: int) -> tuple[int, float] | None:
    """Returns its lag, and how far off it may be if there are rivals near it.

    Emitters at several bearings add up at many lags, and best at one that means nothing.
    """
    powers = np.abs(np.roll(fft.ifft(cross_spectrum), most)[: 2 * most + 1]) ** 2
    best = int(powers.argmax())
    peak = powers[best]
    mean = powers.mean()
    near = powers[max(0, best - _LAGS) : best + _LAGS]
    high = near > max(_LOBE * peak, _PEAK_NATS * mean)
    lobes = np.count_nonzero(np.diff(high, prepend=False, append=False)) // 2
    near[:] = 0
    stands_out = peak > (math.log(len(powers)) + _PEAK_NATS) * mean and powers.max() < _RIVAL * peak
    return (best - most, _LAGS if lobes > _MOST_LOBES else 0) if stands_out else None


def _fraction(first: Array, other: Array, lag: int) -> tuple[float, float]:
    """Returns what is left after `lag`, and its 95% half-width: the slope of the cross-spectrum's
    phase."""
    first = first[max(0, -lag) :]
    other = other[max(0, lag) :]
    length = min(len(first), len(other)) // _PARTS
    size = fft.next_fast_len(length + _LAGS)
    ours, theirs = (
        fft.fft(each[: _PARTS * length].reshape(_PARTS, -1), size) for each in (first, other)
    )
    lags = np.arange(-_LAGS, _LAGS + 1)
    lagged = arcsine_corrected(fft.ifft(theirs * ours.conj())[:, lags] / (length - np.abs(lags)))
    tapered = np.zeros((_PARTS, _BANDS), complex)
    tapered[:, lags] = lagged * np.hanning(len(lags))
    cycles = fft.fftshift(fft.fftfreq(_BANDS))
    used = np.abs(cycles) < _USED_CYCLES
    spectra = fft.fftshift(fft.fft(tapered), axes=1)[:, used]
    cycles = cycles[used]

    noise = spectra.std(axis=0) / math.sqrt(_PARTS - 1)
    level = np.abs(_smoothed(spectra.mean(axis=0))) - 2 * _smoothed(noise) / math.sqrt(
        _SMOOTHING / 3
    )
    sizes = np.abs(spectra.mean(axis=0))
    regrowth_share = 0.0
    # A carrier's harmonics may stand among its own sidebands, and show only as a curve.
    if _REGROWTH * sizes.max() < (wide := _wide_level(sizes)) and (level > 0).any():
        regrown = (sizes < _REGROWTH * wide) & (level > 0)
        regrowth_share = level[regrown].sum() / level.clip(0).sum()
        level[regrown] = 0
    if not (level > 0).any():
        return 0.0, math.inf
    excess_noise = np.maximum(1, _smoothed(noise) / (np.median(noise) + 1e-12))
    weights = level.clip(0, np.quantile(level[level > 0], 0.9)) / excess_noise**2
    delay = 0.0
    steps = np.zeros(_PARTS)
    for _ in range(4):
        turned = spectra * np.exp(2j * np.pi * cycles * delay)
        turned *= np.exp(-1j * np.angle((weights * turned).sum()))
        heard = weights * turned.mean(axis=0).real
        levers = cycles - float(heard @ cycles) / heard.sum()
        if (spread := float(heard @ levers**2)) < _NARROWEST_CYCLES**2 * heard.sum():
            return 0.0, math.inf
        steps = -(turned.imag * weights * levers).sum(axis=1) / (2 * np.pi * spread)
        delay += float(steps.mean())
    scatter = STUDENT_95[_PARTS - 1] * steps.std() / math.sqrt(_PARTS - 1)
    # A phase that is no straight line has no one slope: echoes, or a limited carrier's harmonics.
    curves = _smoothed(turned.imag)
    curve_power = float(
        weights**2 @ (curves.mean(axis=0) ** 2 - 2 * curves.var(axis=0) / (_PARTS - 1))
    )
    curve = math.sqrt(max(0.0, curve_power) / float(heard @ heard) * heard.sum() / spread) / (
        2 * np.pi
    )
    within = _REGROWTH_WITHIN_CYCLES * regrowth_share * math.sqrt(heard.sum() / spread)
    return delay, math.hypot(scatter, 2 * curve, within, _FLOOR_SAMPLES)


def _smoothed(values: Array) -> Array:
    return np.asarray(
        np.apply_along_axis(np.convolve, -1, values, np.full(_SMOOTHING, 1 / _SMOOTHING), "same")
    )
