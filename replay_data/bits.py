"""Packed signs: 1 for positive."""

from typing import Any, Literal

import numpy as np

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from replay_data.capture import Buffer, Hints


def unpack_signs(data: Array, bit_order: Literal["lsb", "msb"] = "lsb") -> Array:
    """Each bit along the last axis as ±1."""
    signs = np.unpackbits(data, axis=-1, bitorder="little" if bit_order == "lsb" else "big").view(
        np.int8
    )
    signs += signs
    signs -= 1
    return signs


def unpacking(
    buffer: Buffer, declared: np.dtype[Any] | None, hints: Hints, parts: int
) -> tuple[Buffer, int]:
    """Returns a buffer whose integers each hold several samples of `parts` signs, and how many."""
    dtype = buffer(0, 1).dtype if declared is None else declared
    if dtype.kind not in "iu":
        raise InputError(
            f"packed bits need a matrix of integers, not {dtype.name}: save it as uint8"
        )
    stored = dtype.newbyteorder("<" if hints.bit_order == "lsb" else ">")
    each = 8 * dtype.itemsize // parts

    def read(first: int, stop: int) -> Array:
        rows = buffer(first // each, -(-stop // each))[..., 0].T
        signs = unpack_signs(np.ascontiguousarray(rows, stored).view(np.uint8), hints.bit_order)
        samples = signs.reshape(len(rows), -1, parts)[:, first % each :][:, : stop - first]
        return samples.swapaxes(0, 1)[..., :: -1 if hints.bit_layout == "qi" else 1]

    return read, each
