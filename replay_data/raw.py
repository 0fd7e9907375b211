"""Headerless I/Q, as GNU Radio, UHD and rtl_sdr write it."""

from pathlib import Path

import numpy as np

from blocks.core.stream import Stream
from replay_data.blob import Blob
from replay_data.capture import (
    Capture,
    Hints,
    Segment,
    blob_lane,
    from_segments,
    whole_snapshots,
)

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
    dtype, channels, blob = np.dtype(SAMPLE_TYPES[kind]), hints.channels or 1, Blob.of(path)
    count = whole_snapshots(path, blob.size, 2 * channels * dtype.itemsize)
    segment = Segment(Stream(0, channels), 0, count, [blob_lane(blob, dtype, channels)])
    return from_segments(f"raw {kind}", [segment])
