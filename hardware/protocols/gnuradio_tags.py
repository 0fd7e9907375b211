"""The tag header of GNU Radio's ZeroMQ sinks. Tags carry no length, so each is walked over."""

import struct

_MAGIC = struct.pack("=HB", 0x5FF0, 1)
_HEADER = struct.Struct("=3xQQ")
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x06: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x0B: 8, 0x0D: 8}
_UNIFORM_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)


def split_tags(frame: memoryview) -> tuple[int | None, memoryview]:
    """The offset of the first item, if the frame has a tag header, and the items.

    Raises ValueError if the header is damaged.
    """
    if frame[:3] != _MAGIC or len(frame) < _HEADER.size:
        return None, frame
    offset, tags = _HEADER.unpack_from(frame)
    if tags > len(frame) or offset >> 60:  # a sample that happens to begin like a header
        return None, frame
    at = _HEADER.size
    try:
        for _ in range(tags):
            at = _skip_pmts(frame, at + 8, 3)
    except (IndexError, struct.error):
        raise ValueError("a tag runs past the end of its message") from None
    if at > len(frame):
        raise ValueError("a tag runs past the end of its message")
    return offset, frame[at:]


def _skip_pmts(frame: memoryview, at: int, pending: int) -> int:
    while pending:
        kind, at, pending = frame[at], at + 1, pending - 1
        if kind in _FIXED_BYTES:
            at += _FIXED_BYTES[kind]
        elif kind == 0x02:  # symbol
            at += 2 + struct.unpack_from(">H", frame, at)[0]
        elif kind in (0x07, 0x09):  # pair, dict
            pending += 2
        elif kind in (0x08, 0x0C):  # vector, tuple
            pending += struct.unpack_from(">I", frame, at)[0]
            at += 4
        elif kind == 0x0A:  # uniform vector
            subtype, count, padding = struct.unpack_from(">BIB", frame, at)
            at += 6 + padding + count * _UNIFORM_ITEM_BYTES[subtype]
        else:
            raise ValueError(f"a tag holds the unknown PMT type {kind:#04x}")
    return at
