"""Returns each window the station's position and heading at its own time."""

import bisect
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from blocks.core.budget import WIDEST_DEG
from blocks.core.geometry import wrap_180, wrap_360
from blocks.core.messages import Detections, Windows
from blocks.core.record import Bearing
from blocks.core.site import NO_POSE, STALE_NS, Pose, Route, joined
from blocks.core.stream import Stream
from blocks.places.geodesy import Position

M = TypeVar("M", Detections, Windows)

Poses = dict[int, Pose]
"""By the window's first sample."""

_TIMING_ERROR_S = 0.25  # between the samples' clock and the reports'
_UNSEEN_TURN_DEG_S = 10.0  # that may have begun since the last report, when a stream ends
_LONGEST_EXTRAPOLATION_NS = 1_200_000_000  # a little over a GPS's usual interval


class _PositionReport(NamedTuple):
    unix_ns: int
    position: Position


class _HeadingReport(NamedTuple):
    unix_ns: int
    heading_deg: float
    error_deg: float


R = TypeVar("R", _PositionReport, _HeadingReport)


class Navigator(Generic[M]):
    """Holds a moving station's messages until a report from after them has come, or is overdue."""

    def __init__(self) -> None:
        self._route: Route = ()
        self._held: deque[M] = deque()

    def place(self, message: M) -> Iterator[tuple[M, Poses]]:
        """Yields each message that is now ready, with the poses of its windows."""
        stream = message.stream
        site = stream.site
        if self._held:
            last = self._held[-1].stream
            if (last.format.id, last.site) != (stream.format.id, site):
                yield from self.finish()
        if not site.moves:
            is_known = site.has_position or site.has_heading
            pose = Pose(site.position, site.heading_deg) if is_known else NO_POSE
            yield message, dict.fromkeys(message.spans, pose)
            return
        self._route = joined(self._route, stream.telemetry.route)
        self._held.append(message)
        now_ns = _end_ns(message)
        # A series that has stopped, as the course does at rest, is not waited for.
        latest_ns = [series[-1].unix_ns for series in self._reports() if series]
        awaited_ns = [each for each in latest_ns if now_ns - each <= STALE_NS]
        while self._held and all(each >= _end_ns(self._held[0]) for each in awaited_ns):
            yield self._placed(self._held.popleft(), extrapolates=False)

    def finish(self) -> Iterator[tuple[M, Poses]]:
        while self._held:
            yield self._placed(self._held.popleft(), extrapolates=True)

    def _reports(self) -> tuple[list[_PositionReport], list[_HeadingReport]]:
        positions = [_PositionReport(p.unix_ns, p.position) for p in self._route if p.position]
        headings = [
            _HeadingReport(point.unix_ns, point.heading_deg, point.heading_error_deg)
            for point in self._route
            if point.heading_deg is not None
        ]
        return positions, headings

    def _placed(self, message: M, extrapolates: bool) -> tuple[M, Poses]:
        stream = message.stream
        positions, headings = self._reports()
        poses = {}
        for start, snapshots in message.spans.items():
            first_ns = stream.format.unix_ns(start) or 0
            last_ns = stream.format.unix_ns(start + snapshots) or 0
            position = _position_at(positions, (first_ns + last_ns) // 2, extrapolates)
            heading_deg, error_deg = _heading_during(headings, first_ns, last_ns, extrapolates)
            if heading_deg is not None:
                heading_deg += stream.site.heading_deg or 0.0
            poses[start] = Pose(position, heading_deg, error_deg)
        oldest_ns = (stream.format.unix_ns(max(poses)) or 0) - STALE_NS
        self._route = tuple(point for point in self._route if point.unix_ns >= oldest_ns)
        message.stream = stream.with_telemetry(route=())
        return message, poses


def _end_ns(message: Detections | Windows) -> int:
    stream = message.stream
    return stream.format.unix_ns(max(message.spans) + stream.analysis.window) or 0


def _around(reports: Sequence[R], unix_ns: int, extrapolates: bool) -> tuple[R, R, float] | None:
    """Returns two reports, and the share of the way from the first to the second at that time."""
    after = bisect.bisect_left(reports, unix_ns, key=lambda report: report.unix_ns)
    is_just_past = bool(reports) and 0 < unix_ns - reports[-1].unix_ns < _LONGEST_EXTRAPOLATION_NS
    if extrapolates and is_just_past:
        after -= 1
    if not 0 < after < len(reports):
        return None
    first, second = reports[after - 1 : after + 1]
    apart_ns = second.unix_ns - first.unix_ns
    if not 0 < apart_ns <= STALE_NS:
        return None
    return first, second, (unix_ns - first.unix_ns) / apart_ns


def _position_at(
    reports: Sequence[_PositionReport], unix_ns: int, extrapolates: bool
) -> Position | None:
    around = _around(reports, unix_ns, extrapolates)
    if around is None:
        return None
    before, after, share = around
    north, east = before.position
    next_north, next_east = after.position
    latitude = min(90.0, max(-90.0, north + share * (next_north - north)))
    return latitude, wrap_180(east + share * wrap_180(next_east - east))


def _heading_during(
    reports: Sequence[_HeadingReport], first_ns: int, last_ns: int, extrapolates: bool
) -> tuple[float | None, float]:
    """Returns the heading at a window's middle, and its error for a burst anywhere in it."""
    around = _around(reports, (first_ns + last_ns) // 2, extrapolates)
    if around is None:
        return None, 0.0
    before, after, share = around
    turn_deg = wrap_180(after.heading_deg - before.heading_deg)
    heading_deg = before.heading_deg + share * turn_deg
    apart_s = (after.unix_ns - before.unix_ns) / 1e9
    uneven_s = apart_s * abs(share * (1 - share))  # between two reports the turn need not be even
    unsure_s = _TIMING_ERROR_S + (last_ns - first_ns) / 2e9 + uneven_s
    within = [each.heading_deg for each in reports if first_ns <= each.unix_ns <= last_ns]
    swing_deg = max((abs(wrap_180(each - heading_deg)) for each in within), default=0)
    return heading_deg, math.hypot(
        max(before.error_deg, after.error_deg),
        max(swing_deg, abs(turn_deg) / apart_s * unsure_s),
        _UNSEEN_TURN_DEG_S * max(0.0, share - 1) * apart_s,
    )


def place(record: Bearing, pose: Pose, stream: Stream) -> None:
    """Writes the station's position and heading into the record, and the azimuths that follow."""
    site = stream.site
    if site.has_position:
        record.station = site.name
        record.latitude, record.longitude = pose.position or (None, None)
        if stream.format.band is None:
            record.frequency_hz = stream.format.frequency_hz
    if pose.heading_deg is None:
        return
    record.heading_deg = wrap_360(pose.heading_deg)
    if record.bearing_deg is not None and record.ci95_deg is not None:
        record.azimuth_deg = wrap_360(pose.heading_deg + record.bearing_deg)
        width_deg = math.hypot(record.ci95_deg, site.heading_error_deg, pose.error_deg)
        record.azimuth_ci95_deg = min(WIDEST_DEG, width_deg)
        if stream.geometry.is_linear:
            record.mirror_azimuth_deg = wrap_360(pose.heading_deg + 180 - record.bearing_deg)
