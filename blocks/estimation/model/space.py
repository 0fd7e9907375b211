"""The coordinates in which a fit moves a direction, and a grid that covers them.

On the horizon a direction has one coordinate: the bearing's sine on a line, and the bearing itself
on any other array. In the sky (with elevation) its coordinates are the unit vector along the
array's principal axes, of which a flat array has two. Phases are linear in those, so nothing is
singular at the horizon or the zenith. The fit leaves the vector's length free.
"""

import copy
import math
from functools import cached_property, lru_cache
from typing import Annotated, NamedTuple

import numpy as np

from blocks.core.analysis import MAX_SOURCES
from blocks.core.arrays import Array, Floats, Matrix
from blocks.core.errors import InputError
from blocks.core.geometry import Geometry
from blocks.estimation.model.manifold import Manifold, antennas_row, steer

# The most grid points × elements that a search of the sky may hold: 128 MiB.
_MOST_GRID_ENTRIES = 1 << 24
# The grid points that are steered at once. Their slopes take more room than their responses.
_POINTS_AT_ONCE = 4096
# An array that is thinner than this along an axis has no extent there, but for rounding.
_FLAT_WAVELENGTHS = 1e-6
# An array whose depth is under this share of its width counts as a line.
_THIN_SHARE = 0.3
# Baselines that differ by less than this are the same one, as a tape measure leaves them.
_SAME_WAVELENGTHS = 0.02
# A sky's grid is too large to keep many of when elements × (span in radians)² passes this.
_LARGE_SKY = 1e4
# A grid still serves at a frequency that changes the phases across the array by less than this.
_SAME_GRID_RAD = 0.05
# The distance from a peak within which the beam has no other: half its main lobe.
_LOBE_RESOLUTIONS = 3.0
# The same where a line's front meets its back, and two peaks may be very close.
_MIRROR_RESOLUTIONS = 0.25


class SearchGrid(NamedTuple):
    """A space's grid, in the form that the search for peaks takes."""

    directions: Matrix
    phasors: Annotated[Array, "float32[:, ::1]"]
    """[comparator, point]: the real and imaginary parts of each response, at a magnitude of 1."""
    resolution: float
    least_apart: float
    """The least distance between two peaks."""


