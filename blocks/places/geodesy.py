"""Lines of sight on the WGS 84 ellipsoid, in Earth-centred coordinates.

These know no date line and no pole. A wave's azimuth is that of the vertical plane that holds both
ends, which is within 0.001° of the geodesic's up to 500 km.
"""

import math
from typing import NamedTuple

import numpy as np
from geographiclib.geodesic import Geodesic
from numpy.typing import ArrayLike

from blocks.core.arrays import Floats

_RADIUS_M = Geodesic.WGS84.a
_FLATTENING = Geodesic.WGS84.f
_SQUASH = (1 - _FLATTENING) ** 2

Position = tuple[float, float]
"""Latitude and longitude in degrees."""


class Frames(NamedTuple):
    """Each is [place, x/y/z]."""

    point: Floats
    east: Floats
    north: Floats


def frames_at(latitudes: ArrayLike, longitudes: ArrayLike) -> Frames:
    phi = np.radians(np.atleast_1d(latitudes))
    lam = np.radians(np.atleast_1d(longitudes))
    sin = np.sin(phi)
    cos = np.cos(phi)
    x = np.cos(lam)
    y = np.sin(lam)
    radius_m = _RADIUS_M / np.sqrt(1 - (1 - _SQUASH) * sin**2)
    point = np.array([cos * x, cos * y, _SQUASH * sin]) * radius_m
    return Frames(point.T, np.array([-y, x, 0 * x]).T, np.array([-sin * x, -sin * y, cos]).T)


def on_surface(points: Floats) -> Floats:
    """Moved towards or away from the Earth's centre."""
    sizes = np.sqrt(points**2 @ [1, 1, 1 / _SQUASH]) / _RADIUS_M
    return np.asarray(points / sizes[..., None])


def position_of(point: Floats) -> Position:
    x, y, z = point.tolist()
    return math.degrees(math.atan2(z, _SQUASH * math.hypot(x, y))), math.degrees(math.atan2(y, x))


def seen_from(frames: Frames, points: Floats) -> tuple[Floats, Floats]:
    """Returns how far east and north of each frame the points lie, as [point, frame]."""
    east, north = (
        points @ axis.T - np.einsum("ij,ij->i", frames.point, axis) for axis in frames[1:]
    )
    return east, north


def around(centre: Position, azimuths_deg: Floats, distances_m: Floats) -> list[Position]:
    """Returns many places at once, for drawing: within a metre at 50 km."""
    here = frames_at(*centre)
    turns = np.radians(azimuths_deg)[:, None]
    level_m = _RADIUS_M * np.tan(np.minimum(distances_m / _RADIUS_M, 1.0))[:, None]
    ways = np.sin(turns) * here.east + np.cos(turns) * here.north
    return [*map(position_of, on_surface(here.point + level_m * ways))]


def travelled(start: Position, azimuth_deg: float, distance_m: float) -> Position:
    end = Geodesic.WGS84.Direct(*start, azimuth_deg, distance_m)
    return end["lat2"], end["lon2"]


def between(start: Position, end: Position) -> tuple[float, float]:
    """The azimuth in degrees, and the distance in metres."""
    line = Geodesic.WGS84.Inverse(*start, *end)
    return line["azi1"] % 360, line["s12"]
