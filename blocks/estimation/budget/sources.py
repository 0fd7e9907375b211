"""Gives each source of the chosen model its direction, SNR, errors, aliases and rivals."""

import math

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Floats, Matrix
from blocks.core.budget import Term
from blocks.estimation.budget.terms import (
    OutsideErrors,
    Sensitivity,
    Terms,
    fill_terms,
    listed,
    random_terms,
    total,
)
from blocks.estimation.fit.search import peaks_of
from blocks.estimation.model.manifold import UNCERTAINTY, WORST_BEARING, Manifold
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import HIGHEST_SNR, SIGNAL_PARAMETERS
from blocks.estimation.selection.diagnosis import Diagnosis
from blocks.estimation.selection.observation import Selection
from blocks.estimation.selection.rivals import (
    HALF_LOBE_RESOLUTIONS,
    NORMAL_95,
    RIVAL_CHI_SQUARE,
    Rival,
)
from blocks.kernels.jit import helper, kernel

# The most aliases that are kept in the sky, where each costs a search of the sphere.
_MOST_ALIASES_IN_THE_SKY = 24
# Two sources are merged if their distance squared is under this many times the sum of their
# regions. Two equal intervals then overlap.
_OVERLAP = 2
# Rounding alone gives the peaks' misfits this variance, in rad².
_LEAST_MISFIT_VARIANCE = 1e-8


class Alias(msgspec.Struct, frozen=True, gc=False):
    """Another direction that gives nearly the same steering vector."""

    direction: Floats
    chi_square: float
    """How much worse it fits."""


class SourceEstimate(msgspec.Struct, frozen=True, gc=False):
    """One source, in the coordinates of the fit."""

    direction: Floats
    snr: float
    duty: float
    """The share of the time for which that SNR holds."""
    terms: list[list[Term]]
    """[coordinate, cause]. Their degrees are those of the coordinate, taken as an angle. On a line
    they are degrees at broadside, which `angles.py` scales to the bearing that is reported."""
    region: Floats | float
    """The square of the whole 95% half-width. In the sky it is a matrix R, and the region holds the
    shifts d with dᵀ R⁻¹ d < 1."""
    aliases: list[Alias]
    rivals: list[Rival]
    bound: float
    """Its first coordinate's PCRLB as a standard deviation if the fit attains that, or else 0."""


def sources_of(
    selection: Selection, bounds: list[float], outside: OutsideErrors
) -> list[SourceEstimate]:
    """Returns the sources, with the strongest first. `bounds` are those of `bounds_if_attained`."""
    if selection.sources == 1:
        return [_source_of(selection, 0, bounds, outside)]
    sources = [_source_of(selection, d, bounds, outside) for d in range(selection.sources)]
    return _merged(selection.diagnosis.fit.space, sources)


def _source_of(
    selection: Selection, d: int, bounds: list[float], outside: OutsideErrors
) -> SourceEstimate:
    diagnosis = selection.diagnosis
    fit = diagnosis.fit
    space = fit.space
    axes = space.axes
    first = fit.unknowns.block_starts[d]
    terms = []
    for axis in range(axes):
        estimate = Sensitivity(diagnosis, d, axis, diagnosis.influence[first + axis])
        widths, flags, pattern = of_axis = Terms.empty(fit.unknowns.elements)
        fill_terms(of_axis, estimate, space.manifold, bounds[d * axes + axis], outside)
        terms.append(listed(np.degrees(widths).tolist(), flags.tolist(), pattern))
    region = _region_in_the_sky(diagnosis, first, terms) if space.is_sky else total(terms[0]) ** 2

    parameters = diagnosis.parameters
    direction = parameters[first : first + axes]
    if fit.hypothesis.sources == 1:
        peaks = selection.observation.peaks
    else:
        peaks = peaks_of(space, fit.prediction.incident[d])
    aliases = _aliases(space, direction, peaks, terms[0]) if len(peaks) > 1 else []

    signal = parameters[first + axes : first + axes + SIGNAL_PARAMETERS]
    log_amplitude, _, log_duty = signal.tolist()
    snr = min(HIGHEST_SNR, math.exp(2 * log_amplitude))
    duty = math.exp(log_duty)
    if not selection.is_duty_measured:
        # It is reported as the steady source that would correlate the signs as much.
        snr = snr * duty / (1 + (1 - duty) * snr)
        duty = 1.0
    rivals = [rival for rival in selection.rivals if rival.source == d]
    return SourceEstimate(direction, snr, duty, terms, region, aliases, rivals, bounds[d * axes])


def _region_in_the_sky(diagnosis: Diagnosis, first: int, terms: list[list[Term]]) -> Floats:
    """Returns the region, with the coordinates' noise correlated as the sub-windows show it."""
    first_subwindow = len(diagnosis.parameters) + 1
    by_subwindow = NORMAL_95 * diagnosis.influence[first : first + len(terms), first_subwindow:]
    region = by_subwindow @ by_subwindow.T
    np.fill_diagonal(region, [total(of_axis) ** 2 + 1e-30 for of_axis in terms])
    return np.asarray(region)


