"""A vehicle's position and heading, from gpsd's JSON reports."""

import contextlib
import logging
import math
import threading
import time

import msgspec

from blocks.core.chunks import Chunk
from blocks.core.site import STALE_NS, Route, Waypoint
from blocks.core.times import unix_ns_of
from blocks.core.warn import WarnOnce
from hardware.tcp import Address, connect

log = logging.getLogger("onebit_doa")

DEFAULT_PORT = 2947
_WATCH = b'?WATCH={"enable":true,"json":true}\n'
_RETRY_S = 0.5
_SILENCE_S = 10.0
_LONGEST_LINE = 1 << 16
_SLOWEST_M_S = 1.0  # any slower, the course is noise
_SPEED_ERROR_M_S = 0.3  # at 95%
_COMPASS_HOLDS_NS = 1_500_000_000
_LEAST_STEP_NS = 90_000_000
_CARRIED_NS = 1_500_000_000
# A fix comes up to this long after its own time. Beyond that the host's clock is wrong, and as the
# samples are stamped by that clock, so is the fix.
_LATENCY_NS = range(-50_000_000, 700_000_000)
_DECLINATION_ERROR_DEG = 2.0  # gpsd interpolates an old model, on a 5° grid
_UNKNOWN_DECLINATION_DEG = 25.0  # more is rare outside the polar regions


class _Report(msgspec.Struct):
    kind: str = msgspec.field(name="class")
    device: str = ""
    mode: int = 0
    time: str | None = None
    lat: float | None = None
    lon: float | None = None
    track: float | None = None
    speed: float | None = None
    magvar: float | None = None
    """The declination, east of true north."""
    heading: float | None = None
    mheading: float | None = None
    mag_st: str | None = None
    mag_len: float | None = None

    @property
    def may_be_magnetic(self) -> bool:
        """The True North, OceanServer and NMEA 2000 drivers pass on a compass's reading as
        `heading`. That is true only if the compass was told the declination."""
        is_compass = self.mag_st is not None or self.mag_len is not None
        return self.mheading is None and (is_compass or self.device.startswith("nmea2000:"))