class Space:
    """The directions from which a source may come to one array."""

    def __init__(self, geometry: Geometry, with_elevation: bool) -> None:
        self.geometry = geometry
        self.is_sky = with_elevation
        self.frame: Floats
        """[axis, x/y/z]. The sky's has three rows even for a flat array, with the thinnest last."""
        self.axes = 1
        """The number of a direction's coordinates."""
        if with_elevation:
            points = geometry.points_wavelengths - geometry.points_wavelengths.mean(axis=0)
            self.frame = np.linalg.eigh(points.T @ points)[1].T[::-1]
            self.axes = int(np.sum(np.ptp(points @ self.frame.T, axis=0) > _FLAT_WAVELENGTHS))
            self.manifold = Manifold.of(geometry, self.frame[: self.axes])
            span_rad = 2 * np.pi * float(np.linalg.norm(points[:, None] - points, axis=2).max())
        else:
            ahead = [1.0, 0.0, 0.0]
            right = [0.0, -1.0, 0.0]
            self.frame = np.array([right] if geometry.is_linear else [ahead, right])
            self.manifold = Manifold.of(geometry, self.frame, is_angle=not geometry.is_linear)
            span_rad = geometry.span_rad
        self.is_measured = bool(len(self.manifold.series))
        """Whether the antennas' own response is known, so that their gains vary with bearing."""
        self.resolution = 1 / (span_rad + self._measured_slope())
        """The change of a coordinate that turns the phases by one radian across the array. It is
        the unit of distance between directions, and a beam's main lobe is about six wide."""

    @classmethod
    def of_one_wavefront(cls, geometry: Geometry, phases_rad: Floats) -> "Space":
        """Returns a space with no coordinates, for a source whose direction is not in question."""
        space = cls(geometry.ideal, with_elevation=False)
        space.axes = 0
        space.manifold = Manifold(np.zeros((0, len(phases_rad))), phases_rad, is_angle=False)
        return space

    def at(self, frequency_ratio: float) -> "Space":
        """Returns the same array at that many times the frequency."""
        geometry = self.geometry.scaled(frequency_ratio)
        if self.is_sky or abs(frequency_ratio - 1) / self.resolution > _SAME_GRID_RAD:
            return Space(geometry, self.is_sky)
        nearby = copy.copy(self)
        nearby.search_grid = self.search_grid  # so that it is made only once
        nearby.geometry = geometry
        nearby.manifold = self.manifold.at(frequency_ratio)
        return nearby

    def antennas_towards(self, direction: Floats) -> Floats:
        """Returns that direction's row of `Manifold.antennas`."""
        row: Floats = self.manifold.antennas[antennas_row(self.manifold, direction.item(0))]
        return row

    def _measured_slope(self) -> float:
        """Returns the rms by which the measured response changes with each radian of bearing."""
        if not self.is_measured:
            return 0.0
        series = self.manifold.series
        harmonics = np.arange(len(series)) - len(series) // 2
        return math.sqrt(harmonics**2 @ np.vecdot(series, series).real / series.shape[1])

    @property
    def extent(self) -> float:
        """The length or area, in coordinates, of all the directions together."""
        if self.is_sky:
            return math.pi if self.axes == 2 else 4 * math.pi
        return 2 * math.pi if self.manifold.is_angle else 2.0

    @property
    def grid_size(self) -> int:
        """The number of points that lie one `resolution` apart, and a few more for tiny arrays."""
        return int(self.extent / self.resolution ** min(2, self.axes)) + 8 * self.axes

    @cached_property
    def grid(self) -> Floats:
        """[point, coordinate]. In the sky, points spiral by the golden angle."""
        count = self.grid_size
        shares = (np.arange(count) + 0.5) / count
        if not self.is_sky:
            return self.extent * (shares[:, None] - 0.5)
        angles = np.arange(count) * np.pi * (3 - math.sqrt(5))
        radii = np.sqrt(shares) if self.axes == 2 else 2 * np.sqrt(shares * (1 - shares))
        columns = [radii * np.cos(angles), radii * np.sin(angles), 1 - 2 * shares]
        return np.column_stack(columns[: self.axes])

    @cached_property
    def grid_responses(self) -> Array:
        """[point, K]: the grid's steering vectors."""
        pieces = np.array_split(self.grid, len(self.grid) // _POINTS_AT_ONCE + 1)
        return np.vstack([steer(self.manifold, piece)[0].astype(np.complex64) for piece in pieces])

    @cached_property
    def search_grid(self) -> SearchGrid:
        responses = self.grid_responses
        phasors = responses / np.abs(responses) if self.is_measured else responses
        apart = _MIRROR_RESOLUTIONS if self._has_mirror_peaks else _LOBE_RESOLUTIONS
        by_comparator = np.ascontiguousarray(phasors.view(np.float32).T)
        return SearchGrid(self.grid, by_comparator, self.resolution, apart * self.resolution)

    @cached_property
    def most_sources(self) -> int:
        """The most sources that the statistics can identify.

        Each different baseline gives two statistics. Each source needs one for its power, and one
        for each angle. Subspace methods separate one fewer than the elements in any case.
        """
        points = self.manifold.wavenumbers.T / (2 * np.pi)
        baselines = (points[:, None] - points).reshape(-1, points.shape[1])
        uncounted = baselines[np.abs(baselines).max(axis=1) > _SAME_WAVELENGTHS]
        different = 0
        while len(uncounted) and different < 2 * MAX_SOURCES:
            from_first = np.abs(uncounted - uncounted[0]).max(axis=1)
            from_reversed = np.abs(uncounted + uncounted[0]).max(axis=1)
            uncounted = uncounted[np.minimum(from_first, from_reversed) > _SAME_WAVELENGTHS]
            different += 1
        unknowns_per_source = 3 if self.is_sky else 2
        return min(MAX_SOURCES, max(len(points) - 1, 2 * different // unknowns_per_source))

    @property
    def _has_mirror_peaks(self) -> bool:
        """Whether it is a line whose response tells front from back, which meet at its endfire."""
        if not (self.is_measured and self.manifold.is_angle):
            return False
        width, depth = np.linalg.svd(self.manifold.wavenumbers, compute_uv=False)
        return bool(depth < _THIN_SHARE * width)

    @cached_property
    def mean_square_slope(self) -> float:
        """The mean of (∂ phase / ∂ first coordinate)², over all elements and directions."""
        axes = 2 if self.manifold.is_angle else 1
        return float(np.mean(self.manifold.wavenumbers[:axes] ** 2))

    def difference(self, directions: Floats, origin: Floats) -> Floats:
        """Returns `directions` − `origin`. Angles go the shorter way round."""
        shifts = directions - origin
        return (shifts + np.pi) % (2 * np.pi) - np.pi if self.manifold.is_angle else shifts

    def resolutions_between(self, direction: Floats, other: Floats) -> float:
        """Returns the distance between two directions, in units of `resolution`."""
        return math.hypot(*self.difference(direction, other).tolist()) / self.resolution


_small_space = lru_cache(maxsize=256)(Space)  # a survey has one for each channel
_large_space = lru_cache(maxsize=2)(Space)


def space_of(geometry: Geometry, with_elevation: bool = False) -> Space:
    """Returns the array's space from a cache, so that its grid is made only once."""
    if with_elevation and geometry.elements * geometry.span_rad**2 > _LARGE_SKY:
        return _large_space(geometry, with_elevation)
    return _small_space(geometry, with_elevation)


def objection_to_elevation(geometry: Geometry) -> InputError | None:
    """Returns why this array cannot estimate elevation, or None if it can."""
    sky = space_of(geometry, with_elevation=True)
    if sky.is_measured:
        return InputError(
            "the response was measured only at the horizon, so it tells no elevation: drop "
            "--elevation, or add --response none"
        )
    if sky.axes < 2:
        return InputError(
            "a line measures only the cone around its axis, and no elevation: drop --elevation, "
            "or describe a circle or a table of positions with --array"
        )
    if sky.grid_size * geometry.elements > _MOST_GRID_ENTRIES:
        return InputError(
            f"the sky of so wide an array needs over {_MOST_GRID_ENTRIES >> 17} MiB to search: "
            "drop --elevation, or leave out the farthest elements with --channel-map"
        )
    return None