def _aliases(space: Space, direction: Floats, peaks: Floats, terms: list[Term]) -> list[Alias]:
    """Returns the beam's other `peaks` that fit within `RIVAL_CHI_SQUARE` of the best."""
    elements = space.geometry.elements
    misfits = peaks[:, -1].tolist()
    variance = _misfit_variance(space, misfits[0], random_terms(terms))
    if not may_have_aliases(space.manifold, peaks, variance, math.inf):
        return []

    uncertainty_rad = space.antennas_towards(direction)[UNCERTAINTY]
    chi_squares = []
    for peak, misfit in zip(peaks, misfits, strict=True):
        # Where the response is less certain, a misfit says less, and so does a good fit.
        added_rad2 = space.antennas_towards(peak)[UNCERTAINTY] ** 2 - uncertainty_rad**2
        its_variance = variance + max(0.0, added_rad2) / elements
        chi_square = misfit / its_variance - misfits[0] / variance
        chi_squares.append(chi_square + (elements - 2) * math.log(its_variance / variance))

    # The fit has moved a little from its own peak, and each alias moves with it.
    distances = [space.resolutions_between(peak[:-1], direction) for peak in peaks]
    nearest = distances.index(min(distances))
    shift = space.difference(direction, peaks[nearest, :-1]) if distances[nearest] < 1 else 0.0
    best_first = np.argsort(chi_squares).tolist()
    if space.is_sky:
        best_first = best_first[:_MOST_ALIASES_IN_THE_SKY]
    return [
        Alias(peaks[index, :-1] + shift, chi_squares[index])
        for index in best_first
        if index != nearest and chi_squares[index] < RIVAL_CHI_SQUARE
    ]


def _misfit_variance(space: Space, best_misfit: float, terms: list[Term]) -> float:
    """Returns the rise in a peak's misfit, in rad², that is worth a χ² of 1.

    It follows from the coordinate's own error. If the wavefront is distorted, the best peak's
    misfit measures it instead.
    """
    if any(term.flag and term.name != "response" for term in terms):
        return best_misfit / max(1, space.geometry.elements - 2) / 2 + _LEAST_MISFIT_VARIANCE
    return misfit_variance_at(total(terms), space.mean_square_slope)


@helper
def misfit_variance_at(half_width: float, mean_square_slope: float) -> float:
    """Returns the same for a plane wavefront whose coordinate has that half-width."""
    return (half_width / NORMAL_95) ** 2 * mean_square_slope + _LEAST_MISFIT_VARIANCE


@kernel
def may_have_aliases(
    manifold: Manifold, peaks: Matrix, misfit_variance: float, reach: float
) -> bool:
    """Returns whether another peak could be a rival to the first, at the least certain response.

    Only those count whose coordinate is within `reach` of 0.
    """
    variance = misfit_variance + manifold.antennas[WORST_BEARING, UNCERTAINTY] ** 2
    for index in range(1, len(peaks)):
        is_as_good = peaks[index, -1] - peaks[0, -1] <= RIVAL_CHI_SQUARE * variance
        if is_as_good and abs(peaks[index, 0]) < reach:
            return True
    return False


def _merged(space: Space, sources: list[SourceEstimate]) -> list[SourceEstimate]:
    """Returns the sources by falling SNR, with any two that cannot be told apart made one."""
    kept: list[SourceEstimate] = []
    for source in sorted(sources, key=lambda each: -each.snr):
        for index, stronger in enumerate(kept):
            if _overlap(space, source, stronger):
                kept[index] = _joined(space, source, stronger)
                break
        else:
            kept.append(source)
    return sorted(kept, key=lambda each: -each.snr)


def _overlap(space: Space, one: SourceEstimate, other: SourceEstimate) -> bool:
    if space.resolutions_between(one.direction, other.direction) > 2 * HALF_LOBE_RESOLUTIONS:
        return False
    apart = space.difference(one.direction, other.direction)
    return bool(apart @ np.linalg.solve(np.atleast_2d(one.region + other.region), apart) < _OVERLAP)


def _joined(space: Space, weaker: SourceEstimate, stronger: SourceEstimate) -> SourceEstimate:
    """Returns one source at the two's centre of power, whose interval reaches both."""
    snr = weaker.snr + stronger.snr
    apart = space.difference(weaker.direction, stronger.direction)
    both = [
        Rival(0, each.direction, "unresolved", "ambiguous", each.region + stronger.region)
        for each in (weaker, stronger)
    ]
    direction = stronger.direction + apart * weaker.snr / snr
    return replace(stronger, direction=direction, snr=snr, rivals=stronger.rivals + both, bound=0.0)
