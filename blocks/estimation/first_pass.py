"""Settles, in compiled code, each window that holds one plain source. Most that have any do.

It has no rule of its own. It calls those of `selection/` and `budget/` in the order that
`Estimator` would, and stops at the first window for which they ask for anything more: a duty, a
second source, an alias, a flag, or a bearing outside the sector.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.analysis import Analysis
from blocks.core.arrays import ComplexMatrix, Cube, Floats, Matrix, Vector
from blocks.estimation.budget.angles import MARGIN_DEG, OUTSIDE_MISFIT, arc_of
from blocks.estimation.budget.sources import may_have_aliases, misfit_variance_at
from blocks.estimation.budget.terms import NAMES, OutsideErrors, Sensitivity, Terms, fill_terms
from blocks.estimation.fit.scoring import MOST_STEPS
from blocks.estimation.fit.search import find_peaks, principal_vector
from blocks.estimation.fit.starts import from_principal
from blocks.estimation.model.manifold import Manifold
from blocks.estimation.model.space import SearchGrid, Space
from blocks.estimation.model.unknowns import (
    HIGHEST_SNR,
    LOG_AMPLITUDE,
    PAPERS_MODEL,
    LoneUnknowns,
    lone_unknowns_of,
)
from blocks.estimation.selection.candidates import chi_square_of_noise
from blocks.estimation.selection.counting import explains_enough, gains_may_hide_a_source
from blocks.estimation.selection.diagnosis import Diagnosis
from blocks.estimation.selection.envelope import ANY_SIGNAL, Kurtosis
from blocks.estimation.selection.fitter import (
    LoneFitter,
    fit_lone,
    named_kurtosis,
    phase_error_towards,
)
from blocks.estimation.selection.freeing import (
    called_for_if_steady,
    is_envelope_due,
    seems_keyed,
    start_for,
)
from blocks.estimation.selection.observation import WarmStart
from blocks.estimation.selection.opening import first_fit, warm_start_from
from blocks.estimation.selection.rivals import FLAGGED_SPREAD_SIGMAS
from blocks.estimation.selection.screen import (
    ScreenWeights,
    are_unsolved,
    is_worth_screening,
    screen,
)
from blocks.estimation.selection.selector import most_sources, rate_of_false_sources
from blocks.estimation.selection.window import Batch
from blocks.estimation.statistics.pairs import Pairs
from blocks.estimation.weights.nodes import NO_NODE, Nodes, information_at, nearest_beta
from blocks.kernels.algebra import norm
from blocks.kernels.borrowing import borrowed
from blocks.kernels.jit import array_helper, helper, kernel

BEARING_DEG, SIGMA, SNR, FIRST_TERM = range(4)
"""The columns of `Settled.values`. SIGMA is the coordinate's PCRLB, as a standard deviation."""
_PLAIN, _DOUBTFUL, _LACKS_WEIGHTS = range(3)
_COORDINATE = LOG_AMPLITUDE - 1
# The screen's threshold over that at which selection tries a source. It is still under the one at
# which selection keeps that source.
_SCREEN_MARGIN = 1.25
# More than any at which `angles_of` takes a place beyond the ranges for a rival.
_RIVAL_HALF_WIDTHS = 4


class PassSettings(NamedTuple):
    """What the pass needs of a channel's settings and array."""

    grid: SearchGrid
    layouts: LoneUnknowns
    mean_square_slope: float
    sector: tuple[float, float]
    """In the coordinate."""
    prior: Vector
    is_signal_named: bool
    named_kurtosis: float
    source_chi_square: float
    """What a second source must be worth. It is infinite if none is sought."""
    screen_weights: Matrix


