"""What every format's reader returns, and the parts they build it from."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from blocks.core.arrays import Array
from blocks.core.chunks import Chunk, Samples, zero_level
from blocks.core.errors import InputError
from blocks.core.format import MAX_SAMPLE_INDEX
from blocks.core.geometry import MAX_ELEMENTS
from blocks.core.layout import Layout
from blocks.core.source import PilotPlace
from blocks.core.stream import Stream
from replay_data.blob import Blob
from replay_data.mapping import File

log = logging.getLogger("onebit_doa")

_CHUNK_BYTES = 4 << 20
_MAPPED_BUFFER_BYTES = 32 << 20
_LOOKED_AT_FOR_SIGNS = 4096
_FEWEST_SIGNS = 64
USUAL_ELEMENTS = 64
"""Where a shape leaves it open, a side that is longer is taken for time."""
MAX_UNPACKED_BYTES = 2 << 30
"""The most that is held in memory for compressed data, which cannot be streamed."""


class Hints(msgspec.Struct, frozen=True):
    """What the user says about a file that does not say it itself."""

    channels: int | None = None
    sample_rate: float | None = None
    variable: str | None = None
    sample_type: str | None = None
    bit_order: Literal["lsb", "msb"] = "lsb"
    bit_layout: Literal["iq", "qi", "planar"] | None = None
    channel_layout: Literal["interleaved", "sequential"] | None = None
    for_calibration: bool = False
    real: bool = False

    @property
    def parts(self) -> int:
        """Values to a sample."""
        return 1 if self.real else 2


Buffer = Callable[[int, int], Array]
"""Reads snapshots first to stop, as [time, channel, I/Q], or [time, channel, 1] if real."""


def blob_buffer(blob: Blob, dtype: np.dtype[Any], channels: int, parts: int = 2) -> Buffer:
    stride = channels * parts * dtype.itemsize

    def read(first: int, stop: int) -> Array:
        values = blob.part(first * stride, (stop - first) * stride).array().view(dtype)
        return values.reshape(-1, channels, parts)

    return read


def pair_up(comparators: Array, hints: Hints) -> Array:
    """[time, comparator] to [time, channel, I/Q], by the hinted layout."""
    count = len(comparators)
    if hints.real:
        return comparators[..., None]
    if hints.bit_layout == "planar":
        return comparators.reshape(count, 2, -1).swapaxes(1, 2)
    return comparators.reshape(count, -1, 2)[..., :: -1 if hints.bit_layout == "qi" else 1]


def whole_snapshots(name: object, size: int, stride: int) -> int:
    if size % stride:
        log.warning("%s ends in mid-sample: it is cut, or its type or channel count is wrong", name)
    return size // stride


class Segment(NamedTuple):
    """An unbroken run. Its buffers count from its own beginning."""

    stream: Stream
    start: int
    length: int
    buffers: Sequence[Buffer]


@dataclass
class Capture:
    format: str
    stream: Stream
    first_sample: int
    snapshots: int | None
    """An estimate where only reading everything would tell, and None if it can be read but once."""
    chunks: Callable[[int, bool], Iterator[Chunk | None]]
    """From about this sample index on, or earlier. If the flag says that nothing will copy them,
    chunks may be far larger, since a mapped buffer costs memory only while it is read. A pipe
    gives None while it waits."""
    sample_type: str = "1-bit"
    real: bool = False
    segments: Sequence[Segment] = field(default_factory=tuple)
    first_element: int | None = None
    """Its place in an array of several recordings, if it says."""
    packed: bool = False
    """Whether its chunks are Bits."""
    pilot: PilotPlace | None = None
    clock_ns: int | None = None
    """The radio's own time of index 0, where that is exact to the sample."""
    files: list[File] = field(default_factory=list)
    """Every file that its reader opened."""
    may_be_pairs: bool = False
    """Whether its real values could as well be I and Q, for all that it or the user says."""
    seek: Callable[[int], Iterator[Chunk]] | None = None
    """From about this Unix nanosecond on, where that is quicker than passing over `chunks`."""

    def holds_signs(self) -> bool:
        if self.sample_type == "1-bit" or not self.segments:
            return self.sample_type == "1-bit"
        first = self.segments[0]
        values = _native(first.buffers[0](0, min(first.length, _LOOKED_AT_FOR_SIGNS)))
        sizes = np.abs(values - float(zero_level(values.dtype)))
        return values.size >= _FEWEST_SIGNS and bool(0 < sizes.min() == sizes.max())

    def runs(self) -> list[tuple[int, int, int]]:
        """The stream's id, the start and the length of each piece, read through if need be."""
        if self.segments:
            return [(part.stream.format.id, part.start, part.length) for part in self.segments]
        return [
            (chunk.stream.format.id, chunk.start, chunk.count)
            for chunk in self.chunks(0, False)
            if chunk
        ]


def check_channels(channels: int) -> int:
    if not 1 <= channels <= MAX_ELEMENTS:
        raise InputError(f"it claims {channels} channels, and the limit is 1 to {MAX_ELEMENTS}")
    return channels


