"""Allows for delays of a fraction of a sample, where only signs are left.

A pair that is Δ apart has its covariance multiplied by the source's own autocorrelation at −Δ. That
is measured between elements, at whole lags, where noise has none, and interpolated.
"""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.special import i0

from blocks.core.arrays import Array, Floats
from blocks.estimation.statistics.pairs import Pairs
from blocks.estimation.statistics.signs import Signs

REACH = 24
"""Lags on either side. Interpolation is then good to 0.1° over the middle 90% of the band."""
_KAISER_BETA = 6.0
_LEAST_LEFT = 0.15  # of a pair's covariance: dividing by less would only raise its noise
_HARMONICS_RAD = 0.008  # a sample: what the arcsine law leaves of the limiter's own, at any length
_SLOPE_NOISE = math.pi / math.sqrt(3)  # of an interpolated white sequence, for each unit of its own


class Undelayed(NamedTuple):
    pairs: Pairs
    """As strong as with no delays."""
    phases_rad: Floats
    """What the delays add to each element at the source's frequency, which its model must too."""


def interpolator(at: Floats | float) -> Floats:
    """Taps for the lags −REACH to REACH, along a new last axis, that give the value `at` a lag."""
    apart = np.arange(-REACH, REACH + 1) - np.asarray(at)[..., None]
    taper = np.sqrt(np.maximum(0, 1 - (apart / (REACH + 1)) ** 2))
    return np.asarray(np.sinc(apart) * i0(_KAISER_BETA * taper) / i0(_KAISER_BETA))


def arcsine_corrected(covariances: Array) -> Array:
    parts = np.ascontiguousarray(covariances, complex).view(float)
    return np.asarray(np.sin(np.pi / 2 * parts.clip(-1, 1)).view(complex))


def without_delays(pairs: Pairs, signs: Signs, delays: Floats, kept: Array) -> Undelayed:
    """`delays` are of every element, and `pairs` of the `kept` ones."""
    if not signs.is_usable or len(signs.elements) < 2:
        return Undelayed(pairs, 0 * delays)
    later, earlier = np.tril_indices(len(kept), -1)
    apart = delays[kept[later]] - delays[kept[earlier]]
    shapes, power = np.zeros(len(apart), complex), 1e-300
    for place in range(1, len(signs.elements)):
        k, l = signs.elements[place], signs.elements[place - 1]
        lags = [((k, max(0, lag), 1), (l, max(0, -lag), -1)) for lag in range(-REACH, REACH + 1)]
        offsets = signs.biases[place] * signs.biases[place - 1].conjugate() / 2
        lagged = arcsine_corrected(np.array(signs.means(*lags)) - offsets)
        peak = complex((interpolator(delays[k] - delays[l]) * lagged).sum())
        shapes += peak.conjugate() * (interpolator(delays[k] - delays[l] - apart) * lagged).sum(
            axis=1
        )
        power += abs(peak) ** 2
    correlations = arcsine_corrected(pairs.covariances.view(complex))
    # No correlation is over 1, though a strong carrier's harmonics make the shapes say so.
    sizes = np.maximum(np.abs(shapes) / power, np.abs(correlations)).clip(_LEAST_LEFT, 1)
    covariances = np.arcsin((correlations / sizes).view(float).clip(-1, 1)) * 2 / np.pi
    # The slope of the autocorrelation is itself noisy, and turns each pair by its own Δ.
    noise_rad = _SLOPE_NOISE * np.pi / 2 * signs.sigma / math.sqrt(power)
    error_rad = math.hypot(noise_rad, _HARMONICS_RAD) * apart / sizes
    errors = (1j * covariances.view(complex) * error_rad).view(float)
    deviations = np.vstack([pairs.deviations / sizes.repeat(2), errors])
    weights = apart * sizes**2
    rad_per_sample = float(weights @ np.angle(shapes)) / max(float(weights @ apart), 1e-300)
    return Undelayed(
        replace(pairs, covariances=covariances, deviations=deviations), rad_per_sample * delays
    )
