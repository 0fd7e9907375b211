"""How real antennas depart from ideal ones, across the band of one stream."""

import math
from functools import cached_property
from typing import Annotated, NamedTuple, Self

import msgspec
import numpy as np
from msgspec import Meta
from msgspec.structs import replace

from blocks.core.arrays import Array, Floats
from blocks.core.band import Finite

_STEP_DEG = 2.0
BEARINGS_DEG = np.arange(0.0, 360.0, _STEP_DEG)
"""Those at which the doubt is kept."""
MOST_KNOTS = 129
MOST_HARMONICS = 89
_LEAST_GAIN = 0.1


class Known(NamedTuple):
    """What a response says of one bearing."""

    doubt_rad: float
    is_covered: bool
    gains: list[float]
    """Each element's, with no null at its full depth. Empty if only the doubt is known."""

    @property
    def excused_rad(self) -> float:
        """A doubt that was only guessed must not hide a misfit, which is a measurement."""
        return self.doubt_rad if self.gains else 0.0


class Response(msgspec.Struct, frozen=True, cache_hash=True, dict=True):
    """Each element's ideal response is multiplied by a Fourier series in the bearing. It is given
    at a few frequencies, the knots, and is linear between them.

    Its fields are stored in `.1bit` files. They are bytes, since every message carries them.
    """

    knots_hz: Annotated[tuple[Finite, ...], Meta(min_length=1, max_length=MOST_KNOTS)]
    harmonics: Annotated[int, Meta(ge=0, le=MOST_HARMONICS)]
    series: bytes
    """complex64 as [knot, −harmonics to harmonics, element]. Empty if only the doubt is known."""
    doubts: bytes
    """float16 as [knot, bearing]: the standard error of the series' real and imaginary parts. It
    is negative outside what was measured."""
    all_round: bool = False
    """Whether it tells a line's front from its back."""

    def __post_init__(self) -> None:
        if self._doubts.shape[1] != len(BEARINGS_DEG) or sorted(self.knots_hz) != [*self.knots_hz]:
            raise ValueError("the response's knots and doubts do not match")
        if not ((np.abs(self._series) < 1e3).all() and (np.abs(self._doubts) < 1e3).all()):
            raise ValueError("the response is not finite")

    @classmethod
    def of(cls, knots_hz: Floats, series: Array, doubts_rad: Floats, is_measured: Array) -> Self:
        doubts = doubts_rad.clip(1e-5, math.pi) * np.where(is_measured, 1, -1)
        packed = series.astype("<c8").tobytes(), doubts.astype("<f2").tobytes()
        return cls(tuple(knots_hz.tolist()), series.shape[1] // 2, *packed)

    @property
    def elements(self) -> int:
        """It is 0 if only the doubt is known."""
        return int(self._series.shape[2])

    @cached_property
    def coefficients(self) -> Array:
        """Returns [harmonic, element]. This and the next two hold for what `at` gives."""
        return np.asarray(self._series[0], np.complex128)

    @cached_property
    def by_bearing(self) -> list[Known]:
        """Returns it at each of `BEARINGS_DEG`."""
        gains = np.abs(summed(self.coefficients, BEARINGS_DEG)).clip(_LEAST_GAIN).tolist()
        listed = zip(self._doubts[0].tolist(), gains, strict=True)
        return [Known(abs(doubt), doubt > 0, own) for doubt, own in listed]

    def towards(self, bearing_deg: float) -> Known:
        return self.by_bearing[round(bearing_deg / _STEP_DEG) % len(BEARINGS_DEG)]

    def at(self, frequency_hz: float | None) -> "Response":
        """Returns it at one frequency. Beyond its knots, nothing counts as measured."""
        knots_hz = self.knots_hz
        if frequency_hz is None or knots_hz == (0.0,):
            return self
        place = float(np.interp(frequency_hz, knots_hz, range(len(knots_hz))))
        shares = np.maximum(0, 1 - np.abs(place - np.arange(len(knots_hz))))
        is_within = 0.999 * knots_hz[0] <= frequency_hz <= 1.001 * knots_hz[-1]
        own = Response.of(
            np.zeros(1),
            np.tensordot(shares, self._series, 1)[None],
            shares[None] @ np.abs(self._doubts),
            (self._doubts[round(place)] > 0) & is_within,
        )
        return replace(own, all_round=self.all_round)

    def subset(self, kept: tuple[int, ...]) -> Self:
        return replace(self, series=self._series[..., kept].tobytes()) if self.series else self

    @property
    def _series(self) -> Array:
        rows = 2 * self.harmonics + 1
        values = np.frombuffer(self.series, "<c8")
        return values.reshape(len(self.knots_hz), rows, len(values) // len(self.knots_hz) // rows)

    @property
    def _doubts(self) -> Array:
        return np.frombuffer(self.doubts, "<f2").reshape(len(self.knots_hz), -1)


def summed(series: Array, bearings_deg: Floats) -> Array:
    """Turns [harmonic, element] into [bearing, element]."""
    orders = np.arange(len(series)) - len(series) // 2
    return np.asarray(np.exp(1j * np.outer(np.radians(bearings_deg), orders)) @ series)
