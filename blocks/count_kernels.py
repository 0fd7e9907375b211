"""Σ vech(zzᵀ) as XOR and popcount."""

from typing import Any

import numpy as np
from numba import types

from blocks.jit import bulk_kernel, intrinsic
from blocks.theory.geometry import Array

_TILE_BYTES = 128 << 10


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


@bulk_kernel
def count_up_to(
    words: Array, stops: Array, count: int, total: Array, marks: Array, first_mark: int
) -> None:
    """Add `count` snapshots to `total`, copying it into the ring `marks` at each of `stops`.

    Sums wrap at 2³², so differences of marks stay exact for ever.
    """
    rows = len(words)
    tile_bits = 64 * max(64, _TILE_BYTES // (8 * rows) // 16 * 16)
    position, everything = 0, ~np.uint64(0)
    for index in range(len(stops) + 1):
        stop = stops[index] if index < len(stops) else count
        while position < stop:
            low, shift = position >> 6, position & 63
            if shift or stop - position < 64:
                size = min(stop - position, 64 - shift)
                mask = everything >> np.uint64(64 - size) << np.uint64(shift)
                entry = 0
                for i in range(rows):
                    word = words[i, low]
                    for j in range(i):
                        total[entry + j] += _popcount((word ^ words[j, low]) & mask)
                    total[entry + i] += _popcount(word & mask)
                    entry += i + 1
            else:
                size = min(stop - position, tile_bits) & ~63
                high = low + (size >> 6)
                for i in range(0, rows, 2):
                    upper = i * (i + 1) // 2
                    lower = upper + i + 1
                    a, b = words[i, low:high], words[i + 1, low:high]
                    for j in range(0, i, 2):  # two rows by two, to halve the loads
                        c, d = words[j, low:high], words[j + 1, low:high]
                        ac = ad = bc = bd = 0
                        for w in range(len(a)):
                            ac += _popcount(a[w] ^ c[w])
                            ad += _popcount(a[w] ^ d[w])
                            bc += _popcount(b[w] ^ c[w])
                            bd += _popcount(b[w] ^ d[w])
                        total[upper + j] += ac
                        total[upper + j + 1] += ad
                        total[lower + j] += bc
                        total[lower + j + 1] += bd
                    ones_a = ones_b = ab = 0
                    for w in range(len(a)):
                        ones_a += _popcount(a[w])
                        ones_b += _popcount(b[w])
                        ab += _popcount(a[w] ^ b[w])
                    total[upper + i] += ones_a
                    total[lower + i] += ab
                    total[lower + i + 1] += ones_b
            position += size
        if index < len(stops):
            mark = marks[(first_mark + index) % len(marks)]
            for entry in range(len(total)):
                mark[entry] = total[entry]
