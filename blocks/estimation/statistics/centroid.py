"""Measures where in its channel a source lies, on which its wavelength depends."""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.band import Band
from blocks.estimation.statistics.signs import Signs
from blocks.filters.turns import turns_of

# The error that is allowed for in any case, as a share of the channel's width. The phase at one
# lag is the mean frequency only if the spectrum is symmetrical.
_ASYMMETRY_ERROR = 0.04


class Centroid(NamedTuple):
    """A source's mean frequency."""

    offset_hz: float
    """From the channel's centre."""
    error_hz: float
    """At 95%."""


def find_centroid(signs: Signs, band: Band, channel: int) -> Centroid:
    """Returns the source's mean frequency, or the channel's centre if the signs say no more.

    With C(τ)_kl = Σₙ z_k[n + τ] z_l[n]*, the phase advance in one sample is arg Σ C(0)* C(1) over
    k ≠ l. The elements' noises are independent, so they add nothing to that on average.
    """
    unmeasured = Centroid(0.0, band.width_hz(channel) / 2)
    if not signs.is_usable or len(signs.elements) < 2:
        return unmeasured
    first = signs.origin + signs.first
    arms = 2.0 * signs.unpacked() - 1
    z = arms[:, 0] + 1j * arms[:, 1]
    z -= z.mean(axis=1, keepdims=True)
    z *= np.exp(-2j * np.pi * turns_of(band, range(first, first + signs.length)))

    conjugates = z[:, :-1].conj()
    at_lag_0 = np.einsum("kn,ln->kl", z[:, :-1], conjugates)
    at_lag_1 = np.einsum("kn,ln->kl", z[:, 1:], conjugates)
    np.fill_diagonal(at_lag_0, 0)
    centre_advance = np.exp(-2j * np.pi * band.sampled_cycles[channel] * band.decimation)
    advance = np.vdot(at_lag_0, at_lag_1) * centre_advance

    full_scale = float(np.linalg.norm(at_lag_0)) * 2 * signs.length
    noise = full_scale * math.sqrt(signs.oversampling / signs.length)
    noise_rad = noise / max(abs(advance), 1e-300)
    hz_per_rad = band.rate_hz / (2 * math.pi)
    error_hz = _ASYMMETRY_ERROR * band.width_hz(channel) + 2 * noise_rad * hz_per_rad
    if error_hz >= unmeasured.error_hz:
        return unmeasured
    return Centroid(float(np.angle(advance)) * hz_per_rad, error_hz)
