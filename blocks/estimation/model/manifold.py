"""The array manifold, which gives each element's complex response to a plane wave.

From the direction whose unit vector is u, the element at p wavelengths responds with

    a = exp(j (2π p·u + its calibration phase)).

This is the paper's A(θ), (29) to (32), in complex form and for any geometry. A measured response
multiplies it by a Fourier series in the bearing. Every steering vector comes from `steer_into`.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks.core.arrays import (
    Array,
    ComplexCube,
    ComplexMatrix,
    ComplexVector,
    Floats,
    Matrix,
    Vector,
)
from blocks.core.geometry import Geometry
from blocks.kernels.jit import helper, kernel

# The relative step of the finite difference by frequency.
_FREQUENCY_STEP = 1e-6
# Beyond this sine, 1.8° from a line's endfire, a measured response is taken to have no slope. The
# bearing's derivative by its sine has a pole there.
_LAST_SINE = 0.9995
_NO_SERIES = np.zeros((0, 0), complex)


class Manifold(NamedTuple):
    """The array's response at one frequency, in the form that kernels take."""

    wavenumbers: Matrix
    """[axis, K]: the radians of phase for each unit of u along that axis."""
    phases_rad: Vector
    """[K]: the calibration."""
    is_angle: bool
    """Whether a direction is one angle round the first two axes, and not u along each axis."""
    series: ComplexMatrix = _NO_SERIES
    """[harmonic, K]: a measured response, from the lowest harmonic. It holds on the horizon."""
    has_gain_slopes: bool = True
    """Whether the derivatives include those of the measured gains, or only those of the phases."""

    @classmethod
    def of(cls, geometry: Geometry, frame: ArrayLike, is_angle: bool = False) -> "Manifold":
        """Returns the manifold whose axes are the rows of `frame`, which is [axis, x/y/z]."""
        points = geometry.points_wavelengths - geometry.points_wavelengths.mean(axis=0)
        wavenumbers = 2 * np.pi * np.asarray(frame, float) @ points.T
        response = geometry.response
        series = response.coefficients if response and response.elements else _NO_SERIES
        return cls(wavenumbers, np.array(geometry.phases_rad, float), is_angle, series)

    def at(self, frequency_ratio: float) -> "Manifold":
        """Returns the same array at that many times the frequency."""
        return self._replace(wavenumbers=frequency_ratio * self.wavenumbers)

    def by_log_frequency(self, direction: Floats) -> Array:
        """Returns ∂ ln a / ∂ ln f in that direction, as [K]."""
        (here,), _ = steer(self, direction[None])
        (above,), _ = steer(self.at(1 + _FREQUENCY_STEP), direction[None])
        return np.asarray(np.log(above / here) / _FREQUENCY_STEP)


@helper
def steer_into(manifold: Manifold, direction: Floats, response: Array, slopes: Array) -> None:
    """Fills `response` [K] with the steering vector a, and `slopes` [coordinate, K] with the
    derivatives of ln a. A slope's imaginary part is that of the phase."""
    wavenumbers = manifold.wavenumbers
    cos = sin = 0.0
    if manifold.is_angle:
        cos = math.cos(direction[0])
        sin = math.sin(direction[0])
    for k in range(len(response)):
        phase = manifold.phases_rad[k]
        if manifold.is_angle:
            phase += wavenumbers[0, k] * cos + wavenumbers[1, k] * sin
            slopes[0, k] = 1j * (wavenumbers[1, k] * cos - wavenumbers[0, k] * sin)
        else:
            for axis in range(len(wavenumbers)):
                phase += wavenumbers[axis, k] * direction[axis]
                slopes[axis, k] = 1j * wavenumbers[axis, k]
        response[k] = math.cos(phase) + 1j * math.sin(phase)
    if len(manifold.series):
        _apply_measured_response(manifold, direction, response, slopes)


@kernel
def _apply_measured_response(
    manifold: Manifold, direction: Vector, response: ComplexVector, slopes: ComplexMatrix
) -> None:
    """Multiplies an ideal response by Σₘ cₘ exp(j m bearing), and adds that to its slopes."""
    # These are the bearing's derivatives by the direction's first two coordinates.
    by_first = 1.0
    by_second = 0.0
    if len(slopes) > 1:  # the direction is a unit vector in x, y and z
        bearing = math.atan2(-direction[1], direction[0])
        by_first = -math.sin(bearing)
        by_second = -math.cos(bearing)
    elif manifold.is_angle:
        bearing = direction[0]
    else:  # it is the bearing's sine
        bearing = math.asin(min(1.0, max(-1.0, direction[0])))
        by_first = 1 / math.cos(bearing) if abs(direction[0]) < _LAST_SINE else 0.0

    series = manifold.series
    highest_harmonic = len(series) // 2
    fundamental = math.cos(bearing) + 1j * math.sin(bearing)
    lowest = math.cos(highest_harmonic * bearing) - 1j * math.sin(highest_harmonic * bearing)
    for k in range(len(response)):
        total = slope = 0j
        for row in range(len(series) - 1, -1, -1):  # by Horner's rule
            total = total * fundamental + series[row, k]
            slope = slope * fundamental + (row - highest_harmonic) * series[row, k]
        total += 1e-9  # a null has no logarithm
        slope *= 1j * total.conjugate() / (total * total.conjugate()).real
        if not manifold.has_gain_slopes:
            slope = 1j * slope.imag
        response[k] *= total * lowest
        slopes[0, k] += by_first * slope
        if len(slopes) > 1:
            slopes[1, k] += by_second * slope


@kernel
def steer(manifold: Manifold, directions: Matrix) -> tuple[ComplexMatrix, ComplexCube]:
    """Returns the steering vectors [direction, K] and the slopes [direction, coordinate, K] of
    `directions`, which is [direction, coordinate]."""
    count, axes = directions.shape
    elements = len(manifold.phases_rad)
    responses = np.empty((count, elements), np.complex128)
    slopes = np.empty((count, axes, elements), np.complex128)
    for n in range(count):
        steer_into(manifold, directions[n], responses[n], slopes[n])
    return responses, slopes


@kernel
def squared_slopes(manifold: Manifold, coordinate: float) -> float:
    """Returns Σ |∂ ln a / ∂ coordinate|² over the elements, for a direction on the horizon."""
    direction = np.empty((1, 1))
    direction[0, 0] = coordinate
    _, slopes = steer(manifold, direction)
    total = 0.0
    for slope in slopes[0, 0]:
        total += slope.real * slope.real + slope.imag * slope.imag
    return total


def unit_vectors(bearings_deg: ArrayLike, elevations_deg: ArrayLike = 0.0) -> Floats:
    """Returns u as [direction, x/y/z]. Boresight is x, and bearings run clockwise."""
    bearings, elevations = np.broadcast_arrays(
        np.radians(np.ravel(bearings_deg)), np.radians(elevations_deg)
    )
    horizontal = np.cos(elevations)
    return np.column_stack(
        [np.cos(bearings) * horizontal, -np.sin(bearings) * horizontal, np.sin(elevations)]
    )


@lru_cache(maxsize=16)
def manifold_in_space(geometry: Geometry) -> Manifold:
    """Returns the manifold whose directions are the unit vectors themselves."""
    return Manifold.of(geometry, np.eye(3))


def steering_vectors(
    geometry: Geometry, bearings_deg: ArrayLike, elevations_deg: ArrayLike = 0.0
) -> Array:
    """Returns the array's response to each direction, as [direction, K]."""
    return steer(manifold_in_space(geometry), unit_vectors(bearings_deg, elevations_deg))[0]
