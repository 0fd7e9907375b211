"""Searches all directions, for the starts that pick the equation's root, and for its rivals."""

import math
from functools import lru_cache

import numpy as np

from blocks.core.arrays import Array, ComplexVector, Floats, Matrix, Vector
from blocks.core.geometry import Geometry
from blocks.estimation.model.manifold import Manifold, steer, steer_into
from blocks.estimation.model.space import SearchGrid, Space, space_of
from blocks.kernels.jit import array_helper, helper, kernel

# Iterations for the principal vector. Each divides its error by the ratio of two eigenvalues.
_POWER_ITERATIONS = 10
# The lowest peak that is kept, as a share of the beam's highest power. A lower one is a sidelobe.
_LOWEST_PEAK = 0.55
# Bounds the steps of Newton's method from a point of the grid to its peak.
_NEWTON_STEPS = 8
# The step after which that method stops. The fit does the rest.
_NEWTON_TOLERANCE_RESOLUTIONS = 0.02
# A line repeats itself beyond endfire. A peak there is the best only if it is better by this much.
_ENDFIRE_HANDICAP_RAD2 = 1e-3
# Bounds the list of peaks. It is more than the widest array has on its horizon.
_MOST_PEAKS = 1024
# The least share of a steering vector's power by which MUSIC divides. Less is left of it only
# beside a direction that has been found already.
_LEAST_UNPROJECTED = 0.05
# A peak with a mean square phase error below this, about 11° rms, is a grating lobe.
_GRATING_LOBE_RAD2 = 0.04


@kernel
def principal_vector(covariances: Vector, offsets: Vector) -> ComplexVector:
    """Returns the h [K] whose h hᴴ is nearest to the inputs' correlation, off its diagonal.

    For one Gaussian source, h has the source's phases, and |h|² is SNR / (1 + SNR).
    """
    correlation = _correlation(covariances, offsets)
    elements = len(correlation)
    vector = np.empty(elements, np.complex128)
    highest_power = 1e-12
    strongest = 0
    for k in range(elements):
        vector[k] = 0j
        power = 0.0
        for l in range(elements):
            power += _squared(correlation[k, l])
        if power > highest_power:
            highest_power = power
            strongest = k
    vector[strongest] = math.sqrt(math.sqrt(highest_power / (elements - 1)))

    # Power iteration. The diagonal holds noise too, so |h|² of the vector so far stands in for it.
    image = np.empty(elements, np.complex128)
    for _ in range(_POWER_ITERATIONS):
        vector_power = image_power = 1e-100
        for k in range(elements):
            total = _squared(vector[k]) * vector[k]
            for l in range(elements):
                total += correlation[k, l] * vector[l]
            image[k] = total
            vector_power += _squared(vector[k])
            image_power += _squared(total)
        scale = 1 / math.sqrt(math.sqrt(vector_power * image_power))
        for k in range(elements):
            vector[k] = scale * image[k]
    return vector


@helper
def _squared(value: complex) -> float:
    return (value * value.conjugate()).real


@array_helper
def _correlation(covariances: Floats, offsets: Floats) -> Array:
    """Returns the inputs' correlation [K, K] with a zero diagonal, by the arcsine law. An offset of
    a sigmas lowers a comparator's small covariances by exp(−a² / 2), which is undone first."""
    elements = len(offsets) // 2
    correlation = np.empty((elements, elements), np.complex128)
    gains = np.empty(elements)
    for k in range(elements):
        gains[k] = math.exp((offsets[2 * k] ** 2 + offsets[2 * k + 1] ** 2) / 4)
        correlation[k, k] = 0j
        for l in range(k):
            v = k * (k - 1) + 2 * l
            gain = gains[k] * gains[l]
            real = math.sin(math.pi / 2 * min(1.0, max(-1.0, gain * covariances[v])))
            imaginary = math.sin(math.pi / 2 * min(1.0, max(-1.0, gain * covariances[v + 1])))
            correlation[k, l] = real + 1j * imaginary
            correlation[l, k] = real - 1j * imaginary
    return correlation


def peaks_of(space: Space, wavefront: Array) -> Floats:
    """Returns the plane waves that are near a complex wavefront [K], with the best first.

    Each row is a direction's coordinates, and then its misfit: about the mean square of its phase
    errors in rad², weighted by the elements' powers.
    """
    return find_peaks(space.manifold, space.search_grid, wavefront)


