"""VDIF with 1-bit samples. Elements are its threads in order of id, then each thread's channels."""

import logging
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from blocks.core.arrays import Array
from blocks.core.chunks import Samples
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.stream import Stream
from replay_data.bits import unpack_signs
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints, check_channels

log = logging.getLogger("onebit_doa")

MAX_FRAME_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 20
_SURVEY_BYTES = 128 << 20
_REORDER_FRAMES = 64
_EPOCHS_AFTER_A_LEAP = (12, 18, 25, 31, 34)  # January 2006 to January 2017, the latest
_FILL_WORD = 0x11223344  # what recorders write in place of frames that never came


def looks_like_vdif(blob: Blob) -> bool:
    """The format has no signature, so the second frame's header must repeat the first's shape."""
    if blob.size < 16:
        return False
    first = np.frombuffer(blob.head(16), "<u4").tolist()
    frame_bytes = 8 * (first[2] & 0xFFFFFF)
    if not 32 < frame_bytes <= blob.size - 16:
        return False
    second = np.frombuffer(blob.part(frame_bytes).head(16), "<u4").tolist()
    return bool(second[2] == first[2] and second[3] >> 26 == first[3] >> 26 and second != first)


def _unix_s(epoch: int, seconds: int) -> int:
    """VDIF counts every second since its epoch, and Unix time leaves out the leap seconds."""

    def start_s(epoch: int) -> int:
        return int(datetime(2000 + epoch // 2, 1 + 6 * (epoch % 2), 1, tzinfo=UTC).timestamp())

    unix_s = start_s(epoch) + seconds
    for later in _EPOCHS_AFTER_A_LEAP:
        unix_s -= epoch < later and unix_s > start_s(later)
    return unix_s


def open_vdif(path: Path, hints: Hints) -> Capture:
    reader = _Reader(path, hints.sample_rate)
    snapshots = reader.frames // len(reader.threads) * reader.samples
    return Capture("VDIF", reader.stream, 0, snapshots, reader.chunks, real=reader.parts == 1)


class _Reader:
    def __init__(self, path: Path, rate_hz: float | None) -> None:
        self._path = path
        self._blob = Blob.of(path)
        lead = (
            self._blob.part(0, min(_SURVEY_BYTES // 16, self._blob.size) // 4 * 4)
            .array()
            .view("<u4")
        )
        self._blob = self._blob.part(4 * int((lead != _FILL_WORD).argmax()) if lead.size else 0)
        words = np.frombuffer(self._blob.head(32).ljust(32, b"\0"), "<u4").tolist()
        self._shape = words[2], words[3] >> 26
        self._header_bytes = 16 if words[0] >> 30 & 1 else 32
        self._frame_bytes = 8 * (words[2] & 0xFFFFFF)
        if not self._header_bytes < self._frame_bytes <= min(MAX_FRAME_BYTES, self._blob.size):
            raise InputError(
                f"its first frame claims {self._frame_bytes} bytes, which is beyond the file or "
                f"the limit of {MAX_FRAME_BYTES >> 20} MiB: it is damaged, or not VDIF"
            )
        if (bits := (words[3] >> 26 & 31) + 1) != 1:
            raise InputError(
                f"it has {bits}-bit samples, and only 1-bit VDIF is read: convert it to SigMF"
            )
        self._per_thread = check_channels(1 << (words[2] >> 24 & 31))
        self.parts = 1 + (words[3] >> 31)
        self.samples, spare = divmod(
            8 * (self._frame_bytes - self._header_bytes), self._per_thread * self.parts
        )
        if spare:
            raise InputError("its frames do not hold whole snapshots: it is damaged, or not VDIF")
        self.frames = self._blob.size // self._frame_bytes
        if self._blob.size % self._frame_bytes:
            log.warning("%s is cut: replaying the frames that are whole", path)
        if rate_hz is None and self._header_bytes == 32 and words[4] >> 24 in (1, 3):
            unit_hz = 1e6 if words[4] >> 23 & 1 else 1e3
            rate_hz = (words[4] & 0x7FFFFF) * unit_hz * (3 - self.parts) or None
        self._survey(rate_hz, words[1] >> 24 & 63)

    def _survey(self, rate_hz: float | None, epoch: int) -> None:
        """The threads, the first time and the frame rate, from the file's beginning."""
        seen: list[tuple[int, int, int]] = []
        for second, number, thread, _ in self._frames(warn=False):
            seen.append((second, number, thread))
            enough = len(seen) >= 1024 and (rate_hz or second > seen[0][0] + 2)
            if enough or len(seen) * max(self._frame_bytes, 1024) > _SURVEY_BYTES:
                break
        if not seen:
            raise InputError("every frame is marked invalid: there are no samples to replay")
        seconds, numbers, threads = np.array(seen).T
        ids, counts = np.unique(threads, return_counts=True)
        self.threads = ids[counts * 20 > counts.max()].tolist()  # a damaged id is rare
        self._first = min(frame[:2] for frame in seen[: 2 * len(self.threads)])
        if rate_hz is None and (seconds == self._first[0] + 1).any():
            rate_hz = float((numbers.max() + 1) * self.samples)
        self._per_second = round(rate_hz / self.samples) if rate_hz else 0
        start_ns = None
        if rate_hz:
            start_ns = _unix_s(epoch, self._first[0]) * 10**9
            start_ns += round(self._first[1] * self.samples / rate_hz * 1e9)
        channels = check_channels(len(self.threads) * self._per_thread)
        self.stream = Stream(Format(0, channels, rate_hz, start_unix_ns=start_ns))

    def _frames(self, warn: bool = True) -> Iterator[tuple[int, int, int, Array]]:
        """Second, frame number, thread and payload."""
        step = _BLOCK_BYTES // self._frame_bytes
        damaged = 0
        for first in range(0, self.frames, step):
            size = min(step, self.frames - first) * self._frame_bytes
            block = (
                self._blob.part(first * self._frame_bytes, size)
                .array()
                .reshape(-1, self._frame_bytes)
            )
            for words, frame in zip(block.view("<u4")[:, :4].tolist(), block, strict=True):
                invalid = words[0] >> 31
                if (words[2], words[3] >> 26) != self._shape:
                    damaged += not invalid
                elif not invalid:
                    yield (
                        words[0] & 0x3FFFFFFF,
                        words[1] & 0xFFFFFF,
                        words[3] >> 16 & 1023,
                        frame[self._header_bytes :],
                    )
        if damaged and warn:
            log.warning("%s has %d damaged frames, which are gaps", self._path, damaged)

    def _frame_sets(self) -> Iterator[tuple[int, int, list[Array]]]:
        """The payloads of every thread, for each time at which all of them are valid."""
        waiting: dict[tuple[int, int], dict[int, Array]] = {}
        wanted = set(self.threads)
        for second, number, thread, payload in self._frames():
            if thread in wanted:
                found = waiting.setdefault((second, number), {})
                found[thread] = payload.copy()
                if len(found) == len(wanted):
                    del waiting[second, number]
                    yield second, number, [found[thread] for thread in self.threads]
                elif len(waiting) > _REORDER_FRAMES:
                    del waiting[next(iter(waiting))]

    def chunks(self, since: int, _: bool) -> Iterator[Samples]:
        stream = self.stream
        (base_second, base_number) = self._first
        base_index = 0
        run: list[list[Array]] = []
        following = 0
        for second, number, payloads in self._frame_sets():
            index = base_index + (second - base_second) * self._per_second + number - base_number
            adrift = index < following or (second != base_second and not self._per_second)
            if run and (
                adrift
                or index != following
                or len(run) * len(payloads) * self._frame_bytes > _BLOCK_BYTES
            ):
                yield self._chunk(stream, following - len(run), run)
                run = []
            if adrift or index * self.samples >> 61:
                stream = stream.with_format(id=stream.format.id + 1, start_unix_ns=None)
                base_second = second
                base_number = number
                base_index = following
                index = following
            following = index + 1
            if following * self.samples > since:
                run.append(payloads)
        if run:
            yield self._chunk(stream, following - len(run), run)

    def _chunk(self, stream: Stream, index: int, run: list[list[Array]]) -> Samples:
        threads = (unpack_signs(np.concatenate(payloads)) for payloads in zip(*run, strict=True))
        buffers = [signs.reshape(-1, self._per_thread, self.parts) for signs in threads]
        return Samples(stream, index * self.samples, buffers)
