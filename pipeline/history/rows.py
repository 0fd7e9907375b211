"""What a history is given, and what it gives back."""

from typing import NamedTuple

import msgspec

QUARTER_S = 900


class Event(msgspec.Struct, omit_defaults=True):
    """One emission."""

    start: str | None
    end: str | None
    """None while the emission goes on."""
    start_sample: int
    end_sample: int
    bearing_deg: float
    ci95_deg: float
    peak_snr_db: float
    frequency_hz: float | None
    windows: int
    flags: list[str]
    offset_hz: float | None = None
    """This and the next two as in its records: those of the channels where it was heard most."""
    bandwidth_hz: float | None = None
    emitter: int | None = None
    elevation_deg: float | None = None
    """This and the next as in its records."""
    elevation_ci95_deg: float | None = None
    azimuth_deg: float | None = None
    """The rest too, of those that had them. The position is the last."""
    azimuth_ci95_deg: float | None = None
    mirror_azimuth_deg: float | None = None
    heading_deg: float | None = None
    station: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    peak_power_db: float | None = None
    period_s: float | None = None
    """Only of pulses that come at a steady rate."""
    id: int | None = None
    """This and the next two come from the history."""
    emitter_id: int | None = None
    label: str | None = None


class Direction(NamedTuple):
    bearing_deg: float
    azimuth_deg: float | None
    ci95_deg: float


class Progress(NamedTuple):
    """An emission as far as it has gone."""

    key: object
    """The same from its start to its end."""
    event: Event
    """Its `end` is that of its last window."""
    has_ended: bool = True
    latest: Direction | None = None
    """Where its track now is, if that is known."""
    rate_deg_s: float = 0.0
    window_us: int = 1
    track: object = None
    """As `track_of` gives it."""
    hang_us: int = 0
    """How long a silence may last before it ends."""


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
