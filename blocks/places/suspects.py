"""Tests each station's heading against the place that the others give: Baarda's data snooping.

It takes three stations to show that one is wrong, and four to show which. Of three, any may be the
one, so all are named that would need a likely error.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.places.crossing import Azimuths, Crossing, cross, slopes_at

_FEWEST_STATIONS = 3
_MOST_STATIONS = 16
_LARGEST_ERROR_RAD = math.radians(25)  # a magnetic compass is seldom worse
_SUSPECT_SIGMAS = 3.0
_RIVAL_CHI_SQUARE = 6.0
_TOGETHER_SIGMAS = 3.0
_CALM_CHI_SQUARE = 6.0  # no one station's test can then pass
_MOST_INDEPENDENT = 10  # of a station's bearings, which may fade together
_FAR_SLACK = 100.0


class Suspect(NamedTuple):
    station: int
    error_deg: float
    """By which its heading would be too large."""
    chi_square: float
    crossing: Crossing
    """Of the other stations."""


def suspects_at(azimuths: Azimuths, point: Floats, used: Array, left: Array) -> list[Suspect]:
    """The likeliest first. The place rests on the `used` observations, and those `left` on none."""
    if azimuths.stations < _FEWEST_STATIONS:
        return []
    aims = _aims_near(azimuths, point, used, left)
    if not _FEWEST_STATIONS <= len(aims) <= _MOST_STATIONS:
        return []
    misses = [_miss(azimuths, station, rows, point) for station, rows in aims.items()]
    if sum(miss**2 / variance for miss, variance in misses) < _CALM_CHI_SQUARE:
        return []
    everyone = np.any([*aims.values()], axis=0)
    suspects = []
    for station, rows in aims.items():
        others = cross(azimuths, point, everyone & ~rows, _FAR_SLACK)
        miss, variance = _miss(azimuths, station, rows, others.point, others.covariance)
        heeded = {*azimuths.station[others.chances > 0.5].tolist()}
        if others.is_bounded and len(heeded) == len(aims) - 1 and abs(miss) < _LARGEST_ERROR_RAD:
            suspects.append(Suspect(station, math.degrees(miss), miss**2 / variance, others))
    worst = max((each.chi_square for each in suspects), default=0.0)
    if worst < _SUSPECT_SIGMAS**2:
        return []
    least_strain = min(each.crossing.strain for each in suspects)
    return sorted(
        (each for each in suspects if each.crossing.strain < least_strain + _RIVAL_CHI_SQUARE),
        key=lambda each: (round(each.crossing.strain), round(abs(each.error_deg))),
    )


def _aims_near(azimuths: Azimuths, point: Floats, used: Array, left: Array) -> dict[int, Array]:
    """Gives, by station, the observations that agree among themselves and pass near the place."""
    misses = azimuths.misses(slopes_at(azimuths, point)[1])
    aims = {}
    for station in range(azimuths.stations):
        if not (own := (azimuths.station == station) & (used | left)).any():
            continue
        usual = np.median(misses[own & used if 2 * np.sum(own & used) > own.sum() else own])
        together = own & (np.abs(misses - usual) < _TOGETHER_SIGMAS * np.sqrt(azimuths.variances))
        if 2 * together.sum() > own.sum() and abs(usual) < _LARGEST_ERROR_RAD:
            aims[station] = together
        elif (own & used).any():
            aims[station] = own & used
    return aims


def _miss(
    azimuths: Azimuths, station: int, rows: Array, point: Floats, covariance: Floats | None = None
) -> tuple[float, float]:
    """Returns how far those observations pass the place by, in radians, and the variance of
    that."""
    slopes, seen, _ = slopes_at(azimuths, point)
    noise = np.median(azimuths.variances[rows]) / min(rows.sum(), _MOST_INDEPENDENT)
    variance = azimuths.shared[station] + max(noise, np.median(azimuths.lasting[rows]))
    if covariance is not None:
        slope = slopes[rows].mean(axis=0)
        variance += slope @ covariance @ slope
    return float(np.median(azimuths.misses(seen)[rows])), float(variance)
