"""Measures where in its channel a source lies, on which its wavelength depends."""

import cmath
import math
from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from blocks.core.arrays import Array, Indices
from blocks.core.band import Band
from blocks.estimation.statistics.signs import Signs
from blocks.filters.turns import turns_of
from blocks.kernels.jit import helper, kernel
from blocks.kernels.quadrants import Words

# The error that is allowed for in any case, as a share of the channel's width. The phase at one
# lag is the mean frequency only if the spectrum is symmetrical.
_ASYMMETRY_ERROR = 0.04

_Phasors = Annotated[Array, "float32[:, ::1]"]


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
    phasors = _undoing_phasors(band, range(first, first + signs.length))
    elements = np.array(signs.elements)
    advance, size_at_lag_0 = _advance(signs.words, signs.first, elements, phasors)
    advance *= cmath.exp(-2j * math.pi * band.sampled_cycles[channel] * band.decimation)

    full_scale = size_at_lag_0 * 2 * signs.length
    noise = full_scale * math.sqrt(signs.oversampling / signs.length)
    noise_rad = noise / max(abs(advance), 1e-300)
    hz_per_rad = band.rate_hz / (2 * math.pi)
    error_hz = _ASYMMETRY_ERROR * band.width_hz(channel) + 2 * noise_rad * hz_per_rad
    if error_hz >= unmeasured.error_hz:
        return unmeasured
    return Centroid(cmath.phase(advance) * hz_per_rad, error_hz)


@lru_cache(maxsize=4)
def _undoing_phasors(band: Band, outputs: range) -> Array:
    """Returns what undoes the channeliser's turn from each output to the next, as [I/Q, time]."""
    angles = (-2 * np.pi * np.diff(turns_of(band, outputs))).astype(np.float32)
    return np.array([np.cos(angles), np.sin(angles)])


def advance_reference(signs: Array, phasors: Array) -> tuple[complex, float]:
    """Returns what `_advance` does, for signs of 0 and 1 as [element, I/Q, time]."""
    z = (2.0 * signs[:, 0] - 1) + 1j * (2.0 * signs[:, 1] - 1)
    z -= z.mean(axis=1, keepdims=True)
    at_lag_0 = z[:, :-1] @ z[:, :-1].conj().T
    at_lag_1 = z[:, 1:] * (phasors[0] + 1j * phasors[1]) @ z[:, :-1].conj().T
    np.fill_diagonal(at_lag_0, 0)
    return complex(np.vdot(at_lag_0, at_lag_1)), float(np.linalg.norm(at_lag_0))


@kernel
def _advance(
    words: Words, first: int, elements: Indices, phasors: _Phasors
) -> tuple[complex, float]:
    """Returns Σ C(0)* C(1) and the norm of C(0), over the snapshots from `first` on."""
    steps = phasors.shape[1]
    z = np.empty((2 * len(elements), steps + 1), np.float32)
    for row in range(len(z)):
        _fill_centred(z[row], words[2 * elements[row // 2] + row % 2], first)
    following = np.empty((2, steps), np.float32)
    advance = 0j
    square = 0.0
    for k in range(len(elements)):
        for n in range(steps):
            following[0, n] = z[2 * k, n + 1] * phasors[0, n] - z[2 * k + 1, n + 1] * phasors[1, n]
            following[1, n] = z[2 * k, n + 1] * phasors[1, n] + z[2 * k + 1, n + 1] * phasors[0, n]
        for l in range(len(elements)):
            if l != k:
                at_lag_0 = _product(z, k, z, l, steps)
                advance += at_lag_0.conjugate() * _product(following, 0, z, l, steps)
                square += at_lag_0.real**2 + at_lag_0.imag**2
    return advance, math.sqrt(square)


@helper
def _fill_centred(values: Array, words: Array, first: int) -> None:
    """Fills `values` with one comparator's ±1 from the snapshot `first` on, less their mean."""
    done = 0
    while done < len(values):
        bit = (first + done) % 64
        word = words[(first + done) // 64] >> np.uint64(bit)
        count = min(64 - bit, len(values) - done)
        for shift in range(np.uint64(count)):
            values[np.uint64(done) + shift] = np.int32(word >> shift & np.uint64(1))
        done += count
    share = np.float32(0)
    for n in range(len(values)):
        share += values[n]
    share /= np.float32(len(values))
    for n in range(len(values)):
        values[n] = np.float32(2) * (values[n] - share)


@helper
def _product(one: Array, k: int, other: Array, l: int, count: int) -> complex:
    """Returns Σ x y* for the k-th pair of rows, I and Q, of one array and the l-th of the other."""
    real = imaginary = np.float32(0)
    for n in range(count):
        real += one[2 * k, n] * other[2 * l, n] + one[2 * k + 1, n] * other[2 * l + 1, n]
        imaginary += one[2 * k + 1, n] * other[2 * l, n] - one[2 * k, n] * other[2 * l + 1, n]
    return complex(real, imaginary)