@kernel
def find_peaks(manifold: Manifold, search_grid: SearchGrid, wavefront: ComplexVector) -> Matrix:
    """Forms the beam on the grid, and climbs from each high point that is near no peak so far."""
    grid, phasors, resolution, least_apart = search_grid
    points, axes = grid.shape
    elements = len(wavefront)
    powers = np.empty(elements)
    taps = np.empty(elements, np.complex128)
    for k in range(elements):
        powers[k] = _squared(wavefront[k])
        taps[k] = wavefront[k].conjugate() * math.sqrt(powers[k])
    beam = np.empty((2, points))
    highest = _fill_beam(beam, taps, phasors)

    most_peaks = min(points, _MOST_PEAKS)
    peaks = np.empty((most_peaks, axes + 1))
    count = 0
    response = np.empty(elements, np.complex128)
    slopes = np.empty((axes, elements), np.complex128)
    for offset in range(points):
        point = highest + offset - (points if highest + offset >= points else 0)
        if beam[0, point] < _LOWEST_PEAK * beam[0, highest] or count == most_peaks:
            continue
        peak = peaks[count]
        for axis in range(axes):
            peak[axis] = grid[point, axis]
        moved = math.inf
        is_new = True
        for _ in range(_NEWTON_STEPS):
            is_new = _is_apart_from_earlier(peaks, count, least_apart, manifold.is_angle)
            if not is_new or moved < _NEWTON_TOLERANCE_RESOLUTIONS * resolution:
                break
            steer_into(manifold, peak, response, slopes)
            if len(manifold.series):  # receivers' gains differ, so only the phases choose
                for k in range(elements):
                    response[k] *= 1 / math.sqrt(_squared(response[k]))
            moved = _climb(peak, response, slopes, taps, powers, resolution)
        if is_new:
            is_beyond_endfire = axes == 1 and not manifold.is_angle and abs(peak[0]) > 1
            if peak[axes] + (_ENDFIRE_HANDICAP_RAD2 if is_beyond_endfire else 0) < peaks[0, axes]:
                for column in range(axes + 1):
                    peak[column], peaks[0, column] = peaks[0, column], peak[column]
            count += 1
    return peaks[:count]


@helper
def _fill_beam(beam: Floats, taps: Array, phasors: Array) -> int:
    """Fills the first row of `beam` [2, point] with its power, and returns the highest point."""
    for point in range(beam.shape[1]):
        beam[0, point] = beam[1, point] = 0.0
    for k in range(len(taps)):
        tap = taps[k]
        for point in range(beam.shape[1]):
            real = phasors[2 * k, point]
            imaginary = phasors[2 * k + 1, point]
            beam[0, point] += tap.real * real - tap.imag * imaginary
            beam[1, point] += tap.real * imaginary + tap.imag * real
    highest = 0
    for point in range(beam.shape[1]):
        beam[0, point] = beam[0, point] ** 2 + beam[1, point] ** 2
        if beam[0, point] > beam[0, highest]:
            highest = point
    return highest


@helper
def _is_apart_from_earlier(peaks: Floats, index: int, least_apart: float, is_angle: bool) -> bool:
    for earlier in range(index):
        square = 0.0
        for axis in range(peaks.shape[1] - 1):
            difference = peaks[index, axis] - peaks[earlier, axis]
            if is_angle:
                difference -= 2 * math.pi * math.floor(difference / (2 * math.pi) + 0.5)
            square += difference * difference
        if not square > least_apart * least_apart:
            return False
    return True


@helper
def _climb(
    peak: Floats, response: Array, slopes: Array, taps: Array, powers: Floats, resolution: float
) -> float:
    """Moves `peak` by a Newton step on each axis, sets its misfit, and returns the distance."""
    axes = len(slopes)
    output = 1e-100 + 0j
    total_power = 1e-100
    for k in range(len(taps)):
        output += taps[k] * response[k]
        total_power += powers[k]
    amplitude = math.sqrt(_squared(output))
    misfit = 2 - 2 * amplitude / total_power
    moved = 0.0
    for axis in range(axes):
        gradient = mean_slope = mean_square_slope = 0.0
        for k in range(len(taps)):
            slope = slopes[axis, k].imag
            gradient -= slope * (taps[k] * response[k] * output.conjugate()).imag
            mean_slope += powers[k] * slope / total_power
            mean_square_slope += powers[k] * slope * slope / total_power
        curvature = mean_square_slope - mean_slope * mean_slope + 1e-4 / (resolution * resolution)
        step = gradient / (amplitude * amplitude * curvature)
        step = min(2 * resolution, max(-2 * resolution, step))
        peak[axis] += step
        misfit -= step * gradient / (amplitude * total_power)
        moved += abs(step)
    peak[axes] = misfit
    return moved


def subspace_directions(space: Space, signal_subspace: Array) -> tuple[Floats, Array]:
    """Returns a direction of the grid for each column of `signal_subspace` [K, source], and their
    steering vectors. It is MUSIC, with the directions found so far projected out each time."""
    subspace = signal_subspace.astype(np.complex64)
    responses = space.grid_responses
    powers = np.vecdot(responses, responses).real
    least_powers = _LEAST_UNPROJECTED * powers
    found = []
    while True:
        within = responses @ subspace.conj()
        best = int((np.vecdot(within, within).real / np.maximum(powers, least_powers)).argmax())
        found.append(best)
        if len(found) == subspace.shape[1]:
            return space.grid[found], space.grid_responses[found]
        unit = responses[best] / math.sqrt(max(powers[best], least_powers[best]))
        along = responses @ unit.conj()
        responses = responses - along[:, None] * unit
        powers = powers - np.abs(along) ** 2


@lru_cache(maxsize=16)
def has_grating_lobes(geometry: Geometry, sector_deg: tuple[float, float] | None) -> bool:
    """Returns whether two well separated bearings of the sector look nearly alike."""
    space = space_of(geometry)
    if space.is_measured:
        return False  # its aliases are never exact
    first, last = geometry.search_range(sector_deg)
    middle = np.array((first + last) / 2)
    # Half-wave spacing confuses only the two endfires, so the sector's very ends stay out.
    responses, _ = steer(space.manifold, np.linspace(first, last, 64)[1:-1, None])
    for response in responses:
        coordinates, misfits = peaks_of(space, response).T
        is_inside = np.abs(space.difference(coordinates, middle)) <= (last - first) / 2
        if np.count_nonzero(is_inside & (misfits < _GRATING_LOBE_RAD2)) > 1:
            return True
    return False
