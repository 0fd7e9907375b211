"""Signs to packed bits. Written as LLVM vector code, which is lowered for whatever CPU runs it."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from blocks.jit import bulk_kernel, intrinsic
from blocks.messages import zero_level
from blocks.theory.geometry import Array

GROUP = 16
"""Comparators read at once from interleaved input, which may read this far past a snapshot."""

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def pack_reference(lane: Array) -> Array:
    """What the kernels compute, in plain NumPy: [time, channel, I/Q] to [row, time]."""
    return np.asarray(lane >= zero_level(lane.dtype)).reshape(len(lane), -1).T


class _Reader:
    """Emits vector loads from one array, and notes whether any value is NaN or infinite."""

    def __init__(self, context: Any, builder: Any, array_type: Any, array: Any, width: int) -> None:
        self.builder, self.dtype = builder, array_type.dtype
        self.data = context.make_array(array_type)(context, builder, array).data
        self.vector = ir.VectorType(context.get_data_type(self.dtype), width)
        self.poison = ir.Constant(self.vector, None)
        self.is_float = isinstance(self.dtype, types.Float)

    def load(self, offset: Any) -> Any:
        address = self.builder.gep(self.data, [offset])
        values = self.builder.load(self.builder.bitcast(address, self.vector.as_pointer()), align=1)
        if self.is_float:  # x − x is +0 for every finite x
            self.poison = self.builder.or_(
                *map(self._bits, (self.poison, self._self_minus(values)))
            )
        return values

    def signs(self, values: Any) -> Any:
        zero = ir.Constant(values.type, None)
        if self.is_float:
            return self.builder.fcmp_ordered(">=", values, zero)
        return self.builder.icmp_signed(">=" if self.dtype.signed else "<", values, zero)

    def all_finite(self) -> Any:
        whole = ir.IntType(self.vector.count * self.dtype.bitwidth)
        return self.builder.icmp_unsigned("==", self.builder.bitcast(self.poison, whole), whole(0))

    def _self_minus(self, values: Any) -> Any:
        # A fast-math flag of our own keeps numba from adding the ones that would fold this to 0.
        return self.builder.fsub(values, values, flags=["contract"])

    def _bits(self, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(self.dtype.bitwidth), self.vector.count)
        return self.builder.bitcast(values, integers)


@intrinsic
def _split_signs(typing: Any, values: Any, offset: Any) -> Any:
    """64 I/Q pairs to (I word, Q word, all finite)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = 256 // values.dtype.bitwidth
        reader = _Reader(context, builder, values, args[0], width)
        words = [_I64(0), _I64(0)]
        for pair in range(0, 64, width):
            low, high = (
                reader.load(builder.add(args[1], _I64(2 * pair + at))) for at in (0, width)
            )
            for part in (0, 1):
                picks = ir.Constant(ir.VectorType(_I32, width), list(range(part, 2 * width, 2)))
                signs = reader.signs(builder.shuffle_vector(low, high, picks))
                mask = builder.zext(builder.bitcast(signs, ir.IntType(width)), _I64)
                words[part] = builder.or_(words[part], builder.shl(mask, _I64(pair)))
        return context.make_tuple(builder, signature.return_type, [*words, reader.all_finite()])

    return types.Tuple([types.uint64, types.uint64, types.boolean])(values, offset), emit


@intrinsic
def _gather_signs(typing: Any, values: Any, offset: Any, stride: Any, out: Any) -> Any:
    """One word for each of GROUP neighbouring comparators, from 64 snapshots, into `out`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        depth = min(values.dtype.bitwidth, 32)
        reader = _Reader(context, builder, values, args[0], GROUP)
        narrow, wide = ir.VectorType(ir.IntType(depth), GROUP), ir.VectorType(_I64, GROUP)
        words = ir.Constant(wide, None)
        for first in range(0, 64, depth):
            bits = ir.Constant(narrow, None)
            for time in reversed(range(first, first + depth)):
                at = builder.add(args[1], builder.mul(args[2], _I64(time)))
                minus_one = builder.sext(reader.signs(reader.load(at)), narrow)
                bits = builder.sub(builder.add(bits, bits), minus_one)
            shifted = builder.shl(builder.zext(bits, wide), ir.Constant(wide, [first] * GROUP))
            words = builder.or_(words, shifted)
        target = context.make_array(out)(context, builder, args[3]).data
        builder.store(words, builder.bitcast(target, wide.as_pointer()), align=8)
        return reader.all_finite()

    return types.boolean(values, offset, stride, out), emit


@bulk_kernel
def pack_single(values: Array, words: Array, row: int, first: int, stop: int) -> bool:
    """Fill words[row : row + 2, first:stop] from one channel. Returns whether all was finite."""
    finite = True
    for word in range(stop - first):
        in_phase, quadrature, clean = _split_signs(values, 128 * word)
        words[row, first + word] = in_phase
        words[row + 1, first + word] = quadrature
        finite &= clean
    return finite


@bulk_kernel
def pack_interleaved(
    values: Array, rows: int, words: Array, row: int, first: int, stop: int
) -> bool:
    """The same for `rows` interleaved comparators."""
    finite = True
    # Eight words are one cache line of each row: rows far apart would evict each other.
    tile = np.empty((8, (rows + GROUP - 1) // GROUP * GROUP), np.uint64)
    for begin in range(0, stop - first, 8):
        size = min(8, stop - first - begin)
        for word in range(size):
            for group in range(0, rows, GROUP):
                offset = 64 * rows * (begin + word) + group
                finite &= _gather_signs(values, offset, rows, tile[word, group:])
        for comparator in range(rows):
            target = words[row + comparator, first + begin :]
            for word in range(size):
                target[word] = tile[word, comparator]
    return finite
