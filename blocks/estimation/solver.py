"""One window's bearing and interval, from the pair covariances of its healthy elements."""

import math
from statistics import fmean
from typing import NamedTuple

import numpy as np

from blocks.core.stream import Analysis
from blocks.estimation import models
from blocks.estimation.elements import normal_equations, solve_step
from blocks.estimation.equation import Lookup, information, plane_wave, scoring_step
from blocks.estimation.scan import find_peaks, rank_one, search_grid
from blocks.estimation.wavefront import bend_half_width, fit_plane, student_95
from blocks.theory.geometry import Floats, Geometry

# Evidence that frees the elements' SNRs, that leaves the paper's model, and that widens
_UNEVEN_SIGMAS, _DOUBT_SIGMAS, _MISFIT_SIGMAS = 2.1, 3.1, 3.5
_VISIBLE_BEND_RAD = math.radians(1)
_SLIGHT_BEND_RAD = 0.1
_VISIBLE_REST = 0.02
_RIVAL_CHI_SQUARE = 8.0


class ElementStep(NamedTuple):
    phase_steps: Floats
    """[element, column]: the pull of one sigma of flatness, the step, then the parts' scatter."""
    coherences: Floats
    flatness: float
    flatness_variance: float
    gaussian_chance: float
    uneven_sigmas: float
    """Evidence that the elements' SNRs differ."""
    rest_sigmas: float
    """Evidence of what no single source explains."""
    rest_power: float


class Wavefront(NamedTuple):
    tilt: float
    """The step of the coordinate."""
    scatter_variance: float
    flatness_variance: float
    calibration_variance: float
    bend_sigmas: float
    bend_power: float
    slope_power: float
    bends: Floats


class Estimate(NamedTuple):
    """Positions and widths are in the geometry's coordinate."""

    coordinate: float
    half_width: float
    coherence: float
    poor_fit: bool = False
    rivals: tuple[float, ...] = ()


