"""Finds whole-sample offsets from the signal itself, for the aligner.  Chunks → the same chunks.

It is always doing one of two things. It *searches* a long span of signs for each element's lag, at
the start and after any trouble. Otherwise it *checks*, stretch by stretch, that the elements still
agree at those lags.

Input is held until the stretch after it has been seen to agree too, so that no bearing comes from
across a slip. Stretches lie on a fixed grid from the start of a run, so chunks change nothing.
"""

import logging
from collections import deque
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from blocks.aligner import whole_samples
from blocks.calibration.agreement import Agreement, agreement_of, has_fallen
from blocks.calibration.delays import ENOUGH_SNAPSHOTS, Delays, measure_delays
from blocks.core.arrays import Array
from blocks.core.block import Block
from blocks.core.chunks import Chunk, Samples
from blocks.core.messages import Message
from blocks.core.warn import WarnOnce
from blocks.limiter import finite_pieces

log = logging.getLogger("onebit_doa")

# These count in snapshots.
_STRETCH = 1 << 14
_QUICK_SEARCH = 4 * _STRETCH  # which is tried first, and serves short lags
_FULL_SEARCH = ENOUGH_SNAPSHOTS
_LONGEST_PAUSE = 4 * ENOUGH_SNAPSHOTS  # between searches that find nothing

_KEPT_WITHIN_SAMPLES = 0.65  # of a known lag, so that a delay near a half does not flip to and fro


class LagFinder(Block):
    def __init__(self) -> None:
        super().__init__()
        self._warn = WarnOnce()
        self._held: _HeldInput | None = None
        self._stream_id = 0
        self._known_delays = np.zeros(0)
        """The calibration's, which the lags come on top of."""
        self._lags = np.zeros(0, int)
        self._are_lags_sure = False
        self._search_from: int | None = None
        """While a search is gathering its input, where that begins."""
        self._next_step_at = 0
        """The next search or check is made once the input reaches this index."""
        self._agreement: Agreement | None = None
        self._pause = 0
        self._paused_until = 0
        """Until here, an element that is not heard starts no search."""
        self._trusted_until = 0
        """Until here, nor does a disagreement."""

    def process(self, message: Message) -> Iterator[Chunk]:
        assert isinstance(message, Chunk)
        stream = message.stream
        if stream.is_channelised:  # it was aligned before it was cut
            yield message
            return
        for piece in finite_pieces(message):
            is_same_radio = (self._stream_id, len(self._lags)) == (
                stream.format.id,
                stream.elements,
            )
            if not (self._held and is_same_radio and piece.start == self._held.stop):
                yield from self.finish()
                self._held = self._begin_run(piece, is_same_radio)
            self._known_delays = np.array(stream.delays_due or np.zeros(stream.elements))
            held = self._held
            held.add(piece)
            while self._next_step_at <= held.stop:
                if self._search_from is None:
                    yield from self._check(held)
                else:
                    self._search(held, range(self._search_from, self._next_step_at))

    def finish(self) -> Iterator[Chunk]:
        held = self._held
        if held is None:
            return
        if self._search_from is not None and self._search_from < held.stop:
            self._search(held, range(self._search_from, held.stop), is_last=True)
        yield from self._released(held, held.stop)

    def _begin_run(self, chunk: Chunk, is_same_radio: bool) -> "_HeldInput":
        """Channels often slip where samples are lost, so there is a search after any gap."""
        self._stream_id = chunk.stream.format.id
        if len(self._lags) != chunk.stream.elements:
            self._lags = np.zeros(chunk.stream.elements, int)
        if not is_same_radio:
            self._are_lags_sure = False
        self._agreement = None
        self._trusted_until = 0
        self._begin_search(chunk.start)
        return _HeldInput(chunk.start)

    def _begin_search(self, start: int) -> None:
        self._search_from = start
        self._next_step_at = start + _QUICK_SEARCH

    def _shifts(self) -> Array:
        """Returns how many samples later each element is than the earliest."""
        shifts = whole_samples(self._known_delays) + self._lags
        return np.asarray(shifts - shifts.min())

    def _check(self, held: "_HeldInput") -> Iterator[Chunk]:
        """Judges the latest stretch that every element has, at the present lags."""
        now = self._next_step_at
        self._next_step_at += _STRETCH
        shifts = self._shifts()
        first = now - int(shifts.max()) - _STRETCH
        if first < held.signs_from:
            return
        signs = held.signs(range(first, now))
        rows = [row[shift : shift + _STRETCH] for row, shift in zip(signs, shifts, strict=True)]
        agreement = agreement_of(np.array(rows))
        before = self._agreement
        self._agreement = agreement

        may_have_slipped = self._are_lags_sure and now >= self._trusted_until
        are_all_known = self._are_lags_sure and agreement.heard.all()
        may_agree_elsewhere = not are_all_known and now >= self._paused_until
        if may_have_slipped and agreement.off_peak.any():
            held.discard(now)  # a bearing from these would be wrong, and look right
            self._begin_search(now)
        elif (may_have_slipped and has_fallen(before, agreement)) or may_agree_elsewhere:
            self._begin_search(now)
        else:
            yield from self._released(held, first)
            held.forget_signs(first)

    def _search(self, held: "_HeldInput", span: range, is_last: bool = False) -> None:
        found = measure_delays(held.signs(span))
        if not (found.sure.all() or is_last) and len(span) < _FULL_SEARCH:
            self._next_step_at = span.start + _FULL_SEARCH
            return
        if self._adopt(found):
            held.discard(span.start)  # the slip is somewhere in these, and they become the gap
        elif self._are_lags_sure and self._agreement:  # a false alarm, which may keep coming
            self._trusted_until = span.stop + _QUICK_SEARCH
        self._pause = (
            0 if found.sure.all() else min(_LONGEST_PAUSE, 2 * self._pause or _FULL_SEARCH)
        )
        self._paused_until = span.stop + (self._pause or _FULL_SEARCH)
        # Checking goes back over what was searched, in which there may be a slip too.
        self._agreement = None
        self._search_from = None
        self._next_step_at = span.start + _STRETCH + int(self._shifts().max())

    def _adopt(self, found: Delays) -> bool:
        """Takes the lags that a search has found, and returns whether any has changed."""
        lags = found.samples - self._known_delays
        moves = np.abs(lags - self._lags)
        plainly_moved = found.sure & (
            moves > (_KEPT_WITHIN_SAMPLES if self._are_lags_sure else 0.5)
        )
        roughly_moved = np.isfinite(found.samples) & ~found.sure & (moves > found.ci95 + 0.5)
        have_moved = plainly_moved | roughly_moved
        if have_moved.any():
            if self._are_lags_sure:
                self.counters["realignments"] += 1
            self._lags = np.where(have_moved, np.nan_to_num(lags).round(), self._lags).astype(int)
            listed = ", ".join(map(str, self._lags))
            log.info("aligned the channels, which are late by %s samples", listed)
        if roughly_moved.any():
            self._are_lags_sure = False
        elif found.sure[1:].any():
            self._are_lags_sure = True
        if not self._are_lags_sure:
            how = "to the last sample" if self._lags.any() else "by"
            self._warn(
                f"--align hears no signal that is wide enough to align {how}: bearings are flagged "
                "uncalibrated until it does",
                kind="unsure",
            )
        return bool(have_moved.any())

    def _released(self, held: "_HeldInput", stop: int) -> Iterator[Chunk]:
        lags = tuple(self._lags.tolist()) if self._lags.any() else ()
        for chunk in held.take(stop):
            chunk.stream = chunk.stream.with_pending(lags_samples=lags)
            if not self._are_lags_sure:
                chunk.stream = chunk.stream.with_array(uncalibrated=True)
            yield chunk


