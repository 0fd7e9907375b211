"""The `.1bit` capture: its frames, and reading them. docs/formats.md is the specification."""

import logging
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec
import numpy as np
import xxhash

from blocks.core.errors import InputError
from blocks.core.messages import Bits
from blocks.core.stream import MAX_SAMPLE_INDEX, Stream
from replay_data.blob import Blob
from replay_data.capture import Capture

log = logging.getLogger("onebit_doa")

MAGIC = b"\x891BIT\r\n\x1a"
VERSION = 1
PREAMBLE = MAGIC + struct.pack("<Q16x", VERSION)
SYNC = b"\xb1tFr"
MAX_PAYLOAD_BYTES = 16 << 20

_FIELDS = struct.Struct("<4sIIIQI")
HEADER_BYTES = _FIELDS.size + 4


def checksum(data: bytes | memoryview) -> int:
    return xxhash.xxh3_64_intdigest(data) & 0xFFFFFFFF


class Header(NamedTuple):
    payload_bytes: int
    snapshots: int
    """0 for a frame that holds a description."""
    description_tag: int
    start: int
    checksum: int

    def encode(self) -> bytes:
        fields = _FIELDS.pack(SYNC, *self)
        return fields + struct.pack("<I", checksum(fields))


def open_onebit(paths: Sequence[Path]) -> Capture:
    """One file, or the files of a rotated recording in order."""

    def chunks(since: int, _: bool) -> Iterator[Bits]:
        for path in paths:
            yield from _read(path, since, warn=True)

    for path in paths:
        preamble = Blob.of(path).head(len(PREAMBLE))
        version = int.from_bytes(preamble[len(MAGIC) :][:8], "little")
        if preamble.startswith(MAGIC) and len(preamble) == len(PREAMBLE) and version != VERSION:
            raise InputError(
                f"it is .1bit version {version}, and only {VERSION} is known: upgrade onebit-doa"
            )
    first = next((bits for path in paths for bits in _read(path, 0, warn=False)), None)
    if first is None:
        raise InputError("it is empty or damaged: it has no whole .1bit frame of samples")
    snapshots = sum(path.stat().st_size for path in paths) * 4 // first.stream.channels
    return Capture(
        f".1bit version {VERSION}", first.stream, first.start, snapshots, chunks, packed=True
    )


def _read(path: Path, since: int, warn: bool) -> Iterator[Bits]:
    whole = Blob.of(path)
    streams: dict[int, Stream] = {}
    at, good_to = len(PREAMBLE), len(PREAMBLE)
    with path.open("rb", buffering=0) as file:
        while at + HEADER_BYTES <= whole.size:
            header = _header_at(file, at)
            if header is None or at + HEADER_BYTES + header.payload_bytes > whole.size:
                at = _next_sync(file, at + 1, whole.size)
                continue
            body, begin = whole.part(at + HEADER_BYTES, header.payload_bytes), at
            at += HEADER_BYTES + header.payload_bytes
            bits = None
            if not header.snapshots or header.start + header.snapshots > since:
                payload = body.array()
                if checksum(payload.data) != header.checksum:
                    at = _next_sync(file, begin + 1, whole.size)  # bytes may be missing from it
                    continue
                try:
                    if not header.snapshots:
                        streams = {
                            header.description_tag: msgspec.json.decode(payload.data, type=Stream)
                        }
                    else:
                        stream = streams[header.description_tag]
                        words = payload.view(np.uint64).reshape(2 * stream.channels, -1)
                        bits = Bits(stream, header.start, header.snapshots, words)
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


def _header_at(file: BinaryIO, at: int) -> Header | None:
    file.seek(at)
    raw = file.read(HEADER_BYTES).ljust(HEADER_BYTES)
    header = Header(*_FIELDS.unpack_from(raw)[1:])
    sane = header.payload_bytes <= MAX_PAYLOAD_BYTES and header.start <= MAX_SAMPLE_INDEX
    return header if sane and header.encode() == raw else None


def _next_sync(file: BinaryIO, at: int, size: int) -> int:
    while at < size:
        file.seek(at)
        if (found := file.read(1 << 16).find(SYNC)) >= 0:
            return at + found
        at += (1 << 16) - len(SYNC)
    return size
