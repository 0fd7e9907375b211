"""Times as they are written in records."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def iso_time(unix_ns: int | None) -> str | None:
    """Returns ISO 8601 in UTC, to the microsecond, or None if the year is out of range."""
    if unix_ns is None:
        return None
    try:
        moment = _EPOCH + timedelta(microseconds=unix_ns // 1000)
    except OverflowError:
        return None
    return moment.isoformat(timespec="microseconds")[:-6] + "Z"


def unix_ns_of(text: str) -> int:
    """Returns the time that `iso_time` wrote. A time without a zone is UTC."""
    moment = datetime.fromisoformat(text)
    moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000