def from_segments(format_name: str, segments: Sequence[Segment]) -> Capture:
    segments = [segment for segment in segments if segment.length > 0]
    if not segments:
        raise InputError("it is empty: there are no samples to replay")
    if any(not 0 <= segment.start <= MAX_SAMPLE_INDEX - segment.length for segment in segments):
        raise InputError("its sample indices are beyond the limit of 2⁶²")
    probe = [_native(buffer(0, 1)) for buffer in segments[0].buffers]
    small = _CHUNK_BYTES // sum(buffer.nbytes for buffer in probe)
    large = small
    if not any(buffer.flags.writeable for buffer in probe):  # mapped, and not copied
        widest = max(buffer.nbytes for buffer in probe)
        large = min(
            1 << 20,
            _MAPPED_BUFFER_BYTES // widest,
            4 * _CHUNK_BYTES // segments[0].stream.format.inputs,
        )

    def chunks(since: int, in_place: bool) -> Iterator[Chunk]:
        step = (large if in_place else small) // 64 * 64
        for stream, start, count, buffers in segments:
            for first in range(max(0, since - start), count, step):
                stop = min(count, first + step)
                yield Samples(
                    stream, start + first, [_native(buffer(first, stop)) for buffer in buffers]
                )

    total = sum(segment.length for segment in segments)
    real = any(buffer.shape[2] == 1 for buffer in probe)
    first = segments[0]
    return Capture(
        format_name, first.stream, first.start, total, chunks, probe[0].dtype.name, real, segments
    )


def _native(values: Array) -> Array:
    """In a type and byte order that the limiter takes."""
    dtype = values.dtype.newbyteorder("=")
    if dtype.kind == "f" and dtype.itemsize not in (4, 8):
        dtype = np.dtype(float)
    return np.ascontiguousarray(values, dtype)


def side_by_side(format_name: str, captures: Sequence[Capture]) -> Capture:
    """One array from recordings of its elements, wherever all of them have samples."""
    for what in ("sample_rate_hz", "frequency_hz"):
        if len({getattr(capture.stream.format, what) for capture in captures} - {None}) > 1:
            name = what.removesuffix("_hz").replace("_", " ")
            raise InputError(f"the files differ in {name}, so they are not one array")
    if len({capture.real for capture in captures}) > 1:
        raise InputError("some files are real-valued and some complex, so they are not one array")
    check_channels(sum(capture.stream.format.inputs for capture in captures))
    if len({capture.first_element for capture in captures} - {None}) == len(captures):
        captures = sorted(captures, key=lambda capture: capture.first_element or 0)
    starts_ns = [start for capture in captures if (start := capture.stream.format.start_unix_ns)]
    if starts_ns and max(starts_ns) - min(starts_ns) > 1e9:
        log.warning("the elements' files began at different times, so they may not be one array")
    clocks_ns = [capture.clock_ns for capture in captures if capture.clock_ns is not None]
    if len(clocks_ns) == len(captures) and max(clocks_ns) - min(clocks_ns) <= 1e9:
        captures = [_from_time(capture, min(clocks_ns)) for capture in captures]
    joined = list(captures[0].segments)
    for capture in captures[1:]:
        ours = joined[::-1]
        theirs = list(capture.segments)[::-1]
        joined = []
        while ours and theirs:
            joined += _overlap(ours[-1], theirs[-1])
            min(ours, theirs, key=lambda left: left[-1].start + left[-1].length).pop()
    lengths = [capture.snapshots or 0 for capture in captures]
    if min(lengths) != max(lengths):
        log.warning(
            "the elements' files hold %d to %d samples: replaying only what all of them have",
            min(lengths),
            max(lengths),
        )
    whole = from_segments(format_name, joined)
    whole.pilot = captures[0].pilot
    if all(capture.sample_type == "1-bit" for capture in captures):
        whole.sample_type = "1-bit"
    return whole


def _from_time(capture: Capture, origin_ns: int) -> Capture:
    """With its indices counted from that time on the radio's clock."""
    late_ns = (capture.clock_ns or 0) - origin_ns
    late = round(late_ns * (capture.stream.format.sample_rate_hz or 0) / 1e9)
    segments = []
    for stream, start, length, buffers in capture.segments:
        start_ns = stream.format.start_unix_ns and stream.format.start_unix_ns - late_ns
        segments.append(
            Segment(
                stream.with_format(start_unix_ns=start_ns),
                start + late,
                length,
                buffers,
            )
        )
    return replace(capture, segments=segments)


def _overlap(left: Segment, right: Segment) -> list[Segment]:
    start = max(left.start, right.start)
    count = min(left.start + left.length, right.start + right.length) - start
    if count <= 0:
        return []
    buffers = [
        _shifted(buffer, start - side.start) for side in (left, right) for buffer in side.buffers
    ]
    phases = [
        side.stream.array.phases_deg or (0.0,) * side.stream.format.inputs for side in (left, right)
    ]
    layout = left.stream.array.layout
    if (
        len(layout.points) == left.stream.format.inputs
        and len(right.stream.array.layout.points) == right.stream.format.inputs
    ):
        places = [
            side.stream.array.layout.positions(side.stream.format.inputs) for side in (left, right)
        ]
        layout = Layout.listing(places[0] + places[1], layout.in_metres)
    stream = left.stream.with_format(
        id=left.stream.format.id + right.stream.format.id,
        inputs=left.stream.format.inputs + right.stream.format.inputs,
    ).with_array(
        layout=layout, phases_deg=phases[0] + phases[1] if any(phases[0] + phases[1]) else ()
    )
    return [Segment(stream, start, count, buffers)]


def _shifted(buffer: Buffer, shift: int) -> Buffer:
    return (lambda first, stop: buffer(first + shift, stop + shift)) if shift else buffer
