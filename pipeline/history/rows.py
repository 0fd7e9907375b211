"""The rows of a history besides its emissions and emitters, which are in `core/emission.py`."""

from typing import NamedTuple

import msgspec

from blocks.core.emission import EmissionRecord
from blocks.core.times import unix_ns_of

QUARTER_S = 900


class Channel(NamedTuple):
    centre_hz: float
    bandwidth_hz: float
    is_offset: bool
    """Whether it counts from a centre frequency that is not known."""


class Occupancy(msgspec.Struct, omit_defaults=True, gc=False):
    """One channel in one quarter of an hour."""

    start: str | None
    frequency_hz: float | None
    observed_s: float
    busy: float
    bandwidth_hz: float
    offset_hz: float | None = None
    """Only where the frequency is not known."""


class Stretch(NamedTuple):
    """A time for which one stream was taken in, so that it is never taken in again."""

    origin: str
    spans_hz: tuple[tuple[float, float], ...]
    start_us: int
    end_us: int


def times_us(record: EmissionRecord) -> tuple[int, int]:
    """Returns the start and the end of an emission that has both, in Unix microseconds."""
    assert record.start is not None and record.end is not None
    return unix_ns_of(record.start) // 1000, unix_ns_of(record.end) // 1000
