"""A lone channel, by direct convolution, which costs less than a transform of the input."""

from functools import lru_cache

import numpy as np

from blocks.core.arrays import Array
from blocks.core.band import Band
from blocks.core.chunks import CELL_SNAPSHOTS
from blocks.core.stream import Stream
from blocks.filters import response
from blocks.filters.held import HeldInput
from blocks.filters.turns import turns_of
from blocks.kernels.fir import decimate


class DirectFilter:
    def __init__(self, band: Band) -> None:
        self.band = band
        self._half_length = response.half_length(band)
        self._next_output = 0
        self._open_cell = np.zeros(0)
        """The powers of the outputs so far that lie in a cell which is not yet whole."""

    def first_needed(self, output: int) -> int:
        """Returns the first input that this output hears."""
        return output * self.band.decimation - self._half_length

    def outputs_by(self, input_stop: int) -> int:
        """Returns where the outputs end that the inputs up to there give."""
        return response.outputs_of(range(input_stop), self.band).stop

    def cut(self, held: HeldInput, outputs: range, stream: Stream) -> tuple[Array, Array | None]:
        """Returns the outputs as [time, element, I/Q], and each cell's mean power as [1, cell].

        Signs have no power.
        """
        band = self.band
        rows = held.between(self.first_needed(outputs.start), held.inputs.stop)
        arms = rows.itemsize // 4  # 1 for real samples, and 2 for complex
        delays = response.delays_by_channel(stream)
        taps = _taps_by_delay(band, delays, arms)
        filtered = np.empty((len(rows), len(outputs)), np.complex64)
        for row, delay, target in zip(rows, delays, filtered, strict=True):
            decimate(row.view(np.float32), *taps[delay], arms * band.decimation, target)
        turned = filtered * np.exp(2j * np.pi * turns_of(band, outputs))
        buffer = turned.T.astype(np.complex64, order="C")[..., None].view(np.float32)
        return buffer, None if band.from_bits else self._levels(buffer, outputs)

    def _levels(self, buffer: Array, outputs: range) -> Array:
        """Returns each cell's mean power.

        The first cell may have begun in the outputs before, and the last may not be whole.
        """
        earlier = self._open_cell if outputs.start == self._next_output else np.zeros(0)
        values = buffer.reshape(len(buffer), -1)
        powers = np.append(earlier, np.einsum("tv,tv->t", values, values) / buffer.shape[1])
        into_the_cell = (outputs.start - len(earlier)) % CELL_SNAPSHOTS
        edges = np.arange(-into_the_cell, len(powers), CELL_SNAPSHOTS).clip(0)
        self._next_output = outputs.stop
        self._open_cell = powers[edges[-1] :] if outputs.stop % CELL_SNAPSHOTS else np.zeros(0)
        levels = np.add.reduceat(powers, edges) / np.diff(edges, append=len(powers))
        return np.asarray(levels[None], np.float32)


@lru_cache(maxsize=2)
def _taps_by_delay(
    band: Band, delays: tuple[float, ...], arms: int
) -> dict[float, tuple[Array, Array]]:
    """Returns the weights that give an output's I, and its Q, from the input's floats."""
    half_length = response.half_length(band)
    lags = np.arange(-half_length, half_length + 1)
    centre_cycles = (band.sampled_cycles[0] + 0.5) % 1 - 0.5

    def interleaved(weights: Array) -> Array:
        return np.column_stack([weights.real, weights.imag])[:, :arms].astype(np.float32).ravel()

    taps = {}
    for delay in set(delays):
        low_pass = response.low_pass(band.width_hz(0) / band.input_rate_hz, delay)
        band_pass = low_pass * np.exp(2j * np.pi * centre_cycles * (lags - delay))
        taps[delay] = interleaved(band_pass), interleaved(1j * band_pass)
    return taps
