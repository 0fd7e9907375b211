"""Where a source may be: the coordinates in which the joint fit moves it, and a grid of them."""

import itertools
import math
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import ndtr

from blocks.core.errors import InputError
from blocks.theory.geometry import Array, Floats, Geometry

_GRID_STEP_RAD = 1.0  # of phase across the array: six points to a lobe
_MOST_GRID_ENTRIES = 1 << 24  # points × elements: 128 MiB
_FLAT_WAVELENGTHS = 1e-6
_RING = 0.7  # of a grid step: near enough that two sources there are one that is spread


class Space:
    axes: int
    """How many coordinates a source has."""
    step: float
    """Of a coordinate: a radian of phase across the array."""
    grid: Floats
    """[point, axis]."""
    dimensions: int
    """In which a source can move: one or two."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    def phases(self, places: Floats) -> Floats:
        """From [source, axis] to [source, element]."""
        raise NotImplementedError

    def slopes(self, places: Floats) -> Floats:
        """[source, axis, element]."""
        raise NotImplementedError

    def ring(self, places: Floats) -> Floats:
        """[source, way, axis]: small moves, in each direction that a source has but for sign."""
        raise NotImplementedError

    def depths(self, place: Floats) -> Floats:
        """[axis, element]: how the elements lie across each axis's slopes."""
        raise NotImplementedError

    def apart(self, places: Floats, place: Floats) -> Floats:
        return places - place

    def beam(self, matrix: Array) -> Array:
        """aᴴ M a at each point of the grid."""
        pulled = self.steering @ matrix.T.astype(np.complex64)
        return np.asarray(
            np.einsum("pi,pi->p", *(a.view(np.float32) for a in (pulled, self.steering)))
        )

    def find(self, phases: Floats) -> tuple[Floats, float]:
        """As `nearest`, of all places."""
        likeness = np.abs(self.steering @ np.exp(-1j * phases).astype(np.complex64))
        return self.nearest(phases, self.grid[likeness.argmax()])

    def nearest(self, phases: Floats, start: Floats) -> tuple[Floats, float]:
        """The place near `start` that best gives these phases, and their variance about it."""
        place = start
        for _ in range(4):
            turns = np.exp(1j * (phases - self.phases(place[None])[0]))
            errors = np.angle(turns * turns.sum().conjugate())
            place = place + np.linalg.lstsq(self.slopes(place[None])[0].T, errors, rcond=1e-2)[0]
        return place, float(np.var(errors))

    @cached_property
    def steering(self) -> Array:
        """[point, element], of the grid."""
        phases = self.phases(self.grid).astype(np.float32)
        return np.asarray(np.cos(phases) + 1j * np.sin(phases))

    @lru_cache(maxsize=64)  # noqa: B019  (spaces are few, and cached themselves)
    def threshold(self, false_alarm: float) -> float:
        """The χ² that the best of all places passes in noise at that rate, by Rice's formula."""
        slopes = self.slopes(self.grid[:: len(self.grid) // 16 + 1])
        sharpness = 2 * np.mean(np.sum(slopes**2, axis=1)) / self.dimensions
        size = len(self.grid) * (_GRID_STEP_RAD * self.step * sharpness**0.5) ** self.dimensions
        t = np.linspace(1, 12, 1101)
        peaks = t ** (self.dimensions - 1) / (2 * np.pi) ** ((self.dimensions + 1) / 2)
        rates = ndtr(-t) + size * peaks * np.exp(-(t**2) / 2)
        return float(t[np.argmax(rates <= false_alarm)]) ** 2


class Horizon(Space):
    """The geometry's own coordinate."""

    axes = dimensions = 1

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.step = 1 / geometry.span_rad
        first, last = geometry.search_range(None)
        points = int((last - first) / self.step / _GRID_STEP_RAD) + 8
        self.grid = np.linspace(first, last, points, endpoint=geometry.is_linear)[:, None]

    def phases(self, places: Floats) -> Floats:
        return self.geometry.phases(places[:, 0])

    def slopes(self, places: Floats) -> Floats:
        return self.geometry.slopes(places)

    def ring(self, places: Floats) -> Floats:
        return np.full((len(places), 1, 1), _RING * self.step)

    def depths(self, place: Floats) -> Floats:
        return np.asarray(self.slopes(place[None] - np.pi / 2)[0] * (not self.geometry.is_linear))

    def apart(self, places: Floats, place: Floats) -> Floats:
        moves = places - place
        return moves if self.geometry.is_linear else (moves + np.pi) % (2 * np.pi) - np.pi


class Sky(Space):
    """The direction's unit vector along the array's principal axes, of which a flat one has two.

    Phases are linear in these, so nothing is singular at the horizon or the zenith. The fit leaves
    the vector's length free, and `angles` then puts it on the sphere.
    """

    dimensions = 2

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.frame, points, self.step = _principal_axes(geometry)
        """[axis, x/y/z], the thinnest last. It has three rows even for a flat array."""
        self.axes = points.shape[1]
        self._slopes = 2 * np.pi * np.ascontiguousarray(points.T)
        self._fixed = np.array(geometry.phases_rad)
        self.grid = _spiral(_grid_points(self.axes, self.step), self.axes)

    def phases(self, places: Floats) -> Floats:
        return np.asarray(places @ self._slopes + self._fixed)

    def slopes(self, places: Floats) -> Floats:
        return np.repeat(self._slopes[None], len(places), axis=0)

    def ring(self, places: Floats) -> Floats:
        return np.asarray([_RING * self.step * _ways(self.axes)] * len(places))

    def depths(self, place: Floats) -> Floats:
        return self._slopes[[1, 0, 0][: self.axes]]


@lru_cache(maxsize=4)
def _ways(axes: int) -> Floats:
    ways = np.array(list(itertools.product((1, 0, -1), repeat=axes))[: 3**axes // 2])
    return np.asarray(ways / np.linalg.norm(ways, axis=1, keepdims=True))


@lru_cache(maxsize=256)
def _small_space(geometry: Geometry, elevation: bool) -> Space:
    return Sky(geometry) if elevation else Horizon(geometry)


_large_sky = lru_cache(maxsize=2)(Sky)


def space_of(geometry: Geometry, elevation: bool) -> Space:
    """A survey has one for each channel, and only small ones are worth that memory."""
    if elevation and geometry.elements * geometry.span_rad**2 > 1e4:
        return _large_sky(geometry)
    return _small_space(geometry, elevation)


@lru_cache(maxsize=256)
def is_line(geometry: Geometry) -> bool:
    return len(_principal_axes(geometry)[1].T) < 2


def sky_is_searchable(geometry: Geometry) -> bool:
    _, points, step = _principal_axes(geometry)
    return _grid_points(points.shape[1], step) * geometry.elements <= _MOST_GRID_ENTRIES


def check_sky(geometry: Geometry) -> None:
    if is_line(geometry):
        raise InputError(
            "a line measures only the cone around its axis, and no elevation: drop --elevation, "
            "or describe a circle or a table of positions with --array"
        )
    if not sky_is_searchable(geometry):
        raise InputError(
            f"the sky of so wide an array needs over {_MOST_GRID_ENTRIES >> 17} MiB to search: "
            "drop --elevation, or leave out the farthest elements with --channel-map"
        )


def _principal_axes(geometry: Geometry) -> tuple[Floats, Floats, float]:
    """The axes, the elements along those that the array fills, and `Space.step`."""
    points = geometry.points_wavelengths - geometry.points_wavelengths.mean(axis=0)
    frame = np.linalg.eigh(points.T @ points)[1].T[::-1]
    along = points @ frame.T
    span_rad = 2 * math.pi * float(np.linalg.norm(points[:, None] - points, axis=2).max())
    return frame, along[:, np.ptp(along, axis=0) > _FLAT_WAVELENGTHS], 1 / span_rad


def _grid_points(axes: int, step: float) -> int:
    area = math.pi if axes == 2 else 4 * math.pi
    return int(area / (_GRID_STEP_RAD * step) ** 2) + 24


def _spiral(count: int, axes: int) -> Floats:
    """Points spread evenly over the unit disc or sphere, by turns of the golden angle."""
    share, turns = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - math.sqrt(5))
    radii = np.sqrt(share) if axes == 2 else 2 * np.sqrt(share * (1 - share))
    return np.column_stack([radii * np.cos(turns), radii * np.sin(turns), 1 - 2 * share][:axes])
