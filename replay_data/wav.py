"""WAV and RF64, with I and Q on neighbouring channels."""

import logging
import struct
from pathlib import Path

import numpy as np

from blocks.core.errors import InputError
from blocks.core.stream import Stream
from blocks.theory.geometry import Array
from replay_data.blob import Blob
from replay_data.capture import (
    Capture,
    Hints,
    Segment,
    blob_lane,
    check_channels,
    from_segments,
)

log = logging.getLogger("onebit_doa")

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {
    (_PCM, 8): "u1",
    (_PCM, 16): "<i2",
    (_PCM, 24): "V3",
    (_PCM, 32): "<i4",
    (_FLOAT, 32): "<f4",
    (_FLOAT, 64): "<f8",
}
_MOST_CHUNKS = 1000


def open_wav(path: Path, hints: Hints) -> Capture:
    header, data = _find_chunks(path)
    encoding, tracks, rate_hz, bits = struct.unpack_from("<HHI6xH", header)
    if encoding == _EXTENSIBLE:
        encoding = int.from_bytes(header[24:26], "little")
    if (encoding, bits) not in _TYPES:
        raise InputError(
            f"its encoding ({encoding}, {bits} bits) is not plain PCM or float: export it as one"
        )
    dtype, parts = np.dtype(_TYPES[encoding, bits]), 2 - tracks % 2
    channels = check_channels(tracks // parts)
    stored = blob_lane(data, dtype, channels, parts)

    def widened(first: int, stop: int) -> Array:
        triples = stored(first, stop)[..., None].view(np.uint8)
        return np.pad(triples, [(0, 0)] * 3 + [(1, 0)]).view("<i4")[..., 0]

    count = data.size // (tracks * dtype.itemsize)
    stream = Stream(0, channels, float(rate_hz) or None)
    return from_segments("WAV", [Segment(stream, 0, count, [widened if bits == 24 else stored])])


def _find_chunks(path: Path) -> tuple[bytes, Blob]:
    rest, header, long_size = Blob.of(path).part(12), b"", 0
    for _ in range(_MOST_CHUNKS):
        if rest.size < 8:
            break
        name, size = struct.unpack("<4sI", rest.head(8))
        if name == b"fmt ":
            header = rest.part(8, size).head(40)
        elif name == b"ds64":
            long_size = int.from_bytes(rest.part(16).head(8), "little")
        elif name == b"data" and len(header) >= 16:
            # A recorder that was stopped, or passed 4 GiB, leaves the size unset.
            size = (long_size or rest.size - 8) if size in (0, 0xFFFFFFFF) else size
            if size > rest.size - 8:
                log.warning("%s is cut: replaying the part that is whole", path)
            return header, rest.part(8, size)
        rest = rest.part(8 + size + size % 2)
    raise InputError("the WAV file has no format and data chunks: it is damaged, so copy it again")
