"""Takes each element's delay out: y[n] = x[n + delay].  Samples → Samples, or Bits → Bits.

Whole samples are a shift. A fraction is filtered out here, unless the channeliser is next, which
does it for less, or the samples are signs, which no filter can interpolate. It then stays due.
"""

from collections.abc import Iterator

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.block import Block
from blocks.core.chunks import Bits, Chunk, Samples, zero_level
from blocks.core.format import Format
from blocks.core.messages import Message
from blocks.core.stream import Stream
from blocks.estimation.statistics.fractions import INTERPOLATOR_LAGS, interpolator
from blocks.kernels.fir import correlate
from blocks.limiter import finite_pieces, mapped


def whole_samples(delays: Floats) -> Array:
    """Returns the shifts that leave the fractions closest together, with none for element 0."""
    choices = np.floor(delays - delays[:, None] + 1e-9)
    fractions = delays - choices
    best = choices[np.ptp(fractions, axis=1).argmin()]
    return np.asarray(best - best[0], int)


class _Alignment:
    """How one stream's delays are taken out."""

    def __init__(self, stream: Stream, holds_signs: bool) -> None:
        due = np.array(stream.delays_due or np.zeros(stream.elements))
        removed = whole_samples(due)
        fractions = due - removed
        self.shifts: list[int] = (removed + np.array(stream.pending.lags_samples or 0)).tolist()
        self.taps: list[Array] = []
        """Each element's interpolating filter, if the fractions are taken out here."""
        self.margin = 0
        """The samples that those filters need on either side."""
        if fractions.any() and not (holds_signs or stream.pending.band):
            self.taps = [interpolator(fraction).astype(np.float32) for fraction in fractions]
            self.margin = INTERPOLATOR_LAGS
            removed = due
        removed = removed + np.array(stream.format.delays_removed or 0.0)
        self.output_stream = stream.with_format(
            inputs=stream.elements, delays_removed=tuple(removed.tolist()) if removed.any() else ()
        ).with_pending(channel_map=(), lags_samples=())

    def first_output(self, first_input: int) -> int:
        return first_input + self.margin - min(self.shifts)

    def output_stop(self, input_stop: int) -> int:
        return input_stop - self.margin - max(self.shifts)


def aligned_of(inputs: range, stream: Stream, holds_signs: bool) -> range:
    """Returns the outputs that these unbroken inputs give."""
    if stream.is_channelised or not stream.delays_due:
        return inputs
    alignment = _Alignment(stream, holds_signs)
    return range(alignment.first_output(inputs.start), alignment.output_stop(inputs.stop))


class Aligner(Block):
    def __init__(self, holds_signs: bool = False) -> None:
        """`holds_signs` says that samples, though not packed, have been through a limiter."""
        super().__init__()
        self._holds_signs = holds_signs
        self._stream: Stream | None = None
        self._held: list[Chunk] = []
        """Each element's input, from where the next output needs it."""
        self._next_input = 0
        self._next_output = 0

    def warm_up(self) -> None:
        correlate(np.zeros(2, np.float32), np.zeros(1, np.float32))

    def process(self, message: Message) -> Iterator[Chunk]:
        assert isinstance(message, Chunk)
        stream = message.stream
        if stream.is_channelised or not (stream.delays_due or stream.pending.lags_samples):
            yield message
            return
        for piece in finite_pieces(message):
            self._hold(piece)
            stop = self._alignment.output_stop(self._next_input)
            if stop > self._next_output:
                yield self._outputs_up_to(stop, piece.arrived_s)

    def _hold(self, chunk: Chunk) -> None:
        """Adds the chunk to what is held, or after a break begins again from it."""
        before = self._stream
        stream = self._stream = chunk.stream
        if stream != before:
            self._alignment = _Alignment(stream, self._holds_signs or isinstance(chunk, Bits))
        elements = _elements_of(chunk)
        if before and _run_key(before) == _run_key(stream) and chunk.start == self._next_input:
            self._held = [_joined(*pair) for pair in zip(self._held, elements, strict=True)]
        else:
            self._held = elements
            self._next_output = self._alignment.first_output(chunk.start)
        self._next_input = chunk.start + chunk.count

    def _outputs_up_to(self, stop: int, arrived_s: float) -> Chunk:
        alignment = self._alignment
        first = self._next_output
        self._next_output = stop
        count = stop - first
        spans = []
        for element, (held, shift) in enumerate(zip(self._held, alignment.shifts, strict=True)):
            begin = first + shift - alignment.margin - held.start
            spans.append(held.cut(begin, begin + count + 2 * alignment.margin))
            # At least one sample stays, since a chunk is never empty.
            self._held[element] = held.cut(min(begin + count, held.count - 1), held.count)
        if words := [span.words for span in spans if isinstance(span, Bits)]:
            return Bits(alignment.output_stream, first, count, np.vstack(words), arrived_s)
        buffers = [span.buffers[0] for span in spans if isinstance(span, Samples)]
        if alignment.taps:
            buffers = [_filtered(*pair) for pair in zip(buffers, alignment.taps, strict=True)]
        return Samples(alignment.output_stream, first, buffers, arrived_s)


def _run_key(stream: Stream) -> tuple[object, ...]:
    """Returns what must stay the same for held samples to be joined to later ones."""
    return (
        stream.format.id,
        stream.format.inputs,
        stream.pending.channel_map,
        stream.pending.lags_samples,
        stream.delays_due,
    )


def _elements_of(chunk: Chunk) -> list[Chunk]:
    """Returns a copy of each element's part, which outlives the chunk's own memory."""
    one = Stream(Format(chunk.stream.format.id, inputs=1))
    if isinstance(chunk, Samples):
        return [Samples(one, chunk.start, [row[:, None].copy()]) for row in chunk.rows()]
    pairs = mapped(chunk).words.reshape(-1, 2, chunk.words.shape[1])
    return [Bits(one, chunk.start, chunk.count, words.copy()) for words in pairs]


def _joined(earlier: Chunk, later: Chunk) -> Chunk:
    if isinstance(earlier, Bits) and isinstance(later, Bits):
        return Bits.joined([earlier, later])
    assert isinstance(earlier, Samples) and isinstance(later, Samples)
    return Samples(later.stream, earlier.start, [np.concatenate(earlier.buffers + later.buffers)])


def _filtered(buffer: Array, taps: Array) -> Array:
    values = buffer.astype(np.float32).ravel() - np.float32(zero_level(buffer.dtype))
    return correlate(values, taps).reshape(-1, 1, 2)
