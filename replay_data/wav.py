"""WAV, RIFX, RF64 and Wave64, with I and Q on neighbouring channels, or real."""

import logging
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.stream import Stream
from replay_data.blob import Blob
from replay_data.capture import (
    Buffer,
    Capture,
    Hints,
    Segment,
    blob_buffer,
    check_channels,
    from_segments,
)
from replay_data.plausible import LOOKED_AT, is_improper

log = logging.getLogger("onebit_doa")

WAVE64_MAGIC = b"riff\x2e\x91\xcf\x11"
_LONGEST_TRAILER_BYTES = 1 << 20
_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
_TYPES = {
    (_PCM, 8): "u1",
    (_PCM, 16): "i2",
    (_PCM, 24): "V3",
    (_PCM, 32): "i4",
    (_FLOAT, 32): "f4",
    (_FLOAT, 64): "f8",
}
_MOST_CHUNKS = 1000
_CHUNK_NAME = re.compile(rb"[ -~]{4}")
_UNSET_SIZES = (0, 0xFFFFFFFF)  # as RF64 has it, and a recorder that never came back to it
_WRAP_BYTES = 1 << 32


class _Container(NamedTuple):
    order: str
    first_chunk: int
    chunk_head: str
    """A name, of which four letters tell, and a size."""
    size_includes_head: bool
    alignment: int


_RIFF = _Container("<", 12, "4sI", False, 2)
_CONTAINERS = {b"RIFX": _RIFF._replace(order=">"), b"riff": _Container("<", 40, "4s12xQ", True, 8)}


def open_wav(path: Path, hints: Hints) -> Capture:
    container = _CONTAINERS.get(Blob.of(path).head(4), _RIFF)
    header, data = _find_chunks(path, container)
    order = container.order
    encoding, tracks, rate_hz, bits = struct.unpack_from(order + "HHI6xH", header)
    if encoding == _EXTENSIBLE:  # writers differ on which end of the subformat a RIFX begins with
        encoding = max(header[24:28], default=0)
    if (encoding, bits) not in _TYPES:
        raise InputError(
            f"its encoding ({encoding}, {bits} bits) is not plain PCM or float: export it as one"
        )
    if hints.bit_layout not in (None, "iq"):
        raise InputError("a WAV's channels are read as I0 Q0 I1 Q1…: drop --bit-layout")
    dtype = np.dtype(order + _TYPES[encoding, bits])
    parts = 1 if tracks % 2 else hints.parts
    buffer = _buffer_of(data, dtype, check_channels(tracks // parts), parts, order)
    count = data.size // (tracks * dtype.itemsize)
    # Microphones look just as BPSK at 0 Hz does, so the user must say which they are.
    may_be_pairs = bool(count and parts == 2 and not hints.bit_layout) and is_improper(
        buffer(0, min(count, LOOKED_AT))
    )
    if may_be_pairs:
        parts = 1
        buffer = _buffer_of(data, dtype, check_channels(tracks), 1, order)
    stream = Stream(Format(0, tracks // parts, float(rate_hz) or None))
    capture = from_segments("WAV", [Segment(stream, 0, count, [buffer])])
    capture.may_be_pairs = may_be_pairs
    return capture


def _buffer_of(data: Blob, dtype: np.dtype[Any], channels: int, parts: int, order: str) -> Buffer:
    stored = blob_buffer(data, dtype, channels, parts)

    def widened(first: int, stop: int) -> Array:
        triples = stored(first, stop)[..., None].view(np.uint8)
        low_byte = (1, 0) if order == "<" else (0, 1)
        return np.pad(triples, [(0, 0)] * 3 + [low_byte]).view(order + "i4")[..., 0]

    return widened if dtype.itemsize == 3 else stored


def _find_chunks(path: Path, container: _Container) -> tuple[bytes, Blob]:
    """Returns the format chunk's bytes, and the samples."""
    header = b""
    long_size = 0
    for name, size, rest in _chunks_in(Blob.of(path).part(container.first_chunk), container):
        if name == b"fmt ":
            header = rest.part(0, size).head(40)
        elif name == b"ds64":
            long_size = int.from_bytes(rest.part(8).head(8), "little")
        elif name == b"data" and len(header) >= 16:
            if size in _UNSET_SIZES:
                size = long_size or rest.size
            return header, rest.part(0, _true_size(path, size, rest, container))
    raise InputError("the WAV file has no format and data chunks: it is damaged, so copy it again")


def _chunks_in(rest: Blob, container: _Container) -> Iterator[tuple[bytes, int, Blob]]:
    """Yields each chunk's name, its stated size, and all that follows its head."""
    head = struct.Struct(container.order + container.chunk_head)
    for _ in range(_MOST_CHUNKS):
        if rest.size < head.size:
            return
        name, size = head.unpack(rest.head(head.size))
        if container.size_includes_head:
            size = max(0, size - head.size)
        rest = rest.part(head.size)
        yield name, size, rest
        rest = rest.part(size + -size % container.alignment)


def _true_size(path: Path, stated: int, rest: Blob, container: _Container) -> int:
    """Returns the samples' size in bytes. Only other chunks may follow them.

    A 32-bit size wraps at 4 GiB, and a recorder that is killed leaves it stale.
    """
    if stated > rest.size:
        log.warning("%s is cut: replaying the part that is whole", path)
        return rest.size
    for size in range(stated, rest.size + 1, _WRAP_BYTES):
        following = _chunks_in(rest.part(size + -size % container.alignment), container)
        if all(_CHUNK_NAME.fullmatch(name) and own <= after.size for name, own, after in following):
            break
    else:
        size = stated if _is_a_trailer(rest.part(stated)) else rest.size
    if size != stated:
        log.warning(
            "%s holds %s bytes of samples, though its header says %s: reading them all",
            path,
            f"{size:,}",
            f"{stated:,}",
        )
    return size


def _is_a_trailer(rest: Blob) -> bool:
    """Returns whether it is only padding, or a tag such as players add."""
    if rest.size > _LONGEST_TRAILER_BYTES:
        return False
    tag = rest.head(rest.size).lstrip(b"\0")
    return not tag or tag.startswith((b"TAG", b"ID3", b"APETAGEX"))
