"""Searches all directions for starting points, which pick the equation's root, and for rivals."""

import math
from functools import lru_cache
from typing import Annotated

import numpy as np

from blocks.core.arrays import Array, ComplexVector, Floats, Matrix, Vector
from blocks.core.geometry import Geometry
from blocks.estimation.model.manifold import Manifold, steer, steer_into
from blocks.estimation.model.space import Space, space_of
from blocks.kernels.jit import kernel

_POWER_ITERATIONS = 10  # each divides the error by the ratio of the first two eigenvalues
_LOWEST_PEAK = 0.55  # of the highest power; a lower one is a sidelobe, and no rival
_LOBE_RESOLUTIONS = 3.0  # from a peak, within which the beam has no other
_MIRROR_RESOLUTIONS = 0.25  # the same where a line's front meets its back
_NEWTON_STEPS, _NEWTON_TOLERANCE = 8, 0.02  # in strides; the last step is still taken
_MOST_PEAKS = 1024  # more than the widest array has on its horizon

_Responses = Annotated[Array, "complex64[:, ::1]"]


@kernel
def principal_vector(covariances: Vector, offsets: Vector) -> ComplexVector:
    """Gives the h whose h hᴴ is nearest to the arcsine-corrected correlation of the pairs.

    For one Gaussian source, each |h|² is that element's SNR / (1 + SNR).
    """
    elements = len(offsets) // 2
    matrix, gains = np.empty((elements, elements), np.complex128), np.empty(elements)
    vector, image = np.empty(elements, np.complex128), np.empty(elements, np.complex128)
    for k in range(elements):
        gains[k] = math.exp((offsets[2 * k] ** 2 + offsets[2 * k + 1] ** 2) / 4)
        matrix[k, k] = vector[k] = 0j
        for l in range(k):
            v, gain = k * (k - 1) + 2 * l, gains[k] * gains[l]
            x = math.sin(math.pi / 2 * min(1.0, max(-1.0, gain * covariances[v])))
            y = math.sin(math.pi / 2 * min(1.0, max(-1.0, gain * covariances[v + 1])))
            matrix[k, l], matrix[l, k] = x + 1j * y, x - 1j * y
    most, strongest = 1e-12, 0
    for k in range(elements):
        power = 0.0
        for l in range(elements):
            power += (matrix[k, l] * matrix[k, l].conjugate()).real
        if power > most:
            most, strongest = power, k
    # Power iteration. The unknown diagonal is filled from the fit so far.
    vector[strongest] = math.sqrt(math.sqrt(most / (elements - 1)))
    for _ in range(_POWER_ITERATIONS):
        size = image_size = 1e-100
        for k in range(elements):
            own = (vector[k] * vector[k].conjugate()).real
            total = own * vector[k]
            for l in range(elements):
                total += matrix[k, l] * vector[l]
            image[k] = total
            size += own
            image_size += (total * total.conjugate()).real
        scale = 1 / math.sqrt(math.sqrt(size * image_size))
        for k in range(elements):
            vector[k] = scale * image[k]
    return vector


def peaks_of(space: Space, wavefront: Array) -> Floats:
    """Gives the plane waves that are near a wavefront, with the best first.

    A row holds a direction, and last about the weighted mean square of its phase errors.
    """
    least_apart = space.resolution * (
        _MIRROR_RESOLUTIONS if space.has_mirror_peaks else _LOBE_RESOLUTIONS
    )
    return _peaks(
        space.manifold, space.grid, space.grid_phasors, space.resolution, least_apart, wavefront
    )


