"""The terms of the 95% interval, in the geometry's coordinate. They add in quadrature."""

import math

import numpy as np
from scipy.special import stdtrit

from blocks.core.stream import MAX_ELEMENTS
from blocks.kernels.jit import helper
from blocks.theory.geometry import Floats

NORMAL_95 = 1.96
_STUDENT_LEVEL = 0.96  # neighbouring parts are not quite independent, and the model is chosen
_UNSEEN_95 = 2.2  # a doubt about the model is lopsided, so its tail is longer than a normal's
# A steady carrier beats the Gaussian bound, which then yields to a scatter under half of it.
_CARRIER_MARGIN, _LOWEST_SHARE_OF_BOUND = 2, 0.01
_SECOND_SOURCE_95 = 3  # its relative power is seen only in part, and its phase not at all
_STUDENT_95 = stdtrit(np.maximum(1, np.arange(MAX_ELEMENTS)), (1 + _STUDENT_LEVEL) / 2)


@helper
def student_95(freedom: int) -> float:
    return float(_STUDENT_95[freedom])


@helper
def paper_half_width(scatter: float, bound: float, unseen: float, parts: int) -> float:
    """From three variances: the parts' scatter, the PCRLB, and bias that the data leave open."""
    floor = min(bound, max(_CARRIER_MARGIN * scatter, _LOWEST_SHARE_OF_BOUND * bound))
    sampling = max(student_95(parts - 1) ** 2 * scatter, NORMAL_95**2 * floor)
    return math.sqrt(sampling + _UNSEEN_95**2 * unseen)


def general_half_width(scatter: float, unseen: float, parts: int) -> float:
    """The same where the PCRLB does not apply."""
    return math.sqrt(student_95(parts - 1) ** 2 * scatter + NORMAL_95**2 * unseen)


def second_source_half_width(relative_rest: float, slope_power: float) -> float:
    """A second emitter of relative power r can turn each phase by about r radians."""
    return _SECOND_SOURCE_95 * relative_rest / math.sqrt(slope_power)


def rounding_half_width(slopes: Floats, error_rad: float) -> float:
    """A bound, and no quantile: the same rounding holds for every window."""
    levers = slopes - slopes.mean()
    return error_rad * float(np.abs(levers).sum() / max(levers @ levers, 1e-12))


def bend_half_width(bends: Floats, coherences: Floats, slopes: Floats, depths: Floats) -> float:
    """The tilt that comes with these phase errors.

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
    smoothest = basis[2:][: 3 if along.any() else 2]  # after the level and the tilt
    smooth = [float(vector @ weighted) ** 2 for vector in smoothest]
    freedom = len(bends) - 2
    widths = [student_95(freedom) * math.sqrt(weighted @ weighted / max(1, freedom))]
    if smooth:
        widths.append(student_95(len(smooth)) * math.sqrt(sum(smooth) / len(smooth)))
    return max(widths) / max(spread, 1e-12)
