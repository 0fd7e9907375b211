"""The position and the heading of each window's own time."""

import bisect
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from msgspec.structs import replace

from blocks.core.geometry import wrap_180, wrap_360
from blocks.core.messages import Bearings, Windows
from blocks.core.record import Bearing
from blocks.core.site import STALE_NS, Pose, Route, joined
from blocks.core.stream import Stream

M = TypeVar("M", Bearings, Windows)

_TIMING_S = 0.25  # the error between the samples' clock and the reports'
_UNSEEN_TURN_DEG_S = 10.0  # that may have begun since the last report, when a stream ends
_LONGEST_GUESS_NS = 1_200_000_000


class Stance(NamedTuple):
    position: tuple[float, float] | None
    heading_deg: float | None
    """Of boresight."""
    error_deg: float = 0.0
    """What slow speed and turning add to the site's own heading error."""


Stances = dict[int, Stance]
"""By the window's first sample."""


class Navigator(Generic[M]):
    """Holds a moving station's records until a report from after them has come, or is overdue."""

    def __init__(self) -> None:
        self._route: Route = ()
        self._held: deque[M] = deque()

    def place(self, message: M) -> Iterator[tuple[M, Stances]]:
        stream, site = message.stream, message.stream.site
        if self._held and (self._held[-1].stream.id, self._held[-1].stream.site) != (
            stream.id,
            site,
        ):
            yield from self.finish()
        if not site.moves:
            fixed, is_known = (
                Stance(site.position, site.heading_deg),
                site.has_position or site.has_heading,
            )
            yield message, dict.fromkeys(message.spans, fixed) if is_known else {}
            return
        self._route = joined(self._route, stream.route)
        self._held.append(message)
        now_ns = _end_ns(message)
        reports = [
            [p.unix_ns for p in self._route if getattr(p, field) is not None] for field in _FIELDS
        ]
        while self._held:
            end_ns = _end_ns(self._held[0])
            # A series that has stopped, as the course does at rest, is not waited for.
            awaited = [times for times in reports if times and times[-1] < end_ns]
            if any(now_ns - times[-1] <= STALE_NS for times in awaited):
                return
            yield self._placed(self._held.popleft(), guess=False)

    def finish(self) -> Iterator[tuple[M, Stances]]:
        while self._held:
            yield self._placed(self._held.popleft(), guess=True)

    def _placed(self, message: M, guess: bool) -> tuple[M, Stances]:
        stream, stances = message.stream, {}
        placed, headed = ([p for p in self._route if getattr(p, f) is not None] for f in _FIELDS)
        for sample, snapshots in message.spans.items():
            first_ns, last_ns = (stream.unix_ns(sample + n) or 0 for n in (0, snapshots))
            position = _position_at(placed, (first_ns + last_ns) // 2, guess)
            heading_deg, error_deg = _heading_in(headed, first_ns, last_ns, guess)
            if heading_deg is not None:
                heading_deg += stream.site.heading_deg or 0.0
            stances[sample] = Stance(position, heading_deg, error_deg)
        oldest_ns = (stream.unix_ns(message.last_sample) or 0) - STALE_NS
        self._route = tuple(pose for pose in self._route if pose.unix_ns >= oldest_ns)
        return replace(message, stream=replace(stream, route=())), stances


_FIELDS = ("position", "heading_deg")


def _end_ns(message: Bearings | Windows) -> int:
    return message.stream.unix_ns(message.last_sample + message.stream.analysis.window) or 0


def _around(poses: Sequence[Pose], unix_ns: int, guess: bool) -> tuple[Pose, Pose, float] | None:
    """Two reports, and how far that time lies from the first to the second."""
    place = bisect.bisect_left(poses, unix_ns, key=lambda pose: pose.unix_ns)
    if guess and place == len(poses) > 0 and unix_ns - poses[-1].unix_ns < _LONGEST_GUESS_NS:
        place -= 1
    if not 0 < place < len(poses):
        return None
    before, after = poses[place - 1], poses[place]
    apart_ns = after.unix_ns - before.unix_ns
    return (
        (before, after, (unix_ns - before.unix_ns) / apart_ns) if 0 < apart_ns <= STALE_NS else None
    )


def _position_at(poses: Sequence[Pose], unix_ns: int, guess: bool) -> tuple[float, float] | None:
    if (around := _around(poses, unix_ns, guess)) is None:
        return None
    (north, east), (next_north, next_east) = (pose.position or (0, 0) for pose in around[:2])
    latitude = min(90.0, max(-90.0, north + around[2] * (next_north - north)))
    return latitude, wrap_180(east + around[2] * wrap_180(next_east - east))


def _heading_in(
    poses: Sequence[Pose], first_ns: int, last_ns: int, guess: bool
) -> tuple[float | None, float]:
    """At the window's middle, and its error. A burst may lie anywhere in the window."""
    if (around := _around(poses, (first_ns + last_ns) // 2, guess)) is None:
        return None, 0.0
    before, after, share = around
    turn_deg = wrap_180((after.heading_deg or 0) - (before.heading_deg or 0))
    heading_deg = (before.heading_deg or 0) + share * turn_deg
    apart_s = (after.unix_ns - before.unix_ns) / 1e9
    # Between two reports the turn need not be even.
    unsure_s = _TIMING_S + (last_ns - first_ns) / 2e9 + apart_s * abs(share * (1 - share))
    within = (pose for pose in poses if first_ns <= pose.unix_ns <= last_ns)
    swing_deg = max((abs(wrap_180((p.heading_deg or 0) - heading_deg)) for p in within), default=0)
    return heading_deg, math.hypot(
        max(before.heading_error_deg, after.heading_error_deg),
        max(swing_deg, abs(turn_deg) / apart_s * unsure_s),
        _UNSEEN_TURN_DEG_S * max(0.0, share - 1) * apart_s,
    )


def fill(record: Bearing, stance: Stance, stream: Stream) -> None:
    site = stream.site
    if site.has_position:
        record.station = site.name
        record.latitude, record.longitude = stance.position or (None, None)
        record.frequency_hz = record.frequency_hz if stream.band else stream.frequency_hz
    if stance.heading_deg is None:
        return
    record.heading_deg = wrap_360(stance.heading_deg)
    if record.bearing_deg is not None and record.ci95_deg is not None:
        record.azimuth_deg = wrap_360(stance.heading_deg + record.bearing_deg)
        width_deg = math.hypot(record.ci95_deg, site.heading_error_deg, stance.error_deg)
        record.azimuth_ci95_deg = min(180.0, width_deg)
        if stream.geometry.is_linear:
            record.mirror_azimuth_deg = wrap_360(stance.heading_deg + 180 - record.bearing_deg)