@kernel
def _peaks(
    manifold: Manifold,
    grid: Matrix,
    responses: _Responses,
    stride: float,
    least_apart: float,
    wavefront: ComplexVector,
) -> Matrix:
    (points, axes), elements = grid.shape, len(wavefront)
    weights, weighted, total = np.empty(elements), np.empty(elements, np.complex128), 1e-100
    for k in range(elements):
        weights[k] = (wavefront[k] * wavefront[k].conjugate()).real
        weighted[k] = wavefront[k].conjugate() * math.sqrt(weights[k])
        total += weights[k]
    beam, highest = np.empty(points), 0
    for point in range(points):
        output = 0j
        for k in range(elements):
            output += weighted[k] * responses[point, k]
        beam[point] = (output * output.conjugate()).real
        highest = point if beam[point] > beam[highest] else highest

    peaks, count = np.empty((min(points, _MOST_PEAKS) + 1, axes + 1)), 0
    response, slopes = np.empty(elements, np.complex128), np.empty((axes, elements), np.complex128)
    for turn in range(points):
        point, peak = (highest + turn) % points, peaks[count]
        if beam[point] < _LOWEST_PEAK * beam[highest] or count == len(peaks) - 1:
            continue
        for axis in range(axes):
            peak[axis] = grid[point, axis]
        moved, is_new = math.inf, True
        for _ in range(_NEWTON_STEPS):
            for other in range(count):
                apart = 0.0
                for axis in range(axes):
                    move = peak[axis] - peaks[other, axis]
                    if manifold.is_angle:
                        move -= 2 * math.pi * math.floor(move / (2 * math.pi) + 0.5)
                    apart += move * move
                is_new &= apart > least_apart * least_apart
            if not is_new or moved < _NEWTON_TOLERANCE * stride:
                break
            steer_into(manifold, peak, response, slopes)
            output, moved = 1e-100 + 0j, 0.0
            for k in range(elements):
                if len(manifold.series):  # receivers' gains differ, so only the phases choose
                    response[k] *= 1 / math.sqrt((response[k] * response[k].conjugate()).real)
                output += weighted[k] * response[k]
            size = math.sqrt((output * output.conjugate()).real)
            peak[axes] = 2 - 2 * size / total
            for axis in range(axes):
                pull = mean = square = 0.0
                for k in range(elements):
                    slope = slopes[axis, k].imag
                    pull -= slope * (weighted[k] * response[k] * output.conjugate()).imag
                    mean += weights[k] * slope / total
                    square += weights[k] * slope * slope / total
                move = pull / (size * size * (square - mean * mean + 1e-4 / (stride * stride)))
                move = min(2 * stride, max(-2 * stride, move))
                peak[axis] += move
                peak[axes] -= move * pull / (size * total)
                moved += abs(move)
        if is_new:
            for axis in range(axes + 1 if peak[axes] < peaks[0, axes] else 0):
                peak[axis], peaks[0, axis] = peaks[0, axis], peak[axis]
            count += 1
    return peaks[:count]


def subspace_directions(space: Space, signal_subspace: Array) -> tuple[Floats, Array]:
    """Gives a direction of the grid for each column of the subspace, and its steering vector.

    It is MUSIC, with the directions that have been found projected out each time.
    """
    responses, subspace, found = space.grid_responses, signal_subspace.astype(np.complex64), []
    sizes = np.vecdot(responses, responses).real
    least = 0.05 * sizes
    for _ in range(subspace.shape[1]):
        within = responses @ subspace.conj()
        found.append(int((np.vecdot(within, within).real / np.maximum(sizes, least)).argmax()))
        chosen = responses[found[-1]] / math.sqrt(max(sizes[found[-1]], least[found[-1]]))
        along = responses @ chosen.conj()
        responses, sizes = responses - along[:, None] * chosen, sizes - np.abs(along) ** 2
    return space.grid[found], space.grid_responses[found]


@lru_cache(maxsize=16)
def has_grating_lobes(geometry: Geometry, sector_deg: tuple[float, float] | None) -> bool:
    """Tells whether two well separated bearings of the sector look nearly alike."""
    space, (first, last) = space_of(geometry), geometry.search_range(sector_deg)
    if space.is_measured:
        return False  # its aliases are never exact
    # Half-wave spacing confuses only the two endfires, so the sector's very ends stay out.
    coordinates = np.linspace(first, last, 64)[1:-1, None]
    for response in steer(space.manifold, coordinates)[0]:
        rivals, misfits = peaks_of(space, response).T
        inside = (
            np.abs(space.difference(rivals, np.array((first + last) / 2))) <= (last - first) / 2
        )
        if np.count_nonzero(inside & (misfits < 0.04)) > 1:
            return True
    return False
