"""Messages as ZeroMQ frames: a version mark and a MessagePack header, then one frame an array."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import asdict, replace

from blocks.core.arrays import Array
from blocks.core.messages import Bearings, Bits, End, Message, Samples, Windows

VERSION = 3
"""The newest. A message bears the oldest version that can hold its stream."""
MAGIC = b"1bit"
_MARK_BYTES = len(MAGIC) + 1
_DTYPES = {np.dtype(code).str: np.dtype(code) for code in "bBhHiIqQfd"}


class WireError(ValueError):
    """Frames that are not a message of this version."""


class _SentBits(Bits, tag="Bits"):
    """Earlier hubs refuse `levels` for a lone channel, but ignore a key that they do not know."""

    lone_levels: bytes = b""


_Sent = Samples | _SentBits | Windows | Bearings | End


class Codec:
    """For one thread."""

    def __init__(self) -> None:
        self._frames: list[Any] = []
        self._encoder = msgspec.msgpack.Encoder(enc_hook=self._put_array)
        self._decoder = msgspec.msgpack.Decoder(_Sent, dec_hook=self._get_array)

    def encode(self, message: Message) -> list[Any]:
        """Arrays are not copied, so nothing may write to them afterwards."""
        frames = self._frames = [b""]
        version = 1 if isinstance(message, End) else message.stream.format_version
        if isinstance(message, Bits) and message.levels is not None and message.has_lone_levels:
            message = _SentBits(
                **asdict(replace(message, levels=None)), lone_levels=message.levels.tobytes()
            )
        frames[0] = MAGIC + bytes([version]) + self._encoder.encode(message)
        self._frames = []
        return frames

    def decode(self, frames: Sequence[Any]) -> Message:
        header = memoryview(frames[0])
        if header[: len(MAGIC)] != MAGIC or len(header) < _MARK_BYTES:
            raise WireError("it is not from onebit-doa")
        if not 1 <= (version := header[len(MAGIC)]) <= VERSION:
            raise WireError(f"it is wire version {version}, and only 1 to {VERSION} are known")
        self._frames = list(frames)
        try:
            message: Message = self._decoder.decode(header[_MARK_BYTES:])
            if isinstance(message, _SentBits):
                fields = asdict(message)
                if lone := fields.pop("lone_levels"):
                    fields["levels"] = np.frombuffer(lone, np.float32)[None]
                message = Bits(**fields)
        except (ValueError, LookupError, OverflowError, RecursionError) as error:
            raise WireError(str(error)) from None
        finally:
            self._frames = []
        return message

    def _put_array(self, array: Array) -> tuple[int, str, tuple[int, ...]]:
        self._frames.append(np.ascontiguousarray(array))
        return len(self._frames) - 1, array.dtype.str, array.shape

    def _get_array(self, _: Any, reference: Any) -> Array:
        index, dtype, shape = reference
        array = np.frombuffer(self._frames[index], _DTYPES[dtype]).reshape(shape)
        return array if array.flags.aligned else array.copy()