def settings_for(analysis: Analysis, space: Space, false_alarm: float) -> PassSettings:
    source_chi_square = math.inf
    if most_sources(analysis, space) > 1:
        source_chi_square = chi_square_of_noise(space, rate_of_false_sources(false_alarm))
    return PassSettings(
        grid=space.search_grid,
        layouts=lone_unknowns_of(space.geometry.elements, space.resolution),
        mean_square_slope=space.mean_square_slope,
        sector=space.geometry.search_range(analysis.sector_deg),
        prior=ANY_SIGNAL,
        is_signal_named=analysis.signal != "auto",
        named_kurtosis=named_kurtosis(analysis.signal),
        source_chi_square=source_chi_square,
        screen_weights=ScreenWeights().matrix,
    )


class PairsInTurn(NamedTuple):
    """The fields of `Pairs` for one channel's windows, which lie along a first axis."""

    covariances: Matrix
    deviations: Cube
    biases: Matrix
    offsets: Matrix
    snapshots: int

    @classmethod
    def of_rows(cls, batch: Batch, rows: slice) -> "PairsInTurn":
        arrays = batch.covariances, batch.deviations, batch.biases, batch.offsets
        return cls._make([*(array[rows] for array in arrays), batch.snapshots])

    @classmethod
    def of_one(cls, pairs: Pairs) -> "PairsInTurn":
        return cls._make([*(array[None] for array in pairs[:-1]), pairs.snapshots])

    def after(self, count: int) -> "PairsInTurn":
        """Returns them without the first so many."""
        return PairsInTurn._make([*(array[count:] for array in self[:-1]), self.snapshots])


class Settled(NamedTuple):
    """The windows that the pass has settled, from the first on."""

    values: Matrix
    """[window, column]. From FIRST_TERM on come the half-widths of `terms.NAMES` in degrees."""
    patterns: Matrix
    signatures: ComplexMatrix
    warm_start: WarmStart
    missing_node: int
    """The table's node for want of which it stopped, if that was why."""
    lacks_weights: bool
    """Whether it stopped for want of the screen's."""


