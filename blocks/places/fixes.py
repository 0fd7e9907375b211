"""Finds every position that one frequency's azimuths point to.

The best supported candidate is fitted, its azimuths are taken out, and the rest are searched again.
Each fix's ellipse is then widened to reach any other position that would explain its azimuths.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.places.azimuths import ONE_SPOT_M, Azimuths
from blocks.places.candidates import CandidateSearch
from blocks.places.crossing import ELLIPSE_95, Crossing, fit_crossing
from blocks.places.geodesy import frames_at, position_of, seen_from
from blocks.places.suspects import Suspect, suspects_at

# All of these are empirical.
_MOST_FIXES = 8  # on one frequency
_RIVAL_CHI_SQUARE = 8.0  # a rival's heading errors may cost so much more than the fix's
_NEAR_AXES = 3  # a position is near a fix within so many of its 95% half-axes
_RIVAL_COVARIANCES = 2  # a fix's covariance takes on so many times a rival's,
_RIVAL_OFFSETS = 1.5  # and so many times what would put the rival on its 95% ellipse
# The far side of an ellipse is longer than its near side, the more so as it nears the range. So its
# axes grow by 1 + _SKEW × major half-axis / range.
_SKEW = 0.8


class PositionEstimate(NamedTuple):
    """Where one emitter is. Its first three fields are as in `Crossing`."""

    point: Floats
    covariance: Floats
    inlier_chances: Floats
    flags: list[str]
    suspects: Sequence[Suspect] = ()

    @property
    def is_inlier(self) -> Array:
        """Whether each observation more likely comes from this position than not."""
        return np.asarray(self.inlier_chances > 0.5)


def find_fixes(azimuths: Azimuths) -> list[PositionEstimate] | str:
    """Returns the fixes, the best supported first, or else the reason why there is none."""
    points = azimuths.frames.point
    if np.linalg.norm(np.ptp(points, axis=0)) < ONE_SPOT_M:
        return "one_spot"
    search = CandidateSearch(azimuths)
    is_unused = np.ones(len(points), bool)
    fixes: list[PositionEstimate] = []
    rivals_of_fixes: list[list[Crossing]] = []
    while len(fixes) < _MOST_FIXES:
        best = search.best(is_unused)
        if best is None:
            break
        crossing = fit_crossing(azimuths, search.points[best], is_unused)
        is_inlier = crossing.is_inlier
        if crossing.is_bounded:
            if search.is_supported(is_inlier):
                fixes.append(_estimate_from(crossing))
                limit = crossing.heading_chi_square + _RIVAL_CHI_SQUARE
                rivals = [each for each in search.rivals(best) if each.heading_chi_square < limit]
                rivals_of_fixes.append(rivals)
        elif not fixes:
            return "parallel"
        if not is_inlier.any():
            break
        is_unused &= ~is_inlier
    if not fixes:
        return search.reason_for_no_fix()

    fixes = [
        _widened_to(fix, _away_from_other_fixes(rivals, fix, fixes))
        for fix, rivals in zip(fixes, rivals_of_fixes, strict=True)
    ]
    fixes = [_with_suspects(fix, azimuths, is_unused) for fix in fixes]
    if np.count_nonzero(is_unused) > len(is_unused) / 2:
        fixes = [fix._replace(flags=sorted({*fix.flags, "poor_fit"})) for fix in fixes]
    return fixes


def _estimate_from(crossing: Crossing) -> PositionEstimate:
    """Returns the crossing as a fix, with an ellipse that allows for its skew."""
    covariance = crossing.covariance * (1 + _SKEW * crossing.share_of_range) ** 2
    flags = ["poor_fit"] if crossing.is_scattered else []
    return PositionEstimate(crossing.point, covariance, crossing.inlier_chances, flags)


def _away_from_other_fixes(
    rivals: list[Crossing], fix: PositionEstimate, fixes: list[PositionEstimate]
) -> list[Crossing]:
    """Returns those of a fix's rivals that are near no other fix.

    Two emitters in line from one station share its azimuths, and are no rivals.
    """
    others = [other for other in fixes if other is not fix]
    return [rival for rival in rivals if not any(_is_near(other, rival) for other in others)]


def _with_suspects(fix: PositionEstimate, azimuths: Azimuths, is_unused: Array) -> PositionEstimate:
    """Returns the fix, allowing for any station whose heading seems wrong.

    It moves to where the stations but the likeliest suspect put it. Its ellipse reaches wherever
    it would be without another suspect instead.
    """
    suspects = suspects_at(azimuths, fix.point, fix.is_inlier, is_unused)
    if not suspects:
        return fix
    crossings = [suspect.crossing for suspect in suspects]
    moved = _widened_to(_estimate_from(crossings[0]), crossings[1:])
    return moved._replace(
        inlier_chances=np.max([crossing.inlier_chances for crossing in crossings], axis=0),
        flags=[*moved.flags, "bad_heading"],
        suspects=suspects,
    )


def _widened_to(fix: PositionEstimate, rivals: list[Crossing]) -> PositionEstimate:
    """Returns the fix with an ellipse that reaches these rivals, and flagged if there are any."""
    if not rivals:
        return fix
    covariance = fix.covariance
    for rival in rivals:
        offset_m = _offset_m(fix, rival)
        covariance = (
            covariance
            + _RIVAL_COVARIANCES * rival.covariance
            + _RIVAL_OFFSETS * np.outer(offset_m, offset_m) / ELLIPSE_95
        )
    return fix._replace(covariance=covariance, flags=[*fix.flags, "ambiguous"])


def _is_near(fix: PositionEstimate, other: Crossing) -> bool:
    offset_m = _offset_m(fix, other)
    chi_square = offset_m @ np.linalg.solve(fix.covariance, offset_m)
    return bool(chi_square < _NEAR_AXES**2 * ELLIPSE_95)


def _offset_m(fix: PositionEstimate, other: Crossing) -> Floats:
    """Returns how far east and north of the fix the other lies."""
    here = frames_at(*position_of(fix.point))
    return np.concatenate(seen_from(here, other.point[None]))[:, 0]
