"""The maximum-likelihood crossing of azimuths, from a start near it.

    azimuth = true azimuth + the station's heading error + the bearing's own error

The heading error is drawn once for each station. Some bearings are echoes, at any azimuth. EM
weighs each by its chance of being none, and Gauss-Newton moves the place and the heading errors.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.correlation import correlation_length
from blocks.places.geodesy import Frames, frames_at, on_surface, position_of, seen_from

ELLIPSE_95 = 5.991  # χ² of two degrees
ONE_SPOT_M = 15.0
_SIGMAS_95 = 1.96
_LEAST_SIGMA_RAD = 1e-5
_POSITION_SIGMA_M = 2.5
_ECHO_DENSITY = 0.2 / 0.8 / 1.0  # of an echo over a true bearing, if echoes spread over a radian
_MOST_STEPS = 30
_SETTLED_SIGMAS = 0.03
_ANNEALING = 0.2  # the share of the heading's variance that each step leaves in a bearing's own
_MOST_FIXED_PLACES = 8  # under one name: any more are a route
_SCATTER_SIGMAS = 3.5
_CORRELATION_SIGMAS = 2.5
_FADING_SHARE = 0.3
FARTHEST_M = 3e6
_LONGEST_SHARE_OF_RANGE = 0.9


class Azimuths:
    """One frequency's observations, in radians."""

    def __init__(self, observations: Array, unnamed: Array) -> None:
        self.observations = observations
        self.frames = frames_at(observations["latitude"], observations["longitude"])
        self.front = np.radians(observations["azimuth_deg"])
        self.mirror = np.radians(observations["mirror_deg"])
        self.has_mirrors = bool(np.isfinite(self.mirror).any())
        self.station, self.places = _stations_of(observations, self.frames.point, unnamed)
        """`places` is −1 along a route."""
        self.stations = int(self.station.max()) + 1
        own, whole = (
            np.radians(observations[name]) / _SIGMAS_95 for name in ("own_deg", "whole_deg")
        )
        heading = whole**2 - own**2
        shared: list[float] = []
        lasting = np.zeros(len(own))
        for station in range(self.stations):
            mine = np.flatnonzero(self.station == station)
            shared.append(float(heading[mine].min()))
            own[mine], lasting[mine] = _over_the_track(observations[mine], own[mine])
        self.shared = np.maximum(shared, _LEAST_SIGMA_RAD**2)
        """Each station's heading variance. What a turn adds to it is a bearing's own."""
        self.variances = np.maximum(
            heading + own**2 - self.shared[self.station], _LEAST_SIGMA_RAD**2
        )
        lasting = np.where(observations["is_doubtful"], own, np.minimum(own, lasting))
        self.lasting = self.variances - own**2 + lasting**2
        """The part of that which neighbouring windows share."""

    def misses(self, azimuths: Floats) -> Floats:
        """From these to each observation, or to its mirror image if that is nearer."""
        front = wrapped(self.front - azimuths)
        if not self.has_mirrors:
            return front
        mirror = wrapped(self.mirror - azimuths)
        return np.where(np.abs(mirror) < np.abs(front), mirror, front)


def _stations_of(observations: Array, points: Floats, unnamed: Array) -> tuple[Array, Array]:
    """Numbers the observations that share their errors, and the spots where they stood.

    Those of one name share them, and so do those at one spot, whatever they are called. Of an
    `unnamed` station at a few places, each place is taken for a station.
    """
    station = np.zeros(len(points), int)
    places = np.full(len(points), -1)
    spots: list[Floats] = []
    owners: list[int] = []
    new_station = itertools.count()

    def spot_at(point: Floats) -> int:
        is_near = np.linalg.norm(np.array([*spots, point]) - point, axis=1) < ONE_SPOT_M
        if (spot := int(is_near.argmax())) == len(spots):
            spots.append(point)
            owners.append(-1)
        return spot

    for number in np.unique(observations["station"]).astype(int).tolist():
        rows = np.flatnonzero(observations["station"] == number)
        distinct, which = np.unique(points[rows], axis=0, return_inverse=True)
        if np.linalg.norm(np.ptp(distinct, axis=0)) < ONE_SPOT_M:  # a GPS wanders
            places[rows] = spot_at(distinct[0])
        elif len(distinct) <= _MOST_FIXED_PLACES:
            places[rows] = np.array([*map(spot_at, distinct)])[which.ravel()]
        else:
            station[rows] = next(new_station)
            continue
        own = np.unique(places[rows]).tolist()
        for together in [[spot] for spot in own] if unnamed[number] else [own]:
            if (owner := max(owners[spot] for spot in together)) < 0:
                owner = next(new_station)
            station[rows[np.isin(places[rows], together)]] = owner
            for spot in together:
                owners[spot] = owner
    return station, places


def _over_the_track(observations: Array, own: Floats) -> tuple[Floats, float]:
    """Returns one station's sigmas, and how much of them lasts: about as much as its track's
    interval when that is narrowest. Where most bearings fade, so did those from before it
    showed."""
    fading = observations["is_fading"] > 0
    if fading.mean() > _FADING_SHARE:
        own = np.where(fading, own, np.maximum(own, np.median(own[fading])))
        observations = observations[fading]
    tracks = np.abs(observations["track_ci95_deg"])
    tracks = tracks[np.isfinite(tracks)]
    return own, math.radians(np.quantile(tracks, 0.1)) / _SIGMAS_95 if len(tracks) else 0.0


