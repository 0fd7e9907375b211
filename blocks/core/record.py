"""The bearing record: one for each emitter in each window, the same in every output."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import msgspec

from blocks.core.budget import ErrorBudget, widths_by_name
from blocks.core.stream import Stream

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

FLAG_MEANINGS = {
    "gap": "Input was lost just before this window.",
    "short_window": "The input was shorter than one window.",
    "poor_fit": "The signal is not one plane wave: an echo, a second emitter, swapped cables or "
    "a stale calibration. The interval has been widened.",
    "ambiguous": "Another direction fits about as well, or two emitters cannot be told apart. The "
    "interval covers both.",
    "bad_channel": "A channel is stuck, dead or out of step, and has been left out.",
    "locked_tone": "The signal is locked to the sample clock or sits at 0 Hz, so the signs round "
    "its phases. Move it or the tuning a little. The interval has been widened.",
    "uncalibrated": "The radio's phases may have changed since it was calibrated, its channels "
    "could not be aligned, or the antennas' response was not measured at this bearing and "
    "frequency. The interval says what is still known, which may be nothing: calibrate again.",
    "ghost": "Probably no emitter, but a product that the limiter, a clipping ADC or the mixer "
    "made of stronger ones.",
    "fading": "Moving echoes scatter the bearings. The interval has been widened, and the track, "
    "which averages over the fades, is more accurate.",
    "clipped": "The ADC is clipping, which makes ghosts and hides weak emitters: lower the gain.",
}


class Bearing(msgspec.Struct, omit_defaults=True):
    """One window's result. Angles are degrees clockwise from boresight; unknowns are None."""

    sample: int
    snapshots: int
    time: str | None
    detected: bool
    bearing_deg: float | None
    pcrlb_deg: float | None
    ci95_deg: float | None
    snr_db: float | None
    track_deg: float | None
    track_rate_deg_s: float | None
    flags: list[str]
    file: str | None = None
    """Only from `replay --each`."""
    true_bearing_deg: float | None = None
    """Only from `demo`."""
    offset_hz: float | None = None
    """This and the next two only with channels: the emitter's, or its run of neighbouring ones."""
    frequency_hz: float | None = None
    bandwidth_hz: float | None = None
    emitter: int | None = None
    """Only with several channels or sources. It stays with one track."""
    elevation_deg: float | None = None
    """This and the next only with --elevation: above the x–y plane."""
    elevation_ci95_deg: float | None = None
    azimuth_deg: float | None = None
    """This and the next three only with a heading: clockwise from true north."""
    azimuth_ci95_deg: float | None = None
    heading_deg: float | None = None
    mirror_azimuth_deg: float | None = None
    """Only of a line: behind it, where the emitter may as well be."""
    station: str | None = None
    """This and the next two only with a position."""
    latitude: float | None = None
    longitude: float | None = None
    error_budget: dict[str, float] | None = None
    """Only with --explain: each term's half-width in degrees. They add in quadrature."""
    track_ci95_deg: float | None = None
    """Always: the 95% half-width of `track_deg`."""
    power_db: float | None = None
    """Only with channels cut from samples that have amplitude, in the input's own units."""


@lru_cache(maxsize=16)
def fields_of(stream: Stream) -> tuple[str, ...]:
    """Those that apply to its records, and are written even where they are not known."""
    site, always = stream.site, Bearing.__struct_fields__[: -len(Bearing.__struct_defaults__)]
    return (
        *always,
        *("offset_hz", "bandwidth_hz") * bool(stream.band),
        *("frequency_hz",) * bool(stream.band or (site.has_position and stream.frequency_hz)),
        *("emitter",) * stream.has_several_emitters,
        *("elevation_deg", "elevation_ci95_deg") * bool(stream.analysis.elevation_deg),
        *("azimuth_deg", "azimuth_ci95_deg", "heading_deg") * site.has_heading,
        *("mirror_azimuth_deg",) * (site.has_heading and stream.geometry.is_linear),
        *("station", "latitude", "longitude") * site.has_position,
        "track_ci95_deg",
        *("power_db",) * bool(stream.band and not stream.band.from_bits),
    )


def as_written(records: Iterable[Bearing], stream: Stream) -> list[Bearing | dict[str, object]]:
    applying = fields_of(stream)
    optional = applying[len(Bearing.__struct_fields__) - len(Bearing.__struct_defaults__) :]

    def whole(record: Bearing) -> Bearing | dict[str, object]:
        if all(getattr(record, name) is not None for name in optional):
            return record
        values = msgspec.structs.asdict(record).items()
        return {name: value for name, value in values if value is not None or name in applying}

    return [*map(whole, records)] if optional else [*records]


def whose(record: Bearing, stream: Stream) -> object:
    """The same for every record of one emitter, or of one listed channel."""
    if stream.emitters_come_and_go and record.detected:
        return record.emitter
    return record.offset_hz, record.bandwidth_hz


def track_of(record: Bearing, stream: Stream) -> tuple[int, int | None]:
    """The same for every record of one track, and for no other in a station's whole run."""
    return stream.changes, record.emitter


def place_hz(record: Bearing) -> float:
    """Gives its frequency, or else its offset, to put it in order by."""
    return record.frequency_hz or record.offset_hz or 0.0


def iso_time(unix_ns: int | None) -> str | None:
    if unix_ns is None:
        return None
    try:
        moment = _EPOCH + timedelta(microseconds=unix_ns // 1000)
    except OverflowError:
        return None
    return moment.isoformat(timespec="microseconds")[:-6] + "Z"


def unix_ns_of(text: str) -> int:
    """The inverse of `iso_time`. A time without a zone is UTC."""
    moment = datetime.fromisoformat(text)
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def fill_from(budget: ErrorBudget, record: Bearing) -> None:
    record.flags = budget.flags
    if record.detected:
        record.ci95_deg, record.elevation_ci95_deg = budget.ci95_deg, budget.elevation_ci95_deg
    if record.error_budget is not None:
        record.error_budget = widths_by_name(budget.terms)
