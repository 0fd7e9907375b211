"""The sum Σ vech(zzᵀ) of the paper's (22) and (35), as XOR and popcount over packed signs.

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

ADDS_FIRST = not target_has("avx512vpopcntdq")
"""Whether words go through carry-save adders before they are counted, which pays where a vector's
popcount takes many instructions. Where it takes one, loads set the pace, so two elements are
counted against two at once."""
# The 64-bit words in one of the adders' vectors.
_LANES = 4
# The levels of adders, each of which halves the popcounts.
_DEPTH = 3
# The words that pass through all those levels together.
_BLOCK_WORDS = _LANES << _DEPTH
# Up to this many words, as in a narrow channel's sub-windows, padding to a block would cost most.
_FEW_WORDS = 6
# The words of each row that are copied into a tile. 64 such rows fit a second-level cache.
_TILE_WORDS = 512
# The words in a cache line.
_LINE_WORDS = 8


def entry_count(channels: int) -> int:
    """Returns the number of entries for that many elements."""
    return channels * (channels + 1)


def count_reference(signs: Array) -> Array:
    """Returns the entries for signs of 0 and 1 as [comparator, time], by way of Σ zzᵀ itself."""
    z = 2 * signs.astype(float) - 1
    products = z @ z.T
    alike = products[::2, ::2] + products[1::2, 1::2]
    crossed = products[1::2, ::2] - products[::2, 1::2]
    snapshots = signs.shape[1]
    counts = (2 * snapshots - np.stack([alike + crossed, alike - crossed], axis=-1)) / 4
    counts[np.diag_indices(len(counts))] = signs.sum(axis=1).reshape(-1, 2)
    return np.asarray(counts[np.tril_indices(len(counts))].ravel(), int)


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    """Returns the number of bits that are set in a word."""
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


class _Counter:
    """Emits the code that counts the bits of many vectors, by Harley and Seal's carry-save adders.

    Each bit position has a binary counter, whose digit n is in `digits[n]`. Only what carries out
    of the last digit is popcounted as it goes.
    """

    def __init__(self, builder: Any, vector: Any) -> None:
        self.builder = builder
        self.ctpop = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector]), f"llvm.ctpop.v{_LANES}i64"
        )
        self.digits = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_DEPTH)]
        self.carried = cgutils.alloca_once_value(builder, vector(None))
        self.waiting: dict[int, Any] = {}
        """By level, a vector that waits for a second one to be added with."""

    def add(self, bits: Any, level: int = 0) -> None:
        """Emits the addition of a vector whose bits are each worth 2^level."""
        builder = self.builder
        if level == _DEPTH:
            count = builder.call(self.ctpop, [bits])
            builder.store(builder.add(builder.load(self.carried), count), self.carried)
        elif level not in self.waiting:
            self.waiting[level] = bits
        else:
            other = self.waiting.pop(level)
            digit = builder.load(self.digits[level])
            differ = builder.xor(bits, other)
            builder.store(builder.xor(digit, differ), self.digits[level])
            carry = builder.or_(builder.and_(bits, other), builder.and_(differ, digit))
            self.add(carry, level + 1)

    def totals(self) -> Any:
        """Returns the count in each of the vector's words."""
        builder = self.builder
        sums = builder.load(self.carried)
        for digit in reversed(self.digits):
            count = builder.call(self.ctpop, [builder.load(digit)])
            sums = builder.add(builder.add(sums, sums), count)
        return sums


