"""Finds whole-sample offsets from the signal itself, for the aligner.  Chunks → the same chunks.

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
from blocks.calibration.delays import ENOUGH_SNAPSHOTS, measure_delays
from blocks.core.arrays import Array
from blocks.core.block import Block
from blocks.core.chunks import Bits, Chunk, Samples
from blocks.core.messages import Message
from blocks.core.stream import Stream
from blocks.limiter import finite_pieces

log = logging.getLogger("onebit_doa")

_STRETCH = 1 << 14
_SEARCHED = (4 * _STRETCH, ENOUGH_SNAPSHOTS)  # a quick search first, which serves short lags
_LONGEST_REST = 4 * ENOUGH_SNAPSHOTS  # between searches that find nothing
_KEPT_WITHIN = 0.65  # samples, so that a delay near a half does not flip to and fro


class LagFinder(Block):
    def __init__(self) -> None:
        super().__init__()
        self._stream: Stream | None = None
        self._lags: Array | None = None
        self._sure = self._warned = False
        self._held: deque[Chunk] = deque()
        self._signs: deque[Array] = deque()
        self._signs_from = self._stop = self._due = 0
        self._doubted_from: int | None = None
        """While a search is gathering its input, which begins there."""
        self._agreement: Agreement | None = None
        self._rest = self._rests_until = self._trusted_until = 0

    def process(self, message: Message) -> Iterator[Chunk]:
        assert isinstance(message, Chunk)
        if (
            message.stream.format.band and not message.stream.pending.band
        ):  # it was aligned before it was cut
            yield message
            return
        for piece in [message] if isinstance(message, Bits) else finite_pieces(message):
            yield from self._follow(piece)
            self._held.append(_owned(piece))
            self._signs.append(piece.signs())
            self._stop += piece.count
            while self._due <= self._stop:
                if self._doubted_from is None:
                    yield from self._check()
                else:
                    self._search(self._due)

    def finish(self) -> Iterator[Chunk]:
        if self._doubted_from is not None and self._doubted_from < self._stop:
            self._search(self._stop, last_chance=True)
        yield from self._release(self._stop)

    def _follow(self, chunk: Chunk) -> Iterator[Chunk]:
        """Channels often slip where samples are lost, so the lags are doubted after any gap."""
        before, stream = self._stream, chunk.stream
        same_radio = before and (before.format.id, before.elements) == (
            stream.format.id,
            stream.elements,
        )
        if not same_radio or chunk.start != self._stop:
            yield from self.finish()
            if self._lags is None or len(self._lags) != stream.elements:
                self._lags, self._sure = np.zeros(stream.elements, int), False
            self._sure &= bool(same_radio)
            self._signs, self._signs_from, self._stop = deque(), chunk.start, chunk.start
            self._agreement, self._trusted_until = None, 0
            self._doubt(chunk.start)
        self._stream = stream

    def _doubt(self, since: int) -> None:
        self._doubted_from, self._due = since, since + _SEARCHED[0]

    def _shifts(self) -> Array:
        assert self._stream is not None and self._lags is not None
        due = np.array(self._stream.delays_due or np.zeros(len(self._lags)))
        return np.asarray(whole_samples(due) + self._lags)

    def _check(self) -> Iterator[Chunk]:
        """The latest stretch that every element has, at the present lags."""
        shifts, now = self._shifts(), self._due
        span = int(np.ptp(shifts))
        self._due += _STRETCH
        if now - span - _STRETCH < self._signs_from:
            return
        signs = self._between(now - span - _STRETCH, now)
        rows = [
            row[begin:][:_STRETCH] for row, begin in zip(signs, shifts - shifts.min(), strict=True)
        ]
        before, self._agreement = self._agreement, agreement_of(np.array(rows))
        resting, trusted = now < self._rests_until, now < self._trusted_until or not self._sure
        if self._agreement.off_peak.any() and not trusted:
            list(self._take(now))  # a bearing from these would be wrong, and look right
            self._doubt(now)
        elif (has_fallen(before, self._agreement) and not trusted) or not (
            resting or (self._sure and self._agreement.heard.all())  # they may agree at other lags
        ):
            self._doubt(now)
        else:
            yield from self._release(now - span - _STRETCH)
            self._forget(now - span)

    def _search(self, stop: int, last_chance: bool = False) -> None:
        assert (
            self._stream is not None and self._lags is not None and self._doubted_from is not None
        )
        since = self._doubted_from
        found = measure_delays(self._between(since, stop))
        if not found.sure.all() and stop - since < _SEARCHED[1] and not last_chance:
            self._due = since + _SEARCHED[1]
            return
        rests = found.samples - np.array(self._stream.delays_due or 0.0)
        moved = found.sure & (np.abs(rests - self._lags) > _KEPT_WITHIN - 0.15 * (not self._sure))
        unsure = (
            np.isfinite(found.samples)
            & ~found.sure
            & (np.abs(rests - self._lags) > found.ci95 + 0.5)
        )
        if moved.any() or unsure.any():
            self.counters["realignments"] += self._sure
            list(self._take(since))  # the slip is somewhere in these, and they become the gap
            self._lags = np.where(moved | unsure, np.nan_to_num(rests).round(), self._lags).astype(
                int
            )
            log.info(
                "aligned the channels, which are late by %s samples",
                ", ".join(map(str, self._lags)),
            )
        elif self._sure and self._agreement:  # a false alarm, which may keep coming
            self._trusted_until = stop + _SEARCHED[0]
        self._sure = (self._sure or bool(found.sure[1:].any())) and not unsure.any()
        if not self._sure and not self._warned:
            self._warned = True
            log.warning(
                "--align hears no signal that is wide enough to align %s: bearings are flagged "
                "uncalibrated until it does",
                "to the last sample" if self._lags.any() else "by",
            )
        self._rest = (
            0 if found.sure.all() else min(_LONGEST_REST, 2 * self._rest or ENOUGH_SNAPSHOTS)
        )
        self._rests_until = stop + (self._rest or ENOUGH_SNAPSHOTS)
        # Checking goes back over what was searched, in which there may be a slip too.
        self._agreement = None
        self._doubted_from, self._due = None, since + _STRETCH + int(np.ptp(self._shifts()))

    def _between(self, first: int, stop: int) -> Array:
        pieces, at = [], self._signs_from
        for piece in self._signs:
            pieces.append(piece[:, max(0, first - at) : max(0, stop - at)])
            at += piece.shape[1]
        return np.concatenate(pieces, axis=1)

    def _forget(self, before: int) -> None:
        while self._signs_from + self._signs[0].shape[1] < before - _STRETCH:
            self._signs_from += self._signs.popleft().shape[1]

    def _take(self, stop: int) -> Iterator[Chunk]:
        while self._held and (chunk := self._held[0]).start < stop:
            if (count := stop - chunk.start) < chunk.count:
                self._held[0] = chunk.cut(count, chunk.count)
                yield chunk.cut(0, count)
            else:
                yield self._held.popleft()

    def _release(self, stop: int) -> Iterator[Chunk]:
        for chunk in self._take(stop):
            assert self._lags is not None
            lags = tuple(self._lags.tolist()) if self._lags.any() else ()
            doubted = chunk.stream.array.uncalibrated or not self._sure
            chunk.stream = chunk.stream.with_pending(lags_samples=lags).with_array(
                uncalibrated=doubted
            )
            yield chunk


def _owned(chunk: Chunk) -> Chunk:
    """The caller may fill its buffer again."""
    if isinstance(chunk, Samples):
        return replace(chunk, buffers=[buffer.copy() for buffer in chunk.buffers])
    return chunk
