"""The array manifold, which gives each element's complex response to a plane wave.

From the direction whose unit vector is u, the element at p wavelengths responds with
exp(j (2π p·u + its calibration phase)). A measured response multiplies that by a Fourier series in
the bearing. Every steering vector in the project comes from `steer`.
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

_FREQUENCY_STEP = 1e-6
_LAST_SINE = 0.9995  # 1.8° from a line's endfire, where the bearing's slope by its sine has a pole
_IDEAL = np.zeros((0, 0), complex)


class Manifold(NamedTuple):
    """The response at one frequency, in the form that kernels take."""

    wavenumbers: Matrix
    """[axis, element]: the radians of phase for each unit of u along that axis."""
    phases_rad: Vector
    is_angle: bool
    """Whether a direction is one angle round the first two axes, and not u along each axis."""
    series: ComplexMatrix = _IDEAL
    """[harmonic, element] of a measured response. It holds only on the horizon."""
    gains_steer: bool = True
    """Whether the derivatives include those of its gains."""

    @classmethod
    def of(cls, geometry: Geometry, frame: ArrayLike, is_angle: bool = False) -> "Manifold":
        """`frame` has a row for each axis, in x, y and z."""
        points = geometry.points_wavelengths - geometry.points_wavelengths.mean(axis=0)
        wavenumbers = 2 * np.pi * np.asarray(frame, float) @ points.T
        response = geometry.response
        series = response.coefficients if response and response.elements else _IDEAL
        return cls(wavenumbers, np.array(geometry.phases_rad, float), is_angle, series)

    def at(self, frequency_ratio: float) -> "Manifold":
        return self._replace(wavenumbers=frequency_ratio * self.wavenumbers)

    def by_log_frequency(self, direction: Floats) -> Array:
        """Gives the derivative of the log response by the log frequency."""
        here, above = (
            steer(m, direction[None])[0][0] for m in (self, self.at(1 + _FREQUENCY_STEP))
        )
        return np.asarray(np.log(above / here) / _FREQUENCY_STEP)


@helper
def steer_into(manifold: Manifold, direction: Floats, response: Array, slopes: Array) -> None:
    """Fills the steering vector, and its logarithm's derivatives as [coordinate, element]."""
    wavenumbers = manifold.wavenumbers
    cos = sin = 0.0
    if manifold.is_angle:
        cos, sin = math.cos(direction[0]), math.sin(direction[0])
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
        _depart_from_ideal(manifold, direction, response, slopes)


@kernel
def _depart_from_ideal(
    manifold: Manifold, direction: Vector, response: ComplexVector, slopes: ComplexMatrix
) -> None:
    """The direction is a bearing, its sine, or a unit vector in x, y and z."""
    bearing, by_first, by_second = direction[0], 1.0, 0.0
    if len(slopes) > 1:
        bearing = math.atan2(-direction[1], direction[0])
        by_first, by_second = -math.sin(bearing), -math.cos(bearing)
    elif not manifold.is_angle:
        bearing = math.asin(min(1.0, max(-1.0, direction[0])))
        by_first = 1 / math.cos(bearing) if abs(direction[0]) < _LAST_SINE else 0.0
    series, highest = manifold.series, len(manifold.series) // 2
    turn = math.cos(bearing) + 1j * math.sin(bearing)
    lowest = math.cos(highest * bearing) - 1j * math.sin(highest * bearing)
    for k in range(len(response)):
        total = slope = 0j
        for row in range(len(series) - 1, -1, -1):  # by Horner's rule
            total = total * turn + series[row, k]
            slope = slope * turn + (row - highest) * series[row, k]
        total += 1e-9  # a null has no logarithm
        slope *= 1j * total.conjugate() / (total * total.conjugate()).real
        slope = slope if manifold.gains_steer else 1j * slope.imag
        response[k] *= total * lowest
        slopes[0, k] += by_first * slope
        if len(slopes) > 1:
            slopes[1, k] += by_second * slope


@kernel
def steer(manifold: Manifold, directions: Matrix) -> tuple[ComplexMatrix, ComplexCube]:
    """Gives what `steer_into` fills, for each of [direction, coordinate]."""
    (count, axes), elements = directions.shape, len(manifold.phases_rad)
    responses = np.empty((count, elements), np.complex128)
    slopes = np.empty((count, axes, elements), np.complex128)
    for n in range(count):
        steer_into(manifold, directions[n], responses[n], slopes[n])
    return responses, slopes


def unit_vectors(bearings_deg: ArrayLike, elevations_deg: ArrayLike = 0.0) -> Floats:
    """Gives u as [direction, x/y/z]."""
    b, e = np.broadcast_arrays(np.radians(np.ravel(bearings_deg)), np.radians(elevations_deg))
    return np.column_stack([np.cos(b) * np.cos(e), -np.sin(b) * np.cos(e), np.sin(e)])


@lru_cache(maxsize=16)
def manifold_in_space(geometry: Geometry) -> Manifold:
    """Its directions are the unit vectors themselves."""
    return Manifold.of(geometry, np.eye(3))


def steering_vectors(
    geometry: Geometry, bearings_deg: ArrayLike, elevations_deg: ArrayLike = 0.0
) -> Array:
    """Gives the response as [bearing, element]."""
    return steer(manifold_in_space(geometry), unit_vectors(bearings_deg, elevations_deg))[0]