@intrinsic
def _count_pair(typing: Any, tile: Any, later: Any, earlier: Any, blocks: Any) -> Any:
    """Returns two elements' two counts, over the first `blocks` of a tile [element, I/s, word]."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        vector = ir.VectorType(word, _LANES)
        tile_array, k, l, block_count = args
        data = context.make_array(tile)(context, builder, tile_array).data
        sums = _Counter(builder, vector)
        differences = _Counter(builder, vector)

        def load(element: Any, offset: Any, half: int) -> Any:
            row = builder.add(builder.mul(element, word(2 * _TILE_WORDS)), word(half * _TILE_WORDS))
            address = builder.gep(data, [builder.add(row, offset)])
            return builder.load(builder.bitcast(address, vector.as_pointer()), align=8)

        with cgutils.for_range(builder, block_count) as loop:
            for step in range(0, _BLOCK_WORDS, _LANES):
                at = builder.add(builder.mul(loop.index, word(_BLOCK_WORDS)), word(step))
                i_k = load(k, at, 0)
                s_k = load(k, at, 1)
                i_l = load(l, at, 0)
                s_l = load(l, at, 1)
                differ = builder.xor(i_k, i_l)
                sums.add(builder.xor(differ, builder.and_(s_k, builder.not_(s_l))))
                differences.add(builder.xor(differ, builder.and_(s_l, builder.not_(s_k))))
        # A tile's counts fit 32 bits, so one sum across the lanes serves both.
        both = builder.or_(sums.totals(), builder.shl(differences.totals(), vector([32] * _LANES)))
        add_lanes = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(word, [vector]), f"llvm.vector.reduce.add.v{_LANES}i64"
        )
        both = builder.call(add_lanes, [both])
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
    """Adds `count` snapshots to `total`, copying it to the ring `checkpoints` at each of `stops`.

    `words` is [channel, comparator, word], and `total` and each checkpoint are [channel, entry].
    Only the triangle's rows from `first_row`, which is even, to `stop_row` − 1 are touched. Sums
    wrap at 2³², so differences of checkpoints stay exact for ever.
    """
    # The tile starts on a cache line, so that no vector straddles two.
    tile_words = stop_row * 2 * _TILE_WORDS
    room = np.empty(tile_words + _LINE_WORDS, np.uint64)
    to_next_line = -(np.int64(room.ctypes.data) // 8) % _LINE_WORDS
    tile = room[to_next_line : to_next_line + tile_words].reshape(stop_row, 2, _TILE_WORDS)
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
    """Adds the snapshots from `position` to `stop` − 1 to one channel's `total`.

    Whole words are counted, and then the bits that lie outside the span are taken off.
    """
    all_bits = ~np.uint64(0)
    elements = len(tile)
    while position < stop:
        low = position >> 6
        end = min(stop, (low + _TILE_WORDS) << 6)
        high = (end + 63) >> 6
        before_span = ~(all_bits << np.uint64(position & 63))
        after_span = ~(all_bits >> np.uint64(-end & 63))

        is_tiled = ADDS_FIRST and high - low > _FEW_WORDS
        blocks = (high - low + _BLOCK_WORDS - 1) // _BLOCK_WORDS
        if is_tiled:
            _fill_tile(tile, words, low, high, blocks)
            squares_stop = first_row
        else:
            squares_stop = elements - (elements - first_row) % 2
        # Rows below `squares_stop` are counted two by two, up to the square on their diagonal.
        for k in range(first_row, squares_stop, 2):
            for l in range(0, k - 1, 2):
                _count_square(words, k, l, low, high, total)

        for k in range(first_row, elements):
            counted = k - k % 2 if k < squares_stop else 0  # the columns that squares have covered
            for l in range(0 if before_span or after_span else counted, k + 1):
                first = second = 0
                if l == k:
                    for w in range(low, high):
                        first, second = _plus(first, second, _positives(words, k, w))
                elif is_tiled:
                    first, second = _count_pair(tile, k, l, blocks)
                elif l >= counted:
                    for w in range(low, high):
                        first, second = _plus(first, second, _negatives(words, k, l, w))
                for w, outside in ((low, before_span), (high - 1, after_span)):
                    if outside:
                        bits = _positives(words, k, w) if l == k else _negatives(words, k, l, w)
                        first -= popcount(bits[0] & outside)
                        second -= popcount(bits[1] & outside)
                total[k * (k + 1) + 2 * l] += first
                total[k * (k + 1) + 2 * l + 1] += second
        position = end


@helper
def _fill_tile(tile: Array, words: Array, low: int, high: int, blocks: int) -> None:
    """Copies each element's I and s from those words, and pads them with zeros to whole blocks."""
    for k in range(len(tile)):
        for w in range(high - low):
            tile[k, 0, w], tile[k, 1, w] = _signs(words, k, low + w)
        for w in range(high - low, blocks * _BLOCK_WORDS):
            tile[k, 0, w] = tile[k, 1, w] = 0


@helper
def _count_square(words: Array, k: int, l: int, low: int, high: int, total: Array) -> None:
    """Adds the counts of elements k and k + 1 against l and l + 1, over whole words."""
    a = b = c = d = e = f = g = h = 0  # scalars, so that they stay in registers
    for w in range(low, high):
        a, b = _plus(a, b, _negatives(words, k, l, w))
        c, d = _plus(c, d, _negatives(words, k, l + 1, w))
        e, f = _plus(e, f, _negatives(words, k + 1, l, w))
        g, h = _plus(g, h, _negatives(words, k + 1, l + 1, w))
    for row, counts in ((k, (a, b, c, d)), (k + 1, (e, f, g, h))):
        for column in range(4):
            total[row * (row + 1) + 2 * l + column] += counts[column]


@helper
def _plus(first: int, second: int, bits: tuple[np.uint64, np.uint64]) -> tuple[int, int]:
    """Returns two counts, each with one word's bits added."""
    return first + popcount(bits[0]), second + popcount(bits[1])


@helper
def _signs(words: Array, k: int, w: int) -> tuple[np.uint64, np.uint64]:
    """Returns one word of element k's I, and of its s = I xor Q."""
    in_phase, quadrature = _positives(words, k, w)
    return in_phase, in_phase ^ quadrature


@helper
def _positives(words: Array, k: int, w: int) -> tuple[np.uint64, np.uint64]:
    """Returns one word of where element k's I is positive, and of where its Q is."""
    return words[np.uint64(2 * k), np.uint64(w)], words[np.uint64(2 * k + 1), np.uint64(w)]


@helper
def _negatives(words: Array, k: int, l: int, w: int) -> tuple[np.uint64, np.uint64]:
    """Returns one word of where the pair's sum is negative, and of where its difference is."""
    i_k, s_k = _signs(words, k, w)
    i_l, s_l = _signs(words, l, w)
    return i_k ^ i_l ^ (s_k & ~s_l), i_k ^ i_l ^ (s_l & ~s_k)
