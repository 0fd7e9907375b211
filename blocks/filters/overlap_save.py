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
from blocks.core.chunks import CELL_SNAPSHOTS, Order, cell_count
from blocks.core.integers import ceil_div
from blocks.core.stream import Stream
from blocks.filters import response
from blocks.filters.turns import turns_of
from blocks.kernels.bank import fold, turn_and_measure

_SLOW_PRIME = 60  # with a larger factor in its length, a transform takes several times as long


class OverlapSave:
    order: Order = "C"

    def __init__(self, band: Band) -> None:
        self.band = band
        # A block's outputs are a margin that the filter spoils, those that are kept, and a margin.
        self._margin = ceil_div(response.half_length(band), band.decimation)
        self._kept = CELL_SNAPSHOTS * ceil_div(self._margin, 16)  # the margins add half at most
        self._block_outputs: int = fft.next_fast_len(self._kept + 2 * self._margin)
        self._block_inputs: int = self._block_outputs * band.decimation
        self._first_bins, self._gains = _bins_and_gains(band, self._block_inputs)

    def first_needed(self, output: int) -> int:
        """Returns the first input of this output's block."""
        return (output - output % self._kept - self._margin) * self.band.decimation

    def outputs_by(self, input_stop: int) -> int:
        """Returns where the outputs end of the blocks that the inputs up to there fill."""
        step = self._kept * self.band.decimation
        blocks = (input_stop - self.first_needed(0) - self._block_inputs) // step + 1
        return self._kept * blocks

    def cut(
        self, held: Array, held_from: int, outputs: range, stream: Stream
    ) -> tuple[Array, Array]:
        """Returns the outputs as [time, channel × element, I/Q], and each cell's mean power as
        [channel, cell]. `held` is the input as [time, element], from the index `held_from`."""
        band = self.band
        kept = self._kept
        blocks, are_whole = self._blocks(held, held_from, outputs)
        spectra = _transformed(blocks, band.decimation)
        # Random turns would make the radio's DC a source. This takes away the block's mean under a
        # Hann window: its plain mean holds some of every strong emitter, which would stay at 0 Hz.
        spectra[are_whole, 0] = (spectra[are_whole, 1] + spectra[are_whole, -1]) / 2
        if stream.delays_due:
            spectra *= _advances(self._block_inputs, response.delays_by_channel(stream))
        # Folding each channel's bins onto as many as there are outputs decimates it.
        folded = np.empty(
            (len(spectra), self._block_outputs, band.count * held.shape[1]), np.complex64
        )
        fold(spectra.view(np.float32), self._first_bins, self._gains, folded.view(np.float32))
        cut = fft.ifft(folded, axis=1, overwrite_x=True).view(np.float32)
        turns = np.exp(2j * np.pi * turns_of(band, outputs)).astype(np.complex64)
        out = np.empty((len(outputs), cut.shape[2]), np.float32)
        levels = np.empty((band.count, cell_count(outputs.start, len(outputs))), np.float32)
        turn_and_measure(cut, self._margin, kept, outputs.start % kept, turns, out, levels)
        return out.reshape(len(out), -1, 2), levels

    def _blocks(self, held: Array, held_from: int, outputs: range) -> tuple[Array, list[bool]]:
        """Returns [block, time, element], and tells of each whether it lies within the run. The
        others have had their DC removed, and hold zeros that no output that is kept hears."""
        starts = range(outputs.start - outputs.start % self._kept, outputs.stop, self._kept)
        blocks = np.empty((len(starts), self._block_inputs, held.shape[1]), held.dtype)
        are_whole = []
        for block, start in zip(blocks, starts, strict=True):
            first = self.first_needed(start) - held_from
            present = held[max(0, first) : first + self._block_inputs]
            are_whole.append(len(present) == self._block_inputs)
            if not are_whole[-1]:
                block[:] = 0
                present = present - np.average(present, 0, np.hanning(len(present) + 2)[1:-1])
            block[max(0, -first) :][: len(present)] = present
        return blocks, are_whole


def _bins_and_gains(band: Band, length: int) -> tuple[Array, Array]:
    """Returns each channel's first bin in a transform of that length, and its filter's gains from
    there on, as [channel, bin]."""
    widths = (
        np.array([band.width_hz(channel) for channel in range(band.count)]) / band.input_rate_hz
    )
    bins = min(length, 2 * math.ceil(response.KEPT_WIDTHS * widths.max() * length))
    centres = band.sampled_cycles % 1 * length
    first_bins = np.round(centres).astype(np.int64) - bins // 2
    cycles = (first_bins[:, None] + np.arange(bins) - centres[:, None]) / length
    gains = np.empty(cycles.shape, np.float32)
    for width in np.unique(widths):
        gains[widths == width] = response.gains_at(width, cycles[widths == width]) / band.decimation
    return first_bins % length, gains


def _transformed(blocks: Array, decimation: int) -> Array:
    """Returns the DFT along time. An awkward decimation, such as the prime 307 of 6.25 kHz channels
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
    """Returns the factors between the two steps, or None if the decimation has only small
    factors."""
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
    """Returns [bin, channel]: what removes each element's fraction of a sample."""
    return np.asarray(np.exp(2j * np.pi * np.outer(fft.fftfreq(length), delays)), np.complex64)
