"""Where an array's elements stand, as its owner describes that."""

import math
from collections.abc import Sequence
from typing import Literal

import msgspec

from blocks.core.band import Finite, Positive
from blocks.core.errors import InputError

Point = tuple[float, float, float]
"""x is along boresight, y is to the left and z is up."""


class Layout(msgspec.Struct, frozen=True):
    """The array in its owner's own units, so that one given in metres follows a retune."""

    kind: Literal["ula", "uca", "custom"] = "ula"
    size: Positive = 0.5
    """A line's spacing or a circle's radius."""
    in_metres: bool = False
    left_to_right: bool = False
    points: tuple[tuple[Finite, Finite], ...] = ()
    heights: tuple[Finite, ...] = ()
    """Of the points. Empty if all are 0."""

    @classmethod
    def listing(cls, places: Sequence[Sequence[float]], in_metres: bool) -> "Layout":
        """Returns the layout with an element at each x, y and perhaps z."""
        whole = [_as_point(place) for place in places]
        points = tuple((x, y) for x, y, _ in whole)
        heights = tuple(z for _, _, z in whole)
        return cls(
            "custom", in_metres=in_metres, points=points, heights=heights if any(heights) else ()
        )

    def __str__(self) -> str:
        size = f"{self.size:.4g} {'m' if self.in_metres else 'wavelengths'}"
        if self.kind == "ula":
            order = "left-to-right" if self.left_to_right else "right-to-left"
            return f"ula, spacing {size}, {order}"
        if self.kind == "uca":
            return f"uca, radius {size}"
        return f"{len(self.points)} listed positions"

    def positions(self, elements: int, scale: float = 1.0) -> list[Point]:
        """Returns each element's place, with `scale` wavelengths to the layout's own unit."""
        if self.kind == "custom":
            if len(self.points) != elements or len(self.heights) not in (0, elements):
                raise InputError(
                    f"the array lists {len(self.points)} elements but the input has {elements}: "
                    "list one for each channel, or choose channels with --channel-map"
                )
            places = zip(self.points, self.heights or (0.0,) * elements, strict=True)
            return [(x * scale, y * scale, z * scale) for (x, y), z in places]
        size = self.size * scale
        if self.kind == "ula":
            return [(0.0, (-k if self.left_to_right else k) * size, 0.0) for k in range(elements)]
        angles_rad = [2 * math.pi * k / elements for k in range(elements)]
        return [(size * math.cos(angle), -size * math.sin(angle), 0.0) for angle in angles_rad]


def rolled(places: Sequence[Sequence[float]], roll_deg: float) -> list[Point]:
    """Returns the places after a right-handed turn about boresight."""
    # Rounding makes a quarter turn exact, so that a flat array stays flat.
    cos = round(math.cos(math.radians(roll_deg)), 15)
    sin = round(math.sin(math.radians(roll_deg)), 15)
    return [(x, y * cos - z * sin, y * sin + z * cos) for x, y, z in map(_as_point, places)]


def _as_point(place: Sequence[float]) -> Point:
    return place[0], place[1], place[2] if len(place) > 2 else 0.0
