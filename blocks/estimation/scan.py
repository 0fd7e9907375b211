"""The global search that picks the root of the CMLE equation."""

import math

import numpy as np

from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Floats, Geometry


@helper
def steer(terms: Floats, linear: bool, coordinate: float, phases: Floats, slopes: Floats) -> None:
    """`Geometry.phases` and `Geometry.slopes`, for kernels."""
    cos, sin = (1.0, coordinate) if linear else (math.cos(coordinate), math.sin(coordinate))
    for k in range(len(phases)):
        phases[k] = terms[0, k] * cos + terms[1, k] * sin + terms[2, k]
        slopes[k] = terms[1, k] * cos - terms[0, k] * sin


def search_grid(geometry: Geometry, first: float, last: float) -> tuple[Floats, Floats]:
    """Coordinates a fraction of a lobe apart, and their steering vectors as [point, cos/sin, k]."""
    grid = np.linspace(first, last, int((last - first) * geometry.span_rad * 1.5) + 9)
    phases = geometry.phases(grid)
    return grid, np.stack([np.cos(phases), np.sin(phases)], axis=1)


@kernel
def rank_one(pairs: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Each element's phase and coherence, from the arcsine-corrected covariance."""
    elements = len(offsets) // 2
    real, imag = np.zeros((elements, elements)), np.zeros((elements, elements))
    gains, power = np.zeros(elements), np.zeros(elements)
    value = strongest = 0
    for k in range(elements):
        gains[k] = math.exp((offsets[2 * k] ** 2 + offsets[2 * k + 1] ** 2) / 4)
        for l in range(k):
            gain = gains[k] * gains[l]
            x = math.sin(math.pi / 2 * min(1.0, max(-1.0, gain * pairs[value, 0])))
            y = math.sin(math.pi / 2 * min(1.0, max(-1.0, gain * pairs[value + 1, 0])))
            real[k, l] = real[l, k] = x
            imag[k, l], imag[l, k] = y, -y
            power[k] += x * x + y * y
            power[l] += x * x + y * y
            value += 2
    for k in range(elements):
        if power[k] > power[strongest]:
            strongest = k

    # Power iteration. The unknown diagonal is filled from the fit so far.
    xs, ys, new_xs, new_ys = np.zeros(elements), np.zeros(elements), gains, np.zeros(elements)
    xs[strongest] = (power[strongest] / (elements - 1)) ** 0.25
    for _ in range(12):
        size = new_size = 0.0
        for k in range(elements):
            own = xs[k] ** 2 + ys[k] ** 2
            x, y = own * xs[k], own * ys[k]
            for l in range(elements):
                x += real[k, l] * xs[l] - imag[k, l] * ys[l]
                y += real[k, l] * ys[l] + imag[k, l] * xs[l]
            new_xs[k], new_ys[k] = x, y
            size += own
            new_size += x * x + y * y
        scale = 1 / max(size * new_size, 1e-200) ** 0.25
        for k in range(elements):
            xs[k], ys[k] = new_xs[k] * scale, new_ys[k] * scale
    for k in range(elements):
        xs[k], ys[k] = math.atan2(ys[k], xs[k]), min(0.995, max(0.003, math.hypot(xs[k], ys[k])))
    return xs, ys


@kernel
def find_peaks(
    phases: Floats, coherences: Floats, terms: Floats, linear: bool, grid: Floats, steering: Floats
) -> tuple[Floats, int]:
    """Plane waves near the elements' phases, as rows of coordinate and misfit; and the best row.

    The misfit is about the weighted mean square of the phase errors.
    """
    elements, points = len(phases), len(grid)
    xs, ys, weights = np.zeros(elements), np.zeros(elements), np.zeros(elements)
    total = 0.0
    for k in range(elements):
        weights[k] = coherences[k] ** 2
        xs[k], ys[k] = weights[k] * math.cos(phases[k]), weights[k] * math.sin(phases[k])
        total += weights[k]
    beam = np.zeros(points + 2)
    highest = 0.0
    for point in range(points):
        x = y = 0.0
        for k in range(elements):
            x += xs[k] * steering[point, 0, k] + ys[k] * steering[point, 1, k]
            y += ys[k] * steering[point, 0, k] - xs[k] * steering[point, 1, k]
        beam[point + 1] = x * x + y * y
        highest = max(highest, beam[point + 1])
    step, middle = grid[1] - grid[0], (grid[0] + grid[points - 1]) / 2
    whole_circle = not linear and step * (points - 1) > 2 * math.pi - 1e-9
    if whole_circle:
        beam[0], beam[points] = beam[points - 1], beam[1]

    peaks, count, best = np.zeros((points, 2)), 0, 0
    model, slopes = xs, ys
    for point in range(points - whole_circle):
        height = beam[point + 1]
        if height < 0.5 * highest or height < beam[point] or height <= beam[point + 2]:
            continue
        coordinate, misfit = grid[point], 0.0
        for _ in range(6):  # Newton's method on the beam's power
            steer(terms, linear, coordinate, model, slopes)
            x = y = x1 = y1 = x2 = y2 = 0.0
            for k in range(elements):
                cos = weights[k] * math.cos(phases[k] - model[k])
                sin = weights[k] * math.sin(phases[k] - model[k])
                x, y = x + cos, y + sin
                x1, y1 = x1 + slopes[k] * sin, y1 - slopes[k] * cos
                x2, y2 = x2 + slopes[k] ** 2 * cos, y2 + slopes[k] ** 2 * sin
            misfit = 2 - 2 * math.hypot(x, y) / total
            move = (x * x1 + y * y1) / max(x * x2 + y * y2 - x1 * x1 - y1 * y1, 1e-200)
            moved = coordinate + min(step, max(-step, move))
            if not whole_circle:
                moved = min(grid[points - 1], max(grid[0], moved))
            moved, coordinate = moved - coordinate, moved
            if abs(moved) < 1e-5 * step:
                break
        # Of exact aliases, the one nearest the sector's middle wins.
        peaks[count, 0] = coordinate
        peaks[count, 1] = max(misfit, 0.0) + 1e-9 * abs(coordinate - middle)
        best = count if peaks[count, 1] < peaks[best, 1] else best
        count += 1
    return peaks[: max(1, count)], best