class Crossing(NamedTuple):
    point: Floats
    covariance: Floats
    """Of metres east and north."""
    chances: Floats
    """Of each observation, that it is of this place."""
    range_m: float
    """From the stations that tell most."""
    is_scattered: bool
    """Whether the bearings disagree by more than their intervals allow."""
    strain: float
    """The χ² of the heading errors that it needs."""

    @property
    def share_of_range(self) -> float:
        major_m = math.sqrt(ELLIPSE_95 * abs(np.linalg.eigvalsh(self.covariance)[1]))
        return major_m / max(self.range_m, 1e-9)

    @property
    def is_bounded(self) -> bool:
        """Otherwise the azimuths may as well be parallel."""
        return self.share_of_range < _LONGEST_SHARE_OF_RANGE and self.range_m < FARTHEST_M


def wrapped(angles: Floats) -> Floats:
    return np.asarray(angles - 2 * np.pi * np.rint(angles / (2 * np.pi)))


def cross(azimuths: Azimuths, point: Floats, allowed: Array, slack: float = 1.0) -> Crossing:
    """Only the `allowed` observations count. They may miss the start by `slack` times their
    heading's variance."""
    station = azimuths.station
    count = azimuths.stations
    errors = np.zeros(count)
    inflations = np.ones(count)
    for _ in range(_MOST_STEPS):
        here = frames_at(*position_of(point))
        slopes, seen, ranges = _slopes(azimuths.frames, here)
        misses = azimuths.misses(seen + errors[station])
        own = azimuths.variances + (_POSITION_SIGMA_M / ranges) ** 2
        variances = own * inflations[station] + slack * azimuths.shared[station]
        density = np.exp(-(misses**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
        chances = allowed * density / (density + _ECHO_DENSITY)
        step, errors, covariance = _solve(
            azimuths, slopes, misses + errors[station], chances / variances, azimuths.shared
        )
        inflations = _inflations(azimuths, misses, chances, own) if slack < 0.01 else inflations
        sigmas = math.sqrt(abs(step @ np.linalg.solve(covariance, step)))
        step *= min(1.0, 0.5 * float(np.median(ranges)) / (math.hypot(*step) + 1e-9))
        point = on_surface(point + step[0] * here.east[0] + step[1] * here.north[0])
        if sigmas < _SETTLED_SIGMAS and slack < 1e-3:
            break
        slack *= _ANNEALING if sigmas < 3 else 0.7

    # What lasts from window to window, and scatter beyond the intervals, do not average out.
    repeats = _repeats(azimuths, misses * np.sqrt(chances / own))
    weights = chances / (own * (inflations * repeats)[station])
    totals = np.bincount(station, weights, count) + 1e-30
    lasting = np.bincount(
        station, weights * (azimuths.lasting + own * (inflations[station] - 1)), count
    )
    shared = azimuths.shared + lasting / totals
    *_, covariance = _solve(azimuths, slopes, misses, weights, shared)
    telling = weights / (1 + totals * shared)[station] / ranges**2
    range_m = float(telling @ ranges / (telling.sum() + 1e-300))
    strain = float(np.sum(errors**2 / azimuths.shared))
    return Crossing(point, covariance, chances, range_m, bool(inflations.max() > 2), strain)


def slopes_at(azimuths: Azimuths, point: Floats) -> tuple[Floats, Floats, Floats]:
    return _slopes(azimuths.frames, frames_at(*position_of(point)))


def _slopes(frames: Frames, here: Frames) -> tuple[Floats, Floats, Floats]:
    """Of each azimuth by metres east and north of `here`; the azimuths; and the ranges."""
    (east,), (north,) = seen_from(frames, here.point)
    squares = np.maximum(east**2 + north**2, _POSITION_SIGMA_M**2)
    axes = np.concatenate([here.east, here.north]).T
    slopes = north[:, None] * (frames.east @ axes) - east[:, None] * (frames.north @ axes)
    return slopes / squares[:, None], np.arctan2(east, north), np.sqrt(squares)


def _solve(
    azimuths: Azimuths, slopes: Floats, misses: Floats, weights: Floats, shared: Floats
) -> tuple[Floats, Floats, Floats]:
    """The step of the place, the heading errors after it, and the place's covariance."""
    station = azimuths.station
    count = azimuths.stations
    rows = np.column_stack([slopes, misses])
    totals = np.bincount(station, weights, count)
    means = np.array([np.bincount(station, weights * column, count) for column in rows.T]).T
    means = means / (totals[:, None] + 1e-300)
    # Within a station its heading error cancels. Its mean is worth no more than that error allows.
    within = rows - means[station]
    worth = totals / (1 + totals * shared)
    normal = (within.T * weights) @ within + (means.T * worth) @ means
    information = normal[:2, :2] + 1e-12 * (normal[0, 0] + normal[1, 1] + 1e-12) * np.eye(2)
    covariance = np.linalg.inv(information)
    step = covariance @ normal[:2, 2]
    return step, worth * shared * (means[:, 2] - means[:, :2] @ step), covariance


def _repeats(azimuths: Azimuths, misses: Floats) -> Floats:
    """Returns how many of each station's bearings in a row are worth one, as in a slow fade."""
    repeats = np.ones(azimuths.stations)
    for station in np.flatnonzero(np.bincount(azimuths.station) > _CORRELATION_SIGMAS**2).tolist():
        repeats[station] = correlation_length(
            misses[azimuths.station == station], _CORRELATION_SIGMAS
        )
    return repeats


def _inflations(azimuths: Azimuths, misses: Floats, chances: Floats, own: Floats) -> Floats:
    """Of each station's variances, where they are plainly too small."""
    counts = np.bincount(azimuths.station, chances, azimuths.stations) + 1e-9
    means = np.bincount(azimuths.station, chances * misses**2 / own, azimuths.stations) / counts
    return np.asarray(np.where(means > 1.2 + _SCATTER_SIGMAS * np.sqrt(2 / counts), means, 1.0))
