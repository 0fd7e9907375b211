"""Measures how late each element is against the first, from signs alone.

The whole samples are the peak of two elements' whitened cross-correlation. The fraction is the
slope of their cross-spectrum's phase. Frequencies are in cycles a sample.
"""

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
"""With fewer, no delay is measured."""
_SURE_CI95_SAMPLES = 0.4  # under half a sample, so a narrower interval settles the whole samples
_BINS = 512  # of a spectrum, for whitening and for the phase's slope
_CARRIER_BINS = 24  # the strongest so many may be carriers, which say nothing of a wide signal
_NEAR_LAGS = 128  # to each side of the peak, which count as its own

# The peak.
_PEAK_NATS = 14  # noise passes in one search of a million
_RIVAL_SHARE = 0.6  # of the peak's power, which a repeating or a narrow signal reaches elsewhere
_LOBE_SHARE = 0.1  # of the peak's power, above which a lag near it is in a lobe; empirical
_MOST_LOBES = 2  # the second may be an echo

# The fraction.
_SEGMENTS = 8  # whose scatter gives the interval
_SMOOTHING_BINS = 17  # of a moving average; empirical
_CAP_QUANTILE = 0.9  # of the bins' levels, above which a bin weighs no more; empirical
_SLOPE_STEPS = 4  # of Gauss-Newton; empirical
_USED_CYCLES = 0.45  # beyond it, a fraction of a sample is ambiguous
_NARROWEST_CYCLES = 0.006  # the least rms bandwidth: the lags' window alone gives a carrier half
# The limiter spreads a strong signal beyond its band, with other phases than its own. No arcsine
# law undoes that unless it is Gaussian. This regrowth stays under a fifth of the signal's density.
_REGROWTH_SHARE = 0.2
_REGROWTH_WITHIN_CYCLES = 0.02  # how far it turns the band's own phases, for its share beyond
_FLOOR_SAMPLES = 0.002  # the error that the arcsine law leaves, where the source is not Gaussian


class Delays(NamedTuple):
    """How late each element is against the first. Each field is [element]."""

    samples: Floats
    """NaN where the element agrees with the first at no one lag."""
    ci95: Floats
    """The 95% half-width in samples. Infinite there."""

    @property
    def sure(self) -> Array:
        """Whether each is known to the sample."""
        return np.asarray(self.ci95 < _SURE_CI95_SAMPLES)


class _Peak(NamedTuple):
    lag: int
    least_ci95: int
    """How many samples off it may be, if there are rivals near it. Otherwise 0."""


def centred(signs: Array) -> Array:
    """Returns truth values [..., time, I/Q] as complex64, with a power of 1 and no offset."""
    values = np.ascontiguousarray(signs, np.float32).view(np.complex64)[..., 0]
    return np.asarray((values - values.mean(axis=-1, keepdims=True)) * np.float32(math.sqrt(2)))