class _Devices:
    """Of several that report one thing, the best of those that are alive is followed."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._warn = WarnOnce()
        self._heard_ns: dict[tuple[int, str], int] = {}

    def follows(self, device: str, now_ns: int, rank: int = 0) -> bool:
        alive = {
            key: at_ns for key, at_ns in self._heard_ns.items() if 0 <= now_ns - at_ns < STALE_NS
        }
        self._heard_ns = alive | {(rank, device): now_ns}
        best = min(self._heard_ns)
        if any(name != best[1] for _, name in self._heard_ns):
            self._warn(f"several of gpsd's devices give {self._what}: using {best[1]}", kind="many")
        return best == (rank, device)


class Gpsd:
    """Listens in a thread, and reconnects for ever."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self.route = Route()
        self._compass_ns = 0
        self._fix_time = ""
        self.trouble = ""
        self._is_lost = False
        self._closed = threading.Event()
        self._position: tuple[float, float] | None = None
        self._receivers = _Devices("a position")
        self._compasses = _Devices("a heading")
        self._declination_deg: float | None = None
        self._start: tuple[int, int] | None = None
        threading.Thread(target=self._listen, name="gpsd", daemon=True).start()

    def close(self) -> None:
        self._closed.set()

    def stamp(self, chunk: Chunk) -> None:
        """Returns its stream the latest reports, and a time if it has none."""
        stream = chunk.stream
        start_ns = stream.format.start_unix_ns
        if start_ns is None and stream.format.sample_rate_hz:
            if self._start is None or self._start[0] != stream.format.id:
                elapsed_s = (chunk.start + chunk.count) / stream.format.sample_rate_hz
                self._start = stream.format.id, time.time_ns() - round(elapsed_s * 1e9)
            start_ns = self._start[1]
        chunk.stream = stream.with_telemetry(route=self.route).with_format(start_unix_ns=start_ns)

    def _listen(self) -> None:
        while not self._closed.is_set():
            try:
                self._read()
            except (OSError, UnicodeError) as error:
                if not (self._is_lost or self._closed.is_set()):
                    reason = getattr(error, "strerror", None) or error
                    text = "no gpsd at %s:%d (%s): there is no position or azimuth until it answers"
                    log.warning(text, *self._address, reason)
                self._is_lost = True
                self.trouble = "gpsd does not answer"
            self._closed.wait(_RETRY_S)

    def _read(self) -> None:
        with connect(self._address, _SILENCE_S) as link, link.makefile("rb") as lines:
            link.sendall(_WATCH)
            self.trouble = ""
            while not self._closed.is_set():
                if not (line := lines.readline(_LONGEST_LINE)):
                    raise ConnectionError("it has stopped")
                with contextlib.suppress(ValueError, OverflowError):
                    self._take(msgspec.json.decode(line, type=_Report), time.time_ns())

    def _take(self, report: _Report, now_ns: int) -> None:
        if report.kind == "ATT":
            self._take_heading(report, now_ns)
        elif report.kind == "TPV" and report.mode >= 2 and report.time:
            self._take_fix(report, report.time, now_ns)

    def _take_heading(self, report: _Report, now_ns: int) -> None:
        declination_deg = self._declination_deg or 0.0
        error_deg = _DECLINATION_ERROR_DEG
        if report.heading is not None and not report.may_be_magnetic:
            rank = 0
            heading_deg = report.heading
            error_deg = 0.0
        elif report.mheading is not None:
            rank = 1
            heading_deg = report.mheading + declination_deg
        elif report.heading is not None:
            rank = 2
            heading_deg = report.heading + declination_deg
            error_deg = min(180.0, error_deg + abs(declination_deg))
        else:
            return
        if rank and self._declination_deg is None:
            error_deg = _UNKNOWN_DECLINATION_DEG
        is_due = now_ns - self._compass_ns > _LEAST_STEP_NS
        if self._compasses.follows(report.device, now_ns, rank) and is_due:
            self._compass_ns = now_ns
            self._add(Waypoint(now_ns, None, heading_deg % 360, error_deg))

    def _take_fix(self, report: _Report, fix_time: str, now_ns: int) -> None:
        if (
            report.lat is None
            or report.lon is None
            or abs(report.lat) > 90
            or abs(report.lon) > 360
        ):
            return
        if not self._receivers.follows(report.device, now_ns):
            return
        if report.magvar is not None:
            self._declination_deg = report.magvar
        # Some receivers repeat their last position when the fix is lost. gpsd 3.22 passes that on
        # as a fix, but with no speed.
        before = self._position
        self._position = (report.lat, report.lon)
        if report.speed is None and before in (None, self._position):
            return
        own_ns = unix_ns_of(fix_time)
        pose = Waypoint(
            own_ns if now_ns - own_ns in _LATENCY_NS else now_ns, (report.lat, report.lon)
        )
        has_compass = now_ns - self._compass_ns < _COMPASS_HOLDS_NS
        speed = report.speed or 0.0
        if report.track is not None and speed >= _SLOWEST_M_S and not has_compass:
            error_deg = math.degrees(math.atan(_SPEED_ERROR_M_S / speed))
            pose = Waypoint(pose.unix_ns, pose.position, report.track % 360, error_deg)
        if fix_time == self._fix_time:  # one fix may come again, with more of it known
            earlier = next((each for each in reversed(self.route) if each.position), None)
            if earlier is None or earlier.heading_deg is not None or pose.heading_deg is None:
                return
            self.route = tuple(each for each in self.route if each is not earlier)
            pose = msgspec.structs.replace(pose, unix_ns=earlier.unix_ns)
        self._fix_time = fix_time
        self._add(pose)
        if self._is_lost:
            log.info("gpsd gives a position")
        self._is_lost = False

    def _add(self, pose: Waypoint) -> None:
        recent = (each for each in self.route if abs(pose.unix_ns - each.unix_ns) < _CARRIED_NS)
        self.route = tuple(sorted([*recent, pose], key=lambda each: each.unix_ns))
