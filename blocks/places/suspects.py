"""Tests each station's heading against the position that the others give: Baarda's data snooping.

It takes three stations to show that one is wrong, and four to show which. Of three, any may be the
one, so all are named that would need a likely error.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.places.azimuths import Azimuths
from blocks.places.crossing import Crossing, fit_crossing, sightlines_to

_FEWEST_STATIONS = 3  # two always meet
_MOST_STATIONS = 16  # each costs one more fit
_LARGEST_ERROR_RAD = math.radians(25)  # a magnetic compass is seldom worse
_CONSISTENT_CHI_SQUARE = 6.0  # of all stations' residuals: below it, no one station's test can pass
_MOST_INDEPENDENT = 10  # of a station's bearings, which may fade together

# These are empirical.
_SUSPECT_SIGMAS = 3.0  # some station must miss the others' crossing by this, for any to be named
_RIVAL_CHI_SQUARE = 6.0  # a suspect may leave the others' heading errors so much above the least
_CLUSTER_SIGMAS = 3.0  # within this of their median, a station's bearings agree
_REFIT_SLACK = 100.0  # see `fit_crossing`: without one station, the crossing may be far away


class Suspect(NamedTuple):
    """A station whose heading may be wrong."""

    station: int
    error_deg: float
    """By which its heading would be too large."""
    chi_square: float
    """That error's square, over its variance."""
    crossing: Crossing
    """Of the other stations."""


def suspects_at(
    azimuths: Azimuths, point: Floats, is_inlier: Array, is_unused: Array
) -> list[Suspect]:
    """Returns the suspects of the fix at `point`, the likeliest first.

    That fix rests on the inliers, and no fix rests on the unused observations.
    """
    if azimuths.station_count < _FEWEST_STATIONS:
        return []
    clusters = _clusters_near(azimuths, point, is_inlier, is_unused)
    if not _FEWEST_STATIONS <= len(clusters) <= _MOST_STATIONS:
        return []
    residuals = [_residual(azimuths, station, rows, point) for station, rows in clusters.items()]
    if sum(rad**2 / variance for rad, variance in residuals) < _CONSISTENT_CHI_SQUARE:
        return []

    suspects = _leave_each_out(azimuths, point, clusters)
    if max((each.chi_square for each in suspects), default=0.0) < _SUSPECT_SIGMAS**2:
        return []
    limit = min(each.crossing.heading_chi_square for each in suspects) + _RIVAL_CHI_SQUARE
    return sorted(
        (each for each in suspects if each.crossing.heading_chi_square < limit),
        key=lambda each: (round(each.crossing.heading_chi_square), round(abs(each.error_deg))),
    )


def _leave_each_out(azimuths: Azimuths, point: Floats, clusters: dict[int, Array]) -> list[Suspect]:
    """Returns the stations without which all the others meet, and whose error would be likely."""
    in_any_cluster = np.any(list(clusters.values()), axis=0)
    suspects = []
    for station, rows in clusters.items():
        others = fit_crossing(azimuths, point, in_any_cluster & ~rows, _REFIT_SLACK)
        error_rad, variance = _residual(azimuths, station, rows, others.point, others.covariance)
        all_others_meet = len(set(azimuths.station[others.is_inlier].tolist())) == len(clusters) - 1
        if others.is_bounded and all_others_meet and abs(error_rad) < _LARGEST_ERROR_RAD:
            chi_square = error_rad**2 / variance
            suspects.append(Suspect(station, math.degrees(error_rad), chi_square, others))
    return suspects


def _clusters_near(
    azimuths: Azimuths, point: Floats, is_inlier: Array, is_unused: Array
) -> dict[int, Array]:
    """Returns, by station, a mask of the observations that agree among themselves and pass near
    the point. Failing such a majority, it holds the station's inliers."""
    residuals_rad = azimuths.residuals_rad(sightlines_to(azimuths, point).azimuths_rad)
    tolerances_rad = _CLUSTER_SIGMAS * np.sqrt(azimuths.bearing_variances)
    clusters = {}
    for station in range(azimuths.station_count):
        available = (azimuths.station == station) & (is_inlier | is_unused)
        if not available.any():
            continue
        inliers = available & is_inlier
        half = available.sum() / 2
        median_rad = np.median(residuals_rad[inliers if inliers.sum() > half else available])
        cluster = available & (np.abs(residuals_rad - median_rad) < tolerances_rad)
        if cluster.sum() > half and abs(median_rad) < _LARGEST_ERROR_RAD:
            clusters[station] = cluster
        elif inliers.any():
            clusters[station] = inliers
    return clusters


def _residual(
    azimuths: Azimuths, station: int, rows: Array, point: Floats, covariance: Floats | None = None
) -> tuple[float, float]:
    """Returns the median radians by which a station's `rows` miss the point, and its variance.

    variance = heading's + max(noise's / count, persistent part's) + J C Jᵀ

    C is the point's `covariance`, and J is the azimuth's Jacobian.
    """
    lines = sightlines_to(azimuths, point)
    noise = np.median(azimuths.bearing_variances[rows]) / min(rows.sum(), _MOST_INDEPENDENT)
    persistent = np.median(azimuths.persistent_variances[rows])
    variance = azimuths.heading_variances[station] + max(noise, persistent)
    if covariance is not None:
        jacobian = lines.jacobian[rows].mean(axis=0)
        variance += jacobian @ covariance @ jacobian
    return float(np.median(azimuths.residuals_rad(lines.azimuths_rad)[rows])), float(variance)
