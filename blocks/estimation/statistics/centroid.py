"""Measures where in its channel a source lies, on which its wavelength depends."""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.band import Band
from blocks.estimation.statistics.signs import Signs
from blocks.filters.turns import turns_of

_BIAS_WIDTHS = 0.04  # the phase of a lag is the mean frequency only if the spectrum is symmetrical


class Centroid(NamedTuple):
    offset_hz: float
    """From the channel's centre."""
    error_hz: float
    """At 95%."""


def find_centroid(signs: Signs, band: Band, channel: int) -> Centroid:
    """Uses the turn from one element's sample to another's next, to which noise adds nothing."""
    unknown = Centroid(0.0, band.width_hz(channel) / 2)
    if not signs.is_usable or len(signs.elements) < 2:
        return unknown
    first = signs.origin + signs.first
    arms = 2.0 * signs.unpacked() - 1
    z = arms[:, 0] + 1j * arms[:, 1]
    z -= z.mean(axis=1, keepdims=True)
    z *= np.exp(-2j * np.pi * turns_of(band, range(first, first + signs.length)))
    now, later = (np.einsum("kn,ln->kl", each, z[:, :-1].conj()) for each in (z[:, :-1], z[:, 1:]))
    np.fill_diagonal(now, 0)
    size = float(np.linalg.norm(now)) * 2 * signs.length
    turn = np.vdot(now, later) * np.exp(
        -2j * np.pi * band.sampled_cycles[channel] * band.decimation
    )
    noise_rad = size * math.sqrt(signs.oversampling / signs.length) / max(abs(turn), 1e-300)
    hz_per_rad = band.rate_hz / (2 * math.pi)
    error_hz = _BIAS_WIDTHS * band.width_hz(channel) + 2 * noise_rad * hz_per_rad
    if error_hz >= unknown.error_hz:
        return unknown
    return Centroid(float(np.angle(turn)) * hz_per_rad, error_hz)
