"""Where a station stands and which way it faces."""

from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta

Latitude = Annotated[float, Meta(ge=-90, le=90)]
Angle = Annotated[float, Meta(ge=-720, le=720)]
DEFAULT_NAME = "onebit-doa"
DEFAULT_HEADING_ERROR_DEG = 2.0
STALE_NS = 2_500_000_000
"""Reports further apart than this say nothing of the time between them."""


class Site(msgspec.Struct, frozen=True, omit_defaults=True):
    name: str = DEFAULT_NAME
    position: tuple[Latitude, Angle] | None = None
    heading_deg: Angle | None = None
    """Of boresight: from true north, or if it moves from the vehicle's own heading."""
    heading_error_deg: Annotated[float, Meta(ge=0, le=180)] = DEFAULT_HEADING_ERROR_DEG
    moves: bool = False
    """Whether the stream's route gives the position and the vehicle's heading."""
    multipath_deg: Annotated[float, Meta(ge=0, le=180)] = 0.0
    """The 95% half-width that its owner says still echoes add to every bearing."""

    @property
    def has_position(self) -> bool:
        return self.moves or self.position is not None

    @property
    def has_heading(self) -> bool:
        return self.moves or self.heading_deg is not None


class Waypoint(msgspec.Struct, frozen=True, array_like=True):
    """One report of a vehicle's position, of its heading, or of both."""

    unix_ns: Annotated[int, Meta(ge=-(1 << 62), le=1 << 62)]
    position: tuple[Latitude, Angle] | None = None
    heading_deg: Angle | None = None
    heading_error_deg: Annotated[float, Meta(ge=0, le=180)] = 0.0
    """At 95%, beyond the site's own."""


Route = tuple[Waypoint, ...]


class Pose(NamedTuple):
    """Where a station was during one window, and which way it faced."""

    position: tuple[float, float] | None = None
    heading_deg: float | None = None
    """Of boresight, from true north."""
    error_deg: float = 0.0
    """What slow speed and turning add to the site's own heading error, at 95%."""


NO_POSE = Pose()
"""That of a station which has neither a position nor a heading."""


def joined(earlier: Route, later: Route, most: int = 4096) -> Route:
    """Returns the newest waypoints of both, each once. A clock that steps back begins anew."""
    if not later:
        return earlier
    return (*(point for point in earlier if point.unix_ns < later[0].unix_ns), *later)[-most:]
