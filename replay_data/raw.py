"""Headerless I/Q, as GNU Radio, UHD and rtl_sdr write it."""

from pathlib import Path

import numpy as np

from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.stream import Stream
from replay_data.blob import Blob
from replay_data.capture import (
    Capture,
    Hints,
    Segment,
    blob_buffer,
    from_segments,
    whole_snapshots,
)
from replay_data.plausible import LOOKED_AT, check_channel_layout, check_sample_type

SAMPLE_TYPES = {
    "cf32": "<f4",
    "cf64": "<f8",
    "cs32": "<i4",
    "cs16": "<i2",
    "cs8": "i1",
    "cu8": "u1",
}
_OTHER_NAMES = {
    "cf32": ("fc32", "32fc", "cfile", "c64", "complex", "complex64"),
    "cf64": ("fc64",),
    "cs32": ("sc32", "ci32"),
    "cs16": ("sc16", "ci16", "16sc", "c16", "complex32s"),
    "cs8": ("sc8", "ci8", "8sc", "c8", "complex16s"),
    "cu8": ("uc8", "u8", "complex16u"),
}
EXTENSIONS = {name: kind for kind, names in _OTHER_NAMES.items() for name in (kind, *names)}


def open_raw(path: Path, hints: Hints) -> Capture:
    kind = hints.sample_type or EXTENSIONS[path.suffix.lower()[1:]]
    dtype = np.dtype(SAMPLE_TYPES[kind])
    channels = hints.channels or 1
    blob = Blob.of(path)
    sample_bytes = hints.parts * dtype.itemsize
    count = whole_snapshots(path, blob.size, channels * sample_bytes)
    if not hints.real:
        check_sample_type(path, blob, dtype, SAMPLE_TYPES)
    apart = [
        blob_buffer(blob.part(k * count * sample_bytes), dtype, 1, hints.parts)
        for k in range(channels)
    ]
    if count and channels > 1 and not hints.real:
        first = 0, min(count, LOOKED_AT)
        interleaved = blob_buffer(blob, dtype, channels)(*first)
        sequential = [buffer(*first) for buffer in apart]
        check_channel_layout(path, hints.channel_layout, interleaved, np.hstack(sequential))
    if hints.channel_layout != "sequential":
        return from_raw(blob, kind, channels, hints.parts)
    if blob.size % (channels * sample_bytes):
        raise InputError(
            f"it does not divide into {channels} equal channels: check --elements, and that it is "
            "whole"
        )
    return from_segments(f"raw {kind}", [Segment(Stream(Format(0, channels)), 0, count, apart)])


def from_raw(blob: Blob, kind: str, channels: int, parts: int) -> Capture:
    dtype = np.dtype(SAMPLE_TYPES[kind])
    count = blob.size // (parts * channels * dtype.itemsize)
    buffer = blob_buffer(blob, dtype, channels, parts)
    return from_segments(f"raw {kind}", [Segment(Stream(Format(0, channels)), 0, count, [buffer])])
