"""Where a sliding window's sub-windows begin and end, and how much memory they take."""

import bisect
from functools import lru_cache

import numpy as np

from blocks.core.analysis import Analysis
from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.kernels.checkpoints import checkpoint_positions
from blocks.kernels.counts import entry_count

SUB_WINDOWS = 16
"""Their scatter measures the noise, whatever the signal's bandwidth."""
MAX_HISTORY_BYTES = 256 << 20
_BATCH_BYTES = 1 << 20  # of counts in one message, so that they stay in the cache
_MOST_IN_A_BATCH = 256


class Schedule:
    """A checkpoint falls wherever a sub-window of any window begins or ends. Their pattern repeats
    every hop. Positions count from the start of an unbroken run."""

    def __init__(self, analysis: Analysis, elements: int, channels: int) -> None:
        self.window = analysis.window
        self.hop = analysis.hop
        self.edges = _edges(self.window, self.hop)
        """Where each sub-window begins within a window, and lastly the window's length."""
        self._offsets = np.unique(self.edges % self.hop)
        self._listed_offsets = self._offsets.tolist()
        self.checkpoints_per_hop = len(self._offsets)
        self.edge_checkpoints = np.array(
            [self.checkpoints_through(edge) - 1 for edge in self.edges.tolist()]
        )
        """The checkpoint at each edge of the first window."""
        checkpoint_bytes = 4 * entry_count(elements) * channels
        fitting = _BATCH_BYTES // (SUB_WINDOWS * checkpoint_bytes)
        self.batch_windows = max(1, min(_MOST_IN_A_BATCH, fitting))
        in_a_batch = (self.batch_windows + 1) * self.checkpoints_per_hop
        self.ring_size = int(self.edge_checkpoints[-1]) + in_a_batch + 1
        """How many checkpoints must be kept."""
        if self.ring_size * checkpoint_bytes > MAX_HISTORY_BYTES:
            remedy = "use fewer channels, or raise --hop" if channels > 1 else "raise --hop"
            raise InputError(
                f"a window of {self.window // self.hop} hops needs more than "
                f"{MAX_HISTORY_BYTES >> 20} MiB of history for {elements} elements: {remedy}"
            )

    def checkpoints_through(self, position: int) -> int:
        """Returns how many checkpoints lie at or before that position."""
        hops, rest = divmod(position, self.hop)
        return hops * self.checkpoints_per_hop + bisect.bisect(self._listed_offsets, rest)

    def positions(self, first_checkpoint: int, stop_checkpoint: int, origin: int) -> Array:
        """Returns where these checkpoints fall, counted from the position `origin`."""
        return checkpoint_positions(
            self._offsets, self.hop, first_checkpoint, stop_checkpoint, origin
        )


schedule_for = lru_cache(maxsize=16)(Schedule)


def _edges(window: int, hop: int) -> Array:
    """Returns the sub-windows' edges.

    Sub-windows are whole hops where they can be, so that windows share their checkpoints.
    """
    count = min(SUB_WINDOWS, window)
    unit = hop if window >= SUB_WINDOWS * hop else 1
    edges = np.arange(count + 1) * (window // unit) // count * unit
    edges[-1] = window
    return edges
