"""The channels that are cut from a stream."""

import math
from functools import cached_property
from typing import Annotated

import msgspec
import numpy as np
from msgspec import Meta

from blocks.core.arrays import Floats
from blocks.core.words import counted

MAX_CHANNELS = 4096
MAX_DECIMATION = 50_000
MAX_WIDTH_RATIO = 100
_OVERSAMPLING = 1.25  # what then aliases is already falling, and never reaches the flat middle

Finite = Annotated[float, Meta(ge=-1e15, le=1e15)]
Positive = Annotated[float, Meta(ge=1e-9, le=1e15)]


class Band(msgspec.Struct, frozen=True, dict=True, cache_hash=True):
    """A set of channels: listed ones, and then an evenly spaced raster. Offsets count from the
    input's centre frequency."""

    input_rate_hz: Positive
    bandwidth_hz: Positive
    """Of the widest channel, which sets the rate of all."""
    listed_hz: Annotated[tuple[Finite, ...], Meta(max_length=MAX_CHANNELS)] = ()
    raster_from_hz: Finite = 0.0
    raster_count: Annotated[int, Meta(ge=0, le=MAX_CHANNELS)] = 0
    """Channels side by side. Beside listed ones, they only watch for the makers of ghosts."""
    real_at_hz: Finite | None = None
    """Where the centre lies in real samples; None for complex ones."""
    from_bits: bool = False
    listed_widths_hz: tuple[Positive, ...] = ()
    """Empty if all are `bandwidth_hz`."""

    def __post_init__(self) -> None:
        if not self.count or self.bandwidth_hz > self.input_rate_hz:
            raise ValueError("the band has no channel that fits in it")
        if len(self.listed_widths_hz) not in (0, len(self.listed_hz)):
            raise ValueError("the band's widths do not match its channels")

    def __str__(self) -> str:
        count = len(self.listed_hz) or self.raster_count
        text = counted(count, "channel")
        if self.is_survey:
            text = f"a survey of {text}"
        text += " of up to" if self.listed_widths_hz else " of"
        text += f" {self.bandwidth_hz / 1e3:g} kHz"
        return text if self.real_at_hz is None else f"{text}, from real samples"

    @property
    def count(self) -> int:
        return len(self.listed_hz) + self.raster_count

    @property
    def is_survey(self) -> bool:
        return not self.listed_hz

    @property
    def is_bank(self) -> bool:
        """Returns whether messages carry channels on a leading axis. A lone one is a plain
        stream."""
        return self.count > 1 or self.is_survey

    @cached_property
    def offsets_hz(self) -> Floats:
        raster_hz = self.raster_from_hz + self.bandwidth_hz * np.arange(self.raster_count)
        return np.concatenate([self.listed_hz, raster_hz])

    def width_hz(self, channel: int) -> float:
        widths_hz = self.listed_widths_hz
        return widths_hz[channel] if channel < len(widths_hz) else self.bandwidth_hz

    def centre_hz(self, channels: range) -> float:
        """Returns the offset of one listed channel, or of a run of the raster."""
        if channels[0] < len(self.listed_hz):
            return self.listed_hz[channels[0]]
        middle = (channels[0] + channels[-1]) / 2 - len(self.listed_hz)
        return self.raster_from_hz + middle * self.bandwidth_hz

    def span_hz(self, channels: range) -> float:
        return len(channels) * self.width_hz(channels[0])

    @cached_property
    def sampled_cycles(self) -> Floats:
        """Returns each channel's centre, in cycles an input sample. An inverted one is negative."""
        return np.asarray((self.offsets_hz + (self.real_at_hz or 0)) / self.input_rate_hz)

    @cached_property
    def decimation(self) -> int:
        return max(1, math.floor(self.input_rate_hz / (_OVERSAMPLING * self.bandwidth_hz)))

    @property
    def rate_hz(self) -> float:
        return self.input_rate_hz / self.decimation
