"""Turns a region of the sky's coordinates into bearings and elevations.

The misfit is a quadratic form of the direction's unit vector. A grid of angles closes in on the
part of the sphere where it is within 1 of its least. That stays finite where a derivative would
not: at a flat array's horizon, and at the zenith.
"""

import math

import msgspec
import numpy as np

from blocks.core.analysis import Analysis
from blocks.core.arrays import Floats, Matrix, Vector
from blocks.estimation.model.space import Space
from blocks.kernels.jit import kernel

_POINTS, _MOST_ZOOMS = 41, 16
_AT_THE_POLE = 1.7  # there both coordinates err in one angle: χ² of two degrees, against one


class Patch(msgspec.Struct, frozen=True, gc=False):
    """The angles that one region allows, in radians. It reaches four ways from its best place."""

    bearing: float
    elevation: float
    left: float
    right: float
    down: float
    up: float
    misfit: float
    """At the best place, in units of the 95% region."""

    def holds(self, bearing: float, elevation: float) -> bool:
        turn = (bearing - self.bearing + self.left) % (2 * math.pi)
        rise = elevation - self.elevation
        return turn <= self.left + self.right and -self.down <= rise <= self.up


def patches_in_the_sky(
    sky: Space, place: Floats, region: Floats | float, limits: Analysis
) -> list[Patch]:
    """Gives each separate part of the region, within the sector and the range of elevations."""
    assert not isinstance(region, float)
    first, last = sky.geometry.search_range(limits.sector_deg)
    low, high = map(math.radians, limits.elevation_deg or (-90, 90))
    frame, weights = sky.frame[: sky.axes], np.linalg.inv(region)
    form, pull = frame.T @ weights @ frame, frame.T @ (weights @ place)
    level = float(place @ weights @ place)
    # The thinnest axis says least, so the direction may lie on either side of the other two.
    side = math.sqrt(max(0.0, 1 - place[0] ** 2 - place[1] ** 2))
    seeds = [(place[0], place[1], side), (place[0], place[1], -side), *[place] * (sky.axes == 3)]
    size = 2 * float(region[0, 0] + region[1, 1]) ** 0.25
    found: list[Patch] = []
    for x, y, z in (np.array(seeds) @ sky.frame).tolist():
        middle = (first + last) / 2
        bearing = middle + (math.atan2(-y, x) - middle + math.pi) % (2 * math.pi) - math.pi
        whole = last - first > 2 * math.pi - 1e-9
        ends = (bearing - math.pi, bearing + math.pi) if whole else (first, last)
        bearing = min(ends[1], max(ends[0], bearing))
        elevation = min(high, max(low, math.atan2(z, math.hypot(x, y))))
        if not any(each.holds(bearing, elevation) for each in found):
            box = np.array([*ends, low, high])
            best = Patch(*_close_in(form, pull, level, box, bearing, elevation, size))
            if not any(each.holds(best.bearing, best.elevation) for each in found):
                found.append(best)
    return found


@kernel
def _close_in(
    form: Matrix,
    pull: Vector,
    level: float,
    limits: Vector,
    bearing: float,
    elevation: float,
    size: float,
) -> tuple[float, float, float, float, float, float, float]:
    """Gives the fields of a `Patch`. `limits` and the box are first, last, lowest and highest."""
    across = size / max(math.cos(elevation), 1e-3)
    box, tight = np.empty(4), np.empty(4)
    box[0], box[1] = bearing - across, bearing + across
    box[2], box[3] = elevation - size, elevation + size
    misfits, terms = np.empty((_POINTS, _POINTS)), np.empty((3, _POINTS))
    least, row, column = 0.0, 0, 0
    for _ in range(_MOST_ZOOMS):
        for n in range(4):
            box[n] = min(limits[n | 1], max(limits[n & 2], box[n]))
        turn, rise = (box[1] - box[0]) / (_POINTS - 1), (box[3] - box[2]) / (_POINTS - 1)
        for i in range(_POINTS):
            x, y = math.cos(box[0] + i * turn), -math.sin(box[0] + i * turn)
            terms[0, i] = form[0, 0] * x * x + 2 * form[0, 1] * x * y + form[1, 1] * y * y
            terms[1, i] = 2 * (form[0, 2] * x + form[1, 2] * y)
            terms[2, i] = 2 * (pull[0] * x + pull[1] * y)
        least = math.inf
        for j in range(_POINTS):
            cos, sin = math.cos(box[2] + j * rise), math.sin(box[2] + j * rise)
            upright = level + sin * (form[2, 2] * sin - 2 * pull[2])
            for i in range(_POINTS):
                misfits[j, i] = upright + cos * (
                    terms[0, i] * cos + terms[1, i] * sin - terms[2, i]
                )
                if misfits[j, i] < least:
                    least, row, column = misfits[j, i], j, i
        left, right, down, up = column, column, row, row
        for j in range(_POINTS):
            for i in range(_POINTS):
                if misfits[j, i] <= least + 1:
                    left, right, down, up = min(left, i), max(right, i), min(down, j), max(up, j)
        tight[0], tight[1] = box[0] + (left - 0.5) * turn, box[0] + (right + 0.5) * turn
        tight[2], tight[3] = box[2] + (down - 0.5) * rise, box[2] + (up + 0.5) * rise
        bearing, elevation = box[0] + column * turn, box[2] + row * rise
        if 0 < column < _POINTS - 1:
            before, after = misfits[row, column - 1] - least, misfits[row, column + 1] - least
            bearing += turn * (before - after) / (2 * (before + after) + 1e-300)
        if 0 < row < _POINTS - 1:
            before, after = misfits[row - 1, column] - least, misfits[row + 1, column] - least
            elevation += rise * (before - after) / (2 * (before + after) + 1e-300)
        settled = 2 * min(right - left, up - down) >= _POINTS
        spans = (box[1] - box[0], box[3] - box[2])
        for n in range(4):
            outwards, span = 2 * (n % 2) - 1, spans[n // 2]
            if outwards * (tight[n] - box[n]) > 0 and box[n] != limits[n]:
                box[n], settled = box[n] + outwards * span, False
            else:
                box[n] = tight[n] + outwards * (
                    0.1 * (tight[n | 1] - tight[n & 2]) + span / _POINTS
                )
            tight[n] = min(limits[n | 1], max(limits[n & 2], tight[n]))
        if settled:
            break
    for n in range(2, 4):
        at_pole = level + form[2, 2] - 2 * pull[2] * math.sin(limits[n])
        near = abs(limits[n] - elevation) < 2 * (tight[3] - tight[2])
        if near and math.cos(limits[n]) < 1e-9 and at_pole < least + _AT_THE_POLE:
            tight[0], tight[1], tight[n] = limits[0], limits[1], limits[n]
    return (
        bearing,
        elevation,
        bearing - tight[0],
        tight[1] - bearing,
        elevation - tight[2],
        tight[3] - elevation,
        least,
    )
