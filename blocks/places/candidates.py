"""Searches for where an emitter may be, by random sample consensus.

Random pairs of azimuths give candidate positions. A *viewpoint* is a fixed station or a stretch of
a route. It supports a candidate if enough of its azimuths are inliers, which pass through it.
"""

import math

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.places.azimuths import ONE_SPOT_M, Azimuths, wrap_pi
from blocks.places.crossing import FARTHEST_M, Crossing, fit_crossing
from blocks.places.geodesy import on_surface, seen_from
from blocks.places.observations import groups_of

_FEWEST_VIEWPOINTS = 2  # that support a candidate: one gives no range
_SUPPORT_SHARE = 0.22  # of a viewpoint's azimuths must be inliers: twice what echoes usually have
_TIE_BREAK = 0.9  # the most that inliers add to a score: under 1, so viewpoints count first

# These are empirical.
_SUPPORT_COUNT = 3  # a viewpoint needs so many inliers too, or else half of its azimuths
_PAIRS = 160  # that each round of the search intersects
_DRAWS = 4 * _PAIRS  # of pairs, since those from one viewpoint are of no use
_SHORTEST_BASELINE_M = ONE_SPOT_M / 4  # of a pair
_INLIER_SIGMAS = 3.0  # an azimuth that passes a candidate by less is its inlier
_PARALLEL_SIGMAS = _INLIER_SIGMAS / 2  # azimuths that typically differ by less are parallel
_ELSEWHERE_SIGMAS = 5.0  # two candidates whose azimuths differ by more are different positions
_RIVAL_SHARE = 0.9  # a rival has about this share of the best candidate's viewpoints, or more
_MOST_RIVALS = 3  # of one fix
_MOST_STRETCHES = 12  # into which a route is cut
_FEWEST_IN_A_STRETCH = 3  # observations, on average


