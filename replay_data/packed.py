"""Headerless packed signs, as an FPGA writes them: one snapshot after another, 1 for positive."""

from pathlib import Path

from msgspec.structs import replace

from blocks.core.arrays import Array
from blocks.core.format import Format
from blocks.core.stream import Stream
from replay_data.bits import unpack_signs
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints, Segment, from_segments, pair_up, side_by_side


def open_packed(path: Path, hints: Hints) -> Capture:
    blob = Blob.of(path)
    channels = hints.channels or 1
    if hints.channel_layout != "sequential":
        return from_packed(blob, hints)
    size = blob.size // channels
    single = replace(hints, channels=1)
    return side_by_side(
        "packed bits", [from_packed(blob.part(k * size, size), single) for k in range(channels)]
    )


def from_packed(blob: Blob, hints: Hints) -> Capture:
    channels = hints.channels or 1
    width = hints.parts * channels

    def read(first: int, stop: int) -> Array:
        begin, skip = divmod(first * width, 8)
        data = blob.part(begin, -(-stop * width // 8) - begin).array()
        signs = unpack_signs(data, hints.bit_order)[skip : skip + (stop - first) * width]
        return pair_up(signs.reshape(-1, width), hints)

    capture = from_segments(
        "packed bits", [Segment(Stream(Format(0, channels)), 0, blob.size * 8 // width, [read])]
    )
    capture.sample_type = "1-bit"
    return capture
