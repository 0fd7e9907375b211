"""Where the elements are, and what they are tuned to."""

from blocks.core.stream import MAX_ELEMENTS
from pipeline.settings import units
from pipeline.settings.option import HERTZ, INDICES, Group, Kind, one_of, option, path, whole
from pipeline.settings.units import Length

_LENGTH = Kind("LENGTH", units.length)


def _array(text: str) -> str:
    return text.lower() if text.lower() in ("ula", "uca") else text


class ArrayShape(Group):
    title = "Array"

    array: str | None = option(
        Kind("ula|uca|FILE", _array, "FilePath", ("ula", "uca")),
        "A line (the default), a circle, or a table of x and y in metres.",
    )
    elements: int | None = option(
        whole(2, MAX_ELEMENTS, "K"), "The number of channels, where the source does not say."
    )
    spacing: Length | None = option(
        _LENGTH, "Between neighbours: wavelengths (0.5 by default), or 17.3cm."
    )
    radius: Length | None = option(_LENGTH, "Of a circle: wavelengths, or 17.3cm.")
    element_order: str | None = option(
        one_of("right-to-left", "left-to-right", metavar="ORDER"),
        "A line's numbering, looking out: right-to-left (the default) or "
        "left-to-right (KrakenSDR's).",
    )
    channel_map: tuple[int, ...] | None = option(
        INDICES, "The input channel of each element, such as 0,2,1,3."
    )
    calibration: str | None = option(path(), "Element phases from `calibrate`, or none.")


class Tuning(Group):
    title = "Rate and frequency"

    sample_rate: float | None = option(HERTZ, "Such as 2.4M.")
    frequency: float | None = option(HERTZ, "The centre frequency, such as 433.92MHz.")
