"""How far the elements' phases are from a plane wave."""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation.elements import ElementStep
from blocks.estimation.normal import excess_sigmas
from blocks.estimation.steering import PlaneWave
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Floats


class Wavefront(NamedTuple):
    tilt: float
    """The step of the coordinate. The three variances are its own."""
    scatter_variance: float
    flatness_variance: float
    calibration_variance: float
    bends: Floats
    """Each element's phase error that is left."""
    bend_power: float
    """Their weighted mean square."""
    bend_sigmas: float
    slope_power: float
    """The weighted variance of the phases' slopes."""


@helper
def _take_out_plane(errors: Floats, weights: Floats, levers: Floats, slope_power: float) -> float:
    """Leaves what a weighted straight line does not explain, and returns that line's tilt."""
    level = tilt = 0.0
    for k in range(len(errors)):
        level += weights[k] * errors[k]
        tilt += weights[k] * errors[k] * levers[k] / slope_power
    for k in range(len(errors)):
        errors[k] -= level + tilt * levers[k]
    return tilt


@kernel
def fit_plane(
    phases: Floats, fit: ElementStep, coherences: Floats, plane: PlaneWave, error_rad: float
) -> Wavefront:
    """Through `phases` after the fit's step. `error_rad` is each element's calibration error."""
    elements, parts = fit.phase_deviations.shape
    weights, levers, bends = np.zeros(elements), np.zeros(elements), np.zeros(elements)
    doubts, deviations = np.zeros(elements), np.zeros((parts, elements))
    total = x = y = middle = 0.0
    for k in range(elements):
        weights[k] = coherences[k] ** 2
        total += weights[k]
        middle += weights[k] * plane.slopes[k]
        bends[k] = fit.phase_steps[k] + phases[k] - plane.phases[k]
        x, y = x + weights[k] * math.cos(bends[k]), y + weights[k] * math.sin(bends[k])
        doubts[k] = fit.phase_doubts[k]
        for p in range(parts):
            deviations[p, k] = fit.phase_deviations[k, p]
    common, slope_power, exposure = math.atan2(y, x), 1e-30, 0.0
    for k in range(elements):
        weights[k] /= total
        levers[k] = plane.slopes[k] - middle / total
        bends[k] -= 2 * math.pi * math.floor((bends[k] - common) / (2 * math.pi) + 0.5)
        slope_power += weights[k] * levers[k] ** 2
        exposure += (weights[k] * levers[k]) ** 2

    tilt = _take_out_plane(bends, weights, levers, slope_power)
    doubt = _take_out_plane(doubts, weights, levers, slope_power)
    gram, scatter, noise = np.zeros((parts, parts)), 0.0, 0.0
    for p in range(parts):
        scatter += _take_out_plane(deviations[p], weights, levers, slope_power) ** 2
        for q in range(p + 1):
            for k in range(elements):
                gram[p, q] += weights[k] * deviations[p, k] * deviations[q, k]
            gram[q, p] = gram[p, q]
        noise += gram[p, p]
    # An uncertain flatness or calibration bends the phases too.
    excused, bend_power = error_rad**2 * (elements - 2) / elements, 0.0
    for k in range(elements):
        excused += weights[k] * doubts[k] ** 2
        bend_power += weights[k] * bends[k] ** 2
    unexcused = bend_power * noise / (noise + excused + 1e-300)
    return Wavefront(
        tilt=tilt,
        scatter_variance=scatter,
        flatness_variance=doubt**2,
        calibration_variance=error_rad**2 * exposure / slope_power**2,
        bends=bends,
        bend_power=bend_power,
        bend_sigmas=excess_sigmas(unexcused, gram, elements - 2),
        slope_power=slope_power,
    )
