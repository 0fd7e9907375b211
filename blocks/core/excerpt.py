"""The end of each window, as signs, for what its sums cannot show."""

import msgspec
import numpy as np

from blocks.core.messages import Bits

ELEMENTS = 4
SNAPSHOTS = 1 << 17


class Excerpt:
    """The latest signs of the first few elements. They are copied only where two chunks join."""

    def __init__(self) -> None:
        self.bits: Bits | None = None

    def add(self, bits: Bits, needed_from: int) -> None:
        """`bits` carries straight on. What lies before the index `needed_from` may go."""
        if bits.stream.channels > ELEMENTS:
            stream = msgspec.structs.replace(bits.stream, channels=ELEMENTS)
            bits = Bits(stream, bits.start, bits.count, bits.words[: 2 * ELEMENTS])
        kept = self.bits
        if kept is None or needed_from >= bits.start:
            self.bits = bits
            return
        skipped = max(0, needed_from - kept.start) // 64
        count = kept.count - 64 * skipped
        low, shift = divmod(count, 64)
        words = np.zeros((len(bits.words), -(-(count + bits.count) // 64)), np.uint64)
        words[:, : low + (shift > 0)] = kept.words[:, skipped:]
        words[:, low : low + bits.words.shape[1]] |= bits.words << np.uint64(shift)
        if shift:
            words[:, low + 1 :] |= bits.words[:, : words.shape[1] - low - 1] >> np.uint64(
                64 - shift
            )
        self.bits = Bits(bits.stream, kept.start + 64 * skipped, count + bits.count, words)