class Solver:
    """The paper's CMLE where the paper's model holds, and otherwise the fit of every element.

    `lookup` is None for part of an array, which has no table.
    """

    def __init__(
        self, geometry: Geometry, analysis: Analysis, phase_error_deg: float, lookup: Lookup | None
    ) -> None:
        self._terms, self._linear = geometry.terms, geometry.is_linear
        self._elements, self._lookup = geometry.elements, lookup
        self._longest_step = 1 / geometry.span_rad
        self._grid = search_grid(geometry, *geometry.search_range(analysis.sector_deg))
        self._phase_error_rad = math.radians(phase_error_deg)
        self._flatness = float(analysis.signal == "constant-envelope")
        self._flatness_known = analysis.signal != "auto" or self._elements == 2
        known_snr_db = analysis.known_snr_db
        self._known_coherence = None if known_snr_db is None else models.coherence_of(known_snr_db)

    def solve(self, pairs: Floats, offsets: Floats, snapshots: int) -> Estimate:
        phases, coherences = rank_one(pairs, offsets)
        peaks, best = find_peaks(phases, coherences, self._terms, self._linear, *self._grid)
        paper, holds = None, False
        if self._lookup is not None and not self._flatness:
            coherence = math.sqrt(coherences @ coherences / self._elements)
            paper, holds = self._solve_paper(
                pairs, offsets, snapshots, float(peaks[best, 0]), coherence
            )
        if paper is not None and holds:
            estimate = paper
        else:
            estimate, peaks, best = self._solve_general(
                pairs, offsets, snapshots, phases, coherences
            )
            if paper is not None and self._known_coherence is not None:
                width = estimate.half_width + abs(estimate.coordinate - paper.coordinate)
                estimate = paper._replace(half_width=width, poor_fit=estimate.poor_fit)
        return estimate if len(peaks) == 1 else self._with_rivals(estimate, peaks, best)

    def _with_rivals(self, estimate: Estimate, peaks: Floats, best: int) -> Estimate:
        chosen, misfit = peaks[best].tolist()
        slopes = plane_wave(self._terms, self._linear, chosen)[1]
        noise = (estimate.half_width / 2) ** 2 * float(slopes @ slopes) / self._elements
        if estimate.poor_fit:
            noise = misfit / max(1, self._elements - 2) / 2
        worst, apart = misfit + _RIVAL_CHI_SQUARE * noise + 1e-8, self._longest_step / 4
        rivals = (at for at, other in peaks.tolist() if other < worst and abs(at - chosen) > apart)
        return estimate._replace(rivals=tuple(rivals))

    def _solve_paper(
        self, pairs: Floats, offsets: Floats, snapshots: int, coordinate: float, coherence: float
    ) -> tuple[Estimate | None, bool]:
        """The CMLE, and whether the data agree with the model behind it."""
        assert self._lookup is not None
        snr_known = self._known_coherence is not None
        coherence = self._known_coherence or coherence
        bound = 1 / (snapshots * information(self._lookup, coordinate, coherence))
        for _ in range(10):
            plane, slopes = plane_wave(self._terms, self._linear, coordinate)
            coherences = np.full(self._elements, coherence)
            gaussian = models.gaussian(plane, coherences, offsets)
            step, moved, scatter, influence = scoring_step(
                self._lookup, pairs, gaussian, coordinate, coherence, snr_known
            )
            if not math.isfinite(step + moved):
                return None, False
            coordinate += min(self._longest_step, max(-self._longest_step, step))
            # What remains after a step is of second order, so the last need not be tiny.
            settled = step**2 < 0.1 * bound and abs(moved - coherence) < 0.1 * min(
                coherence, 1 - coherence
            )
            coherence = moved
            if settled:
                break

        flat = gaussian
        if not self._flatness_known:
            flat = models.constant_envelope(plane, coherences, offsets, 1)
        products = normal_equations(pairs, gaussian, flat, 0.0)
        fit = ElementStep(*solve_step(products, coherences, 0.0, False, self._flatness_known))
        wave = Wavefront(
            *fit_plane(plane, fit.phase_steps, coherences, plane, slopes, self._phase_error_rad)
        )
        holds = (
            step**2 < max(bound, scatter)
            and scatter < 3 * wave.scatter_variance + bound  # a coarse table's weights can be poor
            and fit.gaussian_chance > 0.05
            and max(fit.uneven_sigmas, fit.rest_sigmas, wave.bend_sigmas) < _DOUBT_SIGMAS
        )
        # The bias that a flatter source would cause, as far as the data leave that open.
        pull = float(influence @ (flat[models.MEAN] - gaussian[models.MEAN]))
        unseen = pull**2 * (fit.flatness**2 + fit.flatness_variance) + wave.calibration_variance
        # The bound steadies the noisy scatter, unless a steady carrier is plainly beating it.
        floor = min(bound, max(2 * scatter, bound / 100))
        sampling = max(student_95(pairs.shape[1] - 2) ** 2 * scatter, 1.96**2 * floor)
        return Estimate(coordinate, math.sqrt(sampling + 2.2**2 * unseen), coherence), holds

    def _solve_general(
        self, pairs: Floats, offsets: Floats, snapshots: int, phases: Floats, coherences: Floats
    ) -> tuple[Estimate, Floats, int]:
        phases, fit = self.fit_elements(pairs, offsets, phases, coherences)
        fitted = phases + fit.phase_steps[:, 1]
        peaks, best = find_peaks(fitted, fit.coherences, self._terms, self._linear, *self._grid)
        plane, slopes = plane_wave(self._terms, self._linear, peaks[best, 0])
        wave = Wavefront(
            *fit_plane(
                phases, fit.phase_steps, fit.coherences, plane, slopes, self._phase_error_rad
            )
        )
        sampling = max(wave.scatter_variance, 1 / (snapshots**2 * wave.slope_power))
        unseen = wave.flatness_variance + wave.calibration_variance
        widths = [student_95(pairs.shape[1] - 2) * math.sqrt(sampling), 1.96 * math.sqrt(unseen)]
        coordinate, poor_fit = float(peaks[best, 0]), False
        if wave.bend_sigmas > _MISFIT_SIGMAS:
            along, across, _ = self._terms
            depths = along * math.cos(coordinate) + across * math.sin(coordinate)
            widths.append(
                bend_half_width(wave.bends, fit.coherences, slopes, depths * (not self._linear))
            )
            poor_fit = wave.bend_power > _VISIBLE_BEND_RAD**2
        if wave.bend_power < _SLIGHT_BEND_RAD**2 or not poor_fit:
            # Only the end of the search range leaves a real tilt; the caller wants to know.
            coordinate += min(self._longest_step, max(-self._longest_step, wave.tilt))
        if fit.rest_sigmas > _MISFIT_SIGMAS:
            # A second emitter of relative power r can turn each phase by about r radians.
            rest = math.sqrt(fit.rest_power / (pairs[:, 0] @ pairs[:, 0]))
            widths.append(3 * rest / math.sqrt(wave.slope_power))
            poor_fit |= rest > _VISIBLE_REST
        snr_db = fmean(
            models.snr_db_of(coherence, fit.flatness) for coherence in fit.coherences.tolist()
        )
        coherence = self._known_coherence or models.coherence_of(snr_db)
        return Estimate(coordinate, math.hypot(*widths), coherence, poor_fit), peaks, best

    def fit_elements(
        self, pairs: Floats, offsets: Floats, phases: Floats, coherences: Floats
    ) -> tuple[Floats, ElementStep]:
        """The phases before the last step, and that step."""
        coherences = np.full(self._elements, math.sqrt(coherences @ coherences / self._elements))
        flatness, uneven = self._flatness, False
        for remaining in range(11, -1, -1):
            flat = gaussian = models.gaussian(phases, coherences, offsets)
            if flatness or not self._flatness_known:
                flat = models.constant_envelope(phases, coherences, offsets, 4 if flatness else 1)
            products = normal_equations(pairs, gaussian, flat, flatness)
            known = self._flatness_known
            fit = ElementStep(*solve_step(products, coherences, flatness, uneven, known))
            if not uneven and fit.uneven_sigmas > _UNEVEN_SIGMAS:
                uneven = True
                fit = ElementStep(*solve_step(products, coherences, flatness, uneven, known))
            steps = fit.phase_steps[:, 1]
            scatter = fit.phase_steps[:, 2:].ravel()
            settled = (
                steps @ steps < 0.3 * (scatter @ scatter)
                and np.abs(np.log(fit.coherences / coherences)).max() < 0.05
                and np.abs(np.log((1 - fit.coherences) / (1 - coherences))).max() < 0.3
            )
            if settled or not remaining:
                break
            phases = phases + steps.clip(-0.5, 0.5)
            coherences, flatness = fit.coherences, fit.flatness
        return phases, fit


def warm_up_general_fit() -> None:
    """Compile the kernels that a window reaches last."""
    pairs, offsets, phases, coherences = np.ones((2, 4)), np.zeros(4), np.zeros(2), np.full(2, 0.5)
    flat = models.constant_envelope(phases, coherences, offsets, 1)
    steps = solve_step(normal_equations(pairs, flat, flat, 0.0), coherences, 0.0, False, True)[0]
    fit_plane(phases, steps, coherences, phases, phases, 0.0)
    models.gaussian(phases, coherences, offsets)
