"""The maximum-likelihood crossing of azimuths, from a start near it.

    azimuth = true azimuth + the station's heading error + the bearing's error

The heading error is drawn once for each station. Some bearings are echoes, at any azimuth.
Expectation-maximisation weighs each by its chance of being no echo, and Gauss-Newton moves the
position and the heading errors.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.correlation import correlation_length
from blocks.places.azimuths import Azimuths
from blocks.places.geodesy import Frames, frames_at, on_surface, position_of, seen_from

ELLIPSE_95 = 5.991
"""The 95% point of χ² with two degrees of freedom."""
FARTHEST_M = 3e6
"""Azimuths that meet further away than this count as parallel."""
_POSITION_SIGMA_M = 2.5  # of a station's own position
# The prior odds of an echo, times its density per radian if echoes spread over a radian.
_ECHO_DENSITY = 0.2 / 0.8 / 1.0

# These steer the iteration, and are empirical. A step is measured in sigmas of the position.
_MOST_STEPS = 30
_SETTLED_SIGMAS = 0.03  # a shorter step ends the fit,
_SETTLED_SLACK = 1e-3  # once the slack is below this
_FAR_SIGMAS = 3  # a longer step shows that the fit is still far off
_ANNEALING = 0.2  # the share of the slack that each step leaves
_FAR_ANNEALING = 0.7  # the same while the fit is far off
_SCATTER_SLACK = 0.01  # with more slack, the residuals do not yet show the scatter
_LONGEST_STEP_SHARE = 0.5  # of the median range

# These judge the result, and are empirical too.
_TOLERATED_SCATTER = 1.2  # a station's variances are inflated if its mean χ² exceeds this
_SCATTER_SIGMAS = 3.5  # by so many of that mean's own sigmas
_POOR_FIT_INFLATION = 2  # above it, the crossing counts as scattered
_CORRELATION_SIGMAS = 2.5  # by which neighbouring residuals must correlate, for that to count
_LONGEST_SHARE_OF_RANGE = 0.9  # an ellipse with a longer major half-axis bounds nothing


class Crossing(NamedTuple):
    """A position that was fitted to some azimuths."""

    point: Floats
    """Earth-centred x/y/z, in metres."""
    covariance: Floats
    """[2, 2], of metres east and north."""
    inlier_chances: Floats
    """Of each observation, that it comes from this position."""
    range_m: float
    """The mean over the stations, weighted by how much each tells."""
    is_scattered: bool
    """Whether the bearings disagree by more than their intervals allow."""
    heading_chi_square: float
    """The χ² of the heading errors that it needs."""

    @property
    def is_inlier(self) -> Array:
        """Whether each observation more likely comes from this position than not."""
        return np.asarray(self.inlier_chances > 0.5)

    @property
    def share_of_range(self) -> float:
        """The 95% ellipse's major half-axis, over the range."""
        major_m = math.sqrt(ELLIPSE_95 * abs(np.linalg.eigvalsh(self.covariance)[1]))
        return major_m / max(self.range_m, 1e-9)

    @property
    def is_bounded(self) -> bool:
        """Whether it has a range at all. Otherwise the azimuths may as well be parallel."""
        return self.share_of_range < _LONGEST_SHARE_OF_RANGE and self.range_m < FARTHEST_M


class Sightlines(NamedTuple):
    """The lines from where each observation was made to one point."""

    jacobian: Floats
    """[observation, east/north]: the azimuth's radians for each metre that the point moves."""
    azimuths_rad: Floats
    ranges_m: Floats


class _Solution(NamedTuple):
    step_m: Floats
    """Of the position, east and north."""
    heading_errors_rad: Floats
    """[station], after that step."""
    covariance: Floats
    """Of the position."""


