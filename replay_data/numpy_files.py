"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import io
import logging
import warnings
from pathlib import Path

import numpy as np

from blocks.core.errors import InputError
from replay_data.archives import zip_members
from replay_data.arrays import Matrix, flat_reader, from_matrix, in_memory, matrix_shape
from replay_data.blob import Blob
from replay_data.capture import MAX_UNPACKED_BYTES, Capture, Hints, blob_buffer
from replay_data.variables import choose, names_in

log = logging.getLogger("onebit_doa")

MAGIC = b"\x93NUMPY"


def open_npy(path: Path, hints: Hints) -> Capture:
    matrix = _matrix(Blob.of(path), path)
    if matrix and not isinstance(matrix, Matrix):
        return from_matrix("NumPy .npy", choose({"its array": matrix}, Hints()), hints)
    if not isinstance(matrix, Matrix):
        raise InputError(
            "it is not elements × snapshots, or the reverse, of complex values or I/Q pairs "
            "(pickled objects are never loaded): reshape it"
        )
    return from_matrix("NumPy .npy", matrix, hints)


def open_npz(path: Path, hints: Hints) -> Capture:
    members = {name[:-4]: load for name, load in zip_members(path).items() if name.endswith(".npy")}
    if (wanted := names_in(hints.variable)) and set(wanted) <= members.keys():
        members = {name: members[name] for name in wanted}
    matrices = {name: matrix for name, load in members.items() if (matrix := _matrix(load(), path))}
    return from_matrix("NumPy .npz", choose(matrices, hints), hints)


def _matrix(blob: Blob, path: Path) -> Matrix | tuple[int, ...] | None:
    header = io.BytesIO(blob.head(1 << 16))
    try:
        with warnings.catch_warnings(action="ignore"):
            major, _ = np.lib.format.read_magic(header)
            if major not in (1, 2, 3):
                raise InputError(
                    f"it is .npy version {major}, which is not known: save it again with np.save"
                )
            read = (
                np.lib.format.read_array_header_1_0
                if major == 1
                else np.lib.format.read_array_header_2_0
            )
            shape, fortran_order, stored = read(header)
    except InputError:
        raise
    except Exception:  # the header is Python source, and can fail as source can
        raise InputError("its .npy header is damaged: save it again") from None
    form = matrix_shape(shape, stored)
    if form is None:
        return shape if stored.kind in "iufc" and len(shape) > 2 else None
    rows, columns, dtype, parts = form
    data = blob.part(header.tell())
    whole = min(rows * columns, data.size // (parts * dtype.itemsize))
    if fortran_order and stored.itemsize < parts * dtype.itemsize:  # all of I, then all of Q
        if whole < rows * columns or data.size > MAX_UNPACKED_BYTES:
            raise InputError("it is cut, or too large in Fortran order: save it again in C order")
        values = data.part(0, whole * 2 * dtype.itemsize).array().view(dtype)
        return in_memory(values.reshape(shape, order="F"), *form)
    if fortran_order:
        rows, columns = columns, rows
    if 0 < whole < rows * columns and (rows > columns or whole > (rows - 1) * columns):
        log.warning("%s is cut: replaying the part that is whole", path)
    return Matrix(
        rows, columns, parts == 2, flat_reader(blob_buffer(data, dtype, 1, parts), columns), whole
    ).in_order_of(stored)
