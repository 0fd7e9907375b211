"""A lone channel, by direct convolution, which costs less than a transform of the input."""

from functools import lru_cache

import numpy as np

from blocks.core.arrays import Array
from blocks.core.band import Band
from blocks.core.chunks import Order
from blocks.core.stream import Stream
from blocks.filters import response
from blocks.filters.turns import turns_of
from blocks.kernels.fir import decimate


class DirectFilter:
    order: Order = "F"

    def __init__(self, band: Band) -> None:
        self.band, self._half = band, response.half_length(band)
        self._open_cell = 0, np.zeros(0)
        """Where the outputs so far end, and the powers of those in their last cell."""

    def first_needed(self, output: int) -> int:
        return output * self.band.decimation - self._half

    def outputs_by(self, stop: int) -> int:
        """Gives where the outputs end whose inputs end by `stop`."""
        return response.outputs_of(range(stop), self.band).stop

    def cut(
        self, held: Array, held_from: int, outputs: range, stream: Stream
    ) -> tuple[Array, Array | None]:
        """Gives [time, element, I/Q], and each cell's mean power as [1, cell] unless it was cut
        from signs."""
        band, parts = self.band, held.itemsize // 4
        rows = np.ascontiguousarray(held.T)[:, self.first_needed(outputs.start) - held_from :]
        delays = response.delays_by_channel(stream)
        out, taps = np.empty((len(rows), len(outputs)), np.complex64), _taps(band, delays, parts)
        for row, delay, target in zip(rows, delays, out, strict=True):
            decimate(row.view(np.float32), *taps[delay], parts * band.decimation, target)
        turns = np.exp(2j * np.pi * turns_of(band, outputs))
        turned = (out * turns).T.astype(np.complex64, order="C")
        buffer = turned[..., None].view(np.float32)
        return buffer, None if band.from_bits else self._levels(buffer, outputs)

    def _levels(self, buffer: Array, outputs: range) -> Array:
        stop, before = self._open_cell
        before = before[: len(before) * (stop == outputs.start)]
        values = buffer.reshape(len(buffer), -1)
        powers = np.append(before, np.einsum("tv,tv->t", values, values) / buffer.shape[1])
        edges = np.arange(-((outputs.start - len(before)) % 64), len(powers), 64).clip(0)
        self._open_cell = outputs.stop, powers[edges[-1] :] if outputs.stop % 64 else powers[:0]
        levels = np.add.reduceat(powers, edges) / np.diff(edges, append=len(powers))
        return np.asarray(levels[None], np.float32)


@lru_cache(maxsize=2)
def _taps(band: Band, delays: tuple[float, ...], parts: int) -> dict[float, tuple[Array, Array]]:
    """Gives, by delay, the weights that give an output's I and its Q from the inputs' floats."""
    half, centre = response.half_length(band), (band.sampled_cycles[0] + 0.5) % 1 - 0.5
    taps = {}
    for delay in set(delays):
        low = response.low_pass(band.width_hz(0) / band.input_rate_hz, delay)
        weights = low * np.exp(2j * np.pi * centre * (np.arange(-half, half + 1) - delay))
        for_i, for_q = (np.c_[each.real, each.imag][:, :parts] for each in (weights, 1j * weights))
        taps[delay] = for_i.astype(np.float32).ravel(), for_q.astype(np.float32).ravel()
    return taps
