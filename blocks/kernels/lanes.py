"""Complex numbers side by side in the CPU's vectors, for kernels to use as if they were one.

numba vectorises only simple loops. With these, a transform that is written for one sequence
transforms `LANES` of them at once. They can be added, subtracted and multiplied, and multiplied by
a real or a complex number. In memory, each is a row of float32: its real parts and then the others.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from blocks.core.arrays import Array
from blocks.kernels.jit import intrinsic, target_has

LANES = 16 if target_has("avx512f") else 8 if target_has("avx") else 4
"""So many numbers' real parts fill one of this CPU's vectors."""
Lanes = Any
"""For annotations. Only compiled code has such values."""

_VECTOR = ir.VectorType(ir.FloatType(), 2 * LANES)
_REAL = list(range(LANES))
_IMAGINARY = list(range(LANES, 2 * LANES))
_MAY_FUSE = ("contract", "nsz")
_LINE_BYTES = 64


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def new_rows(*shape: int) -> Array:
    """Returns zeros as [*shape, 2 × LANES]. They start on a cache line, so no vector spans two."""
    count = 2 * LANES * int(np.prod(shape))
    room = np.zeros(count + _LINE_BYTES // 4, np.float32)
    first = -room.ctypes.data % _LINE_BYTES // 4
    return room[first : first + count].reshape(*shape, 2 * LANES)


def as_rows(values: Array) -> Array:
    """Returns complex [..., LANES] as rows."""
    rows = new_rows(*values.shape[:-1])
    rows[..., :LANES] = values.real
    rows[..., LANES:] = values.imag
    return rows


@intrinsic
def load(typing: Any, rows: Any, row: Any) -> Any:
    """Returns one of the rows, which are counted through all but the array's last axis."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, rows, args[0], args[1], 2 * LANES), align=4)

    return _LANES(rows, types.int64), emit


@intrinsic
def store(typing: Any, rows: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(
            args[2], _address(context, builder, rows, args[0], args[1], 2 * LANES), align=4
        )

    return types.none(rows, types.int64, _LANES), emit


@intrinsic
def load_numbers(typing: Any, numbers: Any, first: Any) -> Any:
    """Returns `LANES` consecutive entries of a complex64 array, counted through all its axes."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        mixed = builder.load(_address(context, builder, numbers, args[0], args[1], 1), align=4)
        return _picked(builder, mixed, [*range(0, 2 * LANES, 2), *range(1, 2 * LANES, 2)])

    return _LANES(numbers, types.int64), emit


@intrinsic
def store_numbers(typing: Any, numbers: Any, first: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        mixed = _picked(builder, args[2], _zipped(_REAL, _IMAGINARY))
        builder.store(mixed, _address(context, builder, numbers, args[0], args[1], 1), align=4)

    return types.none(numbers, types.int64, _LANES), emit


@intrinsic
def part_by_part(typing: Any, one: Any, other: Any) -> Any:
    """Returns the product of their real parts, plus j times that of their imaginary parts."""
    return _LANES(_LANES, _LANES), lambda _, builder, __, args: _times(builder, *args)


@intrinsic
def times_j(typing: Any, value: Any) -> Any:
    return _LANES(_LANES), lambda _, builder, __, args: _times_j(builder, args[0])


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: _VECTOR(None)


@intrinsic
def transpose(typing: Any, source: Any, source_row: Any, target: Any, target_row: Any) -> Any:
    """Copies `LANES` rows, so that lane j of the i-th becomes lane i of the j-th."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        def address(kind: Any, array: Any, row: Any, step: int, part: list[int]) -> Any:
            at = _address(
                context, builder, kind, array, builder.add(row, row.type(step)), 2 * LANES
            )
            halves = builder.bitcast(at, ir.VectorType(ir.FloatType(), LANES).as_pointer())
            return builder.gep(halves, [row.type(part[0] // LANES)])

        half = LANES // 2
        zips = _zipped(_REAL[:half], _IMAGINARY[:half]), _zipped(_REAL[half:], _IMAGINARY[half:])
        for part in (_REAL, _IMAGINARY):
            rows = [
                builder.load(address(source, args[0], args[1], n, part), align=4) for n in _REAL
            ]
            for _ in range(LANES.bit_length() - 1):  # so many perfect shuffles make a transpose
                pairs = zip(rows[:half], rows[half:], strict=True)
                rows = [_picked(builder, a, order, b) for a, b in pairs for order in zips]
            for n, row in enumerate(rows):
                builder.store(row, address(target, args[2], args[3], n, part), align=4)

    return types.none(source, types.int64, target, types.int64), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, step: int) -> Any:
    """Returns a vector's address, at `index` × `step` of a contiguous array's entries."""
    data = context.make_array(kind)(context, builder, array).data
    entry = builder.gep(data, [builder.mul(index, index.type(step))])
    return builder.bitcast(entry, _VECTOR.as_pointer())


def _zipped(one: list[int], other: list[int]) -> list[int]:
    return [each for pair in zip(one, other, strict=True) for each in pair]


def _picked(builder: Any, vector: Any, order: list[int], following: Any = None) -> Any:
    """Returns those entries of the vector, and of any that is `following` it."""
    mask = ir.VectorType(ir.IntType(32), len(order))(order)
    return builder.shuffle_vector(vector, vector if following is None else following, mask)


def _times(builder: Any, one: Any, other: Any) -> Any:
    return builder.fmul(one, other, flags=_MAY_FUSE)


def _times_j(builder: Any, value: Any) -> Any:
    return _picked(builder, builder.fneg(value), _IMAGINARY + [2 * LANES + n for n in _REAL], value)


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
    return _picked(builder, first, [0] * (2 * LANES))


def _product(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value, factor = args
    kind = signature.args[1]
    if kind == types.float32:
        return _times(builder, value, _spread(builder, factor))
    if kind == types.complex64:
        real, imaginary = (_spread(builder, builder.extract_value(factor, n)) for n in (0, 1))
    else:
        real, imaginary = (_picked(builder, factor, 2 * part) for part in (_REAL, _IMAGINARY))
    turned = _times(builder, _times_j(builder, value), imaginary)
    return builder.fadd(_times(builder, value, real), turned, flags=_MAY_FUSE)


def _define(operations: list[Any], factors: list[Any], emit: Any) -> None:
    """Lets compiled code apply these operators to lanes, with any of those types on the right."""

    def result_of(left: Any, right: Any) -> Any:
        return _LANES if left == _LANES and right in factors else None

    for operation in operations:
        type_callable(operation)(lambda _: result_of)
        for factor in factors:
            lower_builtin(operation, _LANES, factor)(emit)


_define(
    [operator.add, operator.iadd], [_LANES], lambda _, b, __, args: b.fadd(*args, flags=_MAY_FUSE)
)
_define([operator.sub], [_LANES], lambda _, b, __, args: b.fsub(*args, flags=_MAY_FUSE))
_define([operator.mul], [_LANES, types.float32, types.complex64], _product)
