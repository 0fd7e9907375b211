"""Where the elements are, and what they are tuned to."""

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.geometry import MAX_ELEMENTS, wrap_180
from pipeline.settings import units
from pipeline.settings.calibration import Calibration
from pipeline.settings.option import HERTZ, INDICES, SWITCH, Group, Kind, one_of, option, whole
from pipeline.settings.units import Length

Points = tuple[tuple[float, ...], ...]
"""Each element's x, y and perhaps z."""

_LENGTH = Kind("LENGTH", units.length)


def _array(text: str) -> str:
    return text.lower() if text.lower() in ("ula", "uca") else text


def _finite(values: object, form: str) -> Floats:
    try:
        numbers = np.asarray(values)
        if numbers.dtype.kind in "iuf" and (np.abs(numbers) < 1e9).all():
            return numbers.astype(float)
    except ValueError:
        pass
    raise ValueError(form)


def _points(values: object) -> Points:
    form = f"a row of [x, y] or [x, y, z] for each of 2 to {MAX_ELEMENTS} elements"
    rows = _finite(values, form)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3) or not 2 <= len(rows) <= MAX_ELEMENTS:
        raise ValueError(form)
    return tuple(map(tuple, rows.tolist()))


def _calibration(values: object) -> Calibration:
    if isinstance(values, Calibration):
        return values
    form = "a path, what `calibrate` returned, or each element's phase in degrees"
    if (phases_deg := _finite(values, form)).ndim != 1 or not phases_deg.size:
        raise ValueError(form)
    return Calibration(phases_deg=[wrap_180(phase) for phase in phases_deg.tolist()])


def _response(value: object) -> Calibration:
    if isinstance(value, Calibration):
        return value
    raise ValueError("a path, or what `calibrate` returned")


class ArrayShape(Group):
    title = "Array"

    array: str | Points | None = option(
        Kind("ula|uca|FILE", _array, "FilePath | ArrayLike", ("ula", "uca"), _points),
        "A line (the default), a circle, or a table of x, y and z in metres.",
    )
    positions: Points | None = option(
        Kind("ROWS", _points, "ArrayLike", adopt=_points, has_flag=False),
        "Each element's [x, y] or [x, y, z], in wavelengths.",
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
    conjugate: bool = option(
        SWITCH, "I and Q are exchanged, or Q is inverted, on every channel.", False
    )
    calibration: str | Calibration | None = option(
        Kind("FILE", str, "FilePath | Calibration | ArrayLike", ("none",), _calibration),
        "What `calibrate` measured, or none.",
    )
    response: str | Calibration | None = option(
        Kind("FILE", str, "FilePath | Calibration", ("none",), _response),
        "The antennas' response: a CSV or NPZ table, what `calibrate` learnt, or none.",
    )

    @property
    def shapes_array(self) -> bool:
        """Returns whether any option places the elements."""
        return any((self.array, self.positions, self.spacing, self.radius, self.element_order))

    @property
    def lists_positions(self) -> bool:
        return self.positions is not None or self.array not in (None, "ula", "uca")


class RateAndFrequency(Group):
    title = "Rate and frequency"

    sample_rate: float | None = option(HERTZ, "Such as 2.4M.")
    frequency: float | None = option(HERTZ, "The centre frequency, such as 433.92MHz.")
    wave_speed: float | None = option(
        Kind("M/S", units.speed), "343 for microphones in air; that of light by default."
    )
