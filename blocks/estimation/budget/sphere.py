"""Turns a region of the sky's coordinates into bearings and elevations.

A direction's misfit is a quadratic form of its unit vector u,

    uᵀ A u − 2 bᵀ u + c,

which is 1 at the edge of the 95% region. A grid of angles zooms in on the part of the sphere where
it is within 1 of its least. That stays finite where a derivative would not: at a flat array's
horizon, and at the zenith.
"""

import math

import msgspec
import numpy as np

from blocks.core.analysis import Analysis
from blocks.core.arrays import Floats, Matrix, Vector
from blocks.estimation.model.space import Space
from blocks.kernels.jit import array_helper, helper, kernel

# The points along each side of the grid. A patch spans half of them, so its edges are good to 3%.
_POINTS = 41
# Bounds how often the grid is moved or resized.
_MOST_ZOOMS = 16
# The misfit within which a patch takes in a pole, and with it every bearing. There both coordinates
# err in one angle, so it is about the 95% χ² of two degrees of freedom over that of one.
_POLE_MISFIT = 1.7
# A box is a vector of these edges, in radians: two bearings, and then two elevations.
_LEFT, _RIGHT, _BOTTOM, _TOP = range(4)


class Patch(msgspec.Struct, frozen=True, gc=False):
    """The angles that one region allows, in radians: its best place, and how far it reaches."""

    bearing: float
    elevation: float
    left: float
    right: float
    down: float
    up: float
    misfit: float
    """The squared distance of the best place from the estimate, in units of the 95% region."""

    def holds(self, bearing: float, elevation: float) -> bool:
        from_left_edge = (bearing - self.bearing + self.left) % (2 * math.pi)
        rise = elevation - self.elevation
        return from_left_edge <= self.left + self.right and -self.down <= rise <= self.up


def patches_in_the_sky(
    sky: Space, direction: Floats, region: Floats | float, ranges: Analysis
) -> list[Patch]:
    """Returns each separate part of the region, within the sector and the range of elevations."""
    assert not isinstance(region, float)
    frame = sky.frame[: sky.axes]
    precision = np.linalg.inv(region)
    quadratic = frame.T @ precision @ frame
    linear = frame.T @ (precision @ direction)
    constant = float(direction @ precision @ direction)
    # Near a horizon, an error e in the coordinates is one of about √(2e) in angle.
    first_size = 2 * float(region[0, 0] + region[1, 1]) ** 0.25

    # The thinnest axis says least, so the direction may lie on either side of the other two.
    height = math.sqrt(max(0.0, 1 - direction[0] ** 2 - direction[1] ** 2))
    seeds = [[direction[0], direction[1], height], [direction[0], direction[1], -height]]
    if sky.axes == 3:
        seeds.append(direction.tolist())

    first, last = sky.geometry.search_range(ranges.sector_deg)
    middle = (first + last) / 2
    is_all_round = last - first > 2 * math.pi - 1e-9
    lowest, highest = map(math.radians, ranges.elevation_deg or (-90, 90))
    found: list[Patch] = []
    for x, y, z in (np.array(seeds) @ sky.frame).tolist():
        bearing = middle + (math.atan2(-y, x) - middle + math.pi) % (2 * math.pi) - math.pi
        left = bearing - math.pi if is_all_round else first
        right = bearing + math.pi if is_all_round else last
        bearing = min(right, max(left, bearing))
        elevation = min(highest, max(lowest, math.atan2(z, math.hypot(x, y))))
        if any(patch.holds(bearing, elevation) for patch in found):
            continue
        limits = np.array([left, right, lowest, highest])
        new = Patch(*_zoom_in(quadratic, linear, constant, limits, bearing, elevation, first_size))
        if not any(patch.holds(new.bearing, new.elevation) for patch in found):
            found.append(new)
    return found


