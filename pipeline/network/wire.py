"""The format in which an edge sends its bits to a hub. docs/network.md is the specification."""

from collections.abc import Sequence
from typing import Annotated, Any

import msgspec

from blocks.core.arrays import Array
from blocks.core.chunks import Bits
from blocks.core.format import MAX_SAMPLE_INDEX
from blocks.core.messages import End
from pipeline.network.codec import Codec, MalformedError
from replay_data.header import Header

VERSION = 4
MAGIC = b"1bit"
_MARK = MAGIC + bytes([VERSION])

_Index = Annotated[int, msgspec.Meta(ge=0, le=MAX_SAMPLE_INDEX)]


class VersionError(MalformedError):
    """The edge runs another release. The message says which end to upgrade."""


class _WireBits(msgspec.Struct, tag="Bits"):
    stream: Header
    start: _Index
    count: _Index
    words: Array
    levels: Array | None = None


class Wire:
    """Turns bits into frames and back. It serves one thread."""

    def __init__(self) -> None:
        self._codec = Codec(_WireBits | End)

    def encode(self, message: Bits | End) -> list[Any]:
        sent: _WireBits | End = End()
        if isinstance(message, Bits):
            header = Header.of(message.stream)
            sent = _WireBits(header, message.start, message.count, message.words, message.levels)
        first, *arrays = self._codec.encode(sent)
        return [_MARK + first, *arrays]

    def decode(self, frames: Sequence[Any]) -> Bits | End:
        first = memoryview(frames[0])
        if len(first) < len(_MARK) or first[: len(MAGIC)] != MAGIC:
            raise MalformedError("it is not from onebit-doa")
        version = first[len(MAGIC)]
        if version != VERSION:
            older_end = "the edge" if version < VERSION else "this host"
            raise VersionError(
                f"it sends wire version {version}, and this host reads version {VERSION}: upgrade "
                f"onebit-doa on {older_end}"
            )
        sent = self._codec.decode([first[len(_MARK) :], *frames[1:]])
        if isinstance(sent, End):
            return sent
        try:
            stream = sent.stream.to_stream()
            return Bits(stream, sent.start, sent.count, sent.words, levels=sent.levels)
        except ValueError as error:
            raise MalformedError(str(error)) from None
