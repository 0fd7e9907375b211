"""The `.1bit` capture: its frames, and reading them. docs/formats.md is the specification."""

import logging
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec
import numpy as np
import xxhash

from blocks.core.arrays import Array
from blocks.core.chunks import Bits, cell_count
from blocks.core.errors import InputError
from blocks.core.format import MAX_SAMPLE_INDEX
from blocks.core.stream import Stream
from replay_data.blob import Blob
from replay_data.capture import Capture
from replay_data.dates import index_at
from replay_data.header import Header

log = logging.getLogger("onebit_doa")

MAGIC = b"\x891BIT\r\n\x1a"
VERSION = 4
"""The one that is written. Each version only adds to the last, so one reader serves them all."""
PREAMBLE = MAGIC + struct.pack("<Q16x", VERSION)
PREAMBLE_BYTES = len(PREAMBLE)
SYNC = b"\xb1tFr"
MAX_PAYLOAD_BYTES = 16 << 20

_FIELDS = struct.Struct("<4sIIIQI")
HEADER_BYTES = _FIELDS.size + 4


def version_of(path: Path) -> int | None:
    """None if it has no whole preamble."""
    head = Blob.of(path).head(PREAMBLE_BYTES)
    if not head.startswith(MAGIC) or len(head) < PREAMBLE_BYTES:
        return None
    return int.from_bytes(head[len(MAGIC) :][:8], "little")


def checksum(data: bytes | memoryview) -> int:
    return xxhash.xxh3_64_intdigest(data) & 0xFFFFFFFF


class FrameHeader(NamedTuple):
    payload_bytes: int
    snapshots: int
    """0 for a frame that holds a description."""
    description_tag: int
    start: int
    checksum: int

    def encode(self) -> bytes:
        fields = _FIELDS.pack(SYNC, *self)
        return fields + struct.pack("<I", checksum(fields))


def bytes_per_word(bits: Bits) -> int:
    """Returns what each 64 snapshots take, of signs and of any levels."""
    level_bytes = 0 if bits.levels is None else 4
    return (16 * bits.inputs + level_bytes) * bits.stream.format.bank_size


def open_onebit(paths: Sequence[Path]) -> Capture:
    """One file, or the files of a rotated recording in order."""

    def chunks(since: int, _: bool) -> Iterator[Bits]:
        for path in paths:
            yield from _read(path, lambda _: since, warn=True)

    def seek(unix_ns: int) -> Iterator[Bits]:
        for path in paths:
            yield from _read(path, lambda stream: index_at(stream, unix_ns, None), warn=True)

    versions = [version for path in paths if (version := version_of(path)) is not None]
    for version in versions:
        if not 1 <= version <= VERSION:
            raise InputError(
                f"it is .1bit version {version}, and only 1 to {VERSION} are known: upgrade "
                "onebit-doa"
            )
    first = next((bits for path in paths for bits in _read(path, lambda _: 0, warn=False)), None)
    if first is None:
        raise InputError("it is empty or damaged: it has no whole .1bit frame of samples")
    snapshots = sum(path.stat().st_size for path in paths) * 64 // bytes_per_word(first)
    return Capture(
        f".1bit version {max(versions, default=1)}",
        first.stream,
        first.start,
        snapshots,
        chunks,
        packed=True,
        seek=seek,
    )


def _read(path: Path, since_of: Callable[[Stream], int], warn: bool) -> Iterator[Bits]:
    """Frames that end before their stream's first wanted index are not read."""
    whole = Blob.of(path)
    streams: dict[int, Stream] = {}
    at = PREAMBLE_BYTES
    good_to = PREAMBLE_BYTES
    since = 0
    with path.open("rb", buffering=0) as file:
        while at + HEADER_BYTES <= whole.size:
            header = _header_at(file, at)
            if header is None or at + HEADER_BYTES + header.payload_bytes > whole.size:
                at = _next_sync(file, at + 1, whole.size)
                continue
            body = whole.part(at + HEADER_BYTES, header.payload_bytes)
            begin = at
            at += HEADER_BYTES + header.payload_bytes
            bits = None
            if not header.snapshots or header.start + header.snapshots > since:
                payload = body.array()
                if checksum(payload.data) != header.checksum:
                    at = _next_sync(file, begin + 1, whole.size)  # bytes may be missing from it
                    continue
                try:
                    if not header.snapshots:
                        stream = msgspec.json.decode(payload.data, type=Header).to_stream()
                        streams = {header.description_tag: stream}
                        since = since_of(stream)
                    else:
                        bits = _bits_of(streams[header.description_tag], header, payload)
                except (KeyError, ValueError):
                    continue
            if warn and begin > good_to:
                log.warning(
                    "%s is damaged at bytes %d to %d: skipped as a gap", path, good_to, begin
                )
            good_to = at
            if bits is not None:
                yield bits
    if warn and good_to < whole.size:
        log.warning(
            "%s is cut or damaged in its last %d bytes: replayed what is whole",
            path,
            whole.size - good_to,
        )


def _bits_of(stream: Stream, header: FrameHeader, payload: Array) -> Bits:
    bank = stream.format.bank_shape
    rows = 2 * stream.format.inputs
    size = 8 * stream.format.bank_size * rows * -(-header.snapshots // 64)
    words = payload[:size].view(np.uint64).reshape(*bank, rows, -1)
    levels = None
    if len(payload) > size:
        cells = cell_count(header.start, header.snapshots)
        levels = (
            payload[size:].view(np.float32)[: stream.format.bank_size * cells].reshape(-1, cells)
        )
    return Bits(stream, header.start, header.snapshots, words, levels=levels)


def _header_at(file: BinaryIO, at: int) -> FrameHeader | None:
    file.seek(at)
    raw = file.read(HEADER_BYTES).ljust(HEADER_BYTES)
    header = FrameHeader(*_FIELDS.unpack_from(raw)[1:])
    sane = header.payload_bytes <= MAX_PAYLOAD_BYTES and header.start <= MAX_SAMPLE_INDEX
    return header if sane and header.encode() == raw else None


def _next_sync(file: BinaryIO, at: int, size: int) -> int:
    while at < size:
        file.seek(at)
        if (found := file.read(1 << 16).find(SYNC)) >= 0:
            return at + found
        at += (1 << 16) - len(SYNC)
    return size