@kernel
def first_pass(
    windows: PairsInTurn,
    manifold: Manifold,
    settings: PassSettings,
    nodes: Nodes,
    outside: OutsideErrors,
    kurtosis: Kurtosis,
    warm_start: WarmStart,
) -> Settled:
    """Returns the windows before the first doubtful one. Their signs must have shown nothing."""
    windows, manifold, settings, nodes, outside = borrowed(
        (windows, manifold, settings, nodes, outside)
    )
    count, comparators = windows.biases.shape
    values = np.empty((count, FIRST_TERM + len(NAMES)))
    patterns = np.empty((count, comparators // 2))
    signatures = np.empty((count, comparators // 2), np.complex128)
    flags = np.empty(len(NAMES), np.int64)
    missing_node = NO_NODE
    outcome = _PLAIN
    n = 0
    while n < count:
        pairs = Pairs(
            windows.covariances[n],
            windows.deviations[n],
            windows.biases[n],
            windows.offsets[n],
            windows.snapshots,
        )
        principal = principal_vector(pairs.covariances, pairs.offsets)
        peaks = find_peaks(manifold, settings.grid, principal)
        start = from_principal(manifold, principal, peaks[0], settings.named_kurtosis)
        snr = math.exp(2 * start[LOG_AMPLITUDE])
        beta, missing_node = nearest_beta(nodes, manifold, start[_COORDINATE], snr)
        if missing_node != NO_NODE:
            break
        fitter = LoneFitter(
            manifold=manifold,
            layouts=settings.layouts,
            pairs=pairs,
            beta=beta[:0] if settings.named_kurtosis else beta,  # they are for a Gaussian source
            prior=settings.prior,
            kurtosis=kurtosis,
            is_signal_named=settings.is_signal_named,
            phase_error_rad=phase_error_towards(manifold, peaks[0, 0], outside.calibration_rad),
        )
        best, outcome = _select(fitter, settings, start, warm_start)
        if outcome != _PLAIN:
            break
        terms = Terms(values[n, FIRST_TERM:], flags, patterns[n])
        is_plain, missing_node = _fill_values(
            values[n], terms, best, manifold, peaks, settings, nodes, outside
        )
        if not is_plain:
            break
        for k in range(len(principal)):
            signatures[n, k] = principal[k]
        warm_start = warm_start_from(best)
        n += 1
    return Settled(
        values[:n], patterns, signatures, warm_start, missing_node, outcome == _LACKS_WEIGHTS
    )


@array_helper
def _select(
    fitter: LoneFitter, settings: PassSettings, start: Floats, warm_start: WarmStart
) -> tuple[Diagnosis, int]:
    """Takes the steps of `stepwise.select` while they only free parameters of one steady source.

    Returns the last fit, and `_PLAIN` if the search would have ended there too, with no rivals.
    """
    best = first_fit(fit_lone, fitter, PAPERS_MODEL, start, warm_start)
    while not seems_keyed(best):
        wanted = called_for_if_steady(best, fitter.phase_error_rad)
        is_last = wanted == best.fit.hypothesis
        if (
            settings.source_chi_square < math.inf
            and not is_envelope_due(best)
            and is_worth_screening(best, settings.source_chi_square)
        ):
            weights = settings.screen_weights
            if not len(weights) and (best.fit.hypothesis.gains or best.fit.hypothesis.phases):
                break  # a large array has too many of those for the screen
            if are_unsolved(weights):
                return best, _LACKS_WEIGHTS
            sigmas, beside_sigmas = screen(
                best, fitter.manifold, settings.grid, fitter.pairs, weights
            )
            if explains_enough(
                best, sigmas, _SCREEN_MARGIN * settings.source_chi_square, not is_last
            ):
                break
            if gains_may_hide_a_source(best):
                break
            if is_last and beside_sigmas > FLAGGED_SPREAD_SIGMAS:
                break
        if is_last:
            return best, _PLAIN
        best = fit_lone(fitter, wanted, start_for(wanted, best), MOST_STEPS)
    return best, _DOUBTFUL


@helper
def _fill_values(
    values: Floats,
    terms: Terms,
    best: Diagnosis,
    manifold: Manifold,
    peaks: Floats,
    settings: PassSettings,
    nodes: Nodes,
    outside: OutsideErrors,
) -> tuple[bool, int]:
    """Fills one window's row of `Settled.values`, of which the `terms` are part.

    Returns whether the budget needs nothing more, and any node that is missing.
    """
    snr = min(HIGHEST_SNR, math.exp(2 * best.parameters[LOG_AMPLITUDE]))
    direction = best.parameters[_COORDINATE:]
    information, missing_node = information_at(nodes, manifold, direction, snr)
    if missing_node != NO_NODE:
        return False, missing_node
    sigma = 1 / math.sqrt(best.fit.snapshots * information)
    estimate = Sensitivity(best, 0, 0, best.influence[_COORDINATE])
    fill_terms(terms, estimate, manifold, sigma if best.fit.is_tabled else 0.0, outside)
    half_width = norm(terms.half_widths, 0, len(NAMES))
    bearing, left, right, misfit = arc_of(
        direction[0], half_width, settings.sector, manifold.is_angle
    )

    values[BEARING_DEG] = math.degrees(bearing)
    values[SIGMA] = sigma
    values[SNR] = snr
    reach_deg = math.degrees(min(math.pi, max(left, right))) + MARGIN_DEG
    is_flagged = False
    for index in range(len(NAMES)):
        terms.half_widths[index] *= reach_deg / half_width
        is_flagged = is_flagged or terms.flags[index] > 0
    misfit_variance = misfit_variance_at(half_width, settings.mean_square_slope)
    # An alias moves with the fit, and is no rival if it then lies well beyond a line's endfire.
    beyond = abs(direction[0] - peaks[0, 0]) + _RIVAL_HALF_WIDTHS * half_width
    reach = math.inf if manifold.is_angle else 1 + beyond
    is_ambiguous = may_have_aliases(manifold, peaks, misfit_variance, reach)
    return not (is_flagged or is_ambiguous or misfit > OUTSIDE_MISFIT), NO_NODE
