"""The tag header of GNU Radio's ZeroMQ sinks. Tags carry no length, so each is walked over."""

import struct

from hardware.protocols.pmt import read_pmt

_MAGIC = struct.pack("=HB", 0x5FF0, 1)
_HEADER = struct.Struct("=3xQQ")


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
    for _ in range(tags):
        at += 8  # its offset, and then its key, value and source
        for _ in range(3):
            at = read_pmt(frame, at)[1]
    return offset, frame[at:]
