"""Measures how a source's wavefront departs from a plane."""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Floats, Vector
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.fit.step import sensitivities
from blocks.estimation.model.manifold import Manifold, path_phase
from blocks.kernels.algebra import dot
from blocks.kernels.jit import array_helper, helper, kernel

# The powers of x and y in each polynomial over the aperture, from the smoothest. x runs across the
# line of sight. The first two are the wavefront's level and its tilt.
_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (3, 0), (0, 2)])


class Distortion(NamedTuple):
    """The phase errors beyond a level and a tilt. Each element is weighted by its coherence."""

    rms_rad: float
    smooth_rms_rad: float
    """That of their components along the smoothest polynomials."""
    smooth_shapes: int
    """How many those polynomials are."""
    rms_slope: float
    """That of the phases' derivatives by the coordinate."""


@kernel
def distortion_of(
    fit: Fit, manifold: Manifold, direction: Vector, source: int, axis: int, pattern: Vector
) -> Distortion:
    """Returns it, and fills `pattern` with the weighted errors as a unit vector.

    Gram and Schmidt's method makes the polynomials orthogonal.
    """
    elements = len(pattern)
    slopes = fit.prediction.slopes[source]
    errors_rad = element_errors(fit)[elements:]
    across = np.empty(elements)
    along = np.empty(elements)
    weights = np.empty(elements)
    mean_slope = total_coherence = 0.0
    for k in range(elements):
        snr = abs(fit.prediction.incident[source, k]) ** 2
        weights[k] = snr / (1 + snr)
        total_coherence += weights[k]
        mean_slope += slopes[axis, k].imag / elements
    widest_across = widest_along = 1e-12
    for k in range(elements):
        weights[k] = math.sqrt(weights[k] / total_coherence)
        pattern[k] = errors_rad[k] * weights[k]
        across[k] = slopes[axis, k].imag - mean_slope
        along[k] = path_phase(manifold, direction, k)
        if len(slopes) > 1:  # in the sky, another coordinate serves
            along[k] = slopes[axis - 1, k].imag
        widest_across = max(widest_across, abs(across[k]))
        widest_along = max(widest_along, abs(along[k]))

    is_linear = len(manifold.wavenumbers) == 1
    most_smooth = 2 if is_linear else 3
    units = np.zeros((len(_POWERS), elements))
    rms_slope = 1e-12
    smooth_shapes = 0
    smooth_power = 0.0
    for index in range(len(units)):
        unit = units[index]
        for k in range(elements):
            x = across[k] / widest_across
            y = along[k] / widest_along
            unit[k] = x ** _POWERS[index, 0] * y ** _POWERS[index, 1] * weights[k]
        for earlier in range(index):
            take_out(unit, units[earlier])
        size = normalise(unit, least=1e-6)
        if index == 1:
            rms_slope += size * widest_across
        if index < 2:
            take_out(pattern, unit)
        elif size > 1e-6 and smooth_shapes < most_smooth:  # else it repeats the earlier ones
            smooth_shapes += 1
            smooth_power += dot(pattern, unit) ** 2
    rms_rad = normalise(pattern, least=1e-12)
    smooth_rms_rad = math.sqrt(smooth_power / max(1, smooth_shapes))
    return Distortion(rms_rad, smooth_rms_rad, smooth_shapes, rms_slope)


@array_helper
def element_errors(fit: Fit) -> Floats:
    """Returns the elements' log gains and then their phase errors: as they were fitted, or else as
    one step would find."""
    unknowns = fit.unknowns
    errors = fit.parameters[: 2 * unknowns.elements].copy()
    if not (fit.hypothesis.gains and fit.hypothesis.phases):
        influence, _ = sensitivities(fit.gram, unknowns.testable, False, unknowns.limits, fit.noise)
        for u in range(len(errors)):
            if not (fit.hypothesis.gains if u < unknowns.elements else fit.hypothesis.phases):
                errors[u] = influence[u, len(fit.parameters)]
    return errors


@helper
def take_out(vector: Floats, unit: Floats) -> None:
    share = dot(vector, unit)
    for k in range(len(vector)):
        vector[k] -= share * unit[k]


@helper
def normalise(vector: Floats, least: float) -> float:
    """Returns its norm, and scales it to 1, or to 0 if that norm is no more than `least`."""
    size = math.sqrt(dot(vector, vector))
    for k in range(len(vector)):
        vector[k] = vector[k] / size if size > least else 0.0
    return size
