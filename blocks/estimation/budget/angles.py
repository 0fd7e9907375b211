"""Turns one source's direction, terms and rivals into its angles and its error budget.

The source's region becomes one or more *patches* of bearing and elevation, within the ranges that
the user allows. The best patch is reported. Every other place where the source may well be adds a
term, which is just large enough for the interval to reach that place.
"""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.analysis import Analysis
from blocks.core.arrays import Floats
from blocks.core.budget import ErrorBudget, Term
from blocks.estimation.budget.sources import Alias, SourceEstimate
from blocks.estimation.budget.sphere import Patch, patches_in_the_sky
from blocks.estimation.budget.terms import random_terms, total
from blocks.estimation.model.space import Space
from blocks.estimation.selection.rivals import NORMAL_95, RIVAL_CHI_SQUARE, Rival
from blocks.kernels.jit import helper

# A patch's misfit above which its source lies beyond the ranges: two half-widths are not noise.
OUTSIDE_MISFIT = 4.0
# Added to each reach, so that an interval which reaches a range's end holds it, however it rounds.
MARGIN_DEG = 1e-9
# A one-sided 95% quantile over the two-sided one.
_ONE_TAIL = 1.645 / NORMAL_95
# Of exact aliases the upper wins. This is the misfit that a radian of elevation is worth.
_UPPER_PREFERENCE = 0.02
# Next, the one nearest to boresight wins. This is the misfit that its cosine is worth.
_BORESIGHT_PREFERENCE = 0.01
_NO_RANGES = Analysis()


class Angles(msgspec.Struct, frozen=True, gc=False):
    """Where a source is reported to be, and how surely."""

    bearing_deg: float
    elevation_deg: float | None
    budget: ErrorBudget
    outside: Patch | None
    """Where it really is, if that is beyond the ranges. It is then reported at their edge."""
    aliases: list[tuple[float, ErrorBudget]] = []
    """On the horizon, if several bearings fit: each of them, with the budget that it has alone."""


class _Reach(NamedTuple):
    """A place that the interval must reach, with the name and the flag of the term for it."""

    patch: Patch
    name: str
    flag: str | None


def angles_of(space: Space, ranges: Analysis, source: SourceEstimate) -> Angles:
    """Returns the source's angles, within the sector and the elevations of `ranges`."""
    patches = _patches(space, source.direction, source.region, source.aliases, ranges)
    best = patches[0]
    reaches: list[_Reach] = []
    outside = None
    close = []
    if best.misfit > OUTSIDE_MISFIT:
        reaches, outside = _beyond_the_ranges(space, ranges, source, best)
    elif len(patches) > 1:
        highest_misfit = best.misfit + _rival_half_widths(source.terms[0]) ** 2
        close = [patch for patch in patches[1:] if patch.misfit < highest_misfit]
        reaches = [_Reach(patch, "ambiguity", "ambiguous") for patch in close]
    for rival in source.rivals:
        patch = _patch_of_rival(space, ranges, source, rival)
        if rival.cause != "ambiguity" or patch.misfit < OUTSIDE_MISFIT:
            reaches.append(_Reach(patch, rival.cause, rival.flag))

    across_deg, up_deg = _reach_deg(best, best)
    terms = _across(space, source.terms, best.bearing) if space.is_sky else source.terms[0]
    budget = _scaled_to(across_deg, terms)
    for patch, name, flag in reaches:
        its_across_deg, its_up_deg = _reach_deg(best, patch)
        budget = budget.reaching(its_across_deg, name, flag)
        up_deg = max(up_deg, its_up_deg)

    bearing_deg = space.geometry.as_bearing(math.degrees(best.bearing))
    if not space.is_sky:
        aliases = [_alone(space, patch, terms) for patch in [best, *close]] if close else []
        return Angles(bearing_deg, None, budget, outside, aliases)
    budget = replace(budget, elevation_ci95_deg=up_deg)
    return Angles(bearing_deg, math.degrees(best.elevation), budget, outside)


def _alone(space: Space, patch: Patch, terms: list[Term]) -> tuple[float, ErrorBudget]:
    across_deg, _ = _reach_deg(patch, patch)
    return space.geometry.as_bearing(math.degrees(patch.bearing)), _scaled_to(across_deg, terms)


def _scaled_to(half_width_deg: float, terms: list[Term]) -> ErrorBudget:
    """Returns the budget in which the terms keep their proportions, and sum to that half-width."""
    scale = math.radians(half_width_deg) / total(terms)
    scaled = [Term(t.name, scale * t.half_width_deg, t.flag, t.pattern) for t in terms]
    return ErrorBudget(tuple(scaled))


def _beyond_the_ranges(
    space: Space, ranges: Analysis, source: SourceEstimate, best: Patch
) -> tuple[list[_Reach], Patch | None]:
    """Returns what to reach when nothing within the ranges fits, and the source's place if it lies
    beyond them. Otherwise no plane wave at all gives these phases."""
    free = _patches(space, source.direction, source.region, source.aliases, _NO_RANGES)[0]
    widened_region = source.region * best.misfit
    widened = _patches(space, source.direction, widened_region, source.aliases, ranges)[0]
    reaches = [_Reach(patch, "out_of_range", "poor_fit") for patch in (free, widened)]
    return reaches, free if best.misfit - free.misfit > OUTSIDE_MISFIT else None


