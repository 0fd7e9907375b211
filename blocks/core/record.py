"""The bearing record: one for each emitter in each window, the same in every output."""

from datetime import UTC, datetime, timedelta

import msgspec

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
    "uncalibrated": "The radio's phases may have changed since it was calibrated, or its channels "
    "could not be aligned. The bearing may be wrong: calibrate again.",
    "ghost": "Probably no emitter, but a product that the limiter made of stronger ones.",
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


def as_written(record: Bearing) -> Bearing | dict[str, object]:
    """A field that applies is written even where it is not known."""
    if record.offset_hz is None or record.frequency_hz is not None:
        return record
    given = msgspec.to_builtins(record) | {"frequency_hz": None}
    return {name: given[name] for name in record.__struct_fields__ if name in given}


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
