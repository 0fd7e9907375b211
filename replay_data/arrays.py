"""Samples held in an array of any orientation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.stream import Stream
from replay_data.bits import unpacking
from replay_data.capture import (
    Buffer,
    Capture,
    Hints,
    Segment,
    check_channels,
    from_segments,
    pair_up,
)
from replay_data.names import is_q_first

_SMALL_VALUES = 1 << 13  # below this, a call for each row costs more than turning the matrix


class Matrix(NamedTuple):
    """A stored array, row by row."""

    rows: int
    columns: int
    is_complex: bool
    read: Callable[[slice, slice], Array]
    """Returns [row, column, I/Q]. One slice is whole, or else the rows' slice is of one row."""
    whole_values: int | None = None
    """How many values are there, if the file is cut."""
    declared: np.dtype[Any] | None = None
    """The type that it is said to have, if `read` may give another."""

    @property
    def whole(self) -> int:
        return self.rows * self.columns if self.whole_values is None else self.whole_values

    def in_order_of(self, dtype: np.dtype[Any]) -> "Matrix":
        """With I first, if it was read from a compound whose names put Q first."""
        fields = sorted(dtype.fields or (), key=lambda name: (dtype.fields or {})[name][1])
        if not fields or not is_q_first(*fields):
            return self
        return self._replace(read=lambda down, across: self.read(down, across)[..., ::-1])

    def __str__(self) -> str:
        return f"{self.rows}×{self.columns}" + ("" if self.is_complex else ", real")


def matrix_shape(
    shape: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple[int, int, np.dtype[Any], int] | None:
    """Rows, columns, the type of one component, and components per value; None if not samples."""
    parts = 1
    if dtype.kind == "c":
        dtype = np.empty(0, dtype).real.dtype
        parts = 2
    elif (
        dtype.names
        and len(dtype.names) == 2
        and dtype[0] == dtype[1]
        and dtype.itemsize == 2 * dtype[0].itemsize
    ):
        dtype = dtype[0]
        parts = 2
    elif len(shape) == 3 and shape[2] == 2:
        shape = shape[:2]
        parts = 2
    if len(shape) > 2:
        shape = tuple(size for size in shape if size != 1)
    if dtype.kind not in "iuf" or len(shape) > 2 or any(size < 0 for size in shape):
        return None
    rows, columns = (1, 1, *shape)[-2:]
    return rows, columns, dtype, parts


def as_array(samples: ArrayLike) -> Array:
    try:
        return np.asarray(samples)
    except ValueError:
        raise InputError("the channels differ in length: cut them to the shortest") from None


def from_array(samples: ArrayLike, hints: Hints, by_rows: bool | None = None) -> Capture:
    return from_matrix("array", matrix_of(as_array(samples), hints), hints, by_rows)


def matrix_of(samples: Array, hints: Hints) -> Matrix:
    unpacked = (hints.bit_layout or hints.real) and hints.sample_type != "bits"
    zeros_and_ones = unpacked and samples.dtype.kind in "biuf" and samples.size
    if zeros_and_ones and ((samples == 0) | (samples == 1)).all():
        samples = 2 * samples.astype(np.int8) - 1
    form = matrix_shape(samples.shape, samples.dtype)
    if form is None:
        raise InputError(
            f"an array of {samples.dtype} with shape {samples.shape} is not samples: "
            "give complex values, as elements × snapshots or the reverse"
        )
    return in_memory(samples, *form).in_order_of(samples.dtype)


def in_memory(samples: Array, rows: int, columns: int, dtype: np.dtype[Any], parts: int) -> Matrix:
    grid = samples.reshape(rows, columns, parts * dtype.itemsize // samples.itemsize)
    return Matrix(
        rows,
        columns,
        parts == 2,
        lambda down, across: np.ascontiguousarray(grid[down, across]).view(dtype),
    )


def from_matrix(
    format_name: str, matrix: Matrix, hints: Hints, by_rows: bool | None = None
) -> Capture:
    """Unless `by_rows` or the user's count says otherwise, the shorter side is the channels."""
    rows = matrix.rows
    columns = matrix.columns
    if not rows * columns:
        return from_segments(format_name, [])
    if matrix.is_complex:
        _check_hints_for_complex(hints)
    packed = hints.sample_type == "bits"
    apart = hints.bit_layout == "planar" if packed else hints.bit_layout and not matrix.is_complex
    arms = hints.parts if apart else 1
    if by_rows is None:
        if rows == columns > 1:
            raise InputError(
                f"a {rows}×{rows} array does not show which side is time: give more snapshots"
            )
        told = arms * (hints.channels or 0)
        by_rows = rows == told or (rows < columns and columns != told)
    channels, spare = divmod(rows if by_rows else columns, arms)
    if spare:
        raise InputError(
            f"a {rows}×{columns} matrix has an odd number of comparators: give I and Q of each"
        )
    check_channels(channels)
    whole = matrix.whole
    if by_rows:
        count = whole - (rows - 1) * columns
        buffers = [_row_buffer(matrix, row) for row in range(rows)]
        if count == columns and whole <= _SMALL_VALUES:
            values = _turned(matrix.read(slice(0, rows), slice(0, columns)))
            buffers = [lambda first, stop: values[first:stop]]
    else:
        count = whole // columns
        buffers = [lambda first, stop: matrix.read(slice(first, stop), slice(0, columns))]
    if count <= 0:
        raise InputError("it is cut, and no snapshot is whole: copy it again")
    if packed:
        unpacked = [
            unpacking(buffer, matrix.declared, hints, hints.parts // arms) for buffer in buffers
        ]
        buffers = [buffer for buffer, _ in unpacked]
        count = count * unpacked[0][1]
    if arms == 2:
        buffers = [_paired(buffers, hints)]
    capture = from_segments(format_name, [Segment(Stream(Format(0, channels)), 0, count, buffers)])
    capture.sample_type = "1-bit" if packed else capture.sample_type
    capture.may_be_pairs = capture.real and not hints.real
    return capture


def _check_hints_for_complex(hints: Hints) -> None:
    """Only opening an array shows that it is complex, and so has no use for these."""
    if hints.bit_layout not in (None, "iq"):
        raise InputError(
            "complex samples are already paired: drop --bit-layout, and add --conjugate if I and "
            "Q are swapped"
        )
    if hints.sample_type:
        raise InputError("complex samples state their own type: drop --sample-type")
    if hints.bit_order != "lsb":
        raise InputError("complex samples are not packed bits: drop --bit-order")


def _turned(values: Array) -> Array:
    """[row, column, I/Q] to [column, row, I/Q]. Moving I and Q as one is several times faster."""
    whole = np.ascontiguousarray(values).view(f"V{values.shape[2] * values.itemsize}")
    return np.ascontiguousarray(whole.swapaxes(0, 1)).view(values.dtype)


def _paired(buffers: list[Buffer], hints: Hints) -> Buffer:
    def read(first: int, stop: int) -> Array:
        return pair_up(np.hstack([buffer(first, stop)[..., 0] for buffer in buffers]), hints)

    return read


def _row_buffer(matrix: Matrix, row: int) -> Buffer:
    return lambda first, stop: matrix.read(slice(row, row + 1), slice(first, stop)).swapaxes(0, 1)


def flat_reader(read: Buffer, columns: int) -> Callable[[slice, slice], Array]:
    """`Matrix.read` from a reader of the values in storage order."""

    def read_block(down: slice, across: slice) -> Array:
        values = read(down.start * columns + across.start, (down.stop - 1) * columns + across.stop)
        return values.reshape(down.stop - down.start, across.stop - across.start, -1)

    return read_block
