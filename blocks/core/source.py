"""What a source is, whether a radio, a capture or another host."""

import math
import secrets
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from blocks.core.chunks import Chunk, Samples
from blocks.core.errors import InputError
from blocks.core.integers import ceil_div
from blocks.core.scan import settling
from blocks.core.stream import Stream

Describe = Callable[[Stream], Stream]
"""Lays the user's settings over what a source knows of itself, and readies the tables."""

BufferKind = tuple[str, bool]
"""A sample type, and whether its channels are interleaved."""

LIVE_CHUNK_BYTES = 2 << 20
_LIVE_CHUNK_S = 0.02


class Status(NamedTuple):
    state: Literal["starting", "streaming", "waiting", "refusing"]
    """A source that refuses a retune carries on as it was."""
    detail: str = ""


class PilotPlace(NamedTuple):
    bearing_deg: float
    elevation_deg: float | None = None
    range_m: float = math.inf
    """From the origin of the array's positions."""


Reading = Generator[Chunk | Status | None, None, None]


class Source:
    live = True
    """A live source is never made to wait: its chunks are dropped instead."""
    buffer_kinds: Sequence[BufferKind] = ()
    """What the limiter should be ready for, where a wait for the compiler would lose samples."""
    paced = False
    """Not live, but timed by a clock, so kernels should be warm before it starts."""
    real = False
    """Whether its samples are real-valued."""
    packed = False
    """Whether it yields Bits, and so needs no limiter."""
    knows_tuning = False
    """Whether its rate and frequency, read from the radio, outrank the settings."""
    takes_rate = True
    """Whether the settings' rate means anything to it."""
    tunable = False
    tuning_range_hz: tuple[float, float] | None = None
    """For a radio that cannot be left to refuse a frequency itself."""
    highest_rate_hz = math.inf
    """For a radio whose rate is known only once it runs."""
    under_way = False
    """Whether samples are at stake, so that nothing slow may hold up its reading."""
    has_retunes = False
    """Whether it is a capture in which the radio hops."""
    snapshots: int | None = None
    """How many there will be, where known."""
    files: Sequence[Path] = ()
    """Every file that it reads."""
    pilot: PilotPlace | None = None
    """Of its calibration signal, if it says."""

    def __init__(self) -> None:
        self.counters: Counter[str] = Counter()

    def expected(self) -> Stream | None:
        """Returns the stream as far as it is known before reading, so that tables can be built
        early."""
        return None

    def retune(
        self, frequency_hz: float | None, gain_db: float | None, is_hop: bool = False
    ) -> None:
        """Called between two items of `read`. None leaves that one as it is.

        A hop is one of a scan's, which should be quick.
        """

    def check_frequency(self, frequency_hz: float) -> None:
        low_hz, high_hz = self.tuning_range_hz or (0, math.inf)
        if not low_hz <= frequency_hz <= high_hz:
            raise InputError(
                f"the radio cannot tune to {frequency_hz / 1e6:.9g} MHz: give a frequency from "
                f"{low_hz / 1e6:g}M to {high_hz / 1e6:g}M"
            )

    def holds_signs(self) -> bool:
        """Returns whether its samples have been through a limiter already."""
        return self.packed

    def check(self) -> None:
        """Raises if what it has delivered has since turned out to be false."""

    def extent(self) -> range | None:
        """Returns the indices of all the snapshots that will come, if those are known."""
        return None

    def read(self, describe: Describe) -> Reading:
        """Yields at least five times a second, None if need be, so that it can be stopped."""
        raise NotImplementedError


def new_stream_id() -> int:
    return secrets.randbits(48)


def in_live_pieces(samples: Samples) -> Iterator[Samples]:
    step = LIVE_CHUNK_BYTES // sum(buffer[:1].nbytes for buffer in samples.buffers) // 64 * 64
    return (samples.cut(first, first + step) for first in range(0, samples.count, step))


def live_chunk_size(stream: Stream, since_gap: int, snapshot_bytes: int) -> int:
    """Returns a size that ends where a window does, so that the window waits for no later samples.

    `since_gap` is how many snapshots have been read since the last gap.
    """
    rate_hz = stream.format.sample_rate_hz or 1e6
    most = max(1, min(LIVE_CHUNK_BYTES // snapshot_bytes, int(rate_hz * _LIVE_CHUNK_S)))
    if stream.format.scan:
        left_of_the_visit = settling(rate_hz) + stream.format.scan.dwell - since_gap
        if left_of_the_visit > 0:
            return min(most, left_of_the_visit)  # and the hop waits for none either
    if stream.pending.band is not None:
        return most
    least = max(1, min(most, int(rate_hz * _LIVE_CHUNK_S / 8)))
    window_end = max(stream.analysis.window, since_gap + least)
    window_end += (stream.analysis.window - window_end) % stream.analysis.hop
    chunks = ceil_div(window_end - since_gap, most)
    return ceil_div(window_end - since_gap, chunks)
