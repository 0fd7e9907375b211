"""One frequency's azimuths, with the model of their errors that a fix is fitted to.

    azimuth = true azimuth + the station's heading error + the bearing's error

The heading error is drawn once for each station. Part of a bearing's error is persistent:
neighbouring windows share it, so it does not average out.
"""

import itertools
import math

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.places.geodesy import frames_at

ONE_SPOT_M = 15.0
"""Positions that are nearer than this count as one spot, since a GPS wanders."""
_SIGMAS_95 = 1.96
_LEAST_SIGMA_RAD = 1e-5  # keeps the weight of an interval of 0 finite
_MOST_FIXED_SPOTS = 8  # under one name: any more are a route
_FADING_SHARE = 0.3  # of a station's bearings: if more fade, all are taken to; empirical
_NARROWEST_QUANTILE = 0.1  # of a track's intervals, which stands for the narrowest


class Azimuths:
    """One frequency's observations, in radians. Arrays are [observation], unless they say not."""

    def __init__(self, observations: Array, is_unnamed: Array) -> None:
        """`is_unnamed` is indexed by the observations' station numbers."""
        self.observations = observations
        self.frames = frames_at(observations["latitude"], observations["longitude"])
        self.front_rad = np.radians(observations["azimuth_deg"])
        self.mirror_rad = np.radians(observations["mirror_deg"])
        """A linear array's second solution. NaN for other arrays."""
        self.has_mirrors = bool(np.isfinite(self.mirror_rad).any())
        station, spot = _stations_and_spots(observations, self.frames.point, is_unnamed)
        self.station = station
        """Numbers the observations that share a heading error, from 0."""
        self.spot = spot
        """Numbers the fixed spots that they were made at. It is −1 along a route."""
        self.station_count = int(station.max()) + 1

        bearing_sigmas = np.radians(observations["bearing_ci95_deg"]) / _SIGMAS_95
        azimuth_sigmas = np.radians(observations["azimuth_ci95_deg"]) / _SIGMAS_95
        heading_variances = azimuth_sigmas**2 - bearing_sigmas**2
        least_heading_variances = np.zeros(self.station_count)
        persistent_sigmas = np.zeros(len(observations))
        for number in range(self.station_count):
            rows = np.flatnonzero(station == number)
            least_heading_variances[number] = heading_variances[rows].min()
            bearing_sigmas[rows], persistent_sigmas[rows] = _sigmas_over_the_track(
                observations[rows], bearing_sigmas[rows]
            )
        persistent_sigmas = np.where(
            observations["is_systematic"],
            bearing_sigmas,
            np.minimum(bearing_sigmas, persistent_sigmas),
        )

        self.heading_variances = np.maximum(least_heading_variances, _LEAST_SIGMA_RAD**2)
        """[station]. What a turn adds to a heading's variance counts as the bearing's."""
        self.bearing_variances = np.maximum(
            heading_variances + bearing_sigmas**2 - self.heading_variances[station],
            _LEAST_SIGMA_RAD**2,
        )
        self.persistent_variances = (
            self.bearing_variances - bearing_sigmas**2 + persistent_sigmas**2
        )
        """The part of `bearing_variances` that neighbouring windows share."""

    def residuals_rad(self, predicted_rad: Floats) -> Floats:
        """Returns each observed azimuth, or its mirror image if that is nearer, less the
        predicted one. Both are [..., observation]."""
        front = wrap_pi(self.front_rad - predicted_rad)
        if not self.has_mirrors:
            return front
        mirror = wrap_pi(self.mirror_rad - predicted_rad)
        return np.where(np.abs(mirror) < np.abs(front), mirror, front)


def wrap_pi(angles_rad: Floats) -> Floats:
    """Returns the angles within ±π."""
    return np.asarray(angles_rad - 2 * np.pi * np.rint(angles_rad / (2 * np.pi)))


def _stations_and_spots(
    observations: Array, points: Floats, is_unnamed: Array
) -> tuple[Array, Array]:
    """Returns each observation's station, and its spot or −1. `points` is [observation, x/y/z].

    A station here is a set of observations that share their errors. Those of one name do, and so
    do those at one spot, whatever they are called. Of an unnamed station at a few spots, each spot
    is taken for a station.
    """
    stations = np.zeros(len(points), int)
    spots = np.full(len(points), -1)
    spot_points: list[Floats] = []
    station_at_spot: list[int] = []  # −1 until it has one
    station_numbers = itertools.count()

    def spot_at(point: Floats) -> int:
        # The point itself comes last, so a point near no known spot gets the next number.
        is_near = np.linalg.norm(np.array([*spot_points, point]) - point, axis=1) < ONE_SPOT_M
        spot = int(is_near.argmax())
        if spot == len(spot_points):
            spot_points.append(point)
            station_at_spot.append(-1)
        return spot

    for name_number in np.unique(observations["station"]).astype(int).tolist():
        rows = np.flatnonzero(observations["station"] == name_number)
        distinct_points, point_of_row = np.unique(points[rows], axis=0, return_inverse=True)
        if np.linalg.norm(np.ptp(distinct_points, axis=0)) < ONE_SPOT_M:
            spots[rows] = spot_at(distinct_points[0])
        elif len(distinct_points) <= _MOST_FIXED_SPOTS:
            distinct_spots = np.array([spot_at(point) for point in distinct_points])
            spots[rows] = distinct_spots[point_of_row.ravel()]
        else:
            stations[rows] = next(station_numbers)
            continue
        visited = np.unique(spots[rows]).tolist()
        spot_groups = [[spot] for spot in visited] if is_unnamed[name_number] else [visited]
        for group in spot_groups:
            station = max(station_at_spot[spot] for spot in group)
            if station < 0:
                station = next(station_numbers)
            stations[rows[np.isin(spots[rows], group)]] = station
            for spot in group:
                station_at_spot[spot] = station
    return stations, spots


def _sigmas_over_the_track(observations: Array, sigmas_rad: Floats) -> tuple[Floats, float]:
    """Returns one station's bearing sigmas, and the sigma of their persistent part.

    That part is about as large as the track's interval when it is narrowest. Where many bearings
    fade, so did those from before the fading showed, and their sigmas are raised to match.
    """
    is_fading = observations["is_fading"] > 0
    if is_fading.mean() > _FADING_SHARE:
        raised_rad = np.maximum(sigmas_rad, np.median(sigmas_rad[is_fading]))
        sigmas_rad = np.where(is_fading, sigmas_rad, raised_rad)
        observations = observations[is_fading]
    track_ci95_deg = np.abs(observations["track_ci95_deg"])
    track_ci95_deg = track_ci95_deg[np.isfinite(track_ci95_deg)]
    if not len(track_ci95_deg):
        return sigmas_rad, 0.0
    return sigmas_rad, math.radians(np.quantile(track_ci95_deg, _NARROWEST_QUANTILE)) / _SIGMAS_95
