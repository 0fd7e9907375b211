"""What a history is asked."""

from pipeline.settings import units
from pipeline.settings.option import SWITCH, Group, Kind, option, whole

_MOMENT = Kind("TIME", units.moment_us, "str")


def _emitter(text: str) -> int | str:
    is_number = text.strip().isascii() and text.strip().isdecimal()
    return units.whole(0, 1 << 53)(text.strip()) if is_number else units.short_text(text)


def _place(text: str) -> tuple[int, int]:
    first, _, second = text.partition("_")
    try:
        if max(abs(int(first)), abs(int(second))) < 1 << 62:
            return int(first), int(second)
    except ValueError:
        pass
    raise ValueError("what the page before ended with")


class Period(Group):
    title = "Period"

    from_: int | None = option(
        _MOMENT, 'Only from this time on, such as 2026-12-24T22:00 in UTC, or "8h ago".'
    )
    to: int | None = option(_MOMENT, "Only before this time.")


class Questions(Group):
    title = "History"

    band: tuple[float, float] | None = option(
        Kind("FROM:TO", units.band, "Pair"), "Only these frequencies, such as 433M:435M."
    )
    azimuth: tuple[float, float] | None = option(
        Kind("FROM:TO", units.arc, "Pair"),
        "Only these azimuths, clockwise; or bearings, where there was no heading.",
    )
    emitter: int | str | None = option(
        Kind("N|LABEL", _emitter), "Only the emitter with this number, or those with this label."
    )
    limit: int | None = option(
        whole(1, 1 << 53), "At most this many rows; all by default, or 50 on a terminal."
    )
    before: tuple[int, int] | None = option(
        Kind("PLACE", _place, "str"), "The next page, from where the last said that it ended."
    )
    occupancy: bool = option(
        SWITCH, "Give how busy each channel was, by quarter of an hour.", False
    )
    label: str | None = option(
        Kind("TEXT", units.short_text, "str"), "Give --emitter this label, or none."
    )