def measure_delays(signs: Array) -> Delays:
    """Returns the delays in signs, which are truth values as [element, time, I/Q]."""
    elements, snapshots, _ = signs.shape
    delays = Delays(np.full(elements, np.nan), np.full(elements, np.inf))
    delays.samples[0] = 0
    delays.ci95[0] = 0
    if snapshots < FEWEST_SNAPSHOTS:
        return delays
    longest_lag = min(MAX_DELAY_SAMPLES + _NEAR_LAGS, snapshots * 3 // 4)
    fft_size = _BINS * fft.next_fast_len((snapshots + longest_lag) // _BINS + 1)
    first = centred(signs[0])
    reference = _whitened_spectrum(first, fft_size).conj()
    for element in range(1, elements):
        other = centred(signs[element])
        peak = _correlation_peak(_whitened_spectrum(other, fft_size) * reference, longest_lag)
        if peak is None:
            continue
        lag = peak.lag
        remainder, ci95 = _remaining_delay(first, other, lag)
        if abs(remainder) > 1 and math.isfinite(ci95):
            lag += round(remainder)
            remainder, ci95 = _remaining_delay(first, other, lag)
        delays.samples[element] = lag + remainder
        delays.ci95[element] = np.clip(ci95, peak.least_ci95, _NEAR_LAGS)
    return delays


def _whitened_spectrum(values: Array, fft_size: int) -> Array:
    """Returns the spectrum with its strongest bins cut down to the level of the rest, so that a
    carrier, which agrees at every lag, does not hide a wide signal."""
    bins = fft.fft(values, fft_size).reshape(_BINS, -1)
    levels = np.linalg.norm(bins, axis=1, keepdims=True)
    return np.asarray(bins / np.maximum(levels, _wideband_level(levels) + 1e-9)).ravel()


def _wideband_level(levels: Floats) -> float:
    """Returns the highest level that is too widespread to be a carrier's."""
    return float(np.sort(levels, axis=None)[-_CARRIER_BINS])


def _correlation_peak(cross_spectrum: Array, longest_lag: int) -> _Peak | None:
    """Returns the cross-correlation's peak, or None if no one lag stands out.

    Its lobes are counted because emitters at several bearings add up at many lags, and best at one
    that means nothing.
    """
    correlations = np.roll(fft.ifft(cross_spectrum), longest_lag)[: 2 * longest_lag + 1]
    powers = np.abs(correlations) ** 2
    best = int(powers.argmax())
    peak_power = powers[best]
    mean_power = powers.mean()
    near = slice(max(0, best - _NEAR_LAGS), best + _NEAR_LAGS)
    is_in_lobe = powers[near] > max(_LOBE_SHARE * peak_power, _PEAK_NATS * mean_power)
    lobes = np.count_nonzero(np.diff(is_in_lobe, prepend=False, append=False)) // 2
    powers[near] = 0
    is_above_noise = peak_power > (math.log(len(powers)) + _PEAK_NATS) * mean_power
    is_unrivalled = powers.max() < _RIVAL_SHARE * peak_power
    if not (is_above_noise and is_unrivalled):
        return None
    return _Peak(best - longest_lag, _NEAR_LAGS if lobes > _MOST_LOBES else 0)


def _remaining_delay(first: Array, other: Array, lag: int) -> tuple[float, float]:
    """Returns the delay that is left after `lag`, and its 95% half-width, in samples.

    A delay τ gives the cross-spectrum the phase φ − 2π f τ. That line is fitted by weighted least
    squares. The half-width is infinite if the signal is too weak or too narrow to show a slope.
    """
    cycles, spectra = _cross_spectra(first[max(0, -lag) :], other[max(0, lag) :])
    weights, regrowth_share = _bin_weights(spectra)
    if weights is None:
        return 0.0, math.inf

    delay = 0.0
    for _ in range(_SLOPE_STEPS):
        # With the line so far taken out, the imaginary parts are the residuals.
        aligned = spectra * np.exp(2j * np.pi * cycles * delay)
        aligned *= np.exp(-1j * np.angle((weights * aligned).sum()))
        strengths = weights * aligned.mean(axis=0).real
        total_strength = strengths.sum()
        from_centroid = cycles - float(strengths @ cycles) / total_strength
        second_moment = float(strengths @ from_centroid**2)
        if second_moment < _NARROWEST_CYCLES**2 * total_strength:
            return 0.0, math.inf
        steps = -(aligned.imag * weights * from_centroid).sum(axis=1) / (2 * np.pi * second_moment)
        delay += float(steps.mean())

    per_rms_bandwidth = math.sqrt(total_strength / second_moment)
    by_noise = STUDENT_95[_SEGMENTS - 1] * steps.std() / math.sqrt(_SEGMENTS - 1)
    by_curvature = 2 * _curvature_cycles(aligned.imag, weights, strengths) * per_rms_bandwidth
    by_regrowth = _REGROWTH_WITHIN_CYCLES * regrowth_share * per_rms_bandwidth
    return delay, math.hypot(by_noise, by_curvature, by_regrowth, _FLOOR_SAMPLES)


def _cross_spectra(first: Array, other: Array) -> tuple[Floats, Array]:
    """Returns the frequencies [bin] and the cross-spectra [segment, bin] of two series of signs.

    It is the Blackman-Tukey estimate, since the arcsine law must be undone lag by lag.
    """
    length = min(len(first), len(other)) // _SEGMENTS
    fft_size = fft.next_fast_len(length + _NEAR_LAGS)
    first_spectra = fft.fft(first[: _SEGMENTS * length].reshape(_SEGMENTS, -1), fft_size)
    other_spectra = fft.fft(other[: _SEGMENTS * length].reshape(_SEGMENTS, -1), fft_size)
    lags = np.arange(-_NEAR_LAGS, _NEAR_LAGS + 1)
    sums = fft.ifft(other_spectra * first_spectra.conj())[:, lags]
    tapered = np.zeros((_SEGMENTS, _BINS), complex)
    tapered[:, lags] = arcsine_corrected(sums / (length - np.abs(lags))) * np.hanning(len(lags))
    cycles = fft.fftshift(fft.fftfreq(_BINS))
    is_used = np.abs(cycles) < _USED_CYCLES
    return cycles[is_used], fft.fftshift(fft.fft(tapered), axes=1)[:, is_used]


def _bin_weights(spectra: Array) -> tuple[Floats | None, float]:
    """Returns each bin's weight in the fit, or None if no bin holds a signal, and the share of the
    signal that was left out as the limiter's regrowth."""
    mean = spectra.mean(axis=0)
    noise = spectra.std(axis=0) / math.sqrt(_SEGMENTS - 1)
    smooth_noise = _moving_average(noise)
    # What stands two sigmas above the noise, with about every third bin independent.
    levels = np.abs(_moving_average(mean)) - 2 * smooth_noise / math.sqrt(_SMOOTHING_BINS / 3)

    magnitudes = np.abs(mean)
    wideband_level = _wideband_level(magnitudes)
    regrowth_share = 0.0
    # A carrier's harmonics may stand among its own sidebands, and show only as curvature.
    is_wideband = _REGROWTH_SHARE * magnitudes.max() < wideband_level
    if is_wideband and (levels > 0).any():
        is_regrowth = (magnitudes < _REGROWTH_SHARE * wideband_level) & (levels > 0)
        regrowth_share = levels[is_regrowth].sum() / levels.clip(0).sum()
        levels[is_regrowth] = 0
    if not (levels > 0).any():
        return None, regrowth_share

    excess_noise = np.maximum(1, smooth_noise / (np.median(noise) + 1e-12))
    capped = levels.clip(0, np.quantile(levels[levels > 0], _CAP_QUANTILE))
    return capped / excess_noise**2, regrowth_share


def _curvature_cycles(residuals: Floats, weights: Floats, strengths: Floats) -> float:
    """Returns the rms by which the phase departs from a line, beyond its noise.

    Such a phase has no one slope. Echoes give it, or a limited carrier's harmonics. `residuals` are
    [segment, bin], and the other two are [bin].
    """
    smooth = _moving_average(residuals)
    excess_powers = smooth.mean(axis=0) ** 2 - 2 * smooth.var(axis=0) / (_SEGMENTS - 1)
    power = max(0.0, float(weights**2 @ excess_powers))
    return math.sqrt(power / float(strengths @ strengths)) / (2 * np.pi)


def _moving_average(values: Array) -> Array:
    """Returns the values smoothed along their last axis."""
    window = np.full(_SMOOTHING_BINS, 1 / _SMOOTHING_BINS)
    return np.asarray(np.apply_along_axis(np.convolve, -1, values, window, "same"))
