"""How far the elements' phases are from a plane wave, and what that implies for the bearing."""

import math
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from blocks.estimation.normal import excess_sigmas
from blocks.kernels.jit import kernel
from blocks.theory.geometry import Floats


@lru_cache(maxsize=256)
def student_95(freedom: int) -> float:
    """Taken at 96%: neighbouring parts are not quite independent, and the model is chosen."""
    return float(stdtrit(max(1, freedom), 0.98))


@kernel
def fit_plane(
    phases: Floats, steps: Floats, coherences: Floats, plane: Floats, slopes: Floats, error: float
) -> tuple[float, float, float, float, float, float, float, Floats]:
    """A weighted straight line through phases + steps − plane. The fields of `Wavefront`.

    `error` is each element's calibration error in radians.
    """
    elements, columns = steps.shape
    weights, total, x, y, middle = np.zeros(elements), 0.0, 0.0, 0.0, 0.0
    bends = np.zeros((columns, elements))
    for k in range(elements):
        weights[k] = coherences[k] ** 2
        total += weights[k]
        middle += weights[k] * slopes[k]
        for p in range(columns):
            bends[p, k] = steps[k, p]
        bends[1, k] += phases[k] - plane[k]
        x, y = x + weights[k] * math.cos(bends[1, k]), y + weights[k] * math.sin(bends[1, k])
    middle /= total
    common, spread, exposure = math.atan2(y, x), 1e-30, 0.0
    for k in range(elements):
        weights[k] /= total
        bends[1, k] -= 2 * math.pi * math.floor((bends[1, k] - common) / (2 * math.pi) + 0.5)
        spread += weights[k] * (slopes[k] - middle) ** 2
        exposure += (weights[k] * (slopes[k] - middle)) ** 2

    tilts, scatter, noise = np.zeros(columns), 0.0, 0.0
    for p in range(columns):
        level = 0.0
        for k in range(elements):
            level += weights[k] * bends[p, k]
            tilts[p] += weights[k] * bends[p, k] * (slopes[k] - middle) / spread
        for k in range(elements):
            bends[p, k] -= level + tilts[p] * (slopes[k] - middle)
        scatter += tilts[p] ** 2 if p > 1 else 0.0
    gram = np.zeros((columns - 1, columns - 1))
    for p in range(columns - 1):
        for q in range(columns - 1):
            for k in range(elements):
                gram[p, q] += weights[k] * bends[p + 1, k] * bends[q + 1, k]
        noise += gram[p, p] if p else 0.0
    # An uncertain flatness or calibration bends the phases too.
    excused = error**2 * (elements - 2) / elements
    for k in range(elements):
        excused += weights[k] * bends[0, k] ** 2
    misfit = gram[0, 0]
    gram[0, 0] *= noise / (noise + excused + 1e-300)
    return (
        tilts[1],
        scatter,
        tilts[0] ** 2,
        error**2 * exposure / spread**2,
        excess_sigmas(gram, elements - 2),
        misfit,
        spread,
        bends[1],
    )


def bend_half_width(bends: Floats, coherences: Floats, slopes: Floats, depths: Floats) -> float:
    """The 95% half-width of the tilt that comes with these phase errors.

    Whatever bent the wavefront also tilted it, and the tilt cannot be seen. It is taken to be one
    more draw like the bends that can: the smoothest, since echoes bend smoothly, or all of them,
    since cables and coupling do not, whichever gives more. `depths` run along the line of sight.
    """
    scale = coherences / np.linalg.norm(coherences)
    across, along = slopes / max(np.abs(slopes).max(), 1e-12), depths
    shapes = [across**0, across, along, across**2, across * along, across**3, along**2]
    basis: list[Floats] = []
    spread = 0.0
    for shape in shapes:
        vector = shape * scale
        for known in basis:
            vector = vector - (known @ vector) * known
        size = math.sqrt(vector @ vector)
        if shape is across:
            spread = size * np.abs(slopes).max()
        if size > 1e-6:
            basis.append(vector / size)
    weighted = bends * scale
    smooth = [float(vector @ weighted) ** 2 for vector in basis[2 : 5 if along.any() else 4]]
    freedom = len(bends) - 2
    widths = [student_95(freedom) * math.sqrt(weighted @ weighted / max(1, freedom))]
    if smooth:
        widths.append(student_95(len(smooth)) * math.sqrt(sum(smooth) / len(smooth)))
    return max(widths) / max(spread, 1e-12)
