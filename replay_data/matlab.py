"""MATLAB's level 5 files (`save -v6` and `-v7`).

SciPy's reader does not serve. It takes two or three times a variable's size, gives nothing of a
file that is cut, and on some damaged tags ends the process with a segmentation fault.
"""

import logging
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from replay_data.archives import check_unpacked_size
from replay_data.arrays import Matrix, flat_reader, from_matrix
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints, blob_buffer
from replay_data.variables import choose

log = logging.getLogger("onebit_doa")

_NUMBER_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CLASS_TYPES = dict(enumerate(map(np.dtype, ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8")), 8))
_MATRIX = 14
_COMPRESSED = 15
_STRUCT_CLASS = 2
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_FLAG = 0x800
_DEEPEST_STRUCT = 8
_PIECE_BYTES = 1 << 20


def open_mat(path: Path, hints: Hints) -> Capture:
    blob = Blob.of(path)
    order = {b"IM": "<", b"MI": ">"}.get(blob.part(126).head(2))
    if order is None:
        raise InputError("it is not a MATLAB file of version 5 or later: save it with -v7")
    matrices: dict[str, Matrix | tuple[int, ...]] = {}
    try:
        for kind, body in _elements(blob.part(128), order):
            if kind == _COMPRESSED:
                kind, body = next(_elements(_inflate(body, order), order), (0, body))
            if kind == _MATRIX:
                matrices.update(_matrices(body, order, path))
    except (struct.error, zlib.error, KeyError, IndexError):
        if not any(
            isinstance(matrix, Matrix) and matrix.is_complex for matrix in matrices.values()
        ):
            raise InputError("the MATLAB file is damaged or cut: copy it again") from None
        log.warning("%s is damaged or cut: using the variables that are whole", path)
    return from_matrix("MATLAB", choose(matrices, hints), hints)


def _elements(blob: Blob, order: str) -> Iterator[tuple[int, Blob]]:
    while blob.size >= 8:
        kind, size = struct.unpack(order + "II", blob.head(8))
        if kind >> 16:  # up to four bytes, packed into the tag
            yield kind & 0xFFFF, blob.part(4, min(4, kind >> 16))
            size = 0
        elif not kind:
            return
        else:
            yield kind, blob.part(8, size)
        blob = blob.part(8 + size + (0 if kind == _COMPRESSED else -size % 8))


def _inflate(blob: Blob, order: str) -> Blob:
    size = 8 + struct.unpack(order + "4xI", zlib.decompressobj().decompress(blob.head(4096), 8))[0]
    check_unpacked_size(size)
    inflater = zlib.decompressobj()
    pieces = (blob.part(at) for at in range(0, blob.size, _PIECE_BYTES))

    def read(most: int) -> bytes:
        while not inflater.eof:
            packed = inflater.unconsumed_tail or next(pieces, Blob.of(b"")).head(_PIECE_BYTES)
            if (piece := inflater.decompress(packed, most)) or not packed:
                return piece
        return b""

    return Blob.unpacked(read, size + 8)


def _matrices(
    body: Blob, order: str, path: Path, name: str = ""
) -> Iterator[tuple[str, Matrix | tuple[int, ...]]]:
    if not body.size:
        return
    fields = list(_elements(body, order))
    flags = struct.unpack(order + "I", fields[0][1].head(4))[0]
    if flags & 0xFF != _STRUCT_CLASS and flags & 0xFF not in _NUMERIC_CLASSES:
        return
    shape = struct.unpack(f"{order}{min(32, fields[1][1].size // 4)}I", fields[1][1].head(128))
    name = name or fields[2][1].head(256).decode("latin-1")
    if flags & 0xFF == _STRUCT_CLASS:
        if math.prod(shape) == 1 and name.count(".") < _DEEPEST_STRUCT:
            width = min(256, struct.unpack(order + "I", fields[3][1].head(4))[0])
            for index, (_, member) in enumerate(fields[5:]):
                label = (
                    fields[4][1].part(index * width).head(width).split(b"\0")[0].decode("latin-1")
                )
                yield from _matrices(member, order, path, f"{name}.{label}")
        return
    sides = [size for size in shape if size != 1]
    if len(sides) > 2:
        yield name, shape
        return
    columns, rows = (*sides, 1, 1)[:2]  # stored column by column
    stored = [fields[3], fields[4]] if flags & _COMPLEX_FLAG else [fields[3]]
    types = [np.dtype(order + _NUMBER_TYPES[kind]) for kind, _ in stored]
    parts = [blob_buffer(data, dtype, 1, 1) for (_, data), dtype in zip(stored, types, strict=True)]
    whole = min(data.size // dtype.itemsize for (_, data), dtype in zip(stored, types, strict=True))
    if whole < rows * columns:
        log.warning("%s is cut: replaying the part of %s that is whole", path, name)
    # MATLAB stores small whole numbers as unsigned, and they must not be taken as centred.
    signed = np.result_type(*types, np.int8)

    def read(first: int, stop: int) -> Array:
        return np.concatenate([part(first, stop) for part in parts], axis=2, dtype=signed)

    declared = _CLASS_TYPES.get(flags & 0xFF, np.dtype(float))
    whole = min(whole, rows * columns)
    yield name, Matrix(rows, columns, len(parts) == 2, flat_reader(read, columns), whole, declared)
