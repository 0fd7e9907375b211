"""Finds a short tone pulse that is too weak for any product of two signs to show.

A Fourier transform of each element's signs adds the pulse up before any product is taken. The test
is of the elements' summed power, in the best cell of a spectrogram whose frames are a pulse long.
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

SHORTEST = 32
"""The fewest snapshots in a pulse. Half of it must still give each sub-window one."""
FEWEST_IN_A_WINDOW = 8
"""The pulse lengths that must fit in a window, so that most frames hold only noise."""
FALSE_ALARM_SHARE = 0.5
"""This search's share of the false alarms. The F tests have the rest."""

# The frames that begin within one pulse length. The best then holds 7/8 of the pulse or more.
_FRAMES_PER_LENGTH = 4
# The transform's length over the frame's. A tone then lies within a quarter of a bin of one.
_PADDING = 2
# The pieces into which a pulse is cut for its scatter, as a window is.
_SUBWINDOWS = 16
# The bins over which the noise floor is smoothed. It is empirical: `outdoors`, the tags.
_SMOOTHED_BINS = 41
# A bin that is usually this many times the floor around it holds a receiver's own spur.
_SPUR_OVER_FLOOR = 2.0
# Bounds the complex numbers that are transformed at once, and so the memory.
_NUMBERS_AT_ONCE = 1 << 19


class Pulse(NamedTuple):
    """A pulse that was found."""

    pairs: Pairs
    """The statistics that a Gaussian source of its SNR would have, so the usual model fits them."""
    snr: float
    span: range
    """Its snapshots, counted in its window."""


def find_pulses(
    bits: Bits, channels: Iterable[int], start: int, snapshots: int, length: int, false_alarm: float
) -> Iterator[tuple[int, Pulse]]:
    """Yields each channel that has a pulse of about `length` snapshots, with that pulse.

    The window has `snapshots`, from the stream's index `start` on.
    """
    bits = bits.cut(start - bits.start, start - bits.start + snapshots)
    elements = bits.inputs
    bins = fft.next_fast_len(_PADDING * length)
    steps = _FRAMES_PER_LENGTH * snapshots // length - _FRAMES_PER_LENGTH
    frame_starts = np.arange(steps + 1) * (snapshots - length) // steps
    threshold = _threshold(elements, len(frame_starts) * bins, false_alarm)
    undither = np.ones(snapshots, np.complex64)
    if bits.band and bits.band.is_bank:
        undither[:] = np.exp(-2j * np.pi * turns_of(bits.band, range(start, start + snapshots)))
    signs = bits.unpack().reshape(-1, elements, 2, snapshots)
    for channel in channels:
        interleaved = np.ascontiguousarray(signs[channel].swapaxes(1, 2), np.float32)
        z = interleaved.view(np.complex64)[..., 0]
        z = (2 * z - 2 * z.mean(axis=1, keepdims=True)) * undither  # its offsets are no pulse
        powers = _spectrogram(z, frame_starts, length, bins)
        noise = _noise_floor(powers, elements)
        frame, peak = np.unravel_index((powers / noise).argmax(), powers.shape)
        if elements * powers[frame, peak] > threshold * noise[peak]:
            span, baseband = _refined(z, frame_starts.item(frame), length, int(peak) / bins)
            pairs, snr = _pairs_of(baseband)
            yield channel, Pulse(pairs, snr, span)


@lru_cache(maxsize=16)
def _threshold(elements: int, cells: int, false_alarm: float) -> float:
    """Returns what a sum of K unit exponentials passes in any of that many cells, at that rate.

    Cells overlap, so to take them as independent is safe.
    """
    return float(gammainccinv(elements, false_alarm / cells))


def _spectrogram(z: Array, frame_starts: Array, length: int, bins: int) -> Floats:
    """Returns the power as [frame, bin], summed over the elements of z [K, time]."""
    frames = np.lib.stride_tricks.sliding_window_view(z, length, axis=1)
    pieces = len(frame_starts) * len(z) * bins // _NUMBERS_AT_ONCE + 1
    powers = []
    for starts in np.array_split(frame_starts, pieces):
        spectra = fft.fft(frames[:, starts], bins).view(np.float32)
        squares = np.einsum("kfb,kfb->fb", spectra, spectra)
        powers.append(squares[:, ::2] + squares[:, 1::2])
    return np.vstack(powers)


