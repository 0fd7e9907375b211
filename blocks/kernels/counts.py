"""The sum Σ vech(zzᵀ) of the paper's (22) and (35), as XOR and popcount over packed signs.

Two elements k and l have four sign products, and the optimal weights see only II + QQ and QI − IQ.
The sum of those two is always ±2, and so is their difference. So two counts of bits carry all
that the CMLE uses of the four, exactly. With s = I xor Q, the sum is negative where

    I_k xor I_l xor (s_k and not s_l)

is set, and the difference where the same holds with k and l exchanged. Entries come in twos, over
the lower triangle of the elements, row by row: off the diagonal those two counts, and on it the
ones of I and of Q.
"""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import bulk_kernel, helper
from blocks.kernels.tiles import (
    ADDS_FIRST,
    BLOCK_WORDS,
    ROW_WORDS,
    TILE_WORDS,
    VECTOR_WORDS,
    count_corner,
    count_pair,
    count_square,
    fill_vectors,
)

# Up to this many words, as in a narrow channel's sub-windows, padding to a block would cost most.
_FEW_WORDS = 8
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
    # An odd number of elements is made even by one whose counts are thrown away.
    tile_words = (stop_row + stop_row % 2) * 2 * ROW_WORDS
    room = np.empty(tile_words + _LINE_WORDS, np.uint64)
    to_next_line = -(np.int64(room.ctypes.data) // 8) % _LINE_WORDS
    tile = room[to_next_line:]
    rows = first_row, stop_row
    for channel in range(len(words)):
        position = 0
        for index in range(len(stops) + 1):
            stop = stops[index] if index < len(stops) else count
            _count_span(words[channel], rows, position, stop, tile, total[channel])
            position = stop
            if index < len(stops):
                checkpoint = checkpoints[(first_checkpoint + index) % len(checkpoints), channel]
                for entry in range(first_row * (first_row + 1), stop_row * (stop_row + 1)):
                    checkpoint[entry] = total[channel, entry]


@helper
def _count_span(
    words: Array, rows: tuple[int, int], position: int, stop: int, tile: Array, total: Array
) -> None:
    """Adds the snapshots from `position` to `stop` − 1 to those rows of one channel's `total`."""
    first_row, elements = rows
    while position < stop:
        low = position >> 6
        end = min(stop, (low + TILE_WORDS) << 6)
        width = ((end + 63) >> 6) - low
        uses_adders = ADDS_FIRST and width > _FEW_WORDS
        blocks = (width + BLOCK_WORDS - 1) // BLOCK_WORDS
        padded = blocks * BLOCK_WORDS if uses_adders else width
        _fill_tile(tile, words, elements, position, end, padded)

        fetched = 0  # the element whose tile after next is asked for
        for k in range(first_row, elements, 2):
            has_next = k + 1 < elements
            entry = k * (k + 1)
            next_entry = (k + 1) * (k + 2)
            for l in range(0, k + 1, 2):
                soon = 2 * fetched * words.shape[1] + low + 2 * width
                fetched = min(fetched + 1, elements - 1)
                if l == k:
                    corner = count_corner(tile, k, l, width, words, soon)
                    _add(total, entry + 2 * l, corner[:2])
                    if has_next:
                        _add(total, next_entry + 2 * l, corner[2:])
                elif uses_adders:
                    for later in range(k, k + 1 + has_next):
                        for earlier in range(l, l + 2):
                            counts = count_pair(tile, later, earlier, blocks)
                            _add(total, later * (later + 1) + 2 * earlier, counts)
                else:
                    square = count_square(tile, k, l, width, words, soon)
                    _add(total, entry + 2 * l, square[:4])
                    if has_next:
                        _add(total, next_entry + 2 * l, square[4:])
        position = end


@helper
def _fill_tile(tile: Array, words: Array, elements: int, first: int, stop: int, width: int) -> None:
    """Fills `width` words with the snapshots from `first` to `stop` − 1, and zeros around them."""
    low = first >> 6
    whole_to = max(VECTOR_WORDS, ((stop >> 6) - low) // VECTOR_WORDS * VECTOR_WORDS)
    fill_vectors(tile, elements, 0, words, low, (first - 64 * low, stop - 64 * low))
    for k in range(elements if whole_to > VECTOR_WORDS else 0):
        in_phase = words[2 * k, low:]
        quadrature = words[2 * k + 1, low:]
        rows = tile[2 * k * ROW_WORDS :]
        for w in range(np.uint64(VECTOR_WORDS), np.uint64(whole_to)):
            rows[w] = in_phase[w]
            rows[w + np.uint64(ROW_WORDS)] = in_phase[w] ^ quadrature[w]
    for w in range(whole_to, width, VECTOR_WORDS):
        fill_vectors(tile, elements, w, words, low + w, (0, stop - 64 * (low + w)))


@helper
def _add(total: Array, first: int, counts: tuple[int, ...]) -> None:
    for n in range(len(counts)):
        total[np.uint64(first + n)] += counts[n]
