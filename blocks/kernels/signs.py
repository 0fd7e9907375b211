"""Signs to packed bits. Written as LLVM vector code, which is lowered for whatever CPU runs it."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from blocks.core.arrays import Array
from blocks.core.chunks import zero_level
from blocks.kernels.jit import bulk_kernel, intrinsic

GROUP = 16
"""Comparators read at once from interleaved input, which may read this far past a snapshot."""

_PREFETCH_BYTES = 2048
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def pack_reference(buffer: Array) -> Array:
    """Gives what the kernels compute, in plain NumPy: [time, channel, I/Q] to [row, time]."""
    return np.asarray(buffer >= zero_level(buffer.dtype)).reshape(len(buffer), -1).T


class _Reader:
    """Emits vector loads from one array, and notes whether any value is NaN or infinite."""

    def __init__(self, context: Any, builder: Any, array_type: Any, array: Any, width: int) -> None:
        self.builder, self.dtype = builder, array_type.dtype
        self.data = context.make_array(array_type)(context, builder, array).data
        self.vector = ir.VectorType(context.get_data_type(self.dtype), width)
        self.checks = ir.VectorType(ir.IntType(self.dtype.bitwidth), width)
        self.poison = cgutils.alloca_once_value(builder, self.checks(None))
        self.is_float = isinstance(self.dtype, types.Float)

    def load(self, offset: Any) -> Any:
        address = self.builder.gep(self.data, [offset])
        values = self.builder.load(self.builder.bitcast(address, self.vector.as_pointer()), align=1)
        if self.is_float:
            # x − x is +0 for every finite x. A flag of our own keeps numba's fast-math ones off.
            zeros = self.builder.bitcast(
                self.builder.fsub(values, values, flags=["contract"]), self.checks
            )
            self.builder.store(self.builder.or_(self.builder.load(self.poison), zeros), self.poison)
        return values

    def signs(self, values: Any) -> Any:
        zero = ir.Constant(values.type, None)
        if self.is_float:
            return self.builder.fcmp_ordered(">=", values, zero)
        return self.builder.icmp_signed(">=" if self.dtype.signed else "<", values, zero)

    def paired_signs(self, values: Any) -> list[Any]:
        """The signs of the even values, and of the odd."""
        half, bits = values.type.count // 2, self.dtype.bitwidth
        if self.is_float:
            picks = (ir.VectorType(_I32, half)(list(range(part, 2 * half, 2))) for part in (0, 1))
            return [self.signs(self.builder.shuffle_vector(values, values, pick)) for pick in picks]
        # Read as one wide integer, a pair has Q's top bit on top, and I's after a shift.
        pairs = self.builder.bitcast(values, ir.VectorType(ir.IntType(2 * bits), half))
        return [self.signs(self.builder.shl(pairs, pairs.type([bits] * half))), self.signs(pairs)]

    def prefetch(self, offset: Any) -> None:
        """Hardware prefetchers stop at the edge of each page."""
        byte = ir.IntType(8).as_pointer()
        address = self.builder.bitcast(self.builder.gep(self.data, [offset]), byte)
        kind = ir.FunctionType(ir.VoidType(), [byte, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        ahead = self.builder.gep(address, [_I64(_PREFETCH_BYTES)])
        self.builder.call(function, [ahead, _I32(0), _I32(3), _I32(1)])

    def all_finite(self) -> Any:
        whole = ir.IntType(self.vector.count * self.dtype.bitwidth)
        poison = self.builder.bitcast(self.builder.load(self.poison), whole)
        return self.builder.icmp_unsigned("==", poison, whole(0))


@intrinsic
def _split_signs(typing: Any, values: Any, offset: Any) -> Any:
    """64 I/Q pairs to (I word, Q word, all finite)."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        width = 256 // values.dtype.bitwidth
        reader = _Reader(context, builder, values, args[0], 2 * width)
        words = [_I64(0), _I64(0)]
        for pair in range(0, 64, width):
            at = builder.add(args[1], _I64(2 * pair))
            reader.prefetch(at)
            for part, signs in enumerate(reader.paired_signs(reader.load(at))):
                mask = builder.zext(builder.bitcast(signs, ir.IntType(width)), _I64)
                words[part] = builder.or_(words[part], builder.shl(mask, _I64(pair)))
        return context.make_tuple(builder, signature.return_type, [*words, reader.all_finite()])

    return types.Tuple([types.uint64, types.uint64, types.boolean])(values, offset), emit


def _rounded_mean(builder: Any, bits: Any, signs: Any) -> Any:
    """Shifts `bits` down and sets the top one from `signs`, which is one instruction if narrow."""
    double = ir.VectorType(ir.IntType(2 * bits.type.element.width), GROUP)
    total = builder.add(builder.zext(bits, double), builder.zext(signs, double))
    one = double([1] * GROUP)
    return builder.trunc(builder.lshr(builder.add(total, one), one), bits.type)


@intrinsic
def _gather_signs(
    typing: Any, values: Any, offset: Any, stride: Any, out: Any, at: Any, soon: Any
) -> Any:
    """A word for each of GROUP neighbouring comparators, from 64 snapshots, into out[at:].

    As many values are prefetched, from `soon` on.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        depth = min(values.dtype.bitwidth, 32)
        reader = _Reader(context, builder, values, args[0], GROUP)
        narrow, wide = ir.VectorType(ir.IntType(depth), GROUP), ir.VectorType(_I64, GROUP)
        words = cgutils.alloca_once_value(builder, wide(None))
        with cgutils.for_range(builder, _I64(64 // depth)) as part:
            first = builder.mul(part.index, _I64(depth))
            place = builder.add(args[1], builder.mul(args[2], first))
            ahead = builder.add(args[5], builder.mul(first, _I64(GROUP)))
            bits = narrow(None)
            for time in range(depth):
                if time * values.dtype.bitwidth % 32 == 0:
                    reader.prefetch(builder.add(ahead, _I64(time * GROUP)))
                signs = builder.sext(reader.signs(reader.load(place)), narrow)
                if depth == 32:
                    bits = builder.or_(bits, builder.and_(signs, narrow([1 << time] * GROUP)))
                else:
                    bits = _rounded_mean(builder, bits, signs)
                place = builder.add(place, args[2])
            earlier = builder.lshr(builder.load(words), wide([depth] * GROUP))
            latest = builder.shl(builder.zext(bits, wide), wide([64 - depth] * GROUP))
            builder.store(builder.or_(earlier, latest), words)
        target = builder.gep(context.make_array(out)(context, builder, args[3]).data, [args[4]])
        builder.store(builder.load(words), builder.bitcast(target, wide.as_pointer()), align=8)
        return reader.all_finite()

    return types.boolean(values, offset, stride, out, at, soon), emit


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
                offset, at = 64 * rows * (begin + word), word * tile.shape[1] + group
                finite &= _gather_signs(
                    values, offset + group, rows, tile, at, offset + 64 * (rows + group)
                )
        for comparator in range(rows):
            for word in range(size):  # unsigned indices skip the test for wrapping round
                place = np.uint64(row + comparator), np.uint64(first + begin + word)
                words[place] = tile[word, comparator]
    return finite