def _noise_floor(powers: Floats, elements: int) -> Floats:
    """Returns each bin's mean noise power, from its median, which a pulse's few frames leave."""
    middle = len(powers) // 2
    median_over_mean = 1 - 1 / (3 * elements)  # of a gamma distribution
    of_bin = np.partition(powers, middle, axis=0)[middle] / median_over_mean
    smoothed = uniform_filter1d(of_bin, min(_SMOOTHED_BINS, len(of_bin) // 8), mode="wrap")
    floor = np.where(of_bin > _SPUR_OVER_FLOOR * smoothed, of_bin, smoothed)
    # Where a filter has stopped the noise, the little that leaks in is not Gaussian.
    return np.asarray(np.maximum(floor, 0.5 * of_bin.mean()) + 1e-30)


def _refined(z: Array, start: int, length: int, cycles: float) -> tuple[range, Array]:
    """Returns the span near one frame that holds the tone best, and its signs with the tone moved
    to 0 Hz. It tries finer frequencies than `cycles` a sample, and every start and end."""
    near = range(max(0, start - length // 2), min(z.shape[1], start + 3 * length // 2))
    frequencies = cycles + np.linspace(-0.4, 0.4, 9) / length
    mixers = np.exp(-2j * np.pi * frequencies[:, None, None] * np.arange(len(near)))
    basebands = z[:, near.start : near.stop] * mixers  # [frequency, K, time]
    edges = np.arange(0, len(near), length // _SUBWINDOWS)
    sums_before = (basebands.cumsum(axis=2) - basebands)[..., edges]
    # These are [frequency, first edge, last edge].
    powers = np.sum(np.abs(sums_before[..., None, :] - sums_before[..., None]) ** 2, axis=1)
    lengths = edges - edges[:, None]
    scores = np.where(2 * lengths >= length, powers / np.maximum(lengths, 1), 0)
    frequency, first, last = np.unravel_index(scores.argmax(), scores.shape)
    best = slice(edges[first], edges[last])
    return near[best], basebands[frequency, :, best]


def _pairs_of(baseband: Array) -> tuple[Pairs, float]:
    """Returns a `Pulse`'s statistics and SNR, from its signs [K, time] with the tone at 0 Hz."""
    elements, length = baseband.shape
    pieces = np.array_split(baseband, _SUBWINDOWS, axis=1)
    subwindow_means = np.array([piece.mean(axis=1) for piece in pieces], complex)
    means = baseband.mean(axis=1, dtype=complex)
    power = np.mean(np.abs(means) ** 2)
    noise_power = subwindow_means.var(axis=0).mean() / _SUBWINDOWS
    amplitudes, snrs = _amplitudes_and_snrs()
    snr = float(np.interp(math.sqrt(max(1e-6, power - noise_power)), amplitudes, snrs))

    later, earlier = pair_elements(elements)
    scale = snr / (1 + snr) / power
    correlations = (scale * means[later] * means[earlier].conj()).view(float).clip(-0.99, 0.99)
    # The means' scatter passes to first order through their products and the arcsine law.
    scatter = subwindow_means - subwindow_means.mean(axis=0)
    scatter /= math.sqrt(_SUBWINDOWS * (_SUBWINDOWS - 1))
    changes = scatter[:, later] * means[earlier].conj() + means[later] * scatter[:, earlier].conj()
    deviations = np.ascontiguousarray(scale * changes).view(float) / np.sqrt(1 - correlations**2)
    pairs = Pairs(
        covariances=2 / np.pi * np.arcsin(correlations),
        deviations=2 / np.pi * deviations,
        biases=np.zeros(2 * elements),
        offsets=np.zeros(2 * elements),
        snapshots=length,
    )
    return pairs, snr


@lru_cache(maxsize=1)
def _amplitudes_and_snrs() -> tuple[Floats, Floats]:
    """Returns a table of a tone's amplitude in signs of ±1 ± j, and of its SNR before the limiter.

    amplitude = 2 √(SNR / π) exp(−SNR / 2) (I₀(SNR / 2) + I₁(SNR / 2))
    """
    snrs = np.geomspace(1e-4, 10, 200)
    return 2 * np.sqrt(snrs / np.pi) * (i0e(snrs / 2) + i1e(snrs / 2)), snrs
