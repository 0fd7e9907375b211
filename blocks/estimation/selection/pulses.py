"""Finds a short tone pulse that is too weak for any product of two signs to show.

A Fourier transform of each element's signs adds the pulse up before any product is taken. The test
is of the elements' summed power in the best of all times and frequencies.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.special import gammainccinv, i0e, i1e

from blocks.core.arrays import Array, Floats
from blocks.core.chunks import Bits
from blocks.estimation.statistics.pairs import Pairs, pair_elements
from blocks.filters.turns import turns_of

SHORTEST, FEWEST_IN_A_WINDOW = 32, 8
"""The snapshots of a pulse, and the pulses' lengths that must fit in a window."""
FALSE_ALARM_SHARE = 0.5

_STEPS, _PADDING, _PARTS = 4, 2, 16  # starts in a pulse's length, and bins to each that is apart
_SMOOTHED_BINS = 41
_STEADY = 2.0  # of the noise around it: a bin that is usually higher holds a receiver's own spur
_BATCH_VALUES = 1 << 19


class Pulse(NamedTuple):
    pairs: Pairs
    snr: float
    span: range
    """In its window."""


def find_pulses(
    bits: Bits, channels: Iterable[int], start: int, snapshots: int, length: int, false_alarm: float
) -> Iterator[tuple[int, Pulse]]:
    """Yields each channel in which that window has a pulse of about that length, with it."""
    bits, elements = (
        bits.cut(start - bits.start, start - bits.start + snapshots),
        bits.inputs,
    )
    band, size = bits.band, fft.next_fast_len(_PADDING * length)
    steps = _STEPS * snapshots // length - _STEPS
    starts = np.arange(steps + 1) * (snapshots - length) // steps
    turns = np.ones(snapshots, np.complex64)
    if band and band.is_bank:
        turns[:] = np.exp(-2j * np.pi * turns_of(band, range(start, start + snapshots)))
    threshold = _threshold(elements, len(starts) * size, false_alarm)
    every_sign = bits.unpack().reshape(-1, elements, 2, snapshots)
    for channel in channels:
        signs = every_sign[channel]
        z = np.ascontiguousarray(signs.swapaxes(1, 2), np.float32).view(np.complex64)[..., 0]
        z = (2 * z - 2 * z.mean(axis=1, keepdims=True)) * turns  # its offsets are no pulse
        frames = np.lib.stride_tricks.sliding_window_view(z, length, axis=1)
        powers = np.vstack(
            [
                _powers(frames[:, own], size)
                for own in np.array_split(
                    starts, len(starts) * elements * size // _BATCH_VALUES + 1
                )
            ]
        )
        noise = _noise_of(powers, elements)
        frame, place = np.unravel_index((powers / noise).argmax(), powers.shape)
        if elements * powers[frame, place] > threshold * noise[place]:
            span, baseband = _refined(z, starts.item(frame), length, int(place) / size)
            yield channel, Pulse(*_pairs_of(baseband), span)


def _refined(z: Array, start: int, length: int, cycles: float) -> tuple[range, Array]:
    """Gives the span nearby that holds the tone best, and its signs with the tone moved to 0 Hz."""
    near = range(max(0, start - length // 2), min(z.shape[1], start + 3 * length // 2))
    tried = cycles + np.linspace(-0.4, 0.4, 9) / length
    basebands = z[:, near.start : near.stop] * np.exp(
        -2j * np.pi * tried[:, None, None] * np.arange(len(near))
    )
    edges = np.arange(0, len(near), length // _PARTS)
    sums = (basebands.cumsum(axis=2) - basebands)[..., edges]
    powers = np.sum(np.abs(sums[..., None, :] - sums[..., None]) ** 2, axis=1)
    lengths = edges - edges[:, None]
    scores = np.where(2 * lengths >= length, powers / np.maximum(lengths, 1), 0)
    best, first, stop = np.unravel_index(scores.argmax(), scores.shape)
    own = slice(edges[first], edges[stop])
    return near[own], basebands[best, :, own]


@lru_cache(maxsize=16)
def _threshold(elements: int, cells: int, false_alarm: float) -> float:
    """Each cell's power is a sum of exponentials. To take all as independent is safe."""
    return float(gammainccinv(elements, false_alarm / cells))


def _powers(frames: Array, size: int) -> Floats:
    """Gives [frame, bin], summed over the elements."""
    spectra = fft.fft(frames, size).view(np.float32)
    squares = np.einsum("kfb,kfb->fb", spectra, spectra)
    return np.asarray(squares[:, ::2] + squares[:, 1::2])


def _noise_of(powers: Floats, elements: int) -> Floats:
    """Gives each bin's usual power. The pulse's own frames are too few to raise it."""
    usual = np.partition(powers, len(powers) // 2, axis=0)[len(powers) // 2] / (
        1 - 1 / (3 * elements)
    )
    around = uniform_filter1d(usual, min(_SMOOTHED_BINS, len(usual) // 8), mode="wrap")
    # Where a filter has stopped the noise, the little that leaks in is no Gaussian.
    return np.asarray(
        np.maximum(np.where(usual > _STEADY * around, usual, around), 0.5 * usual.mean()) + 1e-30
    )


def _pairs_of(baseband: Array) -> tuple[Pairs, float]:
    """Gives the covariances that a Gaussian source as strong as the tone would have, so that the
    usual model fits them, and its SNR. `baseband` is [element, time], with the tone at 0 Hz."""
    elements, length = baseband.shape
    parts = np.array(
        [part.mean(axis=1) for part in np.array_split(baseband, _PARTS, axis=1)], complex
    )
    means = baseband.mean(axis=1, dtype=complex)
    size = float(
        np.sqrt(max(1e-6, np.mean(np.abs(means) ** 2) - parts.var(axis=0).mean() / _PARTS))
    )
    snr = float(np.interp(size, *_sizes_and_snrs()))
    later, earlier = pair_elements(elements)
    scale = snr / (1 + snr) / np.mean(np.abs(means) ** 2)
    correlations = (scale * means[later] * means[earlier].conj()).view(float).clip(-0.99, 0.99)
    swings = (parts - parts.mean(axis=0)) / math.sqrt(_PARTS * (_PARTS - 1))
    changes = swings[:, later] * means[earlier].conj() + means[later] * swings[:, earlier].conj()
    deviations = np.ascontiguousarray(scale * changes).view(float) / np.sqrt(1 - correlations**2)
    none = np.zeros(2 * elements)
    return Pairs(
        2 / np.pi * np.arcsin(correlations), 2 / np.pi * deviations, none, none, length
    ), snr


@lru_cache(maxsize=1)
def _sizes_and_snrs() -> tuple[Floats, Floats]:
    """Gives the amplitude of a tone in ±1 ± j, at each SNR before the limiter."""
    snrs = np.geomspace(1e-4, 10, 200)
    return 2 * np.sqrt(snrs / np.pi) * (i0e(snrs / 2) + i1e(snrs / 2)), snrs
