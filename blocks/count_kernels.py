"""Σ vech(zzᵀ) as XOR and popcount."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from blocks.jit import bulk_kernel, intrinsic
from blocks.theory.geometry import Array

_LANES, _DEPTH = 4, 4
_BLOCK_WORDS = _LANES << _DEPTH
_TILE_WORDS = 1024  # 64 rows of it fit a level 2 cache


def entry_count(channels: int) -> int:
    return channels * (2 * channels + 1)


def count_reference(signs: Array) -> Array:
    """What the kernel adds for [row, time] of signs: ones on the diagonal, else disagreements."""
    counts = (signs[:, None] != signs).sum(axis=2)
    np.fill_diagonal(counts, signs.sum(axis=1))
    return np.asarray(counts[np.tril_indices(len(signs))])


@intrinsic
def _popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def _count_blocks(typing: Any, words: Any, left: Any, right: Any, blocks: Any, paired: Any) -> Any:
    """The set bits of words[left:], XORed with words[right:] if `paired`, over whole blocks.

    Carry-save adders (Harley and Seal) leave one popcount in sixteen, which most CPUs do slowly.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        vector = ir.VectorType(word, _LANES)
        data = context.make_array(words)(context, builder, args[0]).data
        ctpop = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector]), f"llvm.ctpop.v{_LANES}i64"
        )
        *digits, top = (cgutils.alloca_once_value(builder, vector(None)) for _ in range(_DEPTH + 1))

        def load(start: Any, offset: Any) -> Any:
            address = builder.gep(data, [builder.add(start, offset)])
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=8)

        def carry(level: int, offset: Any) -> Any:
            """Add 2^level vectors into the digits below `level`, and give what overflows."""
            if not level:
                own = load(args[1], offset)
                return builder.xor(own, load(args[2], offset)) if paired.literal_value else own
            x = carry(level - 1, offset)
            y = carry(level - 1, builder.add(offset, word(_LANES << level - 1)))
            digit, differ = builder.load(digits[level - 1]), builder.xor(x, y)
            builder.store(builder.xor(digit, differ), digits[level - 1])
            return builder.or_(builder.and_(x, y), builder.and_(differ, digit))

        with cgutils.for_range(builder, args[3]) as loop:
            overflow = carry(_DEPTH, builder.mul(loop.index, word(_BLOCK_WORDS)))
            builder.store(builder.add(builder.load(top), builder.call(ctpop, [overflow])), top)
        sums, total = builder.load(top), word(0)
        for digit in reversed(digits):
            sums = builder.add(builder.add(sums, sums), builder.call(ctpop, [builder.load(digit)]))
        for lane in range(_LANES):
            total = builder.add(total, builder.extract_element(sums, word(lane)))
        return total

    if isinstance(paired, types.BooleanLiteral):
        return types.int64(words, types.int64, types.int64, types.int64, paired), emit
    return None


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

    Only the entries of the given rows of the triangle are touched.
    Sums wrap at 2³², so differences of marks stay exact for ever.
    """
    width, first_entry = words.shape[1], first_row * (first_row + 1) // 2
    column = np.empty(stop_row, np.uint64)
    position, everything = 0, ~np.uint64(0)
    for index in range(len(stops) + 1):
        stop = stops[index] if index < len(stops) else count
        while position < stop:
            low, shift = position >> 6, position & 63
            blocks = min(stop - position >> 6, _TILE_WORDS) // _BLOCK_WORDS
            entry = first_entry
            if blocks and not shift:
                position += 64 * _BLOCK_WORDS * blocks
                for i in range(first_row, stop_row):
                    own = i * width + low
                    for j in range(i):
                        total[entry + j] += _count_blocks(words, own, j * width + low, blocks, True)
                    total[entry + i] += _count_blocks(words, own, own, blocks, False)
                    entry += i + 1
                continue
            size = min(stop - position, 64 - shift)
            position += size
            mask = everything >> np.uint64(64 - size) << np.uint64(shift)
            for i in range(stop_row):
                column[i] = words[i, low] & mask
            for i in range(first_row, stop_row):
                word, target = column[i], total[entry:]
                for j in range(i):
                    target[j] += _popcount(word ^ column[j])
                target[i] += _popcount(word)
                entry += i + 1
        if index < len(stops):
            mark = marks[(first_mark + index) % len(marks)]
            for entry in range(first_entry, stop_row * (stop_row + 1) // 2):
                mark[entry] = total[entry]