def _patch_of_rival(space: Space, ranges: Analysis, source: SourceEstimate, rival: Rival) -> Patch:
    if rival.region is not None:
        return _patches(space, rival.direction, rival.region, [], ranges)[0]
    region = source.region
    terms = source.terms[0]
    others = [term for term in terms if term.name != rival.cause]
    if len(others) < len(terms):
        # A rival that stands for one of the errors does not have that error too. It shares the
        # source's noise, so only one tail of that leads beyond it.
        region = region * (_ONE_TAIL * total(others) / total(terms)) ** 2
    aliases = []
    if rival.cause != "ambiguity":  # it is a small move, which takes the aliases along
        move = rival.direction - source.direction
        aliases = [replace(alias, direction=alias.direction + move) for alias in source.aliases]
    return _patches(space, rival.direction, region, aliases, ranges)[0]


def _rival_half_widths(terms: list[Term]) -> float:
    """Returns how many half-widths away another patch is still a rival.

    Random errors have tails beyond the half-width, and the rounding's limit has none.
    """
    tail = math.sqrt(RIVAL_CHI_SQUARE) / NORMAL_95 - 1
    return 1 + tail * total(random_terms(terms)) / total(terms)


def _patches(
    space: Space, direction: Floats, region: Floats | float, aliases: list[Alias], ranges: Analysis
) -> list[Patch]:
    """Returns the patches of a direction and of its aliases, with the best first."""
    find = patches_in_the_sky if space.is_sky else _patches_on_the_horizon
    patches = find(space, direction, region, ranges)
    for alias in aliases:
        for patch in find(space, alias.direction, region, ranges):
            patches.append(replace(patch, misfit=patch.misfit + alias.chi_square / NORMAL_95**2))
    if len(patches) > 1:
        patches.sort(key=_rank)
    return patches


def _rank(patch: Patch) -> float:
    upwards = _UPPER_PREFERENCE * patch.elevation
    return patch.misfit - upwards - _BORESIGHT_PREFERENCE * math.cos(patch.bearing)


def _patches_on_the_horizon(
    space: Space, direction: Floats, region: Floats | float, ranges: Analysis
) -> list[Patch]:
    """Returns the one patch, at the nearest coordinate within the sector."""
    half_width = math.sqrt(region if isinstance(region, float) else region.item())
    sector = space.geometry.search_range(ranges.sector_deg)
    bearing, left, right, misfit = arc_of(
        direction.item(), half_width, sector, space.manifold.is_angle
    )
    return [Patch(bearing, elevation=0.0, left=left, right=right, down=0.0, up=0.0, misfit=misfit)]


@helper
def arc_of(
    coordinate: float, half_width: float, sector: tuple[float, float], is_angle: bool
) -> tuple[float, float, float, float]:
    """Returns that patch's bearing, left, right and misfit. The sector is in the coordinate."""
    first, last = sector
    if is_angle:
        coordinate -= 2 * math.pi * round((coordinate - (first + last) / 2) / (2 * math.pi))
    inside = min(last, max(first, coordinate))
    misfit = ((inside - coordinate) / half_width) ** 2
    if is_angle:
        return inside, half_width, half_width, misfit
    # The ends of the sine's interval give an interval that stays finite at endfire.
    bearing = math.asin(inside)
    left = bearing - math.asin(max(-1.0, inside - half_width))
    right = math.asin(min(1.0, inside + half_width)) - bearing
    return bearing, left, right, misfit


def _reach_deg(origin: Patch, patch: Patch) -> tuple[float, float]:
    """Returns how far the patch reaches from the origin's best place, in bearing and elevation."""
    turn = math.remainder(patch.bearing - origin.bearing, 2 * math.pi)
    rise = patch.elevation - origin.elevation
    across = min(math.pi, max(patch.left - turn, patch.right + turn))
    up = max(patch.down - rise, patch.up + rise)
    return math.degrees(across) + MARGIN_DEG, math.degrees(up) + MARGIN_DEG


def _across(sky: Space, terms: list[list[Term]], bearing: float) -> list[Term]:
    """Returns each cause's term across the line of sight, from its terms along the sky's axes."""
    sideways = np.array([math.sin(bearing), math.cos(bearing), 0])
    shares = (sky.frame[: sky.axes] @ sideways + 1e-9).tolist()
    across: dict[str, Term] = {}
    for share, of_axis in zip(shares, terms, strict=True):
        for term in of_axis:
            so_far = across.get(term.name) or replace(term, half_width_deg=0.0)
            half_width_deg = math.hypot(so_far.half_width_deg, share * term.half_width_deg)
            flag = so_far.flag or term.flag
            across[term.name] = replace(so_far, half_width_deg=half_width_deg, flag=flag)
    return list(across.values())
