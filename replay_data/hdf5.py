"""MATLAB's version 7.3 files, and other HDF5."""

from pathlib import Path
from typing import Any

import numpy as np

from blocks.core.errors import InputError
from blocks.theory.geometry import Array
from replay_data.arrays import Matrix, choose, from_matrix, matrix_shape
from replay_data.capture import Capture, Hints

MAGIC = b"\x89HDF\r\n\x1a\n"
_MOST_INFLATION = 2000  # deflate cannot do better than about 1,000 to 1
_DAMAGE = (OSError, RuntimeError, KeyError, TypeError, ValueError)


def open_hdf5(path: Path, hints: Hints) -> Capture:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "it is HDF5 (MATLAB 7.3), which needs the hdf5 extra: run `pip install h5py`"
        ) from None
    matrices: dict[str, Matrix] = {}

    def visit(name: str, item: Any) -> None:
        plain = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        if plain and item.shape and not name.startswith("#") and (matrix := _matrix(item)):
            if item.nbytes > _MOST_INFLATION * path.stat().st_size:
                raise InputError(f"{name} claims over {_MOST_INFLATION} times the file's size")
            matrices[name.replace("/", ".")] = matrix

    try:
        h5py.File(path, "r").visititems(visit)
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damaged(error) from None
    return from_matrix("MATLAB 7.3 / HDF5", choose(matrices, hints.variable), hints)


def _matrix(dataset: Any) -> Matrix | None:
    form = matrix_shape(dataset.shape, dataset.dtype)
    if form is None or dataset.shape[:2] not in (form[:2], form[1:2]):
        return None
    rows, columns, dtype, parts = form

    def read(down: slice, across: slice) -> Array:
        try:
            values = dataset[across] if dataset.ndim == 1 else dataset[down, across]
        except _DAMAGE as error:
            raise _damaged(error) from None
        return np.asarray(values).view(dtype).reshape(down.stop - down.start, -1, parts)

    return Matrix(rows, columns, parts == 2, read)


def _damaged(error: Exception) -> InputError:
    return InputError(f"the HDF5 file is damaged or cut ({error}): copy it again")
