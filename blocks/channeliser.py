"""Cuts channels from every element alike, by overlap-save.  Samples (or Bits) → Samples.

Output m is the linear-phase filter centred on input m × decimation, so times and gaps carry over.
A block is one transform of the input, and gives every channel whole cells of 64 outputs. Blocks lie
on a fixed grid, so that chunks change nothing.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from scipy import fft

from blocks.band import response
from blocks.core.band import Band
from blocks.core.messages import Bits, Block, Chunk, Message, Samples, cell_count
from blocks.core.stream import Stream
from blocks.kernels.bank import fold, spread_signs, turn_and_measure
from blocks.limiter import finite_pieces
from blocks.theory.geometry import Array

_CELL = 64
_BATCH_VALUES = 1 << 18  # 2 MiB, which stays in the cache from one step to the next


class Plan:
    """The sizes of a block, and the bins and gains of each channel."""

    def __init__(self, band: Band) -> None:
        self.band, step = band, band.decimation
        self.margin = -(-response.half_length(band) // step)
        self.kept: int = _CELL * -(-self.margin // 16)  # the margins then cost half as much at most
        self.outputs: int = fft.next_fast_len(self.kept + 2 * self.margin)
        self.length: int = self.outputs * step
        widths = np.array([*map(band.width_hz, range(band.count))]) / band.input_rate_hz
        bins = min(self.length, 2 * math.ceil(response.KEPT_WIDTHS * widths.max() * self.length))
        centres = band.sampled_cycles % 1 * self.length
        first_bins = np.round(centres).astype(np.int64) - bins // 2
        cycles = (first_bins[:, None] + np.arange(bins) - centres[:, None]) / self.length
        self.first_bins, self.gains = first_bins % self.length, np.empty(cycles.shape, np.float32)
        for width in np.unique(widths):
            self.gains[widths == width] = response.gains_at(width, cycles[widths == width]) / step

    def first_input(self, block: int) -> int:
        return (block * self.kept - self.margin) * self.band.decimation

    def outputs_by(self, stop: int) -> int:
        """Where the outputs end of the blocks whose inputs end by `stop`."""
        stride = self.kept * self.band.decimation
        return self.kept * ((stop - self.first_input(0) - self.length) // stride + 1)


class Channeliser(Block):
    def __init__(self) -> None:
        super().__init__()
        self._stream: Stream | None = None
        self._plan: Plan | None = None
        self._run = range(0)
        """The unbroken inputs so far."""
        self._next_output = 0
        self._held: list[Array] = []
        """The end of the run, as [time, element]."""

    def warm_up(self) -> None:
        stream = Stream(0, 2, 8.0, due_band=Band(8.0, 1.0, (0.0,)))
        list(Channeliser().process(Bits.pack(stream, 0, np.zeros((4, 1024), bool))))

    def process(self, message: Message) -> Iterator[Chunk]:
        assert isinstance(message, Chunk)
        if message.stream.due_band is None:  # a recording of these very channels
            yield message
            return
        step = _BATCH_VALUES // message.stream.channels // 64 * 64
        for piece in [message] if isinstance(message, Bits) else finite_pieces(message):
            yield from self._follow(piece)
            for first in range(0, piece.count, step):
                self._held.append(_values_of(piece, first, min(piece.count, first + step)))
                self._run = range(self._run.start, self._run.stop + len(self._held[-1]))
                yield from self._cut(message.arrived_s, ended=False)

    def finish(self) -> Iterator[Samples]:
        return self._cut(0.0, ended=True)

    def _follow(self, chunk: Chunk) -> Iterator[Samples]:
        """Start a new run unless `chunk` carries straight on."""
        stream = chunk.stream
        assert stream.due_band is not None
        if not self._stream or (*_identity(self._stream), self._run.stop) != (
            *_identity(stream),
            chunk.start,
        ):
            yield from self.finish()
        if self._plan is None or self._plan.band != stream.due_band:
            self._plan = Plan(stream.due_band)
        self._stream = stream
        if not self._held:
            self._run = range(chunk.start, chunk.start)
            self._next_output = response.outputs_of(self._run, stream.due_band).start

    def _cut(self, arrived_s: float, ended: bool) -> Iterator[Samples]:
        """The blocks that are whole, or at the end of a run all that have an output."""
        plan, stream, run = self._plan, self._stream, self._run
        if plan is None or stream is None or not self._held:
            return
        stop = response.outputs_of(run, plan.band).stop if ended else plan.outputs_by(run.stop)
        if stop > self._next_output:
            held, outputs = np.concatenate(self._held), range(self._next_output, stop)
            blocks = _blocks(plan, held, run.stop - len(held), outputs)
            kept = run.stop - plan.first_input(stop // plan.kept)
            self._held, self._next_output = [held[-kept:]], stop
            yield _channels_of(plan, blocks, outputs, stream, arrived_s)
        if ended:
            self._held = []


def _values_of(chunk: Chunk, first: int, stop: int) -> Array:
    if isinstance(chunk, Samples):
        return chunk.cut(first, stop).values()
    values, words = np.empty((stop - first, len(chunk.words)), np.float32), chunk.words.view()
    words.flags.writeable = False  # writable input would be compiled a second time
    spread_signs(np.ascontiguousarray(words), first, values)
    if chunk.stream.conjugation == "due":
        values[:, 1::2] *= -1
    return values.view(np.complex64)


def _identity(stream: Stream) -> tuple[object, ...]:
    return stream.id, stream.channels, stream.due_band, stream.frequency_hz, stream.delays_due


def _blocks(plan: Plan, held: Array, held_from: int, outputs: range) -> Array:
    """[block, time, element]. Beyond the run's ends stands a block's own mean, which adds no step
    to the radio's DC, and which no output that is kept hears."""
    numbers = range(outputs.start // plan.kept, (outputs.stop - 1) // plan.kept + 1)
    blocks = np.empty((len(numbers), plan.length, held.shape[1]), held.dtype)
    for block, number in zip(blocks, numbers, strict=True):
        first = plan.first_input(number) - held_from
        present = held[max(0, first) : first + plan.length]
        if len(present) < plan.length:
            block[:] = present.mean(axis=0, dtype=np.result_type(held, float))
        block[max(0, -first) :][: len(present)] = present
    return blocks


@lru_cache(maxsize=2)
def _advances(
    length: int, delays: tuple[float, ...], order: tuple[int, ...], channels: int
) -> Array:
    """[bin, channel]: what removes each element's fraction of a sample."""
    by_channel = np.zeros(channels)
    by_channel[list(order) or slice(None)] = delays
    return np.asarray(np.exp(2j * np.pi * np.outer(fft.fftfreq(length), by_channel)), np.complex64)


def _channels_of(
    plan: Plan, blocks: Array, outputs: range, stream: Stream, arrived_s: float
) -> Samples:
    band, elements = plan.band, blocks.shape[2]
    spectra = fft.fft(blocks, axis=1, overwrite_x=True)
    if band.is_bank:
        spectra[:, 0] = 0  # the radio's DC, which random turns would make a source
    if stream.delays_due:
        spectra *= _advances(plan.length, stream.delays_due, stream.channel_map, elements)
    folded = np.empty((len(blocks), plan.outputs, band.count * elements), np.complex64)
    fold(spectra.view(np.float32), plan.first_bins, plan.gains, folded.view(np.float32))
    cut = fft.ifft(folded, axis=1, overwrite_x=True).view(np.float32)
    turns = np.exp(2j * np.pi * response.turns_of(band, outputs)).astype(np.complex64)
    out = np.empty((len(outputs), cut.shape[2]), np.float32)
    levels = np.empty((band.count, cell_count(outputs.start, len(outputs))), np.float32)
    turn_and_measure(cut, plan.margin, plan.kept, outputs.start % plan.kept, turns, out, levels)
    lane = out.reshape(len(out), -1, 2)
    return Samples(
        stream.filtered(), outputs.start, [lane], arrived_s, levels if band.is_bank else None
    )
