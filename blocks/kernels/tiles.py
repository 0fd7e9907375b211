"""The vector code that counts a tile's sign products, as `counts.py` defines them.

A tile is [element, I/s, word]: a short stretch of the signs, in which every row starts on a cache
line. Signs outside the stretch are 0, and so count nowhere.
"""

import itertools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from blocks.kernels.jit import intrinsic, target_has

ADDS_FIRST = not target_has("avx512vpopcntdq")
"""Whether words go through carry-save adders before they are counted, which pays where a vector's
popcount takes many instructions. Where it takes one, loads set the pace, so two elements are
counted against two at once."""
VECTOR_WORDS = 4 if ADDS_FIRST else 8
# The levels of adders, each of which halves the popcounts.
_DEPTH = 3
BLOCK_WORDS = VECTOR_WORDS << _DEPTH
"""The words that pass through all those levels together."""
TILE_WORDS = 512 if ADDS_FIRST else 64
"""Those of each row. The adders need long rows, and a count must fit 16 bits."""
ROW_WORDS = TILE_WORDS + 8
"""From one row to the next. With a cache line more, rows do not compete for the same places."""

_WORD = ir.IntType(64)
_I32 = ir.IntType(32)
_VECTOR = ir.VectorType(_WORD, VECTOR_WORDS)


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    """Returns the number of bits that are set in a word."""
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


def prefetch(builder: Any, address: Any) -> None:
    """Emits a request for the memory at this address, which need not exist."""
    byte = ir.IntType(8).as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [byte, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, byte), _I32(0), _I32(3), _I32(1)])


class _Tile:
    """Emits the loads and stores of one tile."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any) -> None:
        self._builder = builder
        self._data = context.make_array(kind)(context, builder, array).data

    def address(self, element: Any, half: int, word: Any) -> Any:
        builder = self._builder
        row = builder.add(builder.mul(element, _WORD(2 * ROW_WORDS)), _WORD(half * ROW_WORDS))
        entry = builder.gep(self._data, [builder.add(row, word)])
        return builder.bitcast(entry, _VECTOR.as_pointer())

    def signs(self, element: Any, word: Any) -> list[Any]:
        """Returns a vector of that element's I, and one of its s."""
        return [self._builder.load(self.address(element, half, word), align=8) for half in (0, 1)]


def _negatives(builder: Any, later: list[Any], earlier: list[Any]) -> list[Any]:
    """Returns where a pair's sum is negative, and where its difference is."""
    (i_k, s_k), (i_l, s_l) = later, earlier
    differ = builder.xor(i_k, i_l)
    return [
        builder.xor(differ, builder.and_(s_k, builder.not_(s_l))),
        builder.xor(differ, builder.and_(s_l, builder.not_(s_k))),
    ]


def _positives(builder: Any, signs: list[Any]) -> list[Any]:
    """Returns where an element's I is positive, and where its Q is."""
    return [signs[0], builder.xor(*signs)]


def _popcounts(builder: Any, bits: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR])
    name = f"llvm.ctpop.v{VECTOR_WORDS}i64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [bits])


def _sums(builder: Any, counts: list[Any]) -> list[Any]:
    """Returns each vector's sum. Four of them share one sum across the words."""
    kind = ir.FunctionType(_WORD, [_VECTOR])
    name = f"llvm.vector.reduce.add.v{VECTOR_WORDS}i64"
    add_words = cgutils.get_or_insert_function(builder.module, kind, name)
    sums = []
    for first in range(0, len(counts), 4):
        shifts = range(0, 16 * len(counts[first : first + 4]), 16)
        packed = _VECTOR(None)
        for count, shift in zip(counts[first:], shifts, strict=False):
            packed = builder.or_(packed, builder.shl(count, _spread(builder, _WORD(shift))))
        total = builder.call(add_words, [packed])
        sums += [builder.and_(builder.lshr(total, _WORD(n)), _WORD(0xFFFF)) for n in shifts]
    return sums


def _spread(builder: Any, word: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), word, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, VECTOR_WORDS)(None))


