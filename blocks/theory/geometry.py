"""Where the elements are, and the phase that each sees.

+x is boresight, +y is left and +z is up. For a bearing b, clockwise from boresight, and an
elevation e, the element at (x, y, z) wavelengths has the phase
2π((x cos b − y sin b) cos e + z sin e), plus its calibration phase. Here e is 0, but for `raised`.

The solver's *coordinate* is sin b for an array along y, which stays regular at endfire, and b in
radians for any other.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Array = NDArray[Any]


@dataclass(frozen=True)
class Geometry:
    positions_wavelengths: tuple[tuple[float, float], ...]
    phases_rad: tuple[float, ...]
    part_of_planar: bool = False
    """Whether bearings go all round, even if these elements stand along y."""
    heights_wavelengths: tuple[float, ...] = ()
    """Empty if all are 0."""

    @property
    def elements(self) -> int:
        return len(self.positions_wavelengths)

    @cached_property
    def is_linear(self) -> bool:
        depth = np.ptp([x for x, _ in self.positions_wavelengths])
        return bool(depth < 1e-6) and not self.part_of_planar

    @cached_property
    def points_wavelengths(self) -> Floats:
        """[element, x/y/z]."""
        heights = self.heights_wavelengths or np.zeros(self.elements)
        return np.column_stack([self.positions_wavelengths, heights])

    @cached_property
    def terms(self) -> Floats:
        """Rows (α, β, φ): an element's phase is α cos b + β sin b + φ."""
        x, y = np.array(self.positions_wavelengths).T
        x, y = x - x.mean(), y - y.mean()
        return np.array([2 * np.pi * x * (not self.is_linear), -2 * np.pi * y, self.phases_rad])

    @cached_property
    def span_rad(self) -> float:
        """The most that two elements' phase difference can change per unit of coordinate."""
        points = self.terms[0] + 1j * self.terms[1]
        return float(np.abs(points[:, None] - points).max())

    @cached_property
    def period(self) -> float:
        """The coordinate step that only relabels the comparators, or 0 if there is none.

        On an evenly spaced, uncalibrated line, 90° more phase per element does that.
        """
        steps = np.diff(self.terms[1])
        if self.is_linear and np.ptp(steps) < 1e-9 and not any(self.phases_rad):
            return float(np.pi / 2 / abs(steps[0]))
        return 0.0

    def subset(self, kept: tuple[int, ...]) -> "Geometry":
        """Some of the elements, in the same coordinate."""
        positions = tuple(self.positions_wavelengths[k] for k in kept)
        heights = tuple(self.heights_wavelengths[k] for k in kept if self.heights_wavelengths)
        phases_rad = tuple(self.phases_rad[k] for k in kept)
        return Geometry(positions, phases_rad, not self.is_linear, heights)

    def turned(self, phases_rad: Floats) -> "Geometry":
        """With these added to the calibration's phases."""
        return replace(self, phases_rad=tuple((self.phases_rad + phases_rad).tolist()))

    def scaled(self, factor: float) -> "Geometry":
        """At that many times the frequency."""
        positions = tuple((x * factor, y * factor) for x, y in self.positions_wavelengths)
        heights = tuple(z * factor for z in self.heights_wavelengths)
        return Geometry(positions, self.phases_rad, self.part_of_planar, heights)

    def raised(self, elevation_deg: float | None) -> "Geometry":
        """The flat array that gives, from the horizon, what this one gives from that elevation."""
        if not elevation_deg:
            return self
        angle = math.radians(elevation_deg)
        turned = self.turned(2 * np.pi * self.points_wavelengths[:, 2] * math.sin(angle))
        flat = Geometry(self.positions_wavelengths, turned.phases_rad, not self.is_linear)
        return flat.scaled(math.cos(angle))

    def phases(self, coordinates: ArrayLike) -> Floats:
        """Element phases in radians, along a new last axis."""
        at = np.asarray(coordinates, float)[..., None]
        along, across, fixed = self.terms
        if self.is_linear:
            return np.asarray(across * at + fixed)
        return np.asarray(along * np.cos(at) + across * np.sin(at) + fixed)

    def slopes(self, coordinates: ArrayLike) -> Floats:
        """Derivatives of the phases by the coordinate. They sum to zero over the elements."""
        at = np.asarray(coordinates, float)[..., None]
        along, across, _ = self.terms
        if self.is_linear:
            return np.asarray(across + 0 * at)
        return np.asarray(across * np.cos(at) - along * np.sin(at))

    def coordinate(self, bearing_deg: ArrayLike) -> Floats:
        bearing_rad = np.radians(np.asarray(bearing_deg, float))
        return np.asarray(np.sin(bearing_rad) if self.is_linear else bearing_rad)

    def bearing_deg(self, coordinate: float) -> float:
        if self.is_linear:
            return math.degrees(math.asin(min(1.0, max(-1.0, coordinate))))
        return wrap_360(math.degrees(coordinate))

    def as_bearing(self, angle_deg: float) -> float:
        """Within the range that this array reports."""
        return min(90.0, max(-90.0, wrap_180(angle_deg))) if self.is_linear else wrap_360(angle_deg)

    def coordinate_per_rad(self, bearing_deg: float) -> float:
        return abs(math.cos(math.radians(bearing_deg))) if self.is_linear else 1.0

    def search_range(self, sector_deg: tuple[float, float] | None) -> tuple[float, float]:
        """The coordinates of a sector, which runs clockwise from its first bearing."""
        if sector_deg is None:
            return (-1.0, 1.0) if self.is_linear else (-math.pi, math.pi)
        first, last = sector_deg
        if self.is_linear:
            return float(self.coordinate(first)), float(self.coordinate(last))
        return math.radians(first), math.radians(first + ((last - first) % 360 or 360))

    def has_grating_lobes(self, sector_deg: tuple[float, float] | None) -> bool:
        """Whether two well separated bearings of the sector look nearly alike."""
        count = min(2000, int(12 * self.span_rad) + 64)
        # Half-wave spacing confuses only the two endfires, so the sector's very ends stay out.
        grid = np.linspace(*self.search_range(sector_deg), count)[2:-2]
        steering = np.exp(1j * self.phases(grid)).astype(np.complex64)
        for rows in np.array_split(np.arange(len(grid)), 16):
            likeness = np.abs(steering[rows].conj() @ steering.T) / self.elements
            inner = likeness[:, 1:-1]
            peaks = (inner >= likeness[:, :-2]) & (inner >= likeness[:, 2:]) & (inner > 0.98)
            apart = np.abs(np.angle(np.exp(1j * (grid[rows, None] - grid[1:-1]))))
            if (peaks & (apart > 0.5 / self.span_rad)).any():
                return True
        return False


def wrap_360(angle_deg: float) -> float:
    return angle_deg % 360 % 360  # a tiny negative angle rounds to 360 the first time


def wrap_180(angle_deg: float) -> float:
    return (angle_deg + 180) % 360 - 180
