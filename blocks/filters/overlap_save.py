"""A bank of channels, by overlap-save.

A block is one transform of the input, and gives every channel whole cells of 64 outputs. Blocks lie
on a fixed grid, so that chunks change nothing.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from blocks.core.arrays import Array
from blocks.core.band import Band
from blocks.core.chunks import Order, cell_count
from blocks.core.stream import Stream
from blocks.filters import response
from blocks.filters.turns import turns_of
from blocks.kernels.bank import fold, turn_and_measure

_CELL = 64
_SLOW_PRIME = 60  # with a larger factor in its length, a transform takes several times as long


class OverlapSave:
    order: Order = "C"

    def __init__(self, band: Band) -> None:
        self.band, step = band, band.decimation
        self._margin: int = -(-response.half_length(band) // step)
        self._kept: int = _CELL * -(-self._margin // 16)  # the margins then add half at most
        self._outputs: int = fft.next_fast_len(self._kept + 2 * self._margin)
        self._length: int = self._outputs * step
        length = self._length
        widths = np.array([*map(band.width_hz, range(band.count))]) / band.input_rate_hz
        bins = min(length, 2 * math.ceil(response.KEPT_WIDTHS * widths.max() * length))
        centres = band.sampled_cycles % 1 * length
        first_bins = np.round(centres).astype(np.int64) - bins // 2
        cycles = (first_bins[:, None] + np.arange(bins) - centres[:, None]) / length
        self._first_bins, self._gains = first_bins % length, np.empty(cycles.shape, np.float32)
        for width in np.unique(widths):
            self._gains[widths == width] = response.gains_at(width, cycles[widths == width]) / step

    def first_needed(self, output: int) -> int:
        """The first input of this output's block."""
        return (output - output % self._kept - self._margin) * self.band.decimation

    def outputs_by(self, stop: int) -> int:
        """Gives where the outputs end of the blocks whose inputs end by `stop`."""
        stride = self._kept * self.band.decimation
        return self._kept * ((stop - self.first_needed(0) - self._length) // stride + 1)

    def cut(
        self, held: Array, held_from: int, outputs: range, stream: Stream
    ) -> tuple[Array, Array]:
        """Gives [time, channel × element, I/Q], and each cell's mean power as [channel, cell]."""
        band, kept = self.band, self._kept
        blocks, are_whole = self._blocks(held, held_from, outputs)
        spectra = _transformed(blocks, band.decimation)
        # Random turns would make the radio's DC a source. This takes away the block's mean under a
        # Hann window: its plain mean holds some of every strong emitter, which would stay at 0 Hz.
        spectra[are_whole, 0] = (spectra[are_whole, 1] + spectra[are_whole, -1]) / 2
        if stream.delays_due:
            spectra *= _advances(self._length, response.delays_by_channel(stream))
        folded = np.empty((len(spectra), self._outputs, band.count * held.shape[1]), np.complex64)
        fold(spectra.view(np.float32), self._first_bins, self._gains, folded.view(np.float32))
        cut = fft.ifft(folded, axis=1, overwrite_x=True).view(np.float32)
        turns = np.exp(2j * np.pi * turns_of(band, outputs)).astype(np.complex64)
        out = np.empty((len(outputs), cut.shape[2]), np.float32)
        levels = np.empty((band.count, cell_count(outputs.start, len(outputs))), np.float32)
        turn_and_measure(cut, self._margin, kept, outputs.start % kept, turns, out, levels)
        return out.reshape(len(out), -1, 2), levels

    def _blocks(self, held: Array, held_from: int, outputs: range) -> tuple[Array, list[bool]]:
        """Gives [block, time, element], and tells of each whether it lies within the run. The
        others have had their DC removed, and hold zeros that no output that is kept hears."""
        starts = range(outputs.start - outputs.start % self._kept, outputs.stop, self._kept)
        blocks, are_whole = np.empty((len(starts), self._length, held.shape[1]), held.dtype), []
        for block, start in zip(blocks, starts, strict=True):
            first = self.first_needed(start) - held_from
            present = held[max(0, first) : first + self._length]
            are_whole.append(len(present) == self._length)
            if not are_whole[-1]:
                block[:] = 0
                present = present - np.average(present, 0, np.hanning(len(present) + 2)[1:-1])
            block[max(0, -first) :][: len(present)] = present
        return blocks, are_whole


def _transformed(blocks: Array, decimation: int) -> Array:
    """Gives the DFT along time. An awkward decimation, such as the prime 307 of 6.25 kHz channels
    at 2.4 MS/s, is split off by one step of Cooley and Tukey's, to be paid for in short lengths."""
    count, length, elements = blocks.shape
    if (twiddles := _twiddles(length, decimation, elements)) is None:
        return np.asarray(fft.fft(blocks, axis=1, overwrite_x=True))
    rows = fft.fft(blocks.reshape(count, decimation, -1, elements), axis=1, overwrite_x=True)
    rows *= twiddles
    rows = fft.fft(rows, axis=2, overwrite_x=True)
    return np.ascontiguousarray(rows.swapaxes(1, 2)).reshape(blocks.shape)


@lru_cache(maxsize=2)
def _twiddles(length: int, decimation: int, elements: int) -> Array | None:
    """Gives None if the decimation has only small factors."""
    rest = decimation
    for factor in range(2, _SLOW_PRIME):
        while rest % factor == 0:
            rest //= factor
    if rest == 1:
        return None
    cycles = np.outer(np.arange(decimation), np.arange(length // decimation)) / length
    return np.asarray(np.exp(-2j * np.pi * cycles)[..., None].repeat(elements, 2), np.complex64)


@lru_cache(maxsize=2)
def _advances(length: int, delays: tuple[float, ...]) -> Array:
    """Gives [bin, channel]: what removes each element's fraction of a sample."""
    return np.asarray(np.exp(2j * np.pi * np.outer(fft.fftfreq(length), delays)), np.complex64)
