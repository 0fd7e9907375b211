"""The bearing where the paper's model does not hold: every element's phase, then a plane wave."""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation import interval, models
from blocks.estimation.elements import ElementStep, normal_equations, solve_step
from blocks.estimation.pairs import Pairs
from blocks.estimation.problem import Estimate, Problem, bounded
from blocks.estimation.scan import Heard, Peaks, find_peaks, rank_one, shared_coherence
from blocks.estimation.steering import plane_wave, steer
from blocks.estimation.wavefront import Wavefront, fit_plane
from blocks.kernels.jit import helper, kernel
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
    peaks: Peaks
    wave: Wavefront
    """Against the plane wave of the best peak."""
    snr_db: float


@kernel
def fit_elements(problem: Problem, pairs: Pairs) -> ElementFit:
    heard = rank_one(pairs)
    phases, coherences, known = heard.phases, np.zeros(len(heard.phases)), problem.flatness_known
    for k in range(len(phases)):
        coherences[k] = shared_coherence(heard)
    flatness, uneven = problem.flatness, bool(np.False_)  # a literal would be compiled apart
    for remaining in range(_MOST_STEPS - 1, -1, -1):
        flat = gaussian = models.gaussian(phases, coherences, pairs.offsets)
        if flatness or len(phases) > 2:
            flat = models.constant_envelope(phases, coherences, pairs.offsets, flatness > 0)
        products = normal_equations(pairs, gaussian, flat, flatness)
        for _ in range(2):  # in a loop, since each call is compiled in again
            step = solve_step(products, coherences, flatness, uneven, known)
            if uneven or not step.uneven_sigmas > _UNEVEN_SIGMAS:
                break
            uneven = bool(np.True_)
        turns = step.phase_steps
        if not remaining or _is_settled(turns, step.phase_deviations, coherences, step.coherences):
            break
        for k in range(len(phases)):
            phases[k] += min(_LONGEST_PHASE_STEP_RAD, max(-_LONGEST_PHASE_STEP_RAD, turns[k]))
        coherences, flatness = step.coherences, max(0.0, step.flatness.mean)

    stepped = np.zeros(len(phases))
    for k in range(len(phases)):
        stepped[k] = phases[k] + step.phase_steps[k]
    peaks = find_peaks(Heard(stepped, step.coherences), problem.manifold, problem.grid)
    plane = steer(problem.manifold, peaks.coordinates[peaks.best])
    wave = fit_plane(phases, step, step.coherences, plane, problem.phase_error_rad)
    snr_db = 0.0
    for coherence in step.coherences:
        snr_db += models.snr_db_of(coherence, max(0.0, step.flatness.mean)) / len(phases)
    return ElementFit(phases, step, peaks, wave, snr_db)


@helper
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
    _, fit, peaks, wave, snr_db = fit_elements(problem, pairs)
    coordinate = float(peaks.coordinates[peaks.best])
    one_count = 1 / (pairs.snapshots**2 * wave.slope_power)
    unseen = wave.flatness_variance + wave.calibration_variance
    widths = [
        interval.general_half_width(max(wave.scatter_variance, one_count), unseen, pairs.parts)
    ]
    poor_fit, rest = False, 0.0
    if wave.bend_sigmas > _MISFIT_SIGMAS:
        depths = manifold.along * math.cos(coordinate) + manifold.across * math.sin(coordinate)
        depths *= not manifold.linear
        slopes = plane_wave(manifold, coordinate).slopes
        widths.append(interval.bend_half_width(wave.bends, fit.coherences, slopes, depths))
        poor_fit = wave.bend_power > _VISIBLE_BEND_RAD**2
    if wave.bend_power < _SLIGHT_BEND_RAD**2 or not poor_fit:
        # Only the end of the search range leaves a real tilt; the caller wants to know.
        coordinate += bounded(problem, wave.tilt)
    if fit.rest_sigmas > _MISFIT_SIGMAS:
        rest = math.sqrt(fit.rest_power / (pairs.covariances @ pairs.covariances))
        widths.append(interval.second_source_half_width(rest, wave.slope_power))
        poor_fit |= rest > _VISIBLE_REST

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
