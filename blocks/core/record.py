"""The bearing record: one for each emitter in each window, the same in every output."""

from collections.abc import Iterable
from functools import lru_cache
from operator import attrgetter

import msgspec

from blocks.core.budget import widths_by_name
from blocks.core.detection import ChannelResult, Detection
from blocks.core.stream import Stream
from blocks.core.times import iso_time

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
HARMLESS_FLAGS = frozenset({"gap", "short_window"})
"""With only these, a bearing's error is still noise. Plots and fixes distrust any other flag."""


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
    """It stays with one track. One channel under `--sources 1` has none."""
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
    emitter_id: int | None = None
    """Of every detection: its emitter's lasting number, as in its emission and in the history."""


def record_of(
    detection: Detection | None,
    channel: ChannelResult,
    start: int,
    snapshots: int,
    stream: Stream,
    explains: bool = False,
) -> Bearing:
    """Returns what one window says of a detection, or of a channel that has none.

    The track, the emitter and the station's pose are left for the emitters block to add.
    """
    budget = detection.budget if detection else channel.budget
    record = Bearing(
        sample=start,
        snapshots=snapshots,
        time=iso_time(stream.format.unix_ns(start + snapshots / 2)),
        detected=detection is not None,
        bearing_deg=None,
        pcrlb_deg=None,
        ci95_deg=None,
        snr_db=None,
        track_deg=None,
        track_rate_deg_s=None,
        flags=budget.flags,
    )
    if detection:
        record.bearing_deg = detection.bearing_deg
        record.pcrlb_deg = detection.pcrlb_deg
        record.ci95_deg = budget.ci95_deg
        record.snr_db = detection.snr_db
        record.power_db = detection.power_db
        record.elevation_deg = detection.elevation_deg
        record.elevation_ci95_deg = budget.elevation_ci95_deg
    if channel.passband:
        record.offset_hz = channel.passband.offset_hz
        record.frequency_hz = channel.passband.frequency_hz
        record.bandwidth_hz = channel.passband.bandwidth_hz
    if explains:
        record.error_budget = widths_by_name(budget.terms)
    return record


ALWAYS_WRITTEN = Bearing.__struct_fields__[: -len(Bearing.__struct_defaults__)]
"""The fields that have no default."""


@lru_cache(maxsize=16)
def fields_of(stream: Stream) -> tuple[str, ...]:
    """Returns the fields that apply to its records, and are written even where they are null."""
    site = stream.site
    band = stream.format.band
    fields = list(ALWAYS_WRITTEN)
    if band:
        fields += ["offset_hz", "bandwidth_hz"]
    if band or (site.has_position and stream.format.frequency_hz):
        fields.append("frequency_hz")
    if stream.has_several_emitters:
        fields.append("emitter")
    if stream.analysis.elevation_deg:
        fields += ["elevation_deg", "elevation_ci95_deg"]
    if site.has_heading:
        fields += ["azimuth_deg", "azimuth_ci95_deg", "heading_deg"]
    if site.has_heading and stream.geometry.is_linear:
        fields.append("mirror_azimuth_deg")
    if site.has_position:
        fields += ["station", "latitude", "longitude"]
    fields.append("track_ci95_deg")
    if band and not band.from_bits:
        fields.append("power_db")
    fields.append("emitter_id")
    return tuple(fields)


def as_written(records: Iterable[Bearing], stream: Stream) -> list[Bearing | dict[str, object]]:
    """Returns the records for an encoder, which would leave out a null field that has a default."""
    applying = fields_of(stream)
    wanted = set(applying)
    optional_values = attrgetter(*applying[len(ALWAYS_WRITTEN) :])

    def with_nulls(record: Bearing) -> dict[str, object]:
        values = msgspec.structs.asdict(record).items()
        return {name: value for name, value in values if value is not None or name in wanted}

    return [with_nulls(each) if None in optional_values(each) else each for each in records]


def place_hz(record: Bearing) -> float:
    """Returns its frequency, or else its offset, to put it in order by."""
    return record.frequency_hz or record.offset_hz or 0.0
