"""From the joint fit's sources to records."""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.record import Bearing, flag
from blocks.core.stream import Analysis
from blocks.estimation.reporting import OUTSIDE_HALF_WIDTHS, reach_deg
from blocks.joint.aliases import aliases_of
from blocks.joint.angles import Direction, directions_of
from blocks.joint.bound import Placed, one_bit_variances
from blocks.joint.doubts import Source
from blocks.joint.spaces import Sky, Space
from blocks.theory.geometry import wrap_180, wrap_360

_RIVAL_MISFIT = 2.0  # a χ² of 8
_EDGE_MARGIN_DEG = 1e-9  # an interval that reaches a range's end holds it, however it is rounded
_HIGHEST_SNR_DB, _HIGHEST_BOUND_SNR = 40.0, 10**2.5  # as for one source


class Located(NamedTuple):
    source: Source
    bearing_deg: float
    ci95_deg: float
    has_rivals: bool
    is_outside: bool
    """Of the sector or the elevations. It is then at their edge, and its interval reaches it."""
    elevation_deg: float | None = None
    elevation_ci95_deg: float | None = None


def locate(space: Space, source: Source, analysis: Analysis) -> Located:
    if isinstance(space, Sky):
        return _in_the_sky(space, source, analysis)
    geometry, half_width = space.geometry, math.sqrt(source.region[0, 0])
    first, last = geometry.search_range(analysis.sector_deg)
    middle = np.array([(first + last) / 2])
    places = [
        float((middle + space.apart(p, middle))[0])
        for p in [source.place, *aliases_of(space, source)]
    ]
    beyond = {place: max(0.0, first - place, place - last) for place in places}
    inside = [place for place in places if beyond[place] <= OUTSIDE_HALF_WIDTHS * half_width]
    best = min(inside or places, key=lambda place: (beyond[place], abs(place - middle[0])))
    half_width += 0 if inside else beyond[best]
    bearing_deg = geometry.bearing_deg(min(last, max(first, best)))
    ci95_deg = max(
        reach_deg(geometry, bearing_deg, min(last, max(first, place)), half_width)
        for place in inside or [best]
    )
    is_outside = not inside and analysis.sector_deg is not None
    source = source._replace(poor_fit=source.poor_fit or not inside)
    return Located(source, bearing_deg, ci95_deg, len(inside) > 1, is_outside)


def _in_the_sky(sky: Sky, source: Source, analysis: Analysis) -> Located:
    twins = [source, *(source._replace(place=place) for place in aliases_of(sky, source))]
    parts = [part for twin in twins for part in directions_of(sky, twin, analysis)]
    least = min(part.misfit for part in parts)
    parts = [part for part in parts if part.misfit < least + _RIVAL_MISFIT]
    best = next(part for part in parts if part.misfit < least + 0.1)
    has_rivals, is_outside = len(parts) > 1, False
    if least > OUTSIDE_HALF_WIDTHS**2:
        # It lies beyond the ranges, or else off the sphere, and then no wave gives these phases.
        free = min((p for t in twins for p in directions_of(sky, t, None)), key=lambda p: p.misfit)
        is_outside = least - free.misfit > OUTSIDE_HALF_WIDTHS**2
        source = source._replace(poor_fit=True)
        wider = source._replace(region=source.region * least)
        parts += [free, directions_of(sky, wider, analysis)[0]]
    across_deg, up_deg = map(max, zip(*(_reaches_deg(best, part) for part in parts), strict=True))
    bearing_deg, elevation_deg = wrap_360(math.degrees(best.bearing)), math.degrees(best.elevation)
    return Located(source, bearing_deg, across_deg, has_rivals, is_outside, elevation_deg, up_deg)


def _reaches_deg(origin: Direction, part: Direction) -> tuple[float, float]:
    turn = math.radians(wrap_180(math.degrees(part.bearing - origin.bearing)))
    rise = part.elevation - origin.elevation
    across_deg = math.degrees(max(part.left - turn, part.right + turn)) + _EDGE_MARGIN_DEG
    up_deg = math.degrees(max(part.down - rise, part.up + rise)) + _EDGE_MARGIN_DEG
    return min(180.0, across_deg), up_deg


def bounds_deg(space: Space, found: list[Located], snapshots: int) -> list[float]:
    """Of each one's bearing, with all of them there."""
    scale = min(1.0, _HIGHEST_BOUND_SNR / sum(each.source.snr for each in found))
    placed = [
        Placed(each.bearing_deg, each.elevation_deg, 10 * math.log10(scale * each.source.snr))
        for each in found
    ]
    variances = one_bit_variances(space.geometry, placed)[:, 0] / snapshots
    return [min(180.0, math.degrees(math.sqrt(variance))) for variance in variances.tolist()]


def fill(record: Bearing, located: Located, pcrlb_deg: float) -> None:
    source = located.source
    flag(record, poor_fit=source.poor_fit, ambiguous=located.has_rivals or source.is_several)
    record.detected, record.pcrlb_deg = True, pcrlb_deg
    record.bearing_deg, record.ci95_deg = located.bearing_deg, located.ci95_deg
    record.elevation_deg, record.elevation_ci95_deg = located[-2:]
    record.snr_db = min(_HIGHEST_SNR_DB, 10 * math.log10(source.snr))
