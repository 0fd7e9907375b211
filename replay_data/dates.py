"""A capture on the calendar: a date for one that has none, and beginning at a date."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import xxhash

from blocks.core.chunks import Chunk
from blocks.core.errors import InputError
from blocks.core.stream import Stream
from blocks.core.times import iso_time
from replay_data.capture import Capture

log = logging.getLogger("onebit_doa")

_EARLY_S = 1.0
_COUNTED_IDS = 1 << 24  # a reader counts its ids from 0, and a live source draws 48 bits
_TELLING_BYTES = 1 << 20


def dated(capture: Capture, rate_hz: float) -> Capture:
    """Returns it what a history knows it by. One with no date is taken to have ended when its file
    was last written, and one that we did not record gets its stream's id from its bytes."""
    if not capture.files or capture.snapshots is None:
        return capture
    file = max(capture.files, key=lambda each: each.size)
    assumed_ns = None
    salt = 0
    if capture.stream.format.start_unix_ns is None:
        log.info("%s has no date, so it is taken to end at its file's time", file.path.name)
        lasted_ns = round((capture.first_sample + capture.snapshots) / rate_hz * 1e9)
        assumed_ns = file.modified_ns - lasted_ns
    if capture.stream.format.id < _COUNTED_IDS:
        with file.path.open("rb") as opened:
            salt = xxhash.xxh3_64_intdigest(opened.read(_TELLING_BYTES)) >> 16

    def known(stream: Stream) -> Stream:
        start_unix_ns = stream.format.start_unix_ns or assumed_ns
        return stream.with_format(id=stream.format.id ^ salt, start_unix_ns=start_unix_ns)

    def chunks(since: int, in_place: bool) -> Iterator[Chunk | None]:
        for chunk in capture.chunks(since, in_place):
            if chunk:
                chunk.stream = known(chunk.stream)
            yield chunk

    if not salt and assumed_ns is None:
        return capture
    return replace(capture, stream=known(capture.stream), chunks=chunks, seek=None)


def index_at(stream: Stream, unix_ns: int, rate_hz: float | None) -> int:
    """Returns the sample of that time, to the microsecond in which times are written."""
    if stream.format.start_unix_ns is None or not (
        rate_hz := stream.format.sample_rate_hz or rate_hz
    ):
        return 0
    return math.ceil((unix_ns - stream.format.start_unix_ns) * rate_hz / 1e9 - 1e-6)


def since_date(capture: Capture, unix_ns: int, rate_hz: float) -> Capture:
    """Each stream in it has a clock of its own, as after a restart."""
    if capture.stream.format.start_unix_ns is None:
        raise InputError("--start is a date, but the input has none: give a time such as 1.5s")

    def chunks(_: int, in_place: bool) -> Iterator[Chunk | None]:
        has_begun = False
        for chunk in capture.seek(unix_ns) if capture.seek else capture.chunks(0, in_place):
            if chunk and not has_begun:
                first = max(0, index_at(chunk.stream, unix_ns, rate_hz) - chunk.start)
                has_begun = first < chunk.count
                chunk = chunk.cut(first, chunk.count) if has_begun else None
            yield chunk
        if not has_begun:
            raise InputError(f"--start is beyond the end of the capture, which began at {began}")

    skip = index_at(capture.stream, unix_ns, rate_hz) - capture.first_sample
    began = iso_time(
        capture.stream.format.start_unix_ns + round(capture.first_sample / rate_hz * 1e9)
    )
    if skip < -_EARLY_S * rate_hz:
        log.warning("the capture begins only at %s, which is after --start", began)
    skip = max(0, skip)
    count = capture.snapshots
    return replace(
        capture,
        first_sample=capture.first_sample + skip,
        snapshots=count and max(1, count - skip),
        chunks=chunks,
        segments=(),
        sample_type="1-bit" if capture.holds_signs() else capture.sample_type,
    )
