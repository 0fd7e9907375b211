"""Where the elements are, in wavelengths at one frequency, and how they were calibrated.

+x is boresight, +y is left and +z is up. A bearing b runs clockwise from boresight.

In the horizontal plane, a direction's *coordinate* is sin b for an array along y, which stays
regular at endfire, and b in radians for any other.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.response import Response

MAX_ELEMENTS = 256
"""The most that an array may have."""
_LINE_DEPTH_WAVELENGTHS = 1e-6  # an array with less extent along x is a line, but for rounding

_Angles = TypeVar("_Angles", float, Floats)


@dataclass(frozen=True)
class Geometry:
    """An array at one frequency. `estimation.model.manifold` gives its response."""

    positions_wavelengths: tuple[tuple[float, float], ...]
    """Each element's x and y."""
    phases_rad: tuple[float, ...]
    """Each element's calibration."""
    part_of_planar: bool = False
    """Whether bearings go all round, even if these elements stand along y."""
    heights_wavelengths: tuple[float, ...] = ()
    """Empty if all are 0."""
    response: Response | None = None
    """At this frequency. Ideal antennas have none."""

    @property
    def elements(self) -> int:
        return len(self.positions_wavelengths)

    @cached_property
    def is_linear(self) -> bool:
        """Whether it is a line along y, whose bearings run from −90° to 90°."""
        depths = [x for x, _ in self.positions_wavelengths]
        return bool(max(depths) - min(depths) < _LINE_DEPTH_WAVELENGTHS) and not self.part_of_planar

    @cached_property
    def points_wavelengths(self) -> Floats:
        """Returns the positions as [element, x/y/z]."""
        heights = self.heights_wavelengths or np.zeros(self.elements)
        return np.column_stack([self.positions_wavelengths, heights])

    @cached_property
    def span_rad(self) -> float:
        """Returns the most that two elements' phase difference can change per unit of coordinate.

        That is 2π times the longest horizontal baseline in wavelengths.
        """
        points = self.points_wavelengths[:, :2] @ [1, 1j]
        return 2 * math.pi * float(np.abs(points[:, None] - points).max())

    def subset(self, kept: tuple[int, ...]) -> "Geometry":
        """Returns some of the elements, in the same coordinate."""
        positions = tuple(self.positions_wavelengths[k] for k in kept)
        heights = self.heights_wavelengths
        return Geometry(
            positions_wavelengths=positions,
            phases_rad=tuple(self.phases_rad[k] for k in kept),
            part_of_planar=not self.is_linear,
            heights_wavelengths=tuple(heights[k] for k in kept) if heights else (),
            response=None if self.response is None else self.response.subset(kept),
        )

    def turned(self, phases_rad: Floats) -> "Geometry":
        """Returns the same array, with these added to its calibration's phases."""
        return replace(self, phases_rad=tuple((self.phases_rad + phases_rad).tolist()))

    def scaled(self, factor: float) -> "Geometry":
        """Returns the same array at that many times the frequency, with the same `response`."""
        positions = tuple((x * factor, y * factor) for x, y in self.positions_wavelengths)
        heights = tuple(z * factor for z in self.heights_wavelengths)
        return Geometry(positions, self.phases_rad, self.part_of_planar, heights, self.response)

    @property
    def ideal(self) -> "Geometry":
        """Returns the same positions, with no calibration and no response."""
        return replace(self, phases_rad=(0.0,) * self.elements, response=None)

    def coordinate(self, bearing_deg: float) -> float:
        """Returns sin b for a line, or else b in radians."""
        bearing_rad = math.radians(bearing_deg)
        return math.sin(bearing_rad) if self.is_linear else bearing_rad

    def as_bearing(self, angle_deg: float) -> float:
        """Returns the angle within the range that this array reports: ±90°, or 0° to 360°."""
        if self.is_linear:
            angle_deg = (angle_deg + 180) % 360 - 180
            return angle_deg if -90 <= angle_deg <= 90 else math.copysign(90.0, angle_deg)
        return wrap_360(angle_deg)

    def coordinate_per_rad(self, bearing_deg: float) -> float:
        """Returns |d coordinate / d b| at this bearing."""
        return abs(math.cos(math.radians(bearing_deg))) if self.is_linear else 1.0

    def search_range(self, sector_deg: tuple[float, float] | None) -> tuple[float, float]:
        """Returns the coordinates of a sector, which runs clockwise from its first bearing."""
        if sector_deg is None:
            return (-1.0, 1.0) if self.is_linear else (-math.pi, math.pi)
        first_deg, last_deg = sector_deg
        if self.is_linear:
            return self.coordinate(first_deg), self.coordinate(last_deg)
        width_deg = (last_deg - first_deg) % 360
        if width_deg == 0:  # a sector that ends where it starts is the whole circle
            width_deg = 360
        return math.radians(first_deg), math.radians(first_deg + width_deg)

    def is_in(self, sector_deg: tuple[float, float], bearing_deg: float) -> bool:
        """Returns whether the bearing lies in the sector."""
        first, last = self.search_range(sector_deg)
        return (self.coordinate(bearing_deg) - first) % (2 * math.pi) <= last - first


def wrap_360(angle_deg: float) -> float:
    """Returns the angle in [0°, 360°)."""
    return angle_deg % 360 % 360  # a tiny negative angle rounds to 360 the first time


def wrap_180(angle_deg: _Angles) -> _Angles:
    """Returns the angle, or each of an array of them, within ±180°."""
    return (angle_deg + 180) % 360 - 180
