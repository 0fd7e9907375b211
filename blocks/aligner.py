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
from blocks.estimation.statistics.fractions import REACH, interpolator
from blocks.kernels.fir import correlate
from blocks.limiter import finite_pieces, mapped


def whole_samples(delays: Floats) -> Array:
    """The shifts that leave the fractions closest together, with none for element 0."""
    choices = np.floor(delays - delays[:, None] + 1e-9)
    rests = delays - choices
    best = choices[np.ptp(rests, axis=1).argmin()]
    return np.asarray(best - best[0], int)


class _Plan:
    def __init__(self, stream: Stream, holds_signs: bool) -> None:
        due = np.array(stream.delays_due or np.zeros(stream.elements))
        whole = whole_samples(due)
        self.fractions = due - whole
        filters = self.fractions.any() and not (holds_signs or stream.pending.band)
        self.taps = [interpolator(each).astype(np.float32) for each in self.fractions] * int(
            filters
        )
        self.margin = REACH * int(filters)
        self.shifts = (whole + np.array(stream.pending.lags_samples or 0)).tolist()
        removed = np.array(stream.format.delays_removed or 0.0) + (due if filters else whole)
        self.stream = stream.with_format(
            inputs=stream.elements, delays_removed=tuple(removed.tolist()) if removed.any() else ()
        ).with_pending(channel_map=(), lags_samples=())


def aligned_of(inputs: range, stream: Stream, holds_signs: bool) -> range:
    """The outputs that these unbroken inputs give."""
    if (stream.format.band and not stream.pending.band) or not stream.delays_due:
        return inputs
    plan = _Plan(stream, holds_signs)
    return range(
        inputs.start + plan.margin - min(plan.shifts), inputs.stop - plan.margin - max(plan.shifts)
    )


class Aligner(Block):
    def __init__(self, holds_signs: bool = False) -> None:
        super().__init__()
        self._holds_signs = holds_signs
        self._stream: Stream | None = None
        self._held: list[Chunk] = []
        """Each element's input from where the next output needs it."""
        self._next_input = self._next_output = 0

    def warm_up(self) -> None:
        correlate(np.zeros(2, np.float32), np.zeros(1, np.float32))

    def process(self, message: Message) -> Iterator[Chunk]:
        assert isinstance(message, Chunk)
        stream = message.stream
        if (stream.format.band and not stream.pending.band) or not (
            stream.delays_due or stream.pending.lags_samples
        ):
            yield message
            return
        for piece in [message] if isinstance(message, Bits) else finite_pieces(message):
            self._follow(piece)
            yield from self._shift(piece)

    def _follow(self, chunk: Chunk) -> None:
        before, stream = self._stream, chunk.stream
        if stream != before:
            self._stream, self._plan = (
                stream,
                _Plan(stream, self._holds_signs or isinstance(chunk, Bits)),
            )
        same = before and _identity(before) == _identity(stream)
        if not same or chunk.start != self._next_input:
            self._held = []
            self._next_output = chunk.start + self._plan.margin - min(self._plan.shifts)
        self._next_input = chunk.start + chunk.count

    def _shift(self, chunk: Chunk) -> Iterator[Chunk]:
        plan, first = self._plan, self._next_output
        fresh = _elements_of(chunk)
        self._held = [*map(_joined, self._held, fresh)] or fresh
        stop = self._next_input - plan.margin - max(plan.shifts)
        if stop <= first:
            return
        spans = []
        for element, (held, shift) in enumerate(zip(self._held, plan.shifts, strict=True)):
            begin = first + shift - plan.margin - held.start
            spans.append(held.cut(begin, begin + stop - first + 2 * plan.margin))
            # One sample more than is needed, since a chunk is never empty
            self._held[element] = held.cut(min(begin + stop - first, held.count - 1), held.count)
        self._next_output = stop
        if isinstance(chunk, Bits):
            words = np.vstack([span.words for span in spans if isinstance(span, Bits)])
            yield Bits(plan.stream, first, stop - first, words, chunk.arrived_s)
            return
        buffers = [span.buffers[0] for span in spans if isinstance(span, Samples)]
        yield Samples(
            plan.stream, first, [*map(_filtered, buffers, plan.taps)] or buffers, chunk.arrived_s
        )


def _identity(stream: Stream) -> tuple[object, ...]:
    return (
        stream.format.id,
        stream.format.inputs,
        stream.pending.channel_map,
        stream.delays_due,
        stream.pending.lags_samples,
    )


def _elements_of(chunk: Chunk) -> list[Chunk]:
    """Copies, so that what is held outlives the chunk's own memory."""
    one = Stream(Format(chunk.stream.format.id, 1))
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
