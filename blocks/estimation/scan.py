"""The global search that picks the root of the CMLE equation."""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation.models import LOWEST_COHERENCE
from blocks.estimation.pairs import Pairs
from blocks.estimation.steering import Manifold, steer
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Floats, Geometry

_POINTS_PER_RAD, _FEWEST_POINTS = 1.5, 9  # of phase across the array: nine points to a lobe
_POWER_ITERATIONS = 12  # each divides the error by the ratio of the first two eigenvalues
_HIGHEST_START = 0.995  # 20 dB: a fit climbs from here more surely than it comes down
_LOWEST_PEAK = 0.5  # of the highest power; a lower one is a sidelobe, and no rival
_NEWTON_STEPS, _NEWTON_TOLERANCE = 6, 1e-5  # of a grid step, from which it converges in three


class Grid(NamedTuple):
    coordinates: Floats
    cos: Floats
    """[point, element], of the phases."""
    sin: Floats


class Heard(NamedTuple):
    """The source at each element."""

    phases: Floats
    coherences: Floats


class Peaks(NamedTuple):
    coordinates: Floats
    misfits: Floats
    """About the weighted mean square of the phase errors."""
    best: int


def search_grid(geometry: Geometry, first: float, last: float) -> Grid:
    points = int((last - first) * geometry.span_rad * _POINTS_PER_RAD) + _FEWEST_POINTS
    coordinates = np.linspace(first, last, points)
    phases = geometry.phases(coordinates)
    return Grid(coordinates, np.cos(phases), np.sin(phases))


@kernel
def rank_one(pairs: Pairs) -> Heard:
    """From the principal vector of the arcsine-corrected covariance."""
    offsets, elements = pairs.offsets, len(pairs.offsets) // 2
    real, imag = np.zeros((elements, elements)), np.zeros((elements, elements))
    gains, power = np.zeros(elements), np.zeros(elements)
    value = strongest = 0
    for k in range(elements):
        gains[k] = math.exp((offsets[2 * k] ** 2 + offsets[2 * k + 1] ** 2) / 4)
        for l in range(k):
            gain = gains[k] * gains[l]
            x = math.sin(math.pi / 2 * min(1.0, max(-1.0, gain * pairs.covariances[value])))
            y = math.sin(math.pi / 2 * min(1.0, max(-1.0, gain * pairs.covariances[value + 1])))
            real[k, l] = real[l, k] = x
            imag[k, l], imag[l, k] = y, -y
            power[k] += x * x + y * y
            power[l] += x * x + y * y
            value += 2
    for k in range(elements):
        if power[k] > power[strongest]:
            strongest = k

    # Power iteration. The unknown diagonal is filled from the fit so far.
    xs, ys = np.zeros(elements), np.zeros(elements)
    next_xs, next_ys = np.zeros(elements), np.zeros(elements)
    xs[strongest] = (power[strongest] / (elements - 1)) ** 0.25
    for _ in range(_POWER_ITERATIONS):
        size = next_size = 0.0
        for k in range(elements):
            own = xs[k] ** 2 + ys[k] ** 2
            x, y = own * xs[k], own * ys[k]
            for l in range(elements):
                x += real[k, l] * xs[l] - imag[k, l] * ys[l]
                y += real[k, l] * ys[l] + imag[k, l] * xs[l]
            next_xs[k], next_ys[k] = x, y
            size += own
            next_size += x * x + y * y
        scale = 1 / max(size * next_size, 1e-200) ** 0.25
        for k in range(elements):
            xs[k], ys[k] = next_xs[k] * scale, next_ys[k] * scale
    heard = Heard(np.zeros(elements), np.zeros(elements))
    for k in range(elements):
        heard.phases[k] = math.atan2(ys[k], xs[k])
        heard.coherences[k] = min(_HIGHEST_START, max(LOWEST_COHERENCE, math.hypot(xs[k], ys[k])))
    return heard


@helper
def shared_coherence(heard: Heard) -> float:
    total = 0.0
    for k in range(len(heard.coherences)):
        total += heard.coherences[k] ** 2
    return math.sqrt(total / len(heard.coherences))


@helper
def _climb(heard: Heard, manifold: Manifold, coordinate: float) -> tuple[float, float]:
    """The move of Newton's method on the beam's power, and the misfit before it."""
    wave = steer(manifold, coordinate)
    total = x = y = x1 = y1 = x2 = y2 = 0.0  # the beam, and its first two derivatives
    for k in range(len(wave.phases)):
        weight, error, slope = (
            heard.coherences[k] ** 2,
            heard.phases[k] - wave.phases[k],
            wave.slopes[k],
        )
        cos, sin = weight * math.cos(error), weight * math.sin(error)
        total, x, y = total + weight, x + cos, y + sin
        x1, y1 = x1 + slope * sin, y1 - slope * cos
        x2, y2 = x2 + slope**2 * cos, y2 + slope**2 * sin
    move = (x * x1 + y * y1) / max(x * x2 + y * y2 - x1 * x1 - y1 * y1, 1e-200)
    return move, 2 - 2 * math.hypot(x, y) / total


@kernel
def find_peaks(heard: Heard, manifold: Manifold, grid: Grid) -> Peaks:
    """The plane waves near the elements' phases."""
    points, elements = grid.cos.shape
    xs, ys = np.zeros(elements), np.zeros(elements)
    for k in range(elements):
        weight = heard.coherences[k] ** 2
        xs[k], ys[k] = weight * math.cos(heard.phases[k]), weight * math.sin(heard.phases[k])
    beam = np.zeros(points + 2)  # with a neighbour beyond each end
    highest = 0.0
    for point in range(points):
        x = y = 0.0
        for k in range(elements):
            x += xs[k] * grid.cos[point, k] + ys[k] * grid.sin[point, k]
            y += ys[k] * grid.cos[point, k] - xs[k] * grid.sin[point, k]
        beam[point + 1] = x * x + y * y
        highest = max(highest, beam[point + 1])
    first, last = grid.coordinates[0], grid.coordinates[points - 1]
    step = grid.coordinates[1] - first
    whole_circle = not manifold.linear and last - first > 2 * math.pi - 1e-9
    if whole_circle:
        beam[0], beam[points] = beam[points - 1], beam[1]

    coordinates, misfits, count, best = np.zeros(points), np.zeros(points), 0, 0
    for point in range(points - whole_circle):
        height = beam[point + 1]
        if height < _LOWEST_PEAK * highest or height < beam[point] or height <= beam[point + 2]:
            continue
        coordinate, misfit = grid.coordinates[point], 0.0
        for _ in range(_NEWTON_STEPS):
            move, misfit = _climb(heard, manifold, coordinate)
            before = coordinate
            coordinate += min(step, max(-step, move))
            if not whole_circle:
                coordinate = min(last, max(first, coordinate))
            if abs(coordinate - before) < _NEWTON_TOLERANCE * step:
                break
        # Of exact aliases, the one nearest the sector's middle wins.
        coordinates[count] = coordinate
        misfits[count] = max(misfit, 0.0) + 1e-9 * abs(coordinate - (first + last) / 2)
        best = count if misfits[count] < misfits[best] else best
        count += 1
    return Peaks(coordinates[: max(1, count)], misfits[: max(1, count)], best)
