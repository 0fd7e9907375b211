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
from blocks.core.geometry import MAX_ELEMENTS, Geometry
from blocks.core.response import Response
from blocks.kernels.jit import helper, kernel, lean_kernel

# Beyond this sine, 1.8° from a line's endfire, a measured response is taken to have no slope. The
# bearing's derivative by its sine has a pole there.
_LAST_SINE = 0.9995
_NO_SERIES = np.zeros((0, 0), complex)

UNCERTAINTY, MEASURED_UNCERTAINTY, IS_COVERED, FIRST_GAIN = range(4)
"""The columns of `Manifold.antennas`: the fields of a `ResponseAtBearing`, and then each gain."""
WORST_BEARING = 0
"""Its row for the bearing that is least certain. One for each of `BEARINGS_DEG` follows."""
_IDEAL_ANTENNAS = np.array([[0.0, 0.0, 1.0] + [1.0] * MAX_ELEMENTS])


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
    antennas: Matrix = _IDEAL_ANTENNAS
    """What is known of the antennas' response, in the row that `antennas_row` gives."""

    @classmethod
    def of(cls, geometry: Geometry, frame: ArrayLike, is_angle: bool = False) -> "Manifold":
        """Returns the manifold whose axes are the rows of `frame`, which is [axis, x/y/z]."""
        points = geometry.points_wavelengths - geometry.points_wavelengths.mean(axis=0)
        wavenumbers = 2 * np.pi * np.asarray(frame, float) @ points.T
        response = geometry.response
        series = response.coefficients if response and response.elements else _NO_SERIES
        antennas = _antennas_of(response, geometry.elements) if response else _IDEAL_ANTENNAS
        phases_rad = np.array(geometry.phases_rad, float)
        return cls(wavenumbers, phases_rad, is_angle, series, antennas=antennas)

    def at(self, frequency_ratio: float) -> "Manifold":
        """Returns the same array at that many times the frequency."""
        return self._replace(wavenumbers=frequency_ratio * self.wavenumbers)


@lru_cache(maxsize=16)
def _antennas_of(response: Response, elements: int) -> Floats:
    rows = []
    for each in (max(response.by_bearing), *response.by_bearing):
        gains = each.gains or [1.0] * elements
        rows.append([each.uncertainty_rad, each.measured_uncertainty_rad, each.is_covered, *gains])
    return np.array(rows)


@helper
def antennas_row(manifold: Manifold, coordinate: float) -> int:
    """Returns the row of `antennas` for a direction's first coordinate. The sky has the worst."""
    bearings = len(manifold.antennas) - 1
    if not bearings or (len(manifold.wavenumbers) > 1 and not manifold.is_angle):
        return WORST_BEARING
    bearing = coordinate if manifold.is_angle else math.asin(min(1.0, max(-1.0, coordinate)))
    return 1 + round(bearing / (2 * math.pi) * bearings) % bearings


@helper
def path_phase(manifold: Manifold, direction: Floats, k: int) -> float:
    """Returns element k's phase from its distance along the line of sight, 2π p·u. It is not
    wrapped, and so is also the phase's derivative by the logarithm of the frequency."""
    phase = 0.0
    for axis in range(len(manifold.wavenumbers)):
        if manifold.is_angle:
            along = math.sin(direction[0]) if axis else math.cos(direction[0])
        else:
            along = direction[axis]
        phase += manifold.wavenumbers[axis, k] * along
    return phase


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


@lean_kernel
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
def squared_slopes(manifold: Manifold, direction: Vector) -> float:
    """Returns Σ |∂ ln a / ∂ coordinate|² over the elements, for a direction on the horizon."""
    vectors = np.empty((2, len(manifold.phases_rad)), np.complex128)
    steer_into(manifold, direction, vectors[1], vectors[:1])
    total = 0.0
    for k in range(vectors.shape[1]):
        total += vectors[0, k].real ** 2 + vectors[0, k].imag ** 2
    return total


def unit_vectors(bearings_deg: ArrayLike, elevations_deg: ArrayLike = 0.0) -> Floats:
    """Returns u as [direction, x/y/z]. Boresight is x, and bearings run clockwise."""
    bearings = np.radians(bearings_deg).ravel()
    elevations = np.radians(elevations_deg)
    horizontal = np.cos(elevations)
    forwards = np.cos(bearings) * horizontal
    vectors = np.empty((len(forwards), 3))
    vectors[:, 0] = forwards
    vectors[:, 1] = -np.sin(bearings) * horizontal
    vectors[:, 2] = np.sin(elevations)
    return vectors


@lru_cache(maxsize=16)
def manifold_in_space(geometry: Geometry) -> Manifold:
    """Returns the manifold whose directions are the unit vectors themselves."""
    return Manifold.of(geometry, np.eye(3))


def steering_vectors(
    geometry: Geometry, bearings_deg: ArrayLike, elevations_deg: ArrayLike = 0.0
) -> Array:
    """Returns the array's response to each direction, as [direction, K]."""
    return steer(manifold_in_space(geometry), unit_vectors(bearings_deg, elevations_deg))[0]
