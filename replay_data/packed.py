"""Headerless packed signs, as an FPGA writes them: one snapshot after another, 1 for positive."""

from pathlib import Path
from typing import Literal

import numpy as np
from msgspec.structs import replace

from blocks.core.stream import Stream
from blocks.theory.geometry import Array
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints, Segment, from_segments, pair_up, side_by_side


def unpack_signs(data: Array, bit_order: Literal["lsb", "msb"] = "lsb") -> Array:
    """Each bit along the last axis as ±1."""
    signs = np.unpackbits(data, axis=-1, bitorder="little" if bit_order == "lsb" else "big").view(
        np.int8
    )
    signs += signs
    signs -= 1
    return signs


def open_packed(path: Path, hints: Hints) -> Capture:
    blob, channels = Blob.of(path), hints.channels or 1
    if hints.channel_layout == "interleaved":
        return from_packed(blob, hints)
    size, single = blob.size // channels, replace(hints, channels=1)
    capture = side_by_side(
        "packed bits", [from_packed(blob.part(k * size, size), single) for k in range(channels)]
    )
    capture.sample_type = "1-bit"
    return capture


def from_packed(blob: Blob, hints: Hints) -> Capture:
    channels = hints.channels or 1
    width = 2 * channels

    def read(first: int, stop: int) -> Array:
        begin, skip = divmod(first * width, 8)
        data = blob.part(begin, -(-stop * width // 8) - begin).array()
        signs = unpack_signs(data, hints.bit_order)[skip : skip + (stop - first) * width]
        return pair_up(signs.reshape(-1, width), hints)

    capture = from_segments(
        "packed bits", [Segment(Stream(0, channels), 0, blob.size * 8 // width, [read])]
    )
    capture.sample_type = "1-bit"
    return capture