class _HeldInput:
    """The chunks of one unbroken run that are yet to be released, and their latest signs."""

    def __init__(self, start: int) -> None:
        self.stop = start
        self.signs_from = start
        self._chunks: deque[Chunk] = deque()
        self._signs: deque[Array] = deque()

    def add(self, chunk: Chunk) -> None:
        self._signs.append(chunk.signs())
        if isinstance(chunk, Samples):  # its maker may fill the buffers again
            chunk = replace(chunk, buffers=[buffer.copy() for buffer in chunk.buffers])
        self._chunks.append(chunk)
        self.stop += chunk.count

    def signs(self, span: range) -> Array:
        """Returns them as [element, time, I/Q]."""
        pieces = []
        start = self.signs_from
        for piece in self._signs:
            pieces.append(piece[:, max(0, span.start - start) : max(0, span.stop - start)])
            start += piece.shape[1]
        return np.concatenate(pieces, axis=1)

    def forget_signs(self, before: int) -> None:
        while self.signs_from + self._signs[0].shape[1] < before:
            self.signs_from += self._signs.popleft().shape[1]

    def take(self, stop: int) -> list[Chunk]:
        """Removes and returns all that lies before that index."""
        taken = []
        while self._chunks and self._chunks[0].start < stop:
            chunk = self._chunks.popleft()
            count = stop - chunk.start
            if count < chunk.count:
                self._chunks.appendleft(chunk.cut(count, chunk.count))
                chunk = chunk.cut(0, count)
            taken.append(chunk)
        return taken

    def discard(self, stop: int) -> None:
        self.take(stop)
