"""The bearing record: one per window, the same in every output."""

from datetime import UTC, datetime, timedelta

import msgspec

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

FLAG_MEANINGS = {
    "gap": "Input was lost just before this window.",
    "short_window": "The input was shorter than one window.",
    "poor_fit": "The signal is not one plane wave: an echo, a second emitter, swapped cables or "
    "a stale calibration. The interval has been widened.",
    "ambiguous": "Another bearing fits about as well. The interval covers both.",
    "bad_channel": "A channel is stuck, dead or out of step, and has been left out.",
    "locked_tone": "The signal is locked to the sample clock or sits at 0 Hz, so the signs round "
    "its phases. Move it or the tuning a little. The interval has been widened.",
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
