"""The bearing where the paper's model does not hold: every element's phase, then a plane wave."""

import math
from statistics import fmean
from typing import NamedTuple

import numpy as np

from blocks.estimation import interval, models
from blocks.estimation.elements import ElementStep, normal_equations, solve_step
from blocks.estimation.pairs import Pairs
from blocks.estimation.problem import Estimate, Problem, bounded
from blocks.estimation.scan import Heard, find_peaks, rank_one, shared_coherence
from blocks.estimation.steering import plane_wave
from blocks.estimation.wavefront import fit_plane
from blocks.kernels.jit import kernel
from blocks.theory.geometry import Floats

_UNEVEN_SIGMAS = 2.1  # low, since freeing the SNRs without need costs little: 2% of clean windows
_MISFIT_SIGMAS = 3.5  # high, since a false flag costs trust: one clean window in 4,000
# A long window finds any flaw significant. Below these it widens the interval, with no flag.
_VISIBLE_BEND_RAD, _VISIBLE_REST = math.radians(1), 0.02
_SLIGHT_BEND_RAD = 0.1  # beyond it, the beam's peak is a safer bearing than a straight line

_KEYED_SIGMAS = 2.5  # trying duties costs only time, in 1% of the Gaussian windows that come here
_SWINGING_BIAS = 0.05  # keying makes such offsets a covariance, which can hide the peaky shape

_MOST_STEPS = 12  # bounds the time that noise can take; a source needs about three
_LONGEST_PHASE_STEP_RAD = 0.5  # where a sine is still about linear
# The last step is still taken, and what remains after it is of second order.
_SETTLED_SHARE_OF_SCATTER, _SETTLED_LOG_COHERENCE, _SETTLED_LOG_NOISE = 0.3, 0.05, 0.3


class ElementFit(NamedTuple):
    phases: Floats
    """Before the last step."""
    step: ElementStep


def fit_elements(problem: Problem, pairs: Pairs) -> ElementFit:
    heard = rank_one(pairs)
    phases, known = heard.phases, problem.flatness_known
    coherences = np.full(len(phases), shared_coherence(heard))
    flatness, uneven = problem.flatness, False
    for remaining in reversed(range(_MOST_STEPS)):
        flat = gaussian = models.gaussian(phases, coherences, pairs.offsets)
        if flatness or len(phases) > 2:
            flat = models.constant_envelope(phases, coherences, pairs.offsets, flatness > 0)
        products = normal_equations(pairs, gaussian, flat, flatness)
        step = solve_step(products, coherences, flatness, uneven, known)
        if not uneven and step.uneven_sigmas > _UNEVEN_SIGMAS:
            uneven = True
            step = solve_step(products, coherences, flatness, uneven, known)
        if not remaining or _is_settled(
            step.phase_steps, step.phase_deviations, coherences, step.coherences
        ):
            break
        phases = phases + step.phase_steps.clip(-_LONGEST_PHASE_STEP_RAD, _LONGEST_PHASE_STEP_RAD)
        coherences, flatness = step.coherences, max(0.0, step.flatness.mean)
    return ElementFit(phases, step)


@kernel
def _is_settled(turns: Floats, deviations: Floats, before: Floats, after: Floats) -> bool:
    """From the phases' steps and scatter, and the coherences before and after."""
    power = scatter = 0.0
    for k in range(len(turns)):
        if (
            abs(math.log(after[k] / before[k])) >= _SETTLED_LOG_COHERENCE
            or abs(math.log((1 - after[k]) / (1 - before[k]))) >= _SETTLED_LOG_NOISE
        ):
            return False
        power += turns[k] ** 2
        for p in range(deviations.shape[1]):
            scatter += deviations[k, p] ** 2
    return power < _SETTLED_SHARE_OF_SCATTER * scatter


def fit_general(problem: Problem, pairs: Pairs) -> Estimate:
    manifold = problem.manifold
    phases, fit = fit_elements(problem, pairs)
    peaks = find_peaks(Heard(phases + fit.phase_steps, fit.coherences), manifold, problem.grid)
    coordinate = float(peaks.coordinates[peaks.best])
    plane = plane_wave(manifold, coordinate)
    wave = fit_plane(phases, fit, fit.coherences, plane, problem.phase_error_rad)

    one_count = 1 / (pairs.snapshots**2 * wave.slope_power)
    unseen = wave.flatness_variance + wave.calibration_variance
    widths = [
        interval.general_half_width(max(wave.scatter_variance, one_count), unseen, pairs.parts)
    ]
    poor_fit, rest = False, 0.0
    if wave.bend_sigmas > _MISFIT_SIGMAS:
        depths = manifold.along * math.cos(coordinate) + manifold.across * math.sin(coordinate)
        depths *= not manifold.linear
        widths.append(interval.bend_half_width(wave.bends, fit.coherences, plane.slopes, depths))
        poor_fit = wave.bend_power > _VISIBLE_BEND_RAD**2
    if wave.bend_power < _SLIGHT_BEND_RAD**2 or not poor_fit:
        # Only the end of the search range leaves a real tilt; the caller wants to know.
        coordinate += bounded(problem, wave.tilt)
    if fit.rest_sigmas > _MISFIT_SIGMAS:
        rest = math.sqrt(fit.rest_power / (pairs.covariances @ pairs.covariances))
        widths.append(interval.second_source_half_width(rest, wave.slope_power))
        poor_fit |= rest > _VISIBLE_REST

    flatness = max(0.0, fit.flatness.mean)
    snr_db = fmean(models.snr_db_of(each, flatness) for each in fit.coherences.tolist())
    # Uneven elements are forgiven all but what would have passed for even.
    forgiven = max(1.0, fit.uneven_sigmas / _UNEVEN_SIGMAS) ** 2
    return Estimate(
        coordinate=coordinate,
        half_width=math.hypot(*widths),
        coherence=problem.known_coherence or models.coherence_of(snr_db),
        snapshots=pairs.snapshots,
        peaks=peaks,
        poor_fit=poor_fit,
        distortion_rad=max(rest, math.sqrt(wave.bend_power)),
        distortion_width=math.hypot(*widths[1:]),
        misfit=fit.rest_power + fit.uneven_power / forgiven,
        may_be_keyed=fit.keyed_sigmas > _KEYED_SIGMAS
        or (poor_fit and rest > 0 and np.abs(pairs.biases).max() > _SWINGING_BIAS),
    )
