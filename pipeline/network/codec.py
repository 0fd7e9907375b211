"""Typed messages as ZeroMQ frames: MessagePack in the first, and then one frame for each array."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from blocks.core.arrays import Array

_NUMBER_TYPES = {np.dtype(code).str: np.dtype(code) for code in "?bBhHiIqQfdD"}


class MalformedError(ValueError):
    """Frames that do not hold a message of the expected type."""


class Codec:
    """Encodes and decodes the messages of one type, or of a union. It serves one thread."""

    def __init__(self, message_type: Any) -> None:
        self._frames: list[Any] = []
        self._encoder = msgspec.msgpack.Encoder(enc_hook=self._pack)
        self._decoder = msgspec.msgpack.Decoder(message_type, dec_hook=self._unpack)

    def encode(self, message: object) -> list[Any]:
        """Returns its frames. Arrays are not copied, so nothing may write to them afterwards."""
        frames = self._frames = [b""]
        frames[0] = self._encoder.encode(message)
        self._frames = []
        return frames

    def decode(self, frames: Sequence[Any]) -> Any:
        self._frames = list(frames)
        try:
            return self._decoder.decode(frames[0])
        except (ValueError, LookupError, OverflowError, RecursionError) as error:
            raise MalformedError(str(error)) from None
        finally:
            self._frames = []

    def _pack(self, value: Array | range) -> tuple[Any, ...]:
        if isinstance(value, range):
            return value.start, value.stop
        self._frames.append(np.ascontiguousarray(value))
        return len(self._frames) - 1, value.dtype.str, value.shape

    def _unpack(self, wanted_type: Any, packed: Any) -> Array | range:
        if wanted_type is range:
            return range(*packed)
        frame, dtype, shape = packed
        array = np.frombuffer(self._frames[frame], _NUMBER_TYPES[dtype]).reshape(shape)
        return array if array.flags.aligned else array.copy()
