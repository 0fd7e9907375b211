"""A capture as a source."""

import time
from collections.abc import Iterator

from blocks.core.chunks import Chunk, Samples
from blocks.core.errors import InputError
from blocks.core.source import Describe, Reading, Source
from blocks.core.stream import Stream
from blocks.limiter import finite_pieces
from replay_data.capture import Capture
from replay_data.mapping import check_files

_PACED_CHUNK_S = 0.02


class Replay(Source):
    live = False

    def __init__(
        self,
        capture: Capture,
        skip: int = 0,
        realtime: bool = False,
        drop_nan: bool = False,
        in_place: bool = False,
    ) -> None:
        """`drop_nan` finds gaps here, ahead of the limiter, for a count of usable input.

        `in_place` promises that the limiter is next, in this process.
        """
        super().__init__()
        if capture.may_be_pairs:
            raise InputError(
                "the samples are real-valued: add --real and a channel if each row or track is an "
                "element, or --bit-layout if they are I and Q"
            )
        self.snapshots = None if capture.snapshots is None else max(0, capture.snapshots - skip)
        self._extent: range | None = None
        self._holds_signs: bool | None = None
        self.real = capture.real
        self.packed = capture.packed
        self.paced = realtime or capture.snapshots is None
        self._realtime = realtime
        self.has_retunes = len({each.stream.format.frequency_hz for each in capture.segments}) > 1
        self.pilot = capture.pilot
        self.files = list(dict.fromkeys(file.path for file in capture.files))
        self._capture = capture
        self._drop_nan = drop_nan and capture.sample_type.startswith("float")
        self._in_place = in_place and not self._drop_nan
        self._since = capture.first_sample + skip if skip else 0

    def expected(self) -> Stream:
        return self._capture.stream

    def holds_signs(self) -> bool:
        if self._holds_signs is None:
            self._holds_signs = self._capture.holds_signs()
        return self._holds_signs

    def check(self) -> None:
        check_files(self._capture.files)

    def extent(self) -> range | None:
        if self._extent is None and self._capture.snapshots is not None:
            first = max(self._since, self._capture.first_sample)
            runs = self._capture.runs()
            count = sum(
                min(length, max(0, start + length - self._since)) for _, start, length in runs
            )
            self._extent = range(first, first + count)
        return self._extent

    def read(self, describe: Describe) -> Reading:
        chunks = self._described(describe)
        yield from _paced(chunks) if self._realtime else chunks

    def _described(self, describe: Describe) -> Iterator[Chunk | None]:
        native = None
        stream = self._capture.stream
        since = self._since
        for chunk in self._capture.chunks(since, self._in_place):
            if chunk is None or chunk.start + chunk.count <= since:
                yield None
                continue
            if chunk.start < since:
                chunk = chunk.cut(since - chunk.start, chunk.count)
            if chunk.stream != native:
                native = chunk.stream
                stream = describe(chunk.stream)
            chunk.stream = stream
            since = 0
            if self._drop_nan and isinstance(chunk, Samples):
                yield from finite_pieces(chunk)
            else:
                yield chunk
        if since:
            raise InputError("--start is beyond the end of the capture: lower it")


def _paced(chunks: Iterator[Chunk | None]) -> Iterator[Chunk | None]:
    due_s = None
    for chunk in chunks:
        if chunk is None:
            yield None
            continue
        rate_hz = chunk.stream.format.sample_rate_hz
        if rate_hz is None:
            raise InputError(
                "--realtime needs a sample rate, and the capture has none: add --sample-rate"
            )
        step = max(1, round(rate_hz * _PACED_CHUNK_S))
        for first in range(0, chunk.count, step):
            piece = chunk.cut(first, min(chunk.count, first + step))
            due_s = (due_s or time.monotonic()) + piece.count / rate_hz
            while (early_s := due_s - time.monotonic()) > 0:
                time.sleep(min(early_s, 0.1))
                yield None
            yield piece
