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

from blocks.core.arrays import Array
from blocks.kernels.jit import bulk_kernel, helper, intrinsic, target_has

# Where a vector's popcount takes many instructions, carry-save adders pay. Where it takes one,
# loads set the pace, so two elements are counted against two at once.
ADDS_FIRST = not target_has("avx512vpopcntdq")
_LANES, _DEPTH = 4, 3
_FEW_WORDS = 6  # up to here, as in a narrow channel's parts, padding to a block would cost most
_TILE_WORDS = 512  # 64 rows of it fit a level 2 cache
_BLOCK_WORDS, _LINE_WORDS = _LANES << _DEPTH, 8


def entry_count(channels: int) -> int:
    return channels * (channels + 1)


def count_reference(signs: Array) -> Array:
    """Gives what the kernel adds for [row, time] of signs, by way of Σ zzᵀ itself."""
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

    def totals(self) -> Any:
        """Gives the count in each of the vector's words."""
        builder, sums = self.builder, self.builder.load(self.top)
        for digit in reversed(self.digits):
            sums = builder.add(
                builder.add(sums, sums), builder.call(self.ctpop, [builder.load(digit)])
            )
        return sums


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
        # A tile's counts fit 32 bits, so one sum across the lanes serves both.
        both = builder.or_(sums.totals(), builder.shl(differences.totals(), vector([32] * _LANES)))
        kind, name = ir.FunctionType(word, [vector]), f"llvm.vector.reduce.add.v{_LANES}i64"
        both = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [both])
        halves = [builder.and_(both, word(0xFFFFFFFF)), builder.lshr(both, word(32))]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.int64, 2)(tile, types.int64, types.int64, types.int64), emit


@bulk_kernel
def count_up_to(
    words: Array,
    first_row: int,
    stop_row: int,
    stops: Array,
    count: int,
    total: Array,
    checkpoints: Array,
    first_checkpoint: int,
) -> None:
    """Add `count` snapshots to `total`, copying it into the ring `checkpoints` at each of `stops`.

    `words` is [channel, row, word], and `total` and each checkpoint are [channel, entry]. Only
    those rows of the triangle are touched, of which the first is even. Sums wrap at 2³², so
    differences of checkpoints stay exact for ever.
    """
    # I and s, padded with zeros. No vector may straddle two cache lines.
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
                checkpoint = checkpoints[(first_checkpoint + index) % len(checkpoints), channel]
                for entry in range(first_row * (first_row + 1), stop_row * (stop_row + 1)):
                    checkpoint[entry] = total[channel, entry]


@helper
def _count_span(
    words: Array, first_row: int, position: int, stop: int, tile: Array, total: Array
) -> None:
    """Whole words are counted, and then the bits that lie outside the span are taken off."""
    everything, elements = ~np.uint64(0), len(tile)
    while position < stop:
        low = position >> 6
        end = min(stop, low + _TILE_WORDS << 6)
        width = (end + 63 >> 6) - low
        is_tiled = ADDS_FIRST and width > _FEW_WORDS
        blocks = (width + _BLOCK_WORDS - 1) // _BLOCK_WORDS
        for k in range(elements if is_tiled else 0):
            for w in range(width):
                tile[k, 0, w], tile[k, 1, w] = _signs(words, k, low + w)
            for w in range(width, blocks * _BLOCK_WORDS):
                tile[k, 0, w] = tile[k, 1, w] = 0
        paired = first_row if is_tiled else elements - (elements - first_row) % 2
        for k in range(first_row, paired, 2):
            for l in range(0, k - 1, 2):
                _count_square(words, k, l, low, low + width, total)
        before, after = (
            ~(everything << np.uint64(position & 63)),
            ~(everything >> np.uint64(-end & 63)),
        )
        for k in range(first_row, elements):
            is_done = k < paired and not (before or after)  # but for the square on the diagonal
            for l in range(k - k % 2 if is_done else 0, k + 1):
                first = second = 0
                if l == k:
                    for w in range(low, low + width):
                        i, s = _signs(words, k, w)
                        first, second = _plus(first, second, (i, i ^ s))
                elif is_tiled:
                    first, second = _count_pair(tile, k, l, blocks)
                elif k >= paired or l >= k - k % 2:
                    for w in range(low, low + width):
                        first, second = _plus(first, second, _negatives(words, k, l, w))
                for w, outside in ((low, before), (low + width - 1, after)):
                    if outside:
                        i, s = _signs(words, k, w)
                        one, other = (i, i ^ s) if l == k else _negatives(words, k, l, w)
                        first -= popcount(one & outside)
                        second -= popcount(other & outside)
                total[k * (k + 1) + 2 * l] += first
                total[k * (k + 1) + 2 * l + 1] += second
        position = end


@helper
def _count_square(words: Array, k: int, l: int, low: int, high: int, total: Array) -> None:
    """Elements k and k + 1 against l and l + 1, over whole words."""
    a = b = c = d = e = f = g = h = 0
    for w in range(low, high):
        a, b = _plus(a, b, _negatives(words, k, l, w))
        c, d = _plus(c, d, _negatives(words, k, l + 1, w))
        e, f = _plus(e, f, _negatives(words, k + 1, l, w))
        g, h = _plus(g, h, _negatives(words, k + 1, l + 1, w))
    for row, counts in ((k, (a, b, c, d)), (k + 1, (e, f, g, h))):
        for place in range(4):
            total[row * (row + 1) + 2 * l + place] += counts[place]


@helper
def _plus(first: int, second: int, bits: tuple[np.uint64, np.uint64]) -> tuple[int, int]:
    return first + popcount(bits[0]), second + popcount(bits[1])


@helper
def _signs(words: Array, k: int, w: int) -> tuple[np.uint64, np.uint64]:
    """I and s. Unsigned indices skip the test for wrapping round."""
    in_phase = words[np.uint64(2 * k), np.uint64(w)]
    return in_phase, in_phase ^ words[np.uint64(2 * k + 1), np.uint64(w)]


@helper
def _negatives(words: Array, k: int, l: int, w: int) -> tuple[np.uint64, np.uint64]:
    """Gives where the pair's sum is negative, and where its difference is."""
    (i_k, s_k), (i_l, s_l) = _signs(words, k, w), _signs(words, l, w)
    return i_k ^ i_l ^ s_k & ~s_l, i_k ^ i_l ^ s_l & ~s_k
