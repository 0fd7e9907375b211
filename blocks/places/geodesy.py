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

_RADIUS_M = Geodesic.WGS84.a  # at the equator
_AXIS_RATIO_SQUARED = (1 - Geodesic.WGS84.f) ** 2  # (polar / equatorial radius)², or 1 − e²

Position = tuple[float, float]
"""Latitude and longitude in degrees."""


class Frames(NamedTuple):
    """Local tangent planes. Each field is [frame, x/y/z], in Earth-centred coordinates."""

    point: Floats
    """The origin, in metres."""
    east: Floats
    """A unit vector, as is the next."""
    north: Floats


def frames_at(latitudes_deg: ArrayLike, longitudes_deg: ArrayLike) -> Frames:
    """Returns the tangent plane at each position on the ellipsoid."""
    latitudes_rad = np.radians(np.atleast_1d(latitudes_deg))
    longitudes_rad = np.radians(np.atleast_1d(longitudes_deg))
    sin_lat = np.sin(latitudes_rad)
    cos_lat = np.cos(latitudes_rad)
    sin_lon = np.sin(longitudes_rad)
    cos_lon = np.cos(longitudes_rad)
    prime_vertical_m = _RADIUS_M / np.sqrt(1 - (1 - _AXIS_RATIO_SQUARED) * sin_lat**2)
    point = prime_vertical_m * np.array(
        [cos_lat * cos_lon, cos_lat * sin_lon, _AXIS_RATIO_SQUARED * sin_lat]
    )
    east = np.array([-sin_lon, cos_lon, 0 * cos_lon])
    north = np.array([-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat])
    return Frames(point.T, east.T, north.T)


def on_surface(points: Floats) -> Floats:
    """Returns points [..., x/y/z] moved to the ellipsoid, towards or away from its centre."""
    scales = np.sqrt(points**2 @ [1, 1, 1 / _AXIS_RATIO_SQUARED]) / _RADIUS_M
    return np.asarray(points / scales[..., None])


def position_of(point: Floats) -> Position:
    """Returns the latitude and longitude of an Earth-centred point on the ellipsoid."""
    x, y, z = point.tolist()
    latitude_rad = math.atan2(z, _AXIS_RATIO_SQUARED * math.hypot(x, y))
    return math.degrees(latitude_rad), math.degrees(math.atan2(y, x))


def seen_from(frames: Frames, points: Floats) -> tuple[Floats, Floats]:
    """Returns how many metres east and north of each frame the points lie, as [point, frame]."""
    east_m = points @ frames.east.T - np.einsum("ij,ij->i", frames.point, frames.east)
    north_m = points @ frames.north.T - np.einsum("ij,ij->i", frames.point, frames.north)
    return east_m, north_m


def around(centre: Position, azimuths_deg: Floats, distances_m: Floats) -> list[Position]:
    """Returns the positions at these azimuths and distances from the centre.

    It gives many at once, for drawing, and is within a metre of `travelled` at 50 km.
    """
    here = frames_at(*centre)
    azimuths_rad = np.radians(azimuths_deg)[:, None]
    along_tangent_m = _RADIUS_M * np.tan(np.minimum(distances_m / _RADIUS_M, 1.0))[:, None]
    directions = np.sin(azimuths_rad) * here.east + np.cos(azimuths_rad) * here.north
    return [position_of(point) for point in on_surface(here.point + along_tangent_m * directions)]


def travelled(start: Position, azimuth_deg: float, distance_m: float) -> Position:
    """Returns the end of the geodesic that leaves `start` at this azimuth."""
    end = Geodesic.WGS84.Direct(*start, azimuth_deg, distance_m)
    return end["lat2"], end["lon2"]


def between(start: Position, end: Position) -> tuple[float, float]:
    """Returns the geodesic's azimuth at `start` in degrees, and its length in metres."""
    line = Geodesic.WGS84.Inverse(*start, *end)
    return line["azi1"] % 360, line["s12"]
