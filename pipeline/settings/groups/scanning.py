"""A survey of more than the radio hears at once."""

from blocks.core.scan import MAX_SPANS
from pipeline.settings import units
from pipeline.settings.option import DURATION, Group, Kind, option

_LOWEST_HZ = 1e4


def _scan(text: str) -> tuple[tuple[float, ...], ...]:
    try:
        items = tuple(tuple(map(units.hertz, item.split(":"))) for item in text.split(","))
    except ValueError:
        items = ()
    are_sound = all(len(ends) <= 2 and _LOWEST_HZ <= ends[0] <= ends[-1] for ends in items)
    if not (0 < len(items) <= MAX_SPANS and are_sound):
        raise ValueError(
            f"up to {MAX_SPANS} centre frequencies or rising bands, each with its unit, such as "
            "433.92M,868.3M or 430M:440M"
        )
    return items


class Scanning(Group):
    title = "Scan"

    scan: tuple[tuple[float, ...], ...] | None = option(
        Kind("LIST", _scan, "Number | Sequence[Number]"),
        "Survey these centre frequencies in turn, or cover a band such as 430M:440M.",
    )
    dwell: float | None = option(
        DURATION, "The usable time at each tuning, in whole windows; 1s by default."
    )
