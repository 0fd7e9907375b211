"""GNU Radio's File Meta Sink, with its headers inline or in a `.hdr` file beside the data."""

import itertools
import logging
import math
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.stream import Stream
from hardware.protocols.pmt import read_pmt
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints, Segment, blob_buffer, check_channels, from_segments
from replay_data.raw import SAMPLE_TYPES

log = logging.getLogger("onebit_doa")

_TYPES = ("i1", "<i2", "<i4", "<i8", "<i8", "<f4", "<f8")
_MOST_HEADER_BYTES = 1 << 20
_EARLIEST_UNIX_S = 10**9  # a radio whose clock was never set counts from 0
_LONGEST_GAP_S = 3600


class _SegmentHeader(msgspec.Struct):
    rx_rate: Annotated[float, Meta(ge=1e-9, le=1e15)]
    rx_time: tuple[Annotated[int, Meta(ge=0, lt=1 << 33)], Annotated[float, Meta(ge=-1e3, le=1e3)]]
    size: Annotated[int, Meta(ge=1)]
    type: Annotated[int, Meta(ge=0, lt=len(_TYPES))]
    cplx: bool
    strt: Annotated[int, Meta(ge=100, le=_MOST_HEADER_BYTES)]
    bytes: Annotated[int, Meta(ge=0)]
    rx_freq: Annotated[float, Meta(ge=-1e15, le=1e15)] = 0.0

    @property
    def time_ns(self) -> int:
        return self.rx_time[0] * 10**9 + round(self.rx_time[1] * 1e9)


def looks_like_header(head: bytes) -> bool:
    return head[:3] in (b"\x09\x07\x02", b"\x07\x07\x02") and b"rx_rate" in head[:149]


def detached_header(path: Path) -> Path | None:
    beside = Path(f"{path}.hdr")
    return beside if beside.is_file() and looks_like_header(Blob.of(beside).head(149)) else None


def open_meta(path: Path, hints: Hints) -> Capture:
    segments: list[Segment] = []
    stream = None
    before = None
    position = 0
    origin_ns = 0
    clock_ns = 0
    for header, data in _at_the_sinks_rate(list(_pieces(path)), path, hints.sample_rate):
        dtype = np.dtype(SAMPLE_TYPES.get(hints.sample_type or "", _TYPES[header.type]))
        parts = 2 if header.cplx else hints.parts if hints.sample_type else 1
        channels, spare = divmod(header.size, parts * dtype.itemsize)
        if spare:
            raise InputError(
                f"its items of {header.size} bytes are not whole samples of {dtype.name}"
            )
        fresh = Stream(
            Format(
                0,
                check_channels(channels),
                header.rx_rate,
                header.rx_freq if header.rx_freq >= 1 else None,
            )
        )
        lost = None
        if (
            stream
            and before
            and (stream.format.inputs, stream.format.sample_rate_hz) == (channels, header.rx_rate)
        ):
            lost = _lost(before, header, segments[-1].length, position, origin_ns)
        if stream is None or lost is None:
            origin_ns = header.time_ns - round(position / header.rx_rate * 1e9)
        position += lost or 0
        same = (
            stream is not None
            and lost is not None
            and stream.format.frequency_hz == fresh.format.frequency_hz
        )
        stream = fresh.with_format(
            id=stream.format.id + (not same) if stream else 0,
            start_unix_ns=origin_ns if header.rx_time[0] > _EARLIEST_UNIX_S else None,
        )
        segments.append(
            Segment(
                stream,
                position,
                data.size // header.size,
                [blob_buffer(data, dtype, channels, parts)],
            )
        )
        clock_ns = clock_ns if before else header.time_ns
        before = header
        position = position + segments[-1].length
    capture = from_segments("GNU Radio meta", segments)
    capture.clock_ns = clock_ns
    return capture


