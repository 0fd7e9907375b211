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
"""The bearings at which the uncertainty is kept."""
MOST_KNOTS = 129
"""Bounds the size of a response, which every message carries."""
MOST_HARMONICS = 89
"""The highest order of a series, and the highest that `BEARINGS_DEG` can resolve."""
_LEAST_GAIN = 0.1  # so that no null counts at its full depth
_LEAST_UNCERTAINTY_RAD = 1e-5  # above 0 even as a float16, since its sign is stored with it
_LARGEST_VALUE = 1e3  # a stored number beyond this is taken for damage
_KNOT_MARGIN = 0.001  # of the frequency: so far beyond the outer knots still counts as within


class ResponseAtBearing(NamedTuple):
    """What a response says of one bearing. The greatest of several is the least certain."""

    uncertainty_rad: float
    """The uncertainty: the standard error of each element's phase."""
    is_covered: bool
    """Whether the bearing counts as measured."""
    gains: list[float]
    """Each element's, with no null at its full depth. Empty if only the uncertainty is known."""

    @property
    def measured_uncertainty_rad(self) -> float:
        """The uncertainty if it was measured, or else 0.

        One that was only guessed must not hide a misfit, which is a measurement.
        """
        return self.uncertainty_rad if self.gains else 0.0


class Response(msgspec.Struct, frozen=True, cache_hash=True, dict=True):
    """A Fourier series in the bearing b, by which each element's ideal response is multiplied.

        factor(b) = Σₘ cₘ exp(j m b),  for m from −harmonics to harmonics

    It is given at a few frequencies, the knots, and is linear between them. A single knot at 0 Hz
    holds at every frequency.

    Its fields are stored in `.1bit` files. They are bytes, since every message carries them.
    """

    knots_hz: Annotated[tuple[Finite, ...], Meta(min_length=1, max_length=MOST_KNOTS)]
    harmonics: Annotated[int, Meta(ge=0, le=MOST_HARMONICS)]
    series: bytes
    """complex64 as [knot, m, element]. Empty if only the uncertainty is known."""
    doubts: bytes
    """The uncertainty, in float16 as [knot, bearing]: the standard error of the series' real and
    imaginary parts. It is negative outside what was measured."""
    all_round: bool = False
    """Whether it tells a line's front from its back."""

    def __post_init__(self) -> None:
        uncertainties = self._signed_uncertainties
        are_knots_sorted = sorted(self.knots_hz) == list(self.knots_hz)
        if uncertainties.shape[1] != len(BEARINGS_DEG) or not are_knots_sorted:
            raise ValueError("the response's knots and doubts do not match")
        for values in (self._series, uncertainties):
            if not (np.abs(values) < _LARGEST_VALUE).all():
                raise ValueError("the response is not finite")

    @classmethod
    def of(
        cls, knots_hz: Floats, series: Array, uncertainties_rad: Floats, is_measured: Array
    ) -> Self:
        """Returns a response that packs these arrays, which are shaped as its fields are."""
        signs = np.where(is_measured, 1, -1)
        signed_rad = signs * uncertainties_rad.clip(_LEAST_UNCERTAINTY_RAD, math.pi)
        return cls(
            knots_hz=tuple(knots_hz.tolist()),
            harmonics=series.shape[1] // 2,
            series=series.astype("<c8").tobytes(),
            doubts=signed_rad.astype("<f2").tobytes(),
        )

    @property
    def elements(self) -> int:
        """How many the series has, which is 0 if only the uncertainty is known."""
        return int(self._series.shape[2])

    @cached_property
    def coefficients(self) -> Array:
        """Returns the series as [harmonic, element].

        This and the next two read the first knot, so they are for a response that `at` gave.
        """
        return np.asarray(self._series[0], np.complex128)

    @cached_property
    def by_bearing(self) -> list[ResponseAtBearing]:
        """Returns what it says of each of `BEARINGS_DEG`."""
        all_gains = (
            np.abs(evaluate_series(self.coefficients, BEARINGS_DEG)).clip(_LEAST_GAIN).tolist()
        )
        return [
            ResponseAtBearing(abs(signed_rad), signed_rad > 0, gains)
            for signed_rad, gains in zip(
                self._signed_uncertainties[0].tolist(), all_gains, strict=True
            )
        ]

    def towards(self, bearing_deg: float) -> ResponseAtBearing:
        """Returns what it says of the nearest of `BEARINGS_DEG`."""
        return self.by_bearing[round(bearing_deg / _STEP_DEG) % len(BEARINGS_DEG)]

    def at(self, frequency_hz: float | None) -> "Response":
        """Returns the response at one frequency. Beyond its knots, nothing counts as measured."""
        knots_hz = self.knots_hz
        if frequency_hz is None or knots_hz == (0.0,):
            return self
        fractional_index = float(np.interp(frequency_hz, knots_hz, range(len(knots_hz))))
        weights = np.maximum(0, 1 - np.abs(fractional_index - np.arange(len(knots_hz))))
        lowest_hz = (1 - _KNOT_MARGIN) * knots_hz[0]
        highest_hz = (1 + _KNOT_MARGIN) * knots_hz[-1]
        signed_rad = self._signed_uncertainties
        is_nearest_measured = signed_rad[round(fractional_index)] > 0
        interpolated = Response.of(
            knots_hz=np.zeros(1),
            series=np.tensordot(weights, self._series, 1)[None],
            uncertainties_rad=weights[None] @ np.abs(signed_rad),
            is_measured=is_nearest_measured & (lowest_hz <= frequency_hz <= highest_hz),
        )
        return replace(interpolated, all_round=self.all_round)

    def subset(self, kept: tuple[int, ...]) -> Self:
        """Returns the response of some of the elements."""
        if not self.series:
            return self
        return replace(self, series=self._series[..., kept].tobytes())

    @property
    def _series(self) -> Array:
        knots = len(self.knots_hz)
        orders = 2 * self.harmonics + 1
        values = np.frombuffer(self.series, "<c8")
        return values.reshape(knots, orders, len(values) // knots // orders)

    @property
    def _signed_uncertainties(self) -> Array:
        return np.frombuffer(self.doubts, "<f2").reshape(len(self.knots_hz), -1)


def evaluate_series(series: Array, bearings_deg: Floats) -> Array:
    """Returns Σₘ cₘ exp(j m b) as [bearing, element], for a series c as [m, element]."""
    orders = np.arange(len(series)) - len(series) // 2
    return np.asarray(np.exp(1j * np.outer(np.radians(bearings_deg), orders)) @ series)
