"""The coordinates in which a fit moves a direction, and a grid that covers them.

On the horizon a direction has one coordinate: the bearing's sine on a line, and the bearing itself
on any other array. In the sky (with elevation) its coordinates are the unit vector along the
array's principal axes, of which a flat array has two. Phases are linear in those, so nothing is
singular at the horizon or the zenith. The fit leaves the vector's length free.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from blocks.core.analysis import MAX_SOURCES
from blocks.core.arrays import Array, Floats
from blocks.core.errors import InputError
from blocks.core.geometry import Geometry
from blocks.core.response import ResponseAtBearing
from blocks.estimation.model.manifold import Manifold, steer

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
_IDEAL_RESPONSE = ResponseAtBearing(0.0, True, [])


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

    def manifold_for(self, has_errors: bool) -> Manifold:
        """Returns the manifold for a fit in which the elements do or do not have errors.

        With errors, only the phases tell a direction. Gains are measured far worse, and would
        otherwise pull it through their prior.
        """
        if has_errors and self.is_measured:
            return self.manifold._replace(has_gain_slopes=False)
        return self.manifold

    @cached_property
    def worst_response(self) -> ResponseAtBearing:
        """What is known of the antennas' response at the bearing where it is most uncertain."""
        response = self.geometry.response
        return max(response.by_bearing) if response else _IDEAL_RESPONSE

    def response_towards(self, direction: Floats) -> ResponseAtBearing:
        """Returns what is known of the antennas' response there. In the sky that is the worst."""
        response = self.geometry.response
        if response is None or self.is_sky:
            return self.worst_response
        coordinate = direction.item(0)
        if self.manifold.is_angle:
            return response.towards(math.degrees(coordinate))
        return response.towards(math.degrees(math.asin(min(1.0, max(-1.0, coordinate)))))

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
    def grid_phasors(self) -> Array:
        """The same, with every magnitude 1."""
        responses = self.grid_responses
        return np.asarray(responses / np.abs(responses)) if self.is_measured else responses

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

    @cached_property
    def has_mirror_peaks(self) -> bool:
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
