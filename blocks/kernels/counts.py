"""Σ vech(zzᵀ) as XOR and popcount.

Two elements k and l have four sign products, and the optimal weights see only II + QQ and QI − IQ.
The sum of those two is always ±2, and so is their difference. So two counts of bits carry all
that the CMLE uses of the four, exactly. With s = I xor Q, the sum is negative where

    I_k xor I_l xor (s_k and not s_l)

is set, and the difference where the same holds with k and l exchanged. Entries come in twos, over
the lower triangle of the elements, row by row: off the diagonal those two counts, and on it the
ones of I and of Q.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from blocks.kernels.jit import bulk_kernel, helper, intrinsic, target_has
from blocks.theory.geometry import Array

# Carry-save adders pay most where a vector's popcount takes many instructions. A tile's rows fit
# the nearest cache that can hold them.
_LANES, _DEPTH, _TILE_WORDS = (8, 1, 256) if target_has("avx512vpopcntdq") else (4, 3, 512)
_FEW_WORDS = 6  # up to here, as in a narrow channel's parts, padding to a block would cost most
_BLOCK_WORDS, _LINE_WORDS = _LANES << _DEPTH, 8


def entry_count(channels: int) -> int:
    return channels * (channels + 1)


def count_reference(signs: Array) -> Array:
    """What the kernel adds for [row, time] of signs, by way of Σ zzᵀ itself."""
    z = 2 * signs.astype(float) - 1
    products, count = z @ z.T, signs.shape[1]
    alike = products[::2, ::2] + products[1::2, 1::2]
    crossed = products[1::2, ::2] - products[::2, 1::2]
    counts = (2 * count - np.stack([alike + crossed, alike - crossed], axis=-1)) / 4
    counts[np.diag_indices(len(counts))] = signs.sum(axis=1).reshape(-1, 2)
    return np.asarray(counts[np.tril_indices(len(counts))].ravel(), int)


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


class _Counter:
    """Emits carry-save adders (Harley and Seal), each level of which halves the popcounts."""

    def __init__(self, builder: Any, vector: Any) -> None:
        self.builder = builder
        kind, name = ir.FunctionType(vector, [vector]), f"llvm.ctpop.v{_LANES}i64"
        self.ctpop = cgutils.get_or_insert_function(builder.module, kind, name)
        *self.digits, self.top = (
            cgutils.alloca_once_value(builder, vector(None)) for _ in range(_DEPTH + 1)
        )
        self.waiting: dict[int, Any] = {}

    def add(self, bits: Any, level: int = 0) -> None:
        builder = self.builder
        if level == _DEPTH:
            builder.store(
                builder.add(builder.load(self.top), builder.call(self.ctpop, [bits])), self.top
            )
        elif (other := self.waiting.pop(level, None)) is None:
            self.waiting[level] = bits
        else:
            digit, differ = builder.load(self.digits[level]), builder.xor(bits, other)
            builder.store(builder.xor(digit, differ), self.digits[level])
            self.add(builder.or_(builder.and_(bits, other), builder.and_(differ, digit)), level + 1)

    def total(self) -> Any:
        builder = self.builder
        sums, total = builder.load(self.top), ir.IntType(64)(0)
        for digit in reversed(self.digits):
            sums = builder.add(
                builder.add(sums, sums), builder.call(self.ctpop, [builder.load(digit)])
            )
        for lane in range(_LANES):
            total = builder.add(total, builder.extract_element(sums, total.type(lane)))
        return total


@intrinsic
def _count_pair(typing: Any, tile: Any, later: Any, earlier: Any, blocks: Any) -> Any:
    """Two elements' two counts, over whole blocks of a tile."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        vector = ir.VectorType(word, _LANES)
        data = context.make_array(tile)(context, builder, args[0]).data
        sums, differences = _Counter(builder, vector), _Counter(builder, vector)

        def load(element: Any, offset: Any, part: int) -> Any:
            row = builder.add(builder.mul(element, word(2 * _TILE_WORDS)), word(part * _TILE_WORDS))
            address = builder.gep(data, [builder.add(row, offset)])
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=8)

        with cgutils.for_range(builder, args[3]) as loop:
            for step in range(0, _BLOCK_WORDS, _LANES):
                at = builder.add(builder.mul(loop.index, word(_BLOCK_WORDS)), word(step))
                i_k, s_k, i_l, s_l = (
                    load(element, at, part) for element in args[1:3] for part in (0, 1)
                )
                differ = builder.xor(i_k, i_l)
                sums.add(builder.xor(differ, builder.and_(s_k, builder.not_(s_l))))
                differences.add(builder.xor(differ, builder.and_(s_l, builder.not_(s_k))))
        return context.make_tuple(
            builder, signature.return_type, [sums.total(), differences.total()]
        )

    return types.UniTuple(types.int64, 2)(tile, types.int64, types.int64, types.int64), emit


