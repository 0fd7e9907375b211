"""Cuts channels from every element alike.  Samples (or Bits) → Samples.

    y_c[m] = turn[m] Σₙ h[n] exp(−j 2π f_c n) x[m D + n]

Here h is a linear-phase low-pass filter about n = 0, f_c is the channel's centre and D is the
decimation. So output m is centred on input m D: times and gaps carry over, and chunks change
nothing. `filters/turns.py` has the turn.
"""

from collections.abc import Iterator

import numpy as np

from blocks.core.band import Band
from blocks.core.block import Block
from blocks.core.chunks import Bits, Chunk, Samples
from blocks.core.format import Format
from blocks.core.messages import Message
from blocks.core.stream import Pending, Stream
from blocks.filters import response
from blocks.filters.clipping import ClipWatch
from blocks.filters.direct import DirectFilter
from blocks.filters.held import HeldInput
from blocks.filters.overlap_save import OverlapSave
from blocks.filters.turns import baseband_of
from blocks.kernels.bank import spread_signs
from blocks.limiter import finite_pieces

_BATCH_VALUES = 1 << 18  # 2 MiB, which stays in the cache from one step to the next

_Filter = OverlapSave | DirectFilter


class Channeliser(Block):
    def __init__(self) -> None:
        super().__init__()
        self._filter: _Filter | None = None
        self._run: _Run | None = None

    def warm_up(self) -> None:
        for offsets_hz in ((0.0,), (0.0, 1.0)):
            stream = Stream(Format(0, 2, 8.0), pending=Pending(Band(8.0, 1.0, offsets_hz)))
            samples = Samples(stream, 0, [np.zeros((1024, 2, 2), np.float32)])
            for chunk in (samples, Bits.pack(stream, 0, np.zeros((4, 1024), bool))):
                list(Channeliser().process(chunk))

    def process(self, message: Message) -> Iterator[Chunk]:
        assert isinstance(message, Chunk)
        format = message.stream.format
        band = message.stream.pending.band
        if band is None:  # a recording of these very channels
            yield message
            return
        batch = _BATCH_VALUES // format.inputs // 64 * 64
        for piece in finite_pieces(message):
            if self._run and not self._run.goes_on_with(piece):
                yield from self.finish()
            for first in range(0, piece.count, batch):
                run = self._run = self._run or _Run(self._filter_for(band), piece, first)
                run.add(piece, first, min(piece.count, first + batch))
                # A visit's last window need not wait until the radio has hopped.
                is_visit_over = format.scan is not None and len(run.inputs) == format.scan.dwell
                yield from run.outputs(message.arrived_s, has_ended=is_visit_over)
                if is_visit_over:
                    self._run = None

    def finish(self) -> Iterator[Samples]:
        run = self._run
        self._run = None
        if run:
            yield from run.outputs(0.0, has_ended=True)

    def _filter_for(self, band: Band) -> _Filter:
        if self._filter is None or self._filter.band != band:
            self._filter = OverlapSave(band) if band.is_bank else DirectFilter(band)
        return self._filter


class _Run:
    """Filters the samples from one gap to the next."""

    def __init__(self, filter: _Filter, chunk: Chunk, first: int) -> None:
        """It begins at the chunk's snapshot `first`."""
        self.inputs = range(chunk.start + first, chunk.start + first)
        self._filter = filter
        self._stream = chunk.stream
        self._clip_watch = ClipWatch(chunk.stream, filter.band.decimation)
        self._next_output = response.outputs_of(self.inputs, filter.band).start
        is_real = isinstance(chunk, Samples) and chunk.buffers[0].shape[2] == 1
        dtype = np.float32 if is_real and not filter.band.is_bank else np.complex64
        self._held = HeldInput(chunk.stream.format.inputs, dtype, self.inputs.start)

    def goes_on_with(self, chunk: Chunk) -> bool:
        return chunk.start == self.inputs.stop and _run_key(chunk.stream) == _run_key(self._stream)

    def add(self, chunk: Chunk, first: int, stop: int) -> None:
        self._stream = chunk.stream
        _append(self._held, chunk, first, stop)
        if isinstance(chunk, Samples) and not self._filter.band.from_bits:
            self._clip_watch.add(self._held, chunk.start + first)
        self.inputs = range(self.inputs.start, chunk.start + stop)

    def outputs(self, arrived_s: float, has_ended: bool) -> Iterator[Samples]:
        """Yields what the filter is ready to give, or at the run's end every output."""
        filter = self._filter
        if has_ended:
            stop = response.outputs_of(self.inputs, filter.band).stop
        else:
            stop = filter.outputs_by(self.inputs.stop)
        if stop <= self._next_output:
            return
        outputs = range(self._next_output, stop)
        buffer, levels = filter.cut(self._held, outputs, self._stream)
        self._held.drop_before(filter.first_needed(stop))
        self._next_output = stop
        whole = Samples(self._stream.channelised(), outputs.start, [buffer], arrived_s, levels)
        for stretch, clip_level in self._clip_watch.stretches_of(outputs):
            piece = whole.cut(stretch.start - outputs.start, stretch.stop - outputs.start)
            if clip_level:
                piece.stream = piece.stream.with_telemetry(clip_level=clip_level)
            yield piece


def _append(held: HeldInput, chunk: Chunk, first: int, stop: int) -> None:
    """Adds those snapshots of the chunk, as numbers."""
    offset = len(held.inputs)
    room = held.extend(stop - first)
    if chunk.stream.format.band:  # a recorded channel, from which a narrower one is cut
        room[:] = baseband_of(chunk.cut(first, stop)).T
    elif isinstance(chunk, Samples):
        chunk.cut(first, stop).fill(room.T)
    else:
        spread_signs(chunk.words_of(0), first, held.values, offset, stop - first)
        if chunk.stream.pending.conjugation:
            np.conjugate(room, out=room)


def _run_key(stream: Stream) -> tuple[object, ...]:
    """Returns what must stay the same for held samples to be joined to later ones."""
    format = stream.format
    return format.id, format.inputs, format.frequency_hz, stream.pending.band, stream.delays_due