def fit_crossing(
    azimuths: Azimuths, point: Floats, is_allowed: Array, slack: float = 1.0
) -> Crossing:
    """Returns the likeliest position near `point`, from the allowed observations alone.

    They may miss the start by `slack` times their heading's variance. That is added to each
    bearing's variance, and annealed away as the fit settles.
    """
    station = azimuths.station
    heading_errors_rad = np.zeros(azimuths.station_count)
    inflations = np.ones(azimuths.station_count)
    for _ in range(_MOST_STEPS):
        here = frames_at(*position_of(point))
        lines = _sightlines(azimuths.frames, here)
        residuals_rad = azimuths.residuals_rad(lines.azimuths_rad + heading_errors_rad[station])
        stated_variances = azimuths.bearing_variances + (_POSITION_SIGMA_M / lines.ranges_m) ** 2
        variances = (
            stated_variances * inflations[station] + slack * azimuths.heading_variances[station]
        )

        # Expectation: which bearings are no echoes?
        densities = np.exp(-(residuals_rad**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
        inlier_chances = np.where(is_allowed, densities / (densities + _ECHO_DENSITY), 0.0)

        # Maximisation: one step of the position and the heading errors.
        step_m, heading_errors_rad, covariance = _gauss_newton_step(
            azimuths,
            lines.jacobian,
            residuals_rad + heading_errors_rad[station],
            inlier_chances / variances,
            azimuths.heading_variances,
        )
        if slack < _SCATTER_SLACK:
            inflations = _inflations(azimuths, residuals_rad, inlier_chances, stated_variances)
        step_sigmas = math.sqrt(abs(step_m @ np.linalg.solve(covariance, step_m)))
        longest_m = _LONGEST_STEP_SHARE * float(np.median(lines.ranges_m))
        step_m *= min(1.0, longest_m / (math.hypot(*step_m) + 1e-9))
        point = on_surface(point + step_m[0] * here.east[0] + step_m[1] * here.north[0])
        if step_sigmas < _SETTLED_SIGMAS and slack < _SETTLED_SLACK:
            break
        slack *= _ANNEALING if step_sigmas < _FAR_SIGMAS else _FAR_ANNEALING

    covariance, range_m = _covariance_and_range(
        azimuths, lines, residuals_rad, inlier_chances, stated_variances, inflations
    )
    return Crossing(
        point,
        covariance,
        inlier_chances,
        range_m,
        is_scattered=bool(inflations.max() > _POOR_FIT_INFLATION),
        heading_chi_square=float(np.sum(heading_errors_rad**2 / azimuths.heading_variances)),
    )


def sightlines_to(azimuths: Azimuths, point: Floats) -> Sightlines:
    """Returns the lines from every observation to an Earth-centred point."""
    return _sightlines(azimuths.frames, frames_at(*position_of(point)))


def _sightlines(observers: Frames, target: Frames) -> Sightlines:
    """Returns the lines to the one point of `target`, whose axes the Jacobian is in.

    azimuth = atan2(e, n), so d azimuth = (n de − e dn) / (e² + n²)
    """
    (east_m,), (north_m,) = seen_from(observers, target.point)
    squared_ranges = np.maximum(east_m**2 + north_m**2, _POSITION_SIGMA_M**2)
    axes = np.concatenate([target.east, target.north]).T
    across = north_m[:, None] * (observers.east @ axes) - east_m[:, None] * (observers.north @ axes)
    return Sightlines(
        across / squared_ranges[:, None], np.arctan2(east_m, north_m), np.sqrt(squared_ranges)
    )


def _gauss_newton_step(
    azimuths: Azimuths,
    jacobian: Floats,
    residuals_rad: Floats,
    weights: Floats,
    common_variances: Floats,
) -> _Solution:
    """Returns the step d and the stations' errors h that minimise

        Σᵢ wᵢ (rᵢ − Jᵢ d − h[station of i])²  +  Σₛ hₛ² / vₛ

    where v is `common_variances`, as [station]. The errors h are eliminated in closed form.
    """
    station = azimuths.station
    count = azimuths.station_count
    system = np.column_stack([jacobian, residuals_rad])  # [observation, east/north/residual]
    station_weights = np.bincount(station, weights, count)
    sums = np.array([np.bincount(station, weights * column, count) for column in system.T]).T
    means = sums / (station_weights[:, None] + 1e-300)
    # Within a station its heading error cancels. Its mean is worth no more than that error allows.
    centred = system - means[station]
    mean_weights = station_weights / (1 + station_weights * common_variances)
    normal = (centred.T * weights) @ centred + (means.T * mean_weights) @ means
    ridge = 1e-12 * (normal[0, 0] + normal[1, 1] + 1e-12)  # parallel azimuths are singular
    covariance = np.linalg.inv(normal[:2, :2] + ridge * np.eye(2))
    step_m = covariance @ normal[:2, 2]
    mean_residuals_rad = means[:, 2] - means[:, :2] @ step_m
    return _Solution(step_m, mean_weights * common_variances * mean_residuals_rad, covariance)


def _covariance_and_range(
    azimuths: Azimuths,
    lines: Sightlines,
    residuals_rad: Floats,
    inlier_chances: Floats,
    stated_variances: Floats,
    inflations: Floats,
) -> tuple[Floats, float]:
    """Returns a settled fit's covariance, and its range in metres.

    Errors that persist from window to window, and scatter beyond the intervals, do not average
    out. So they count as part of each station's common error, beside its heading's.
    """
    station = azimuths.station
    count = azimuths.station_count
    normalised = residuals_rad * np.sqrt(inlier_chances / stated_variances)
    lengths = _correlation_lengths(azimuths, normalised)
    weights = inlier_chances / (stated_variances * (inflations * lengths)[station])
    station_weights = np.bincount(station, weights, count) + 1e-30
    persistent = azimuths.persistent_variances + stated_variances * (inflations[station] - 1)
    mean_persistent = np.bincount(station, weights * persistent, count) / station_weights
    common_variances = azimuths.heading_variances + mean_persistent
    solution = _gauss_newton_step(
        azimuths, lines.jacobian, residuals_rad, weights, common_variances
    )
    information = weights / (1 + station_weights * common_variances)[station] / lines.ranges_m**2
    return solution.covariance, float(information @ lines.ranges_m / (information.sum() + 1e-300))


def _correlation_lengths(azimuths: Azimuths, residuals: Floats) -> Floats:
    """Returns how many of each station's bearings in a row are worth one, as in a slow fade."""
    lengths = np.ones(azimuths.station_count)
    # A correlation of n values stands at most √n sigmas above chance.
    has_enough = np.bincount(azimuths.station) > _CORRELATION_SIGMAS**2
    for station in np.flatnonzero(has_enough).tolist():
        lengths[station] = correlation_length(
            residuals[azimuths.station == station], _CORRELATION_SIGMAS
        )
    return lengths


def _inflations(
    azimuths: Azimuths, residuals_rad: Floats, inlier_chances: Floats, variances: Floats
) -> Floats:
    """Returns a factor for each station's variances: its mean χ² where they are plainly too
    small, and otherwise 1."""
    station = azimuths.station
    inliers = np.bincount(station, inlier_chances, azimuths.station_count) + 1e-9
    chi_squares = inlier_chances * residuals_rad**2 / variances
    means = np.bincount(station, chi_squares, azimuths.station_count) / inliers
    thresholds = _TOLERATED_SCATTER + _SCATTER_SIGMAS * np.sqrt(2 / inliers)
    return np.asarray(np.where(means > thresholds, means, 1.0))
