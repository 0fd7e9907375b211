"""What the emitters block says of emissions and of emitters, and what the history stores."""

from typing import NamedTuple

import msgspec


class EmissionRecord(msgspec.Struct, omit_defaults=True):
    """One spell on the air, the same in every output. docs/history.md explains the fields."""

    start: str | None
    end: str | None
    start_sample: int
    end_sample: int
    bearing_deg: float
    ci95_deg: float
    peak_snr_db: float
    frequency_hz: float | None
    windows: int
    flags: list[str]
    offset_hz: float | None = None
    bandwidth_hz: float | None = None
    emitter: int | None = None
    """The number of its last track, as in its records."""
    elevation_deg: float | None = None
    elevation_ci95_deg: float | None = None
    azimuth_deg: float | None = None
    azimuth_ci95_deg: float | None = None
    mirror_azimuth_deg: float | None = None
    heading_deg: float | None = None
    station: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    peak_power_db: float | None = None
    period_s: float | None = None
    id: int | None = None
    """The history gives this and the label."""
    emitter_id: int | None = None
    label: str | None = None


class EmitterRecord(NamedTuple):
    """What is kept of an emitter from one run to the next."""

    id: int
    centre_hz: float
    bandwidth_hz: float
    bearing_deg: float
    azimuth_deg: float | None
    ci95_deg: float
    station: str | None
    """This and the position say from where it was last heard."""
    latitude: float | None
    longitude: float | None


class KnownEmitters(NamedTuple):
    """What a history tells the emitters block."""

    emitters: list[EmitterRecord]
    """The latest to be heard comes last."""
    labelled: frozenset[int]
    highest_id: int
    """The highest number that it has ever stored."""


class EmissionUpdate(NamedTuple):
    """An emission as far as it has gone."""

    key: object
    """The same in every update of one emission."""
    record: EmissionRecord
    """Its `end` is that of its last window so far. Its times are None if the stream has none."""
    emitter: EmitterRecord
    has_ended: bool = True
    hang_time_us: int = 0
    """How long a silence may last before it ends."""