@kernel
def _zoom_in(
    quadratic: Matrix,
    linear: Vector,
    constant: float,
    limits: Vector,
    bearing: float,
    elevation: float,
    size: float,
) -> tuple[float, float, float, float, float, float, float]:
    """Returns the fields of the `Patch` near that place, within the box `limits`.

    The grid begins `size` radians to each side of it.
    """
    box = np.empty(4)  # that of the grid
    across = size / max(math.cos(elevation), 1e-3)
    box[_LEFT] = bearing - across
    box[_RIGHT] = bearing + across
    box[_BOTTOM] = elevation - size
    box[_TOP] = elevation + size
    patch = np.empty(4)  # the box around the points that are within 1 of the least
    misfits = np.empty((_POINTS, _POINTS))
    least = 0.0
    for _ in range(_MOST_ZOOMS):
        for edge in range(4):
            box[edge] = _within(box[edge], limits, edge)
        bearing_step = (box[_RIGHT] - box[_LEFT]) / (_POINTS - 1)
        elevation_step = (box[_TOP] - box[_BOTTOM]) / (_POINTS - 1)
        row, column = _fill_misfits(misfits, quadratic, linear, constant, box)
        least = misfits[row, column]
        bearing = box[_LEFT] + bearing_step * _vertex(misfits[row], column)
        elevation = box[_BOTTOM] + elevation_step * _vertex(misfits[:, column], row)

        left, right, bottom, top = _extent(misfits, row, column)
        patch[_LEFT] = box[_LEFT] + (left - 0.5) * bearing_step
        patch[_RIGHT] = box[_LEFT] + (right + 0.5) * bearing_step
        patch[_BOTTOM] = box[_BOTTOM] + (bottom - 0.5) * elevation_step
        patch[_TOP] = box[_BOTTOM] + (top + 0.5) * elevation_step
        is_resolved = 2 * min(right - left, top - bottom) >= _POINTS
        is_enclosed = _refit_box(box, patch, limits)
        if is_resolved and is_enclosed:
            break

    for edge in (_BOTTOM, _TOP):
        is_pole = math.cos(limits[edge]) < 1e-9
        is_near = abs(limits[edge] - elevation) < 2 * (patch[_TOP] - patch[_BOTTOM])
        misfit = constant + quadratic[2, 2] - 2 * linear[2] * math.sin(limits[edge])
        if is_pole and is_near and misfit < least + _POLE_MISFIT:
            patch[_LEFT] = limits[_LEFT]
            patch[_RIGHT] = limits[_RIGHT]
            patch[edge] = limits[edge]
    return (
        bearing,
        elevation,
        bearing - patch[_LEFT],
        patch[_RIGHT] - bearing,
        elevation - patch[_BOTTOM],
        patch[_TOP] - elevation,
        least,
    )


@helper
def _within(angle: float, limits: Floats, edge: int) -> float:
    """Returns the angle clipped to the limits of that edge's axis."""
    low = edge - edge % 2
    clipped: float = min(limits[low + 1], max(limits[low], angle))
    return clipped


@array_helper
def _fill_misfits(
    misfits: Floats, quadratic: Floats, linear: Floats, constant: float, box: Floats
) -> tuple[int, int]:
    """Fills [elevation, bearing] over the box, and returns the row and column of the least."""
    bearing_step = (box[_RIGHT] - box[_LEFT]) / (_POINTS - 1)
    elevation_step = (box[_TOP] - box[_BOTTOM]) / (_POINTS - 1)
    # For each bearing, the coefficients of the elevation's cos², cos × sin and −cos.
    coefficients = np.empty((3, _POINTS))
    for i in range(_POINTS):
        x = math.cos(box[_LEFT] + i * bearing_step)
        y = -math.sin(box[_LEFT] + i * bearing_step)
        coefficients[0, i] = (
            quadratic[0, 0] * x * x + 2 * quadratic[0, 1] * x * y + quadratic[1, 1] * y * y
        )
        coefficients[1, i] = 2 * (quadratic[0, 2] * x + quadratic[1, 2] * y)
        coefficients[2, i] = 2 * (linear[0] * x + linear[1] * y)
    least = math.inf
    row = column = 0
    for j in range(_POINTS):
        cos = math.cos(box[_BOTTOM] + j * elevation_step)
        sin = math.sin(box[_BOTTOM] + j * elevation_step)
        vertical = constant + sin * (quadratic[2, 2] * sin - 2 * linear[2])
        for i in range(_POINTS):
            horizontal = coefficients[0, i] * cos + coefficients[1, i] * sin - coefficients[2, i]
            misfits[j, i] = vertical + cos * horizontal
            if misfits[j, i] < least:
                least = misfits[j, i]
                row = j
                column = i
    return row, column


@helper
def _vertex(misfits: Floats, index: int) -> float:
    """Returns the fractional index of the least misfit, by a parabola through its neighbours."""
    if not 0 < index < _POINTS - 1:
        return float(index)
    before: float = misfits[index - 1] - misfits[index]
    after: float = misfits[index + 1] - misfits[index]
    return index + (before - after) / (2 * (before + after) + 1e-300)


@helper
def _extent(misfits: Floats, row: int, column: int) -> tuple[int, int, int, int]:
    """Returns the outermost columns and rows with a misfit within 1 of that at (row, column)."""
    highest = misfits[row, column] + 1
    left = right = column
    bottom = top = row
    for j in range(_POINTS):
        for i in range(_POINTS):
            if misfits[j, i] <= highest:
                left = min(left, i)
                right = max(right, i)
                bottom = min(bottom, j)
                top = max(top, j)
    return left, right, bottom, top


@helper
def _refit_box(box: Floats, patch: Floats, limits: Floats) -> bool:
    """Moves each edge of the box to just outside the patch, or far out if the patch touches it.

    It clips the patch to the limits, and returns whether the box had enclosed it.
    """
    is_enclosed = True
    box_sizes = (box[_RIGHT] - box[_LEFT], box[_TOP] - box[_BOTTOM])
    for edge in range(4):
        outwards = 1 if edge % 2 else -1
        box_size = box_sizes[edge // 2]
        if outwards * (patch[edge] - box[edge]) > 0 and box[edge] != limits[edge]:
            box[edge] += outwards * box_size
            is_enclosed = False
        else:
            low = edge - edge % 2
            margin = 0.1 * (patch[low + 1] - patch[low]) + box_size / _POINTS
            box[edge] = patch[edge] + outwards * margin
        patch[edge] = _within(patch[edge], limits, edge)
    return is_enclosed
