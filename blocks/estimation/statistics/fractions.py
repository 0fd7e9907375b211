"""Allows for delays of a fraction of a sample, where only signs are left.

If two elements' delays differ by Δ, their covariance is multiplied by r(−Δ), where r is the
source's own autocorrelation. That is measured at whole lags, and interpolated. It is measured
between different elements, whose noises are independent.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import i0

from blocks.core.arrays import Array, Floats
from blocks.estimation.statistics.pairs import Pairs
from blocks.estimation.statistics.signs import Signs

INTERPOLATOR_LAGS = 24
"""The interpolator's lags on either side. It is good to 0.1° over the middle 90% of the band."""
# The shape of the interpolator's window, with which it reaches that accuracy.
_KAISER_BETA = 6.0
# The least |r| that a covariance is divided by. Less would only raise its noise.
_LEAST_AUTOCORRELATION = 0.15
# The error of r's phase, for each sample of lag, that no length of window removes. It is what the
# arcsine law leaves of the limiter's harmonics.
_HARMONIC_ERROR_RAD = 0.008
# The rms slope of an interpolated white sequence of unit variance.
_SLOPE_NOISE = math.pi / math.sqrt(3)


class Undelayed(NamedTuple):
    """A window's statistics, with the effect of the delays on their size removed."""

    pairs: Pairs
    phases_rad: Floats
    """What the delays add to each element at the source's frequency. Its model must add it too."""


def interpolator(at: Floats | float) -> Floats:
    """Returns the windowed-sinc taps that give a sequence's value `at` a fractional lag.

    They are for the lags −INTERPOLATOR_LAGS to INTERPOLATOR_LAGS, along a new last axis.
    """
    distances = np.arange(-INTERPOLATOR_LAGS, INTERPOLATOR_LAGS + 1) - np.asarray(at)[..., None]
    taper = np.sqrt(np.maximum(0, 1 - (distances / (INTERPOLATOR_LAGS + 1)) ** 2))
    return np.asarray(np.sinc(distances) * i0(_KAISER_BETA * taper) / i0(_KAISER_BETA))


def arcsine_corrected(covariances: Array) -> Array:
    """Returns the inputs' complex correlations from their signs', by inverting the paper's (37)."""
    real_and_imaginary = np.ascontiguousarray(covariances, complex).view(float)
    return np.asarray(np.sin(np.pi / 2 * real_and_imaginary.clip(-1, 1)).view(complex))


def without_delays(pairs: Pairs, signs: Signs, delays: Floats, kept: Array) -> Undelayed:
    """Returns the statistics as strong as they would be with no delays, and the delays' phases.

    `delays` are in samples, for every element. `pairs` are of the `kept` elements only.
    """
    if not signs.is_usable or len(signs.elements) < 2:
        return Undelayed(pairs, np.zeros_like(delays))
    later, earlier = np.tril_indices(len(kept), -1)
    differences = delays[kept[later]] - delays[kept[earlier]]
    autocorrelations, power = _autocorrelations(signs, delays, -differences)

    correlations = arcsine_corrected(pairs.covariances.view(complex))
    # No corrected correlation may pass 1, though a strong carrier's harmonics would make it.
    attenuations = np.maximum(np.abs(autocorrelations), np.abs(correlations))
    attenuations = attenuations.clip(_LEAST_AUTOCORRELATION, 1)
    covariances = np.arcsin((correlations / attenuations).view(float).clip(-1, 1)) * 2 / np.pi

    # The slope of r's phase is itself noisy, and turns each pair in proportion to its Δ. That
    # error joins the deviations as one more row.
    noise_rad = _SLOPE_NOISE * np.pi / 2 * signs.sigma / math.sqrt(power)
    error_rad = math.hypot(noise_rad, _HARMONIC_ERROR_RAD) * differences / attenuations
    errors = (1j * covariances.view(complex) * error_rad).view(float)
    deviations = np.vstack([pairs.deviations / attenuations.repeat(2), errors])

    # The source's frequency is the weighted least-squares slope of r's phase.
    weights = differences * attenuations**2
    phase_sum = float(weights @ np.angle(autocorrelations))
    rad_per_sample = phase_sum / max(float(weights @ differences), 1e-300)
    undelayed = pairs._replace(covariances=covariances, deviations=deviations)
    return Undelayed(undelayed, rad_per_sample * delays)


def _autocorrelations(signs: Signs, delays: Floats, lags: Floats) -> tuple[Array, float]:
    """Returns the source's r at these fractional lags, and the power from which it was measured.

    Each two neighbouring elements' cross-correlation is r, shifted by their delays and scaled by
    its value at that shift.
    """
    total = np.zeros(len(lags), complex)
    power = 1e-300
    for index in range(1, len(signs.elements)):
        k = signs.elements[index]
        l = signs.elements[index - 1]
        products = [
            ((k, max(0, lag), 1), (l, max(0, -lag), -1))
            for lag in range(-INTERPOLATOR_LAGS, INTERPOLATOR_LAGS + 1)
        ]
        from_offsets = signs.biases[index] * signs.biases[index - 1].conjugate() / 2
        cross_correlation = arcsine_corrected(np.array(signs.means(*products)) - from_offsets)
        shift = delays[k] - delays[l]
        peak = complex((interpolator(shift) * cross_correlation).sum())
        total += peak.conjugate() * (interpolator(shift + lags) * cross_correlation).sum(axis=1)
        power += abs(peak) ** 2
    return total / power, power
