"""Gives each source of the chosen model its direction, SNR, errors and rivals."""

import math

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Floats
from blocks.estimation.budget.terms import Conditions, Coordinate, Error, errors_of, random, total
from blocks.estimation.fit.search import peaks_of
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import HIGHEST_SNR
from blocks.estimation.selection.rivals import (
    HALF_LOBE_RESOLUTIONS,
    NORMAL_95,
    RIVAL_CHI_SQUARE,
    Rival,
)
from blocks.estimation.selection.stepwise import Selection

_MOST_IN_THE_SKY = 24  # aliases, each of which costs a search of the sphere


class Alias(msgspec.Struct, frozen=True, gc=False):
    """Another direction that gives nearly the same steering vector."""

    direction: Floats
    chi_square: float
    """How much worse it fits."""


class Arrival(msgspec.Struct, frozen=True, gc=False):
    """One source, in the coordinates of the fit."""

    direction: Floats
    snr: float
    duty: float
    """The share of the time for which that SNR holds."""
    errors: list[list[Error]]
    """[coordinate, cause]."""
    region: Floats | float
    """The square of the whole 95% half-width. In the sky it is a quadratic form, by direction."""
    aliases: list[Alias]
    rivals: list[Rival]
    bound: float
    """The root of its first coordinate's PCRLB if the fit reaches that, or else 0."""


def arrivals_of(selection: Selection, bounds: list[float], known: Conditions) -> list[Arrival]:
    """The strongest comes first. `bounds` are as `bound.bounds_reached` gives them."""
    assessed, fit, values = selection.assessed, selection.assessed.fit, selection.assessed.values
    space, axes, found = fit.space, fit.space.axes, []
    peaks, bounds = selection.problem.peaks, bounds or [0.0] * axes * selection.sources
    for d, first in enumerate(fit.unknowns.block_starts):
        coordinates, errors = [], []
        for axis in range(axes):
            coordinates.append(
                own := Coordinate(assessed, d, axis, assessed.influence[first + axis].tolist())
            )
            errors.append(errors_of(own, bounds[d * axes + axis], known))
        region = _in_the_sky(coordinates, errors) if space.is_sky else total(errors[0]) ** 2
        direction = values[first : first + axes]
        if fit.hypothesis.sources > 1:
            peaks = peaks_of(space, fit.prediction.incident[d])
        aliases = _aliases(space, direction, peaks, errors[0]) if len(peaks) > 1 else []
        log_amplitude, _, log_duty = values[first + axes : first + axes + 3].tolist()
        snr, duty = min(HIGHEST_SNR, math.exp(2 * log_amplitude)), math.exp(log_duty)
        if not selection.is_keying_plain:  # it then has the SNR that would be as strong if steady
            snr, duty = snr * duty / (1 + (1 - duty) * snr), 1.0
        rivals = selection.rivals and [rival for rival in selection.rivals if rival.source == d]
        found.append(
            Arrival(direction, snr, duty, errors, region, aliases, rivals, bounds[d * axes])
        )
    return _merged(space, found) if len(found) > 1 else found


def _in_the_sky(coordinates: list[Coordinate], errors: list[list[Error]]) -> Floats:
    """The coordinates' noise is correlated as the parts show it."""
    by_part = np.array([each.by_part for each in coordinates]) * NORMAL_95
    region = by_part @ by_part.T
    np.fill_diagonal(region, [total(each) ** 2 + 1e-30 for each in errors])
    return np.asarray(region)


def _aliases(space: Space, direction: Floats, peaks: Floats, errors: list[Error]) -> list[Alias]:
    """Judges the other peaks of the beam by the variance that the errors give an element's phase.
    If the wavefront is distorted, the best peak's own misfit measures that."""
    misfits, errors = peaks[:, -1].tolist(), random(errors)
    noise = (total(errors) / NORMAL_95) ** 2 * space.mean_square_slope
    if any(each.flag and each.name != "response" for each in errors):
        noise = misfits[0] / max(1, space.geometry.elements - 2) / 2
    noise, elements = noise + 1e-8, space.geometry.elements
    if min(misfits[1:]) - misfits[0] > RIVAL_CHI_SQUARE * (
        noise + space.worst_response.doubt_rad**2
    ):
        return []
    own_rad = space.response_towards(direction).doubt_rad
    chi_squares = []
    for peak, misfit in zip(peaks, misfits, strict=True):
        # Where the response is less known, a misfit says less, and so does a good fit.
        theirs = (
            noise + max(0.0, space.response_towards(peak).doubt_rad ** 2 - own_rad**2) / elements
        )
        chi_square = misfit / theirs - misfits[0] / noise
        chi_squares.append(chi_square + (elements - 2) * math.log(theirs / noise))
    apart = [space.resolutions_between(peak[:-1], direction) for peak in peaks]
    nearest, aliases = apart.index(min(apart)), []
    shift = space.difference(direction, peaks[nearest, :-1]) * (apart[nearest] < 1)
    for n in np.argsort(chi_squares)[: _MOST_IN_THE_SKY if space.is_sky else None].tolist():
        if n != nearest and chi_squares[n] < RIVAL_CHI_SQUARE:
            aliases.append(Alias(peaks[n, :-1] + shift, chi_squares[n]))
    return aliases


def _merged(space: Space, arrivals: list[Arrival]) -> list[Arrival]:
    """Two sources whose regions overlap cannot be told apart, and become one that reaches both."""
    kept: list[Arrival] = []
    for arrival in sorted(arrivals, key=lambda each: -each.snr):
        for place, other in enumerate(kept):
            if (
                space.resolutions_between(arrival.direction, other.direction)
                > 2 * HALF_LOBE_RESOLUTIONS
            ):
                continue
            apart = space.difference(arrival.direction, other.direction)
            if apart @ np.linalg.solve(np.atleast_2d(arrival.region + other.region), apart) < 2:
                snr = arrival.snr + other.snr
                both = [
                    Rival(0, e.direction, "unresolved", "ambiguous", e.region + other.region)
                    for e in (arrival, other)
                ]
                middle = other.direction + apart * arrival.snr / snr
                kept[place] = replace(
                    other, direction=middle, snr=snr, rivals=other.rivals + both, bound=0.0
                )
                break
        else:
            kept.append(arrival)
    return sorted(kept, key=lambda each: -each.snr)
