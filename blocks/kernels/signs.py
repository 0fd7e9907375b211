"""The hard limiter z = sign(y) of the paper's (11) and (12), from samples to packed bits.

A word holds 64 snapshots of one comparator, with the earliest in its lowest bit. A bit is set for a
sample of 0 or more. The loops are LLVM vector code, which is lowered for whatever CPU runs it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from blocks.core.arrays import Array
from blocks.core.chunks import zero_level
from blocks.kernels.jit import bulk_kernel, intrinsic
from blocks.kernels.tiles import prefetch

GROUP = 16
"""Comparators read at once from interleaved input, which may read this far past a snapshot."""

# How far ahead of the samples being read their memory is asked for: half a page.
_PREFETCH_BYTES = 2048
# The words in a cache line.
_LINE_WORDS = 8
_I32 = ir.IntType(32)
_I64 = ir.IntType(64)


def pack_reference(buffer: Array) -> Array:
    """Returns the signs of a buffer [time, element, I/Q], unpacked, as [comparator, time]."""
    return np.asarray(buffer >= zero_level(buffer.dtype)).reshape(len(buffer), -1).T


class _Reader:
    """Emits vector loads from one array, and notes whether any value is NaN or infinite."""

    def __init__(self, context: Any, builder: Any, array_type: Any, array: Any, width: int) -> None:
        self.builder = builder
        self.dtype = array_type.dtype
        self.data = context.make_array(array_type)(context, builder, array).data
        self.vector = ir.VectorType(context.get_data_type(self.dtype), width)
        self.as_integers = ir.VectorType(ir.IntType(self.dtype.bitwidth), width)
        self.not_finite = cgutils.alloca_once_value(builder, self.as_integers(None))
        self.is_float = isinstance(self.dtype, types.Float)

    def load(self, offset: Any) -> Any:
        """Returns the vector that begins at this index."""
        address = self.builder.gep(self.data, [offset])
        values = self.builder.load(self.builder.bitcast(address, self.vector.as_pointer()), align=1)
        if self.is_float:
            # x − x is +0 for every finite x. A flag of our own keeps numba's fast-math ones off.
            zeros = self.builder.bitcast(
                self.builder.fsub(values, values, flags=["contract"]), self.as_integers
            )
            self.builder.store(
                self.builder.or_(self.builder.load(self.not_finite), zeros), self.not_finite
            )
        return values

    def signs(self, values: Any) -> Any:
        """Returns whether each value is at or above zero, which is mid-range if it is unsigned."""
        zero = ir.Constant(values.type, None)
        if self.is_float:
            return self.builder.fcmp_ordered(">=", values, zero)
        return self.builder.icmp_signed(">=" if self.dtype.signed else "<", values, zero)

    def paired_signs(self, values: Any) -> list[Any]:
        """Returns the signs of the even values, which are I, and those of the odd."""
        half = values.type.count // 2
        bits = self.dtype.bitwidth
        if self.is_float:
            picks = [ir.VectorType(_I32, half)(list(range(arm, 2 * half, 2))) for arm in (0, 1)]
            return [self.signs(self.builder.shuffle_vector(values, values, pick)) for pick in picks]
        # Read as one wide integer, a pair has Q's top bit on top, and I's after a shift.
        pairs = self.builder.bitcast(values, ir.VectorType(ir.IntType(2 * bits), half))
        return [self.signs(self.builder.shl(pairs, pairs.type([bits] * half))), self.signs(pairs)]

    def prefetch(self, offset: Any) -> None:
        """Asks for the memory ahead of this index. The CPU's own prefetcher stops at each page."""
        ahead = self.builder.add(offset, _I64(8 * _PREFETCH_BYTES // self.dtype.bitwidth))
        prefetch(self.builder, self.builder.gep(self.data, [ahead]))

    def all_finite(self) -> Any:
        """Returns whether every value that has been loaded was finite."""
        whole = ir.IntType(self.vector.count * self.dtype.bitwidth)
        not_finite = self.builder.bitcast(self.builder.load(self.not_finite), whole)
        return self.builder.icmp_unsigned("==", not_finite, whole(0))


@intrinsic
def _split_signs(typing: Any, values: Any, offset: Any) -> Any:
    """Returns the I word and the Q word of 64 complex samples, and whether all were finite."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, start = args
        width = 256 // values.dtype.bitwidth
        reader = _Reader(context, builder, values, array, 2 * width)
        words = [_I64(0), _I64(0)]
        for pair in range(0, 64, width):
            at = builder.add(start, _I64(2 * pair))
            reader.prefetch(at)
            for arm, signs in enumerate(reader.paired_signs(reader.load(at))):
                mask = builder.zext(builder.bitcast(signs, ir.IntType(width)), _I64)
                words[arm] = builder.or_(words[arm], builder.shl(mask, _I64(pair)))
        return context.make_tuple(builder, signature.return_type, [*words, reader.all_finite()])

    return types.Tuple([types.uint64, types.uint64, types.boolean])(values, offset), emit


def _rounded_mean(builder: Any, bits: Any, signs: Any) -> Any:
    """Returns `bits` shifted down, with the top bit set where `signs` is all ones.

    It is written as a rounded mean, which is one instruction for narrow integers.
    """
    double = ir.VectorType(ir.IntType(2 * bits.type.element.width), GROUP)
    total = builder.add(builder.zext(bits, double), builder.zext(signs, double))
    one = double([1] * GROUP)
    return builder.trunc(builder.lshr(builder.add(total, one), one), bits.type)


@intrinsic
def _gather_signs(
    typing: Any, values: Any, offset: Any, stride: Any, out: Any, at: Any, soon: Any
) -> Any:
    """Stores a word for each of GROUP neighbouring comparators in out[at:], and returns whether all
    their values were finite. Those are 64 snapshots, `stride` apart from `offset` on.

    As many values are prefetched, from `soon` on.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, start, snapshot_stride, out_array, out_index, prefetch_start = args
        depth = min(values.dtype.bitwidth, 32)  # the snapshots that are gathered in narrow integers
        reader = _Reader(context, builder, values, array, GROUP)
        narrow = ir.VectorType(ir.IntType(depth), GROUP)
        wide = ir.VectorType(_I64, GROUP)
        words = cgutils.alloca_once_value(builder, wide(None))
        with cgutils.for_range(builder, _I64(64 // depth)) as loop:
            first = builder.mul(loop.index, _I64(depth))
            index = builder.add(start, builder.mul(snapshot_stride, first))
            ahead = builder.add(prefetch_start, builder.mul(first, _I64(GROUP)))
            bits = narrow(None)
            for time in range(depth):
                if time * values.dtype.bitwidth % 32 == 0:
                    reader.prefetch(builder.add(ahead, _I64(time * GROUP)))
                signs = builder.sext(reader.signs(reader.load(index)), narrow)
                if depth == 32:
                    bits = builder.or_(bits, builder.and_(signs, narrow([1 << time] * GROUP)))
                else:
                    bits = _rounded_mean(builder, bits, signs)
                index = builder.add(index, snapshot_stride)
            earlier = builder.lshr(builder.load(words), wide([depth] * GROUP))
            latest = builder.shl(builder.zext(bits, wide), wide([64 - depth] * GROUP))
            builder.store(builder.or_(earlier, latest), words)
        target = builder.gep(context.make_array(out)(context, builder, out_array).data, [out_index])
        builder.store(builder.load(words), builder.bitcast(target, wide.as_pointer()), align=8)
        return reader.all_finite()

    return types.boolean(values, offset, stride, out, at, soon), emit


@bulk_kernel
def pack_single(values: Array, words: Array, row: int, first: int, stop: int) -> bool:
    """Fills words[row : row + 2, first:stop] from one element's alternating I and Q, and returns
    whether all were finite."""
    finite = True
    for word in range(stop - first):
        in_phase, quadrature, is_finite = _split_signs(values, 128 * word)
        words[row, first + word] = in_phase
        words[row + 1, first + word] = quadrature
        finite &= is_finite
    return finite


@bulk_kernel
def pack_interleaved(
    values: Array, rows: int, words: Array, row: int, first: int, stop: int
) -> bool:
    """Does the same for `rows` interleaved comparators."""
    finite = True
    # A cache line of each row is gathered first, since rows far apart would evict each other.
    tile = np.empty((_LINE_WORDS, (rows + GROUP - 1) // GROUP * GROUP), np.uint64)
    for begin in range(0, stop - first, _LINE_WORDS):
        size = min(_LINE_WORDS, stop - first - begin)
        for word in range(size):
            offset = 64 * rows * (begin + word)
            for group in range(0, rows, GROUP):
                at = word * tile.shape[1] + group
                soon = offset + 64 * (rows + group)
                finite &= _gather_signs(values, offset + group, rows, tile, at, soon)
        for comparator in range(rows):
            for word in range(size):
                column = np.uint64(first + begin + word)
                words[np.uint64(row + comparator), column] = tile[word, comparator]
    return finite
