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
from blocks.core.chunks import CELL_SNAPSHOTS, cell_count
from blocks.core.integers import ceil_div
from blocks.core.stream import Stream
from blocks.filters import response
from blocks.filters.held import HeldInput
from blocks.filters.turns import turns_of
from blocks.kernels.bank import Folding, LongTransform, fill_channels, fill_spectra
from blocks.kernels.lanes import LANES, new_rows


class OverlapSave:
    def __init__(self, band: Band) -> None:
        self.band = band
        # A block's outputs are a margin that the filter spoils, those that are kept, and a margin.
        self._margin = ceil_div(response.half_length(band), band.decimation)
        self._kept = CELL_SNAPSHOTS * ceil_div(self._margin, 16)  # the margins add half at most
        self._block_outputs: int = fft.next_fast_len(self._kept + 2 * self._margin)
        self._block_inputs: int = self._block_outputs * band.decimation
        self._long_transform = LongTransform.of(self._block_inputs)
        first_bins, gains = _bins_and_gains(band, self._block_inputs)
        self._folding = Folding.of(first_bins, gains, self._block_outputs, self._block_inputs)

    def first_needed(self, output: int) -> int:
        """Returns the first input of this output's block."""
        return (output - output % self._kept - self._margin) * self.band.decimation

    def outputs_by(self, input_stop: int) -> int:
        """Returns where the outputs end of the blocks that the inputs up to there fill."""
        step = self._kept * self.band.decimation
        blocks = (input_stop - self.first_needed(0) - self._block_inputs) // step + 1
        return self._kept * blocks

    def cut(self, held: HeldInput, outputs: range, stream: Stream) -> tuple[Array, Array]:
        """Returns the outputs as [time, channel × element, I/Q], and each cell's mean power as
        [channel, cell]."""
        band = self.band
        elements = len(held.values)
        columns = band.count * elements
        turns = np.exp(2j * np.pi * turns_of(band, outputs)).astype(np.complex64)
        out = np.empty(len(outputs) * columns + LANES, np.complex64)
        powers = new_rows(cell_count(outputs.start, len(outputs)), ceil_div(columns, LANES))
        spectra = np.empty((elements, self._block_inputs + LANES), np.complex64)
        for start in range(outputs.start - outputs.start % self._kept, outputs.stop, self._kept):
            self._fill_spectra(spectra, held, self.first_needed(start), stream)
            own = range(max(start, outputs.start), min(start + self._kept, outputs.stop))
            done = own.start - outputs.start
            fill_channels(
                self._folding,
                spectra,
                self._margin + own.start - start,
                own.start % CELL_SNAPSHOTS,
                turns[done : done + len(own)],
                out[done * columns :],
                powers[own.start // CELL_SNAPSHOTS - outputs.start // CELL_SNAPSHOTS :],
            )
        buffer = out[:-LANES].view(np.float32).reshape(len(outputs), columns, 2)
        return buffer, _levels(powers, outputs, band.count, elements)

    def _fill_spectra(self, spectra: Array, held: HeldInput, first: int, stream: Stream) -> None:
        """Fills them for the block from the input `first` on, as `fill_channels` takes them."""
        length = self._block_inputs
        # Random turns would make the radio's DC a source. So each block loses its mean under a Hann
        # window: its plain mean holds some of every strong emitter, which would stay at 0 Hz.
        if first >= held.inputs.start and first + length <= held.inputs.stop:
            fill_spectra(self._long_transform, held.values, first - held.inputs.start, spectra)
            spectra[:, 0] = (spectra[:, 1] + spectra[:, length - 1]) / 2
        else:  # it is padded with zeros, which no output that is kept hears
            present = held.between(first, first + length)
            weights = np.hanning(present.shape[1] + 2)[1:-1]
            block = np.zeros_like(spectra)
            room = block[:, max(0, held.inputs.start - first) :][:, : len(weights)]
            room[:] = present - np.average(present, 1, weights, keepdims=True)
            fill_spectra(self._long_transform, block, 0, spectra)
        if stream.delays_due:
            spectra[:, :length] *= _advances(length, response.delays_by_channel(stream))
        spectra[:, length:] = spectra[:, :LANES]


def _levels(powers: Array, outputs: range, channels: int, elements: int) -> Array:
    """Returns each cell's mean power as [channel, cell], from the sums of `fill_channels`."""
    by_column = (powers[..., :LANES] + powers[..., LANES:]).reshape(len(powers), -1)
    by_element = by_column[:, : channels * elements].reshape(len(powers), channels, elements)
    first_edge = outputs.start - outputs.start % CELL_SNAPSHOTS
    edges = range(first_edge, outputs.stop, CELL_SNAPSHOTS)
    counts = [min(outputs.stop, edge + CELL_SNAPSHOTS) - max(outputs.start, edge) for edge in edges]
    return np.asarray(
        np.einsum("nck->cn", by_element) / np.multiply(counts, elements), np.float32, "C"
    )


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


@lru_cache(maxsize=2)
def _advances(length: int, delays: tuple[float, ...]) -> Array:
    """Returns [element, bin]: what removes each element's fraction of a sample."""
    return np.asarray(np.exp(2j * np.pi * np.outer(delays, fft.fftfreq(length))), np.complex64)