def _at_the_sinks_rate(
    pieces: list[tuple[_SegmentHeader, Blob]], path: Path, given_hz: float | None
) -> list[tuple[_SegmentHeader, Blob]]:
    """The sink applies its relative rate to `rx_rate` only if a radio's tag brings that. It always
    applies it to the time of a header that follows a full segment, so those tell the rate."""
    first = pieces[0][0]
    longest = max(header.bytes for header, _ in pieces)
    steps_ns = [
        after.time_ns - header.time_ns
        for (header, _), (after, _) in itertools.pairwise(pieces)
        if header.bytes == longest and after.time_ns > header.time_ns
    ]
    if not steps_ns or not (length := longest // first.size):
        return pieces
    step_ns = statistics.median_low(steps_ns)
    is_even = 2 * sum(abs(each - step_ns) < 3 for each in steps_ns) > len(steps_ns)
    if not is_even or abs(step_ns * first.rx_rate / 1e9 - length) < 1.5:
        return pieces
    rate_hz = float(f"{length / step_ns * 1e9:.{max(1, len(str(step_ns)) - 1)}g}")
    text = f"{path} says {first.rx_rate:g} S/s, but its times run at {rate_hz:g} S/s"
    # A radio's tags can leave the same times, from a loss or from bursts at even steps.
    has_tags = first.time_ns or any(header.rx_freq for header, _ in pieces)
    if given_hz:
        if not math.isclose(given_hz, rate_hz, rel_tol=1e-5):
            return pieces
    elif not has_tags or (rate_hz > first.rx_rate and steps_ns[1:]):
        log.warning("%s, as a relative rate leaves them: using that", text)
    else:
        if steps_ns[1:]:
            log.warning("%s: it is read as bursts, unless you give that as --sample-rate", text)
        return pieces
    return [
        (replace(header, rx_rate=rate_hz) if header.rx_rate == first.rx_rate else header, data)
        for header, data in pieces
    ]


def _lost(
    before: _SegmentHeader, header: _SegmentHeader, length: int, position: int, origin_ns: int
) -> int | None:
    """Snapshots missing before `header`, or None if its time makes no sense.

    Any tag begins a new header. Unless it is `rx_time`, that header repeats the old time, and
    later ones count on from there.
    """
    step = (header.time_ns - before.time_ns) * header.rx_rate / 1e9
    if step == 0 or abs(step - length) < 1.5:
        return 0
    lost = (header.time_ns - origin_ns) * header.rx_rate / 1e9 - position
    if abs(lost) < 1.5:
        return 0
    return round(lost) if 0 < lost < _LONGEST_GAP_S * header.rx_rate else None


def _pieces(path: Path) -> Iterator[tuple[_SegmentHeader, Blob]]:
    beside = detached_header(path)
    data = Blob.of(path)
    found = False
    headers = Blob.of(beside) if beside else data
    while headers.size:
        try:
            header = _parse(headers)
        except ValueError as error:
            if not found:
                raise InputError(
                    f"its GNU Radio header is damaged ({error}): copy it again"
                ) from None
            log.warning("%s is cut or damaged: replaying the part before that", path)
            return
        headers = headers.part(header.strt)
        found = True
        data = data if beside else headers
        # A flowgraph that was killed leaves its last header's size at 0.
        unfinished = not header.bytes and not looks_like_header(headers.head(149))
        size = data.size if unfinished else header.bytes
        if size > data.size:
            log.warning("%s is cut: replaying the part that is whole", path)
        yield header, data.part(0, size)
        data = data.part(size)
        headers = headers if beside else data


def _parse(headers: Blob) -> _SegmentHeader:
    fields, extras_at = read_pmt(headers.head(1024), 0)
    extras, _ = read_pmt(
        headers.head(msgspec.convert(_as_dict(fields), _SegmentHeader).strt), extras_at
    )
    tuned = {key: value for key, value in _as_dict(extras).items() if isinstance(value, float)}
    return msgspec.convert(tuned | _as_dict(fields), _SegmentHeader)


def _as_dict(items: object) -> dict[str, object]:
    pairs = items if isinstance(items, list) else []
    return {str(pair[0]): pair[1] for pair in pairs if isinstance(pair, list) and len(pair) == 2}