@bulk_kernel
def count_up_to(
    words: Array,
    first_row: int,
    stop_row: int,
    stops: Array,
    count: int,
    total: Array,
    marks: Array,
    first_mark: int,
) -> None:
    """Add `count` snapshots to `total`, copying it into the ring `marks` at each of `stops`.

    `words` is [channel, row, word], `total` [channel, entry] and `marks` [mark, channel, entry].
    Only the given rows of the triangle are touched. Sums wrap at 2³², so differences of marks
    stay exact for ever.
    """
    # I and s, with zeros outside the span. No vector may straddle two cache lines.
    room = np.empty(stop_row * 2 * _TILE_WORDS + _LINE_WORDS, np.uint64)
    tile = room[-(np.int64(room.ctypes.data) // 8) % _LINE_WORDS :][: len(room) - _LINE_WORDS]
    tile = tile.reshape(stop_row, 2, _TILE_WORDS)
    for channel in range(len(words)):
        position = 0
        for index in range(len(stops) + 1):
            stop = stops[index] if index < len(stops) else count
            _count_span(words[channel], first_row, position, stop, tile, total[channel])
            position = stop
            if index < len(stops):
                mark = marks[(first_mark + index) % len(marks), channel]
                for entry in range(first_row * (first_row + 1), stop_row * (stop_row + 1)):
                    mark[entry] = total[channel, entry]


@helper
def _count_span(
    words: Array, first_row: int, position: int, stop: int, tile: Array, total: Array
) -> None:
    everything = ~np.uint64(0)
    while position < stop:
        low = position >> 6
        end = min(stop, low + _TILE_WORDS << 6)
        width = (end + 63 >> 6) - low
        blocks = (width + _BLOCK_WORDS - 1) // _BLOCK_WORDS * (width > _FEW_WORDS)
        head, tail = everything << np.uint64(position & 63), everything >> np.uint64(-end & 63)
        for k in range(len(tile)):
            in_phase, quadrature = words[2 * k, low:], words[2 * k + 1, low:]
            for w in range(width):
                tile[k, 0, w], tile[k, 1, w] = in_phase[w], in_phase[w] ^ quadrature[w]
            for part in range(2):
                tile[k, part, 0] &= head
                tile[k, part, width - 1] &= tail
                for w in range(width, blocks * _BLOCK_WORDS):
                    tile[k, part, w] = 0
            if k < first_row:
                continue
            row = total[k * (k + 1) :]
            for l in range(k):
                sums, differences = _count_pair(tile, k, l, blocks) if blocks else (0, 0)
                for w in range(0 if blocks else width):
                    differ, s_k, s_l = tile[k, 0, w] ^ tile[l, 0, w], tile[k, 1, w], tile[l, 1, w]
                    sums += popcount(differ ^ s_k & ~s_l)
                    differences += popcount(differ ^ s_l & ~s_k)
                row[2 * l] += sums
                row[2 * l + 1] += differences
            in_phase_ones = quadrature_ones = 0
            for w in range(width):
                in_phase_ones += popcount(tile[k, 0, w])
                quadrature_ones += popcount(tile[k, 0, w] ^ tile[k, 1, w])
            row[2 * k] += in_phase_ones
            row[2 * k + 1] += quadrature_ones
        position = end
