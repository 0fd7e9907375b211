"""The tag header of GNU Radio's ZeroMQ sinks. Tags carry no length, so each is walked over."""

import contextlib
import struct

from hardware.protocols.pmt import read_pmt

_MAGIC = struct.pack("=HB", 0x5FF0, 1)
_HEADER = struct.Struct("=3xQQ")


def split_tags(frame: memoryview, item_bytes: int = 1) -> tuple[int | None, memoryview]:
    """The offset of the first item, if the frame has a tag header, and the items.

    Raises ValueError if the header is damaged.
    """
    if frame[:3] != _MAGIC or len(frame) < _HEADER.size:
        return None, frame
    offset, tags = _HEADER.unpack_from(frame)
    if tags > len(frame) or offset >> 60:  # a sample that happens to begin like a header
        return None, frame
    readings = []
    for doubled in (False, True):  # nothing says which version wrote it, so the tidier reading wins
        with contextlib.suppress(ValueError):
            at, oddities = _walk(frame, tags, doubled)
            if not (oddities := oddities + ((len(frame) - at) % item_bytes > 0)):
                return offset, frame[at:]
            readings.append((oddities, at))
    if not readings:
        raise ValueError("the tags are damaged")
    return offset, frame[min(readings)[1] :]


def _walk(frame: memoryview, tags: int, doubled: bool) -> tuple[int, int]:
    """Where the tags end, and how many have a key or a source that is no symbol."""
    at = _HEADER.size
    oddities = 0
    for _ in range(tags):
        key, at = read_pmt(frame, at + 8, doubled)  # after its offset
        source, at = read_pmt(frame, read_pmt(frame, at, doubled)[1], doubled)
        oddities += not isinstance(key, str) or not (isinstance(source, str) or source is False)
    return at, oddities
