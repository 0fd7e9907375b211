"""Cuts channels from every element alike.  Samples (or Bits) → Samples.

Output m is the linear-phase filter centred on input m × decimation, so times and gaps carry over,
and chunks change nothing.
"""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array
from blocks.core.band import Band
from blocks.core.block import Block
from blocks.core.chunks import Bits, Chunk, Order, Samples
from blocks.core.format import Format
from blocks.core.messages import Message
from blocks.core.stream import Pending, Stream
from blocks.filters import response
from blocks.filters.clipping import ClipWatch
from blocks.filters.direct import DirectFilter
from blocks.filters.overlap_save import OverlapSave
from blocks.filters.turns import baseband_of
from blocks.kernels.bank import spread_signs
from blocks.limiter import finite_pieces

_BATCH_VALUES = 1 << 18  # 2 MiB, which stays in the cache from one step to the next


class Channeliser(Block):
    def __init__(self) -> None:
        super().__init__()
        self._stream: Stream | None = None
        self._filter: OverlapSave | DirectFilter | None = None
        self._run = range(0)
        """The unbroken inputs so far."""
        self._next_output, self._watch = 0, ClipWatch(Stream(Format(0, 1)), 1)
        self._held: list[Array] = []
        """The end of the run, as [time, element]."""

    def warm_up(self) -> None:
        self._watch.add(np.zeros((1, 1), np.complex64), 0)
        for offsets_hz in ((0.0,), (0.0, 1.0)):
            stream = Stream(Format(0, 2, 8.0), pending=Pending(band=Band(8.0, 1.0, offsets_hz)))
            list(Channeliser().process(Bits.pack(stream, 0, np.zeros((4, 1024), bool))))

    def process(self, message: Message) -> Iterator[Chunk]:
        assert isinstance(message, Chunk)
        if message.stream.pending.band is None:  # a recording of these very channels
            yield message
            return
        step = _BATCH_VALUES // message.stream.format.inputs // 64 * 64
        dwell = message.stream.format.scan and message.stream.format.scan.dwell
        for piece in [message] if isinstance(message, Bits) else finite_pieces(message):
            yield from self._follow(piece)
            assert self._filter
            for first in range(0, piece.count, step):
                stop = min(piece.count, first + step)
                self._held.append(_values_of(piece, first, stop, self._filter.order))
                if isinstance(piece, Samples) and not self._filter.band.from_bits:
                    self._watch.add(self._held[-1], piece.start + first)
                self._run = range(self._run.start, self._run.stop + stop - first)
                # A visit's last window need not wait until the radio has hopped.
                yield from self._cut(message.arrived_s, ended=len(self._run) == dwell)

    def finish(self) -> Iterator[Samples]:
        return self._cut(0.0, ended=True)

    def _follow(self, chunk: Chunk) -> Iterator[Samples]:
        """Start a new run unless `chunk` carries straight on."""
        stream, band = chunk.stream, chunk.stream.pending.band
        assert band is not None
        if not self._stream or (*_identity(self._stream), self._run.stop) != (
            *_identity(stream),
            chunk.start,
        ):
            yield from self.finish()
        if self._filter is None or self._filter.band != band:
            self._filter = OverlapSave(band) if band.is_bank else DirectFilter(band)
        self._stream = stream
        if not self._held:
            self._run, self._watch = (
                range(chunk.start, chunk.start),
                ClipWatch(stream, band.decimation),
            )
            self._next_output = response.outputs_of(self._run, band).start

    def _cut(self, arrived_s: float, ended: bool) -> Iterator[Samples]:
        """Gives what the filter is ready to give, or at the end of a run every output."""
        cutter, stream, run = self._filter, self._stream, self._run
        if cutter is None or stream is None or not self._held:
            return
        stop = response.outputs_of(run, cutter.band).stop if ended else cutter.outputs_by(run.stop)
        if stop > self._next_output:
            held, outputs = np.concatenate(self._held), range(self._next_output, stop)
            buffer, levels = cutter.cut(held, run.stop - len(held), outputs, stream)
            self._held, self._next_output = [held[cutter.first_needed(stop) - run.stop :]], stop
            whole = Samples(stream.channelised(), outputs.start, [buffer], arrived_s, levels)
            for own, level in self._watch.runs_of(outputs):
                piece = whole.cut(own.start - outputs.start, own.stop - outputs.start)
                yield (
                    replace(piece, stream=piece.stream.with_telemetry(clip_level=level))
                    if level
                    else piece
                )
        if ended:
            self._held = []


def _values_of(chunk: Chunk, first: int, stop: int, order: Order) -> Array:
    if chunk.stream.format.band:  # a recorded channel, from which a narrower one is cut
        return np.asarray(baseband_of(chunk.cut(first, stop)), order=order)
    if isinstance(chunk, Samples):
        return chunk.cut(first, stop).values(order)
    values, words = np.empty((stop - first, len(chunk.words)), np.float32), chunk.words.view()
    words.flags.writeable = False  # writable input would be compiled a second time
    spread_signs(np.ascontiguousarray(words), first, values)
    if chunk.stream.pending.conjugation:
        values[:, 1::2] *= -1
    return np.asarray(values.view(np.complex64), order=order)


def _identity(stream: Stream) -> tuple[object, ...]:
    return (
        stream.format.id,
        stream.format.inputs,
        stream.pending.band,
        stream.format.frequency_hz,
        stream.delays_due,
    )
