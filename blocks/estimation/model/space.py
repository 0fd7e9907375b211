"""The coordinates in which a fit moves a direction, and a grid that covers them.

On the horizon a direction has the geometry's one coordinate. In the sky its coordinates are the
unit vector along the array's principal axes, of which a flat array has two. Phases are linear in
those, so nothing is singular at the horizon or the zenith. The fit leaves the vector's length free.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from blocks.core.analysis import MAX_SOURCES
from blocks.core.arrays import Array, Floats
from blocks.core.errors import InputError
from blocks.core.geometry import Geometry
from blocks.core.response import Known
from blocks.estimation.model.manifold import Manifold, steer

_MOST_GRID_ENTRIES = 1 << 24  # points × elements: 128 MiB
_FLAT_WAVELENGTHS, _THIN_SHARE = 1e-6, 0.3
_SAME_WAVELENGTHS = 0.02  # baselines that differ by less are one, as a tape measure leaves them
_IDEAL = Known(0.0, True, [])


class Space:
    """The directions from which a source may come to one array."""

    def __init__(self, geometry: Geometry, with_elevation: bool) -> None:
        self.geometry, self.is_sky = geometry, with_elevation
        points = geometry.points_wavelengths - geometry.points_wavelengths.mean(axis=0)
        if with_elevation:
            self.frame = np.linalg.eigh(points.T @ points)[1].T[::-1]
            """[axis, x/y/z], the thinnest last. The sky's has three rows even for a flat array."""
            self.axes = int(np.sum(np.ptp(points @ self.frame.T, axis=0) > _FLAT_WAVELENGTHS))
            self.manifold = Manifold.of(geometry, self.frame[: self.axes])
            span_rad = 2 * np.pi * float(np.linalg.norm(points[:, None] - points, axis=2).max())
        else:
            self.frame, self.axes = (
                np.array([[1, 0, 0], [0, -1, 0]][geometry.is_linear :], float),
                1,
            )
            self.manifold = Manifold.of(geometry, self.frame, is_angle=not geometry.is_linear)
            span_rad = geometry.span_rad
        self.is_measured = bool(len(self.manifold.series))
        """Whether the antennas' own response is known, and so their gains vary."""
        self.stride = 1 / (span_rad + self._measured_slope())
        """The move of a coordinate that turns the phases by a radian across the array."""

    @classmethod
    def of_one_wavefront(cls, geometry: Geometry, phases_rad: Floats) -> "Space":
        """Gives a space with no coordinates, for a source whose direction is not in question."""
        space = cls(geometry.ideal, with_elevation=False)
        space.axes, space.manifold = 0, Manifold(np.zeros((0, len(phases_rad))), phases_rad, False)
        return space

    def manifold_for(self, has_errors: bool) -> Manifold:
        """Once the elements have errors of their own, only the phases tell a direction. Gains are
        measured far worse, and would otherwise pull it through their prior."""
        is_changed = has_errors and self.is_measured
        return self.manifold._replace(gains_steer=False) if is_changed else self.manifold

    @cached_property
    def least_known(self) -> Known:
        return max(self.geometry.response.by_bearing) if self.geometry.response else _IDEAL

    def known(self, direction: Floats) -> Known:
        """Gives what the response says of a direction. Off the horizon it is the most doubtful."""
        if (response := self.geometry.response) is None or self.is_sky:
            return self.least_known
        along = direction.item(0)
        angle = along if self.manifold.is_angle else math.asin(min(1.0, max(-1.0, along)))
        return response.towards(math.degrees(angle))

    def _measured_slope(self) -> float:
        """Gives the rms by which the measured series changes with each radian of bearing."""
        if not self.is_measured:
            return 0.0
        series = self.manifold.series
        orders = np.arange(len(series)) - len(series) // 2
        return math.sqrt(orders**2 @ np.vecdot(series, series).real / series.shape[1])

    @property
    def extent(self) -> float:
        """The length or area of all the directions together."""
        if self.is_sky:
            return math.pi if self.axes == 2 else 4 * math.pi
        return 2 * math.pi if self.manifold.is_angle else 2.0

    @property
    def grid_size(self) -> int:
        """Points lie a stride apart, which puts six across a lobe."""
        return int(self.extent / self.stride ** min(2, self.axes)) + 8 * self.axes

    @cached_property
    def grid(self) -> Floats:
        """Gives [point, coordinate]. In the sky, points spiral by the golden angle."""
        count = self.grid_size
        share = (np.arange(count) + 0.5) / count
        if not self.is_sky:
            return self.extent * (share[:, None] - 0.5)
        turns = np.arange(count) * np.pi * (3 - math.sqrt(5))
        radii = np.sqrt(share) if self.axes == 2 else 2 * np.sqrt(share * (1 - share))
        columns = radii * np.cos(turns), radii * np.sin(turns), 1 - 2 * share
        return np.column_stack(columns[: self.axes])

    @cached_property
    def grid_responses(self) -> Array:
        """Gives [point, element]. They are made in pieces, since their derivatives take more
        room."""
        pieces = np.array_split(self.grid, len(self.grid) // 4096 + 1)
        return np.vstack([steer(self.manifold, each)[0].astype(np.complex64) for each in pieces])

    @cached_property
    def grid_phasors(self) -> Array:
        """Gives the same without their gains."""
        responses = self.grid_responses
        return np.asarray(responses / np.abs(responses)) if self.is_measured else responses

    @cached_property
    def most_sources(self) -> int:
        """Each different baseline gives two values, and each source needs one for its power and
        one for each angle. Subspaces part one fewer than the elements in any case."""
        points = self.manifold.wavenumbers.T / (2 * np.pi)
        steps = (points[:, None] - points).reshape(-1, points.shape[1])
        unseen, found = steps[np.abs(steps).max(axis=1) > _SAME_WAVELENGTHS], 0
        while len(unseen) and found < 2 * MAX_SOURCES:
            apart = np.minimum(*(np.abs(unseen - way * unseen[0]).max(axis=1) for way in (1, -1)))
            unseen, found = unseen[apart > _SAME_WAVELENGTHS], found + 1
        return min(MAX_SOURCES, max(len(points) - 1, 2 * found // (2 + self.is_sky)))

    @cached_property
    def has_mirror_peaks(self) -> bool:
        """Tells whether it is a line that tells front from back, which meet at its endfire."""
        if not (self.is_measured and self.manifold.is_angle):
            return False
        depth, width = np.linalg.svd(self.manifold.wavenumbers, compute_uv=False)[[-1, 0]]
        return bool(depth < _THIN_SHARE * width)

    @cached_property
    def mean_square_slope(self) -> float:
        """Gives that of the phases by the first coordinate, over all elements and directions."""
        return float(np.mean(self.manifold.wavenumbers[: 1 + self.manifold.is_angle] ** 2))

    def difference(self, directions: Floats, origin: Floats) -> Floats:
        shifts = directions - origin
        return (shifts + np.pi) % (2 * np.pi) - np.pi if self.manifold.is_angle else shifts

    def strides_between(self, direction: Floats, other: Floats) -> float:
        return math.hypot(*self.difference(direction, other).tolist()) / self.stride


_small_space, _large_space = lru_cache(maxsize=256)(Space), lru_cache(maxsize=2)(Space)


def space_of(geometry: Geometry, with_elevation: bool = False) -> Space:
    """A survey has one for each channel, and only small ones are worth that memory."""
    is_large = with_elevation and geometry.elements * geometry.span_rad**2 > 1e4
    return (_large_space if is_large else _small_space)(geometry, with_elevation)


def objection_to_elevation(geometry: Geometry) -> InputError | None:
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
