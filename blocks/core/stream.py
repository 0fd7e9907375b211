"""The description that travels with every message.

Blocks take all their settings from it, so a capture or a remote limiter needs none repeated.
Its fields are stored in `.1bit` files: add fields with defaults, and never change one.
"""

import math
from functools import lru_cache
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from blocks.core.errors import InputError
from blocks.theory.geometry import Geometry

LIGHT_SPEED_M_S = 299_792_458.0
MAX_ELEMENTS = 64
MAX_WINDOW = 1 << 34
MAX_SAMPLE_INDEX = 1 << 62
MAX_APERTURE_WAVELENGTHS = 200
DEFAULT_WINDOW = 16384

Signal = Literal["auto", "gaussian", "constant-envelope"]
_Finite = Annotated[float, Meta(ge=-1e15, le=1e15)]
_Positive = Annotated[float, Meta(ge=1e-9, le=1e15)]
_Snapshots = Annotated[int, Meta(ge=1, le=MAX_WINDOW)]


class Layout(msgspec.Struct, frozen=True):
    """The array as its owner gave it, so that one given in metres follows a retune."""

    kind: Literal["ula", "uca", "custom"] = "ula"
    size: _Positive = 0.5
    """A line's spacing or a circle's radius."""
    in_metres: bool = False
    left_to_right: bool = False
    points: tuple[tuple[_Finite, _Finite], ...] = ()

    def __str__(self) -> str:
        size = f"{self.size:.4g} {'m' if self.in_metres else 'wavelengths'}"
        if self.kind == "ula":
            return (
                f"ula, spacing {size}, {'left-to-right' if self.left_to_right else 'right-to-left'}"
            )
        return (
            f"uca, radius {size}" if self.kind == "uca" else f"{len(self.points)} listed positions"
        )

    def positions(self, elements: int, frequency_hz: float | None) -> list[tuple[float, float]]:
        """Each element's x and y in wavelengths."""
        if self.in_metres and frequency_hz is None:
            raise InputError(
                "the array is given in metres, which needs a frequency: add --frequency"
            )
        scale = (frequency_hz or 0) / LIGHT_SPEED_M_S if self.in_metres else 1.0
        if self.kind == "custom":
            if len(self.points) != elements:
                raise InputError(
                    f"the array lists {len(self.points)} elements but the input has {elements}: "
                    "list one for each channel, or choose channels with --channel-map"
                )
            return [(x * scale, y * scale) for x, y in self.points]
        size = self.size * scale
        if self.kind == "ula":
            return [(0.0, (-k if self.left_to_right else k) * size) for k in range(elements)]
        turns = [2 * math.pi * k / elements for k in range(elements)]
        return [(size * math.cos(turn), -size * math.sin(turn)) for turn in turns]


class Analysis(msgspec.Struct, frozen=True):
    window: _Snapshots = DEFAULT_WINDOW
    hop: _Snapshots = DEFAULT_WINDOW
    signal: Signal = "auto"
    known_snr_db: Annotated[float, Meta(ge=-40, le=40)] | None = None
    false_alarm: Annotated[float, Meta(ge=1e-15, le=1)] = 1e-3
    sector_deg: tuple[_Finite, _Finite] | None = None


class Channel(msgspec.Struct, frozen=True):
    """The part of the band that the channel filter is to keep."""

    offset_hz: _Finite
    bandwidth_hz: _Positive


class Stream(msgspec.Struct, frozen=True):
    id: int
    """Changes when sample indices stop being comparable: a restart, or loss of unknown size."""
    channels: Annotated[int, Meta(ge=1, le=MAX_ELEMENTS)]
    sample_rate_hz: _Positive | None = None
    frequency_hz: _Positive | None = None
    start_unix_ns: int | None = None
    """The time of sample 0."""
    layout: Layout = Layout()
    phases_deg: tuple[_Finite, ...] = ()
    """Each element's calibration phase; empty if there is none."""
    phase_error_deg: Annotated[float, Meta(ge=0, le=180)] = 0.0
    analysis: Analysis = Analysis()
    channel: Channel | None = None
    """Still to be applied, by the channel filter."""
    channel_map: tuple[int, ...] = ()
    """Still to be applied, by the limiter: the input channel of each element."""
    conjugation: Literal["none", "due", "done"] = "none"
    """Of input whose Q is inverted. The first block that reads the samples sees to it."""
    roll_deg: _Finite = 0.0
    """Of the layout, about boresight."""

    @property
    def elements(self) -> int:
        return len(self.channel_map) or self.channels

    @property
    def decimation(self) -> int:
        if self.channel is None or self.sample_rate_hz is None:
            return 1
        return max(1, int(self.sample_rate_hz / (1.25 * self.channel.bandwidth_hz)))

    @property
    def geometry(self) -> Geometry:
        frequency_hz = self.filtered().frequency_hz
        return _geometry(self.layout, self.elements, frequency_hz, self.phases_deg, self.roll_deg)

    def filtered(self) -> "Stream":
        """This stream as it leaves the channel filter."""
        if self.channel is None or self.sample_rate_hz is None:
            return self
        return msgspec.structs.replace(
            self,
            channel=None,
            conjugation="none" if self.conjugation == "none" else "done",
            sample_rate_hz=self.sample_rate_hz / self.decimation,
            frequency_hz=self.frequency_hz and self.frequency_hz + self.channel.offset_hz,
        )

    def unix_ns(self, sample: float) -> int | None:
        if self.start_unix_ns is None or self.sample_rate_hz is None:
            return None
        return self.start_unix_ns + round(sample / self.sample_rate_hz * 1e9)


@lru_cache(maxsize=16)
def _geometry(
    layout: Layout,
    elements: int,
    frequency_hz: float | None,
    phases_deg: tuple[float, ...],
    roll_deg: float,
) -> Geometry:
    if elements < 2:
        raise InputError("a bearing needs at least 2 elements, but there is 1: give every channel")
    if len(phases_deg) not in (0, elements):
        raise InputError(
            f"the calibration has {len(phases_deg)} elements but the array has {elements}: "
            "calibrate this array"
        )
    phases_rad = tuple(map(math.radians, phases_deg)) or (0.0,) * elements
    across = math.cos(math.radians(roll_deg))
    positions = tuple((x, y * across) for x, y in layout.positions(elements, frequency_hz))
    geometry = Geometry(positions, phases_rad)
    aperture = geometry.span_rad / (2 * math.pi)
    if not 1e-3 <= aperture <= MAX_APERTURE_WAVELENGTHS:
        raise InputError(
            f"the array spans {aperture:.3g} wavelengths, outside 0.001 to "
            f"{MAX_APERTURE_WAVELENGTHS}: check the units of its size and of --frequency"
        )
    return geometry
