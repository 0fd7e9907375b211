"""Adds a chunk's sign products to a running total, and saves that at each checkpoint."""

import itertools
import math
from collections import deque
from concurrent.futures import Executor

import numpy as np

from blocks.core.arrays import Array
from blocks.core.chunks import Bits
from blocks.core.stream import Stream
from blocks.kernels.counts import count_up_to, entry_count
from blocks.kernels.sharing import share
from blocks.kernels.tiles import ADDS_FIRST

# A second thread helps only with this much work. With fewer elements, a vector popcount keeps up
# with the source by itself.
_FEWEST_SHARED_WORD_PAIRS = 1 << 22
_FEWEST_SHARED_ELEMENTS = 2 if ADDS_FIRST else 16
_ELEMENTS_A_PIECE = 24


def checkpoint_shape(stream: Stream) -> tuple[int, int]:
    """Returns the shape of one total, which is [channel, entry]."""
    return stream.format.bank_size, entry_count(stream.format.inputs)


def count_products(
    bits: Bits,
    stops: Array,
    total: Array,
    checkpoints: Array,
    first_checkpoint: int,
    helper: Executor | None = None,
) -> None:
    """At each of the `stops` within the chunk, `total` is copied into the ring `checkpoints`."""
    words = np.ascontiguousarray(bits.words).reshape(len(total), -1, bits.words.shape[-1])
    words.flags.writeable = False  # writable input would be compiled a second time
    elements = bits.inputs

    def count_rows(rows: tuple[int, int]) -> None:
        count_up_to(words, *rows, stops, bits.count, total, checkpoints, first_checkpoint)

    is_large = words.size * words.shape[1] > _FEWEST_SHARED_WORD_PAIRS
    if helper and is_large and elements >= _FEWEST_SHARED_ELEMENTS:
        # The triangle of pairs is cut into pieces of equal area, each from an even row.
        pieces = max(2, elements // _ELEMENTS_A_PIECE)
        firsts = [2 * round(elements * math.sqrt(n / pieces) / 2) for n in range(pieces)]
        share(count_rows, deque(itertools.pairwise([*firsts, elements])), helper)
    else:
        count_rows((0, elements))