class CandidateSearch:
    """The candidate positions of one frequency's emitters, and the support that each has."""

    def __init__(self, azimuths: Azimuths) -> None:
        self._azimuths = azimuths
        self._rng = np.random.default_rng(0)
        self._sigmas_rad = np.sqrt(
            azimuths.bearing_variances + azimuths.heading_variances[azimuths.station]
        )
        self._viewpoint = _viewpoints(azimuths)
        self._membership = self._viewpoint[:, None] == np.arange(self._viewpoint.max() + 1)
        """[observation, viewpoint]."""
        self._sizes = self._membership.sum(axis=0)
        self._inliers_needed = np.maximum(
            np.minimum(_SUPPORT_COUNT, self._sizes / 2), _SUPPORT_SHARE * self._sizes
        )
        self.points = np.empty((0, 3))
        """[candidate, x/y/z]."""
        self._predicted_rad = np.empty((0, len(self._sigmas_rad)))
        """[candidate, observation]: the azimuth at which it would be seen."""
        self._is_inlier = np.empty(self._predicted_rad.shape, bool)

    def is_supported(self, is_inlier: Array) -> bool:
        """Returns whether these observations are enough for a fix."""
        return bool(np.sum(self._supporting_viewpoints(is_inlier)) >= _FEWEST_VIEWPOINTS)

    def best(self, is_unused: Array) -> int | None:
        """Adds candidates from the unused observations, and returns the one that they support
        best, if they support any."""
        if not self.is_supported(is_unused):
            return None
        self._add_candidates(np.flatnonzero(is_unused))
        scores = self._scores(self._is_inlier & is_unused)
        if len(scores) and scores.max() >= _FEWEST_VIEWPOINTS:
            return int(scores.argmax())
        return None

    def rivals(self, best: int) -> list[Crossing]:
        """Returns other positions with as much support, which some of the same azimuths give."""
        scores = self._scores(self._is_inlier)
        least_score = math.floor(_RIVAL_SHARE * math.floor(scores[best]) + _RIVAL_SHARE)
        shares_inliers = (self._is_inlier & self._is_inlier[best]).any(axis=1)
        is_rival = shares_inliers & (scores >= least_score)
        rivals: list[Crossing] = []
        latest = best
        while len(rivals) < _MOST_RIVALS:
            # Keep the candidates that some viewpoint tells apart from the latest one.
            rows = np.flatnonzero(is_rival)
            apart_rad = np.abs(wrap_pi(self._predicted_rad[rows] - self._predicted_rad[latest]))
            elsewhere = self._is_inlier[rows] & (apart_rad > _ELSEWHERE_SIGMAS * self._sigmas_rad)
            is_rival[rows] = self._supporting_viewpoints(elsewhere).any(axis=1)
            if not is_rival.any():
                break
            latest = int(np.where(is_rival, scores, 0).argmax())
            rival = fit_crossing(self._azimuths, self.points[latest], self._is_inlier[latest])
            if rival.is_bounded:
                rivals.append(rival)
        return rivals

    def reason_for_no_fix(self) -> str:
        """Returns "parallel" if most azimuths are alike as seen from afar, or else "diverging"."""
        front_rad = self._azimuths.front_rad[:, None]
        frames = self._azimuths.frames
        directions = np.sin(front_rad) * frames.east + np.cos(front_rad) * frames.north
        apart_rad = np.linalg.norm(directions - np.median(directions, axis=0), axis=1)
        is_parallel = np.median(apart_rad / self._sigmas_rad) < _PARALLEL_SIGMAS
        return "parallel" if is_parallel else "diverging"

    def _supporting_viewpoints(self, is_inlier: Array) -> Array:
        """Returns whether each has enough inliers: [..., observation] → [..., viewpoint]."""
        return np.asarray(is_inlier @ self._membership.astype(float) >= self._inliers_needed)

    def _scores(self, is_inlier: Array) -> Floats:
        """Returns each candidate's count of supporting viewpoints, plus a fraction for the share
        of their azimuths that are inliers. `is_inlier` is [candidate, observation]."""
        inliers = is_inlier.astype(np.float32) @ self._membership.astype(np.float32)
        supporters = (inliers >= self._inliers_needed).sum(axis=1)
        return np.asarray(supporters + _TIE_BREAK * (inliers / self._sizes).mean(axis=1))

    def _add_candidates(self, rows: Array) -> None:
        """Adds the intersections of random pairs of these observations."""
        frames = self._azimuths.frames
        first, second = self._rng.choice(rows, (2, _DRAWS))
        baselines_m = np.linalg.norm(frames.point[first] - frames.point[second], axis=1)
        is_useful = baselines_m > _SHORTEST_BASELINE_M
        is_useful &= self._viewpoint[first] != self._viewpoint[second]
        points = self._intersections(first[is_useful][:_PAIRS], second[is_useful][:_PAIRS])
        east_m, north_m = seen_from(frames, points)
        predicted_rad = np.arctan2(east_m, north_m)
        residual_sigmas = np.abs(self._azimuths.residuals_rad(predicted_rad)) / self._sigmas_rad
        self.points = np.concatenate([self.points, points])
        self._predicted_rad = np.concatenate([self._predicted_rad, predicted_rad])
        self._is_inlier = np.concatenate([self._is_inlier, residual_sigmas < _INLIER_SIGMAS])

    def _intersections(self, first: Array, second: Array) -> Floats:
        """Returns where pairs of observations meet ahead of both, as [pair that does, x/y/z].

        A ray p₁ + t d₁ meets the vertical plane through p₂ with the normal n₂ at
        t = (p₂ − p₁)·n₂ / d₁·n₂.
        """
        origins = self._azimuths.frames.point
        first_directions, first_normals = self._rays(first)
        second_directions, second_normals = self._rays(second)
        baselines = origins[second] - origins[first]
        with np.errstate(all="ignore"):
            first_ranges_m = _dot(baselines, second_normals) / _dot(
                first_directions, second_normals
            )
            second_ranges_m = -_dot(baselines, first_normals) / _dot(
                second_directions, first_normals
            )
        meets = (np.minimum(first_ranges_m, second_ranges_m) > 0) & (first_ranges_m < FARTHEST_M)
        return on_surface(
            origins[first[meets]] + first_ranges_m[meets, None] * first_directions[meets]
        )

    def _rays(self, rows: Array) -> tuple[Floats, Floats]:
        """Returns these azimuths' directions, and the normals of their vertical planes, as
        [row, x/y/z]. Where there is a mirror image, it is taken half of the time."""
        azimuths = self._azimuths
        mirror_rad = azimuths.mirror_rad[rows]
        is_mirrored = np.isfinite(mirror_rad) & (self._rng.random(len(rows)) < 0.5)
        angles_rad = np.where(is_mirrored, mirror_rad, azimuths.front_rad[rows])[:, None]
        east = azimuths.frames.east[rows]
        north = azimuths.frames.north[rows]
        directions = np.sin(angles_rad) * east + np.cos(angles_rad) * north
        normals = np.cos(angles_rad) * east - np.sin(angles_rad) * north
        return directions, normals


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.sum(left * right, axis=1))


def _viewpoints(azimuths: Azimuths) -> Array:
    """Returns the number of each observation's viewpoint.

    A route is cut by the distance travelled, so that a long stop counts once.
    """
    stretches = azimuths.spot.copy()
    for station in np.unique(azimuths.station[azimuths.spot < 0]).tolist():
        rows = np.flatnonzero(azimuths.station == station)
        steps_m = np.linalg.norm(np.diff(azimuths.frames.point[rows], axis=0), axis=1)
        share_travelled = np.append(0, steps_m.cumsum()) / (steps_m.sum() + 1e-6)
        count = min(_MOST_STRETCHES, max(_FEWEST_VIEWPOINTS, len(rows) // _FEWEST_IN_A_STRETCH))
        stretches[rows] = (share_travelled * count).astype(int)
    return groups_of(azimuths.station, stretches)
