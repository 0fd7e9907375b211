"""Every place that one frequency's azimuths point to.

Pairs of azimuths propose places. A *vantage*, which is a fixed station or a stretch of a route,
supports a place if enough of its azimuths pass through it. The best supported is fitted, its
azimuths are taken out, and the rest are searched again.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.places.crossing import (
    ELLIPSE_95,
    FARTHEST_M,
    ONE_SPOT_M,
    Azimuths,
    Crossing,
    cross,
    wrapped,
)
from blocks.places.geodesy import frames_at, on_surface, position_of, seen_from
from blocks.places.observations import groups_of
from blocks.places.suspects import Suspect, suspects_at

_PROPOSALS = 160
_MOST_FIXES = 8
_MOST_RIVALS = 3
_STRETCHES = 12
_FEWEST_IN_A_STRETCH = 3
_RIVAL_CHI_SQUARE = 8.0
_BY_AXES = 3
_THROUGH_SIGMAS = 3.0
_ELSEWHERE_SIGMAS = 5.0
# Twice what echoes usually have.
_SUPPORT_SHARE = 0.22
_SUPPORT_COUNT = 3
# The far side of an ellipse is longer than its near side, the more so as it nears the range.
_SKEW = 0.8


class Found(NamedTuple):
    point: Floats
    covariance: Floats
    chances: Floats
    flags: list[str]
    suspects: Sequence[Suspect] = ()


def find_fixes(azimuths: Azimuths) -> list[Found] | str:
    """The best supported first; or else the reason why there is none."""
    points = azimuths.frames.point
    if np.linalg.norm(np.ptp(points, axis=0)) < ONE_SPOT_M:
        return "one_spot"
    search = _Search(azimuths)
    left = np.ones(len(points), bool)
    found: list[Found] = []
    rivals: list[list[Crossing]] = []
    while len(found) < _MOST_FIXES and (best := search.best(left)) is not None:
        crossing = cross(azimuths, search.points[best], left)
        used = crossing.chances > 0.5
        if crossing.is_bounded:
            if search.is_supported(used):
                found.append(_found_at(crossing))
                others = search.rivals(best)
                rivals.append([r for r in others if r.strain < crossing.strain + _RIVAL_CHI_SQUARE])
        elif not found:
            return "parallel"
        if not used.any():
            break
        left &= ~used
    # Two emitters in line from one station share its azimuths, and are no rivals.
    found = [
        _reaching(fix, [r for r in own if not any(_is_by(f, r) for f in found if f is not fix)])
        for fix, own in zip(found, rivals, strict=True)
    ]
    found = [_with_its_suspects(fix, azimuths, left) for fix in found]
    if found and np.count_nonzero(left) > len(left) / 2:
        found = [fix._replace(flags=sorted({*fix.flags, "poor_fit"})) for fix in found]
    return found or search.reason_for_none()


def _found_at(crossing: Crossing) -> Found:
    covariance = crossing.covariance * (1 + _SKEW * crossing.share_of_range) ** 2
    return Found(crossing.point, covariance, crossing.chances, ["poor_fit"] * crossing.is_scattered)


def _with_its_suspects(fix: Found, azimuths: Azimuths, left: Array) -> Found:
    """It moves to where the others put it, and reaches wherever another suspect would leave it."""
    if not (suspects := suspects_at(azimuths, fix.point, fix.chances > 0.5, left)):
        return fix
    first, *others = (each.crossing for each in suspects)
    moved = _reaching(_found_at(first), others)
    chances = np.max([each.chances for each in (first, *others)], axis=0)
    return moved._replace(chances=chances, flags=[*moved.flags, "bad_heading"], suspects=suspects)


def _apart_m(fix: Found, other: Crossing) -> Floats:
    here = frames_at(*position_of(fix.point))
    return np.concatenate(seen_from(here, other.point[None]))[:, 0]


def _is_by(fix: Found, other: Crossing) -> bool:
    apart = _apart_m(fix, other)
    return bool(apart @ np.linalg.solve(fix.covariance, apart) < _BY_AXES**2 * ELLIPSE_95)


def _reaching(fix: Found, rivals: list[Crossing]) -> Found:
    covariance = fix.covariance
    for rival in rivals:
        apart = _apart_m(fix, rival)
        covariance = covariance + 2 * rival.covariance + 1.5 * np.outer(apart, apart) / ELLIPSE_95
    return fix._replace(covariance=covariance, flags=fix.flags + ["ambiguous"] * bool(rivals))


class _Search:
    def __init__(self, azimuths: Azimuths) -> None:
        self._azimuths = azimuths
        self._rng = np.random.default_rng(0)
        self._vantage = _vantages(azimuths)
        self._sigmas = np.sqrt(azimuths.variances + azimuths.shared[azimuths.station])
        self._members = self._vantage[:, None] == np.arange(self._vantage.max() + 1)
        sizes = self._sizes = self._members.sum(axis=0)
        self._needed = np.maximum(np.minimum(_SUPPORT_COUNT, sizes / 2), _SUPPORT_SHARE * sizes)
        self.points = np.empty((0, 3))
        self._seen = np.empty((0, len(self._sigmas)))
        self._through = np.empty(self._seen.shape, bool)

    def is_supported(self, through: Array) -> bool:
        return bool(np.sum(through @ self._members.astype(float) >= self._needed) >= 2)

    def best(self, left: Array) -> int | None:
        """Of new proposals from the observations that are left."""
        if not self.is_supported(left):
            return None
        self._propose(np.flatnonzero(left))
        scores = self._scores(self._through & left)
        return int(scores.argmax()) if len(scores) and scores.max() >= 2 else None

    def rivals(self, best: int) -> list[Crossing]:
        """Other places with as much support, which some of the same azimuths give."""
        scores = self._scores(self._through)
        rivals: list[Crossing] = []
        taken = [best]
        sharing = (self._through & self._through[best]).any(axis=1)
        is_rival = sharing & (scores >= math.floor(0.9 * math.floor(scores[best]) + 0.9))
        while len(rivals) < _MOST_RIVALS:
            rows = np.flatnonzero(is_rival)
            turns = np.abs(wrapped(self._seen[rows] - self._seen[taken[-1]]))
            elsewhere = self._through[rows] & (turns > _ELSEWHERE_SIGMAS * self._sigmas)
            is_rival[rows] = (elsewhere @ self._members.astype(float) >= self._needed).any(axis=1)
            if not is_rival.any():
                break
            taken.append(int(np.where(is_rival, scores, 0).argmax()))
            rival = cross(self._azimuths, self.points[taken[-1]], self._through[taken[-1]])
            rivals += [rival] * rival.is_bounded
        return rivals

    def reason_for_none(self) -> str:
        """Returns whether most azimuths are alike, as seen from afar."""
        azimuths = self._azimuths
        front = azimuths.front[:, None]
        frames = azimuths.frames
        ways = np.sin(front) * frames.east + np.cos(front) * frames.north
        apart = np.linalg.norm(ways - np.median(ways, axis=0), axis=1)
        return "parallel" if np.median(apart / self._sigmas) < _THROUGH_SIGMAS / 2 else "diverging"

    def _scores(self, through: Array) -> Floats:
        """The supporting vantages, and a fraction for how many azimuths they give."""
        counts = through.astype(np.float32) @ self._members.astype(np.float32)
        supports = counts >= self._needed
        return np.asarray(supports.sum(axis=1) + 0.9 * (counts / self._sizes).mean(axis=1))

    def _propose(self, rows: Array) -> None:
        azimuths = self._azimuths
        frames = self._azimuths.frames
        one, other = self._rng.choice(rows, (2, 4 * _PROPOSALS))
        apart = np.linalg.norm(frames.point[one] - frames.point[other], axis=1) > ONE_SPOT_M / 4
        apart &= self._vantage[one] != self._vantage[other]
        planes = []
        ways = []
        pairs = one[apart][:_PROPOSALS], other[apart][:_PROPOSALS]
        for own in pairs:
            mirrored = np.isfinite(azimuths.mirror[own]) & (self._rng.random(len(own)) < 0.5)
            angles = np.where(mirrored, azimuths.mirror[own], azimuths.front[own])[:, None]
            ways.append(np.sin(angles) * frames.east[own] + np.cos(angles) * frames.north[own])
            planes.append(np.cos(angles) * frames.east[own] - np.sin(angles) * frames.north[own])
        baselines = frames.point[pairs[1]] - frames.point[pairs[0]]
        with np.errstate(all="ignore"):
            reach_m = np.sum(baselines * planes[1], 1) / np.sum(ways[0] * planes[1], 1)
            back_m = -np.sum(baselines * planes[0], 1) / np.sum(ways[1] * planes[0], 1)
        ahead = (np.minimum(reach_m, back_m) > 0) & (reach_m < FARTHEST_M)
        points = on_surface(frames.point[pairs[0][ahead]] + reach_m[ahead, None] * ways[0][ahead])
        seen = np.arctan2(*seen_from(frames, points))
        misses = np.abs(azimuths.misses(seen)) / self._sigmas
        self.points = np.concatenate([self.points, points])
        self._seen = np.concatenate([self._seen, seen])
        self._through = np.concatenate([self._through, misses < _THROUGH_SIGMAS])


def _vantages(azimuths: Azimuths) -> Array:
    """A route is cut by the distance travelled, so that a long stop counts once."""
    stretches = azimuths.places.copy()
    for station in np.unique(azimuths.station[azimuths.places < 0]).tolist():
        rows = np.flatnonzero(azimuths.station == station)
        steps_m = np.linalg.norm(np.diff(azimuths.frames.point[rows], axis=0), axis=1)
        along = np.append(0, steps_m.cumsum()) / (steps_m.sum() + 1e-6)
        count = min(_STRETCHES, max(2, len(rows) // _FEWEST_IN_A_STRETCH))
        stretches[rows] = (along * count).astype(int)
    return groups_of(azimuths.station, stretches)
