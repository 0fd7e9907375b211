"""Turns one source's direction, errors and rivals into its angles and its error budget."""

import math

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.analysis import Analysis
from blocks.core.arrays import Floats
from blocks.core.budget import ErrorBudget, Term
from blocks.estimation.budget.arrivals import Alias, Arrival
from blocks.estimation.budget.sphere import Patch, patches_in_the_sky
from blocks.estimation.budget.terms import Error, random, total
from blocks.estimation.model.space import Space
from blocks.estimation.selection.rivals import NORMAL_95, RIVAL_CHI_SQUARE

_OUTSIDE_MISFIT = 4.0  # two half-widths beyond a range's end are no longer noise
_MARGIN_DEG = 1e-9  # an interval that reaches a range's end holds it, however the reader rounds
_ONE_TAIL = 1.645 / NORMAL_95
_ANYWHERE = Analysis()


class Angles(msgspec.Struct, frozen=True, gc=False):
    """Says where a source is reported to be."""

    bearing_deg: float
    elevation_deg: float | None
    budget: ErrorBudget
    outside: Patch | None
    """Where it really is, if that is beyond the ranges. It is then reported at their edge."""


def angles_of(space: Space, limits: Analysis, arrival: Arrival) -> Angles:
    direction, region, aliases, outside = arrival.direction, arrival.region, arrival.aliases, None
    best, *others = _patches(space, direction, region, aliases, limits)
    reaches: list[tuple[str, str | None, Patch]] = []
    for patch in others:
        if patch.misfit - best.misfit < _rival_half_widths(arrival.errors[0]) ** 2:
            reaches.append(("ambiguity", "ambiguous", patch))
    if best.misfit > _OUTSIDE_MISFIT:
        # It lies beyond the ranges, or else no wave at all gives these phases.
        free = _patches(space, direction, region, aliases, _ANYWHERE)[0]
        wider = _patches(space, direction, region * best.misfit, aliases, limits)[0]
        reaches = [("out_of_range", "poor_fit", patch) for patch in (free, wider)]
        outside = free if best.misfit - free.misfit > _OUTSIDE_MISFIT else None
    for rival in arrival.rivals:
        own = region * _share_beside(rival.cause, arrival) if rival.region is None else rival.region
        moved = []
        if rival.region is None and rival.cause != "ambiguity":  # it takes the aliases along
            move = rival.direction - direction
            moved = [replace(alias, direction=alias.direction + move) for alias in aliases]
        theirs = _patches(space, rival.direction, own, moved, limits)[0]
        if rival.cause != "ambiguity" or theirs.misfit < _OUTSIDE_MISFIT:
            reaches.append((rival.cause, rival.flag, theirs))

    across_deg, up_deg = _reach_deg(best, best)
    errors = _across(space, arrival.errors, best.bearing) if space.is_sky else arrival.errors[0]
    scale = across_deg / total(errors)
    budget = ErrorBudget(
        tuple(
            [Term(each.name, scale * each.half_width, each.flag, each.pattern) for each in errors]
        )
    )
    for name, flag, patch in reaches:
        across_deg, their_up_deg = _reach_deg(best, patch)
        budget, up_deg = budget.reaching(across_deg, name, flag), max(up_deg, their_up_deg)
    bearing_deg = space.geometry.as_bearing(math.degrees(best.bearing))
    if not space.is_sky:
        return Angles(bearing_deg, None, budget, outside)
    return Angles(
        bearing_deg, math.degrees(best.elevation), ErrorBudget(budget.terms, up_deg), outside
    )


def _share_beside(cause: str, arrival: Arrival) -> float:
    """A rival that stands for one of the errors does not have that error too. It shares the
    source's noise, so only one tail of that leads beyond it."""
    errors = arrival.errors[0]
    others = [each for each in errors if each.name != cause]
    return 1.0 if len(others) == len(errors) else (_ONE_TAIL * total(others) / total(errors)) ** 2


def _rival_half_widths(errors: list[Error]) -> float:
    """Random errors have tails beyond the half-width, and the rounding's bound has none."""
    return 1 + (math.sqrt(RIVAL_CHI_SQUARE) / NORMAL_95 - 1) * total(random(errors)) / total(errors)


def _patches(
    space: Space, direction: Floats, region: Floats | float, aliases: list[Alias], limits: Analysis
) -> list[Patch]:
    """The best comes first. Of exact aliases the upper wins, and then the nearest to boresight."""
    find = patches_in_the_sky if space.is_sky else _patches_on_the_horizon
    patches = find(space, direction, region, limits)
    for alias in aliases:
        for patch in find(space, alias.direction, region, limits):
            patches.append(replace(patch, misfit=patch.misfit + alias.chi_square / NORMAL_95**2))
    if len(patches) > 1:
        patches.sort(key=lambda p: p.misfit - 0.02 * p.elevation - 0.01 * math.cos(p.bearing))
    return patches


def _patches_on_the_horizon(
    space: Space, direction: Floats, region: Floats | float, limits: Analysis
) -> list[Patch]:
    coordinate, half_width = (
        direction.item(),
        math.sqrt(region if isinstance(region, float) else region.item()),
    )
    first, last = space.geometry.search_range(limits.sector_deg)
    if space.manifold.is_angle:
        coordinate -= 2 * math.pi * round((coordinate - (first + last) / 2) / (2 * math.pi))
    inside = min(last, max(first, coordinate))
    bearing, left, right = inside, half_width, half_width
    if not space.manifold.is_angle:
        bearing = math.asin(inside)
        left = bearing - math.asin(max(-1.0, inside - half_width))
        right = math.asin(min(1.0, inside + half_width)) - bearing
    return [Patch(bearing, 0.0, left, right, 0.0, 0.0, ((inside - coordinate) / half_width) ** 2)]


def _reach_deg(origin: Patch, patch: Patch) -> tuple[float, float]:
    """Gives how far the patch reaches from the origin's best place, in bearing and elevation."""
    turn = math.remainder(patch.bearing - origin.bearing, 2 * math.pi)
    rise = patch.elevation - origin.elevation
    across, up = max(patch.left - turn, patch.right + turn), max(patch.down - rise, patch.up + rise)
    return math.degrees(min(math.pi, across)) + _MARGIN_DEG, math.degrees(up) + _MARGIN_DEG


def _across(sky: Space, errors: list[list[Error]], bearing: float) -> list[Error]:
    """Gives each cause's error across the line of sight, from those along the sky's axes."""
    way = (sky.frame @ np.array([math.sin(bearing), math.cos(bearing), 0]) + 1e-9).tolist()
    return [
        Error(
            cause[0].name,
            math.hypot(*[share * each.half_width for share, each in zip(way, cause, strict=False)]),
            cause[0].flag or cause[1].flag,
            cause[0].pattern,
        )
        for cause in zip(*errors, strict=True)
    ]
