"""A survey of several tunings in turn, as its stream tells of it."""

import math
from typing import Annotated

import msgspec
from msgspec import Meta

from blocks.core.band import Positive
from blocks.core.words import counted

MAX_TUNINGS = 2000
MAX_SPANS = 100
LONGEST_HOP_S = 15.0
"""A KrakenSDR takes about 4 s. A radio that takes longer than this is in trouble."""
_SETTLING_S = 0.005

Span = tuple[Positive, Positive]
"""The centres of the lowest and the highest channel."""


def settling(rate_hz: float) -> int:
    """Returns how many snapshots are dropped after each hop, beyond any that the radio marks."""
    return math.ceil(_SETTLING_S * rate_hz)


class Scan(msgspec.Struct, frozen=True):
    spans_hz: Annotated[tuple[Span, ...], Meta(min_length=1, max_length=MAX_SPANS)]
    """All that it covers, in rising order."""
    part_hz: Span
    """What this tuning reports. Neighbouring parts overlap."""
    tunings: Annotated[int, Meta(ge=1, le=MAX_TUNINGS)]
    dwell: Annotated[int, Meta(ge=0)] = 0
    """The input snapshots of each visit, or 0 if the radio stays."""
    revisit_s: Positive | None = None
    """How long the last round took."""

    def __str__(self) -> str:
        return (
            f"a scan of {self.spans_hz[0][0] / 1e6:.9g} to {self.spans_hz[-1][1] / 1e6:.9g} MHz "
            f"in {counted(self.tunings, 'tuning')}"
        )

    @property
    def middle_hz(self) -> float:
        return math.sqrt(self.spans_hz[0][0] * self.spans_hz[-1][1])

    @property
    def longest_absence_s(self) -> float:
        """How long a tuning may wait for its next visit."""
        return 1.5 * self.revisit_s if self.revisit_s else self.tunings * 2 * LONGEST_HOP_S

    def covers(self, frequency_hz: float | None, bandwidth_hz: float) -> bool:
        """Returns whether any channel of that run lies in this tuning's part."""
        if frequency_hz is None:
            return False
        lowest_hz, highest_hz = self.part_hz
        return lowest_hz - bandwidth_hz / 2 < frequency_hz < highest_hz + bandwidth_hz / 2