@intrinsic
def fill_vectors(
    typing: Any, tile: Any, elements: Any, at: Any, words: Any, first: Any, bits: Any
) -> Any:
    """Fills one vector of each of so many elements' rows, from the word `at` on.

    They come from `words` [comparator, word], from the word `first` on. Only the bits from bits[0]
    up to bits[1] are kept, counted from there, and no word without one is read.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        target = _Tile(context, builder, tile, args[0])
        source = context.make_array(words)(context, builder, args[3])
        row_words = builder.extract_value(source.shape, 1)
        word_starts = _VECTOR([64 * n for n in range(VECTOR_WORDS)])
        zeros = _VECTOR(None)
        ones = builder.not_(zeros)

        def from_bit(bit: Any) -> Any:
            shifts = builder.sub(_spread(builder, bit), word_starts)
            within = builder.select(builder.icmp_signed("<", shifts, zeros), zeros, shifts)
            is_beyond = builder.icmp_signed(">", shifts, _spread(builder, _WORD(63)))
            return builder.select(is_beyond, zeros, builder.shl(ones, within))

        begin, end = cgutils.unpack_tuple(builder, args[5])
        mask = builder.and_(from_bit(begin), builder.not_(from_bit(end)))
        is_read = builder.icmp_unsigned("!=", mask, zeros)
        kind = ir.FunctionType(_VECTOR, [_VECTOR.as_pointer(), _I32, is_read.type, _VECTOR])
        name = f"llvm.masked.load.v{VECTOR_WORDS}i64.p0"
        masked_load = cgutils.get_or_insert_function(builder.module, kind, name)
        with cgutils.for_range(builder, args[1]) as loop:
            arms = []
            for arm in (0, 1):
                row = builder.add(builder.add(loop.index, loop.index), _WORD(arm))
                entry = builder.gep(
                    source.data, [builder.add(builder.mul(row, row_words), args[4])]
                )
                address = builder.bitcast(entry, _VECTOR.as_pointer())
                arms.append(
                    builder.and_(
                        mask, builder.call(masked_load, [address, _I32(8), is_read, zeros])
                    )
                )
            for half, vector in enumerate((arms[0], builder.xor(*arms))):
                builder.store(vector, target.address(loop.index, half, args[2]), align=8)

    span = types.UniTuple(types.int64, 2)
    return types.none(tile, types.int64, types.int64, words, types.int64, span), emit


def _square_counter(is_on_the_diagonal: bool) -> Any:
    entries = 6 if is_on_the_diagonal else 8

    @intrinsic
    def count(
        typing: Any, tile: Any, later: Any, earlier: Any, width: Any, words: Any, soon: Any
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            rows = _Tile(context, builder, tile, args[0])
            source = context.make_array(words)(context, builder, args[4])
            row_words = builder.extract_value(source.shape, 1)
            counts = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(entries)]
            with cgutils.for_range_slice(builder, _WORD(0), args[3], _WORD(VECTOR_WORDS)) as (w, _):
                ahead = builder.gep(source.data, [builder.add(args[5], w)])
                prefetch(builder, ahead)
                prefetch(builder, builder.gep(ahead, [row_words]))
                a, b, c, d = (
                    rows.signs(builder.add(element, _WORD(step)), w)
                    for element in args[1:3]
                    for step in (0, 1)
                )
                if is_on_the_diagonal:
                    twos = [
                        _positives(builder, a),
                        _negatives(builder, b, a),
                        _positives(builder, b),
                    ]
                else:
                    twos = [_negatives(builder, k, l) for k in (a, b) for l in (c, d)]
                for count, bits in zip(counts, itertools.chain(*twos), strict=True):
                    builder.store(
                        builder.add(builder.load(count), _popcounts(builder, bits)), count
                    )
            sums = _sums(builder, [builder.load(count) for count in counts])
            return context.make_tuple(builder, signature.return_type, sums)

        index = types.int64
        return types.UniTuple(index, entries)(tile, index, index, index, words, index), emit

    return count


count_square = _square_counter(is_on_the_diagonal=False)
"""Returns the entries of `later` and then of the next element, each against `earlier` and the next,
over the tile's first `width` words.

Meanwhile it asks for as many words of two rows of `words`, from the flat index `soon` on. So a
later tile comes from memory while this one is counted.
"""
count_corner = _square_counter(is_on_the_diagonal=True)
"""The same where `later` is `earlier`, with no entry above the diagonal."""


class _Counter:
    """Emits the code that counts the bits of many vectors, by Harley and Seal's carry-save adders.

    Each bit position has a binary counter, whose digit n is in `digits[n]`. Only what carries out
    of the last digit is popcounted as it goes.
    """

    def __init__(self, builder: Any) -> None:
        self.builder = builder
        self.digits = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(_DEPTH)]
        self.carried = cgutils.alloca_once_value(builder, _VECTOR(None))
        self.waiting: dict[int, Any] = {}
        """By level, a vector that waits for a second one to be added with."""

    def add(self, bits: Any, level: int = 0) -> None:
        """Emits the addition of a vector whose bits are each worth 2^level."""
        builder = self.builder
        if level == _DEPTH:
            count = _popcounts(builder, bits)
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
            count = _popcounts(builder, builder.load(digit))
            sums = builder.add(builder.add(sums, sums), count)
        return sums


@intrinsic
def count_pair(typing: Any, tile: Any, later: Any, earlier: Any, blocks: Any) -> Any:
    """Returns two elements' two entries, over the tile's first `blocks`, by way of the adders."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = _Tile(context, builder, tile, args[0])
        counters = [_Counter(builder), _Counter(builder)]
        with cgutils.for_range(builder, args[3]) as loop:
            for step in range(0, BLOCK_WORDS, VECTOR_WORDS):
                at = builder.add(builder.mul(loop.index, _WORD(BLOCK_WORDS)), _WORD(step))
                negatives = _negatives(builder, rows.signs(args[1], at), rows.signs(args[2], at))
                for counter, bits in zip(counters, negatives, strict=True):
                    counter.add(bits)
        sums = _sums(builder, [counter.totals() for counter in counters])
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(types.int64, 2)(tile, types.int64, types.int64, types.int64), emit
