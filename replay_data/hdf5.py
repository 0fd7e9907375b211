"""MATLAB's version 7.3 files, and other HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from replay_data.arrays import Matrix, from_matrix, matrix_shape
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints
from replay_data.mapping import File
from replay_data.variables import choose

MAGIC = b"\x89HDF\r\n\x1a\n"
_MOST_INFLATION = 2000  # deflate cannot do better than about 1,000 to 1
_DAMAGE = (OSError, RuntimeError, KeyError, TypeError, ValueError)


def looks_like_hdf5(blob: Blob) -> bool:
    """The signature may follow a user block of 512 bytes, or twice that, and so on."""
    places = (0, *(1 << power for power in range(9, blob.size.bit_length())))
    return any(blob.part(place).head(len(MAGIC)) == MAGIC for place in places)


def open_hdf5(path: Path, hints: Hints) -> Capture:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "it is HDF5 (MATLAB 7.3), which needs the hdf5 extra: run `pip install h5py`"
        ) from None
    matrices: dict[str, Matrix | tuple[int, ...]] = {}
    file = File(path)

    def visit(name: str, item: Any) -> None:
        plain = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        if plain and item.shape and not name.startswith("#") and (matrix := _matrix(item, file)):
            if isinstance(matrix, Matrix) and item.nbytes > _MOST_INFLATION * path.stat().st_size:
                raise InputError(f"{name} claims over {_MOST_INFLATION} times the file's size")
            matrices[name.replace("/", ".")] = matrix

    try:
        h5py.File(path, "r").visititems(visit)
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(error) from None
    return from_matrix("MATLAB 7.3 / HDF5", choose(matrices, hints), hints)


def _matrix(dataset: Any, file: File) -> Matrix | tuple[int, ...] | None:
    form = matrix_shape(dataset.shape, dataset.dtype)
    if form is None or dataset.shape[:2] not in (form[:2], form[1:2]):
        return dataset.shape if dataset.ndim > 2 else None
    rows, columns, dtype, parts = form

    def read(down: slice, across: slice) -> Array:
        try:
            values = dataset[across] if dataset.ndim == 1 else dataset[down, across]
        except _DAMAGE as error:
            raise _damaged(error) from None
        file.check()  # HDF5 reads zeros past the end
        return np.asarray(values).view(dtype).reshape(down.stop - down.start, -1, parts)

    return Matrix(rows, columns, parts == 2, read).in_order_of(dataset.dtype)


def _damaged(error: Exception) -> InputError:
    return InputError(f"the HDF5 file is damaged or cut ({error}): copy it again")
