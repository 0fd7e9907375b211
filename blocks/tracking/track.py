"""Smooths one source's bearings into a track.

A few Kalman filters of different agility run side by side, and the one that has lately predicted
best speaks, so nothing needs tuning. Time is counted in windows. Only windows that do not overlap
are learnt from; those between them adjust the output and are then forgotten.
"""

import math
from typing import NamedTuple

from blocks.core.record import Bearing
from blocks.core.stream import Stream
from blocks.tracking import kalman

_OUTLIERS_TO_RELOCK = 3
_MEASUREMENTS_TO_SETTLE = 4  # until then it is not known which filter is right
_COAST_S, _COAST_WINDOWS = 5.0, 50
_MOST_HIDDEN_WINDOWS = 500  # by then, one of two that never parted has more likely gone


class Frame(NamedTuple):
    """Says how a moving station has turned. Tracks are kept in a frame that does not turn with
    it."""

    turn_deg: float = 0.0
    error_deg: float = 0.0

    def angle_of(self, record: Bearing) -> float:
        return (record.bearing_deg or 0.0) + self.turn_deg

    def width_of(self, record: Bearing) -> float:
        return math.hypot(record.ci95_deg or 0.0, self.error_deg)


class Measurement(NamedTuple):
    """One window's angle, in degrees, at a time that is counted in windows."""

    time: float
    angle: float
    variance: float


class _Track:
    def __init__(self, measurement: Measurement) -> None:
        self.time = self.last_seen = measurement.time
        self._typical_variance = measurement.variance
        self._filters = kalman.new_filters(measurement.angle, measurement.variance)
        self._spare, self._state = self._filters.copy(), (measurement.angle, 0.0)
        self._best, self._measurements = 0, 1

    def coast(self, time: float) -> tuple[float, float]:
        angle, rate = self._state
        return angle + rate * (time - self.time), rate

    def update(self, measurement: Measurement) -> tuple[float, float] | None:
        """Gives the angle and rate with `measurement` taken in, or None if it is an outlier."""
        (time, angle, variance), updated = measurement, self._spare
        judge = self._best if self._measurements >= _MEASUREMENTS_TO_SETTLE else kalman.UNSETTLED
        step, typical = time - self.time, self._typical_variance
        best = kalman.update(self._filters, updated, judge, step, angle, variance, typical)
        if best == kalman.OUTLIER:
            return None
        self.last_seen, state = time, (updated.item(best, 0), updated.item(best, 1))
        if step > 1 - 1e-9:
            self.time, self._state, self._best = time, state, best
            self._filters, self._spare = updated, self._filters
            self._measurements += 1
            self._typical_variance *= (variance / typical) ** 0.1
        return state


class Follower:
    """Keeps a track through outliers and fades, and begins another when it must."""

    def __init__(self, stream: Stream) -> None:
        self._window, self._geometry = stream.analysis.window, stream.geometry
        self._windows_per_s = (stream.sample_rate_hz or 0) / self._window
        self._stride = max(1.0, stream.analysis.hop / self._window)
        self._track: _Track | None = None
        self._outliers: list[Measurement] = []
        self.tracks_begun = 0

    def expected_deg(self, sample: int) -> float | None:
        """Gives None if there is no track, or it has coasted too long."""
        time = sample / self._window
        longest_coast = max(_COAST_WINDOWS, _COAST_S * self._windows_per_s)
        if self._track and not 0 <= time - self._track.last_seen <= longest_coast:
            self._track = None
        return self._track.coast(time)[0] if self._track else None

    def follow(self, record: Bearing, frame: Frame) -> None:
        self.expected_deg(record.sample)
        time, before, state = record.sample / self._window, self._track, None
        if record.detected:
            variance = (frame.width_of(record) / 1.96) ** 2 + 1e-12
            state = self._take(Measurement(time, frame.angle_of(record), variance))
        self.tracks_begun += self._track is not before
        self._fill(record, state, frame)

    def windows_since_seen(self, sample: int) -> float:
        """It counts hops instead, if those are longer."""
        return (
            (sample / self._window - self._track.last_seen) / self._stride
            if self._track
            else math.inf
        )

    def coast_through(self, record: Bearing, frame: Frame) -> None:
        """The source is in this record, but so is another. Nothing is learnt from it."""
        if self._track and record.sample / self._window - self._track.time < _MOST_HIDDEN_WINDOWS:
            self._track.last_seen = record.sample / self._window
        self._fill(record, None, frame)

    def _fill(self, record: Bearing, state: tuple[float, float] | None, frame: Frame) -> None:
        if self._track is not None:
            angle, rate = state or self._track.coast(record.sample / self._window)
            record.track_deg = self._geometry.as_bearing(angle - frame.turn_deg)
            record.track_rate_deg_s = rate * self._windows_per_s if self._windows_per_s else None

    def _take(self, measurement: Measurement) -> tuple[float, float] | None:
        if self._track is None:
            self._track, self._outliers = _Track(measurement), []
            return None
        if state := self._track.update(measurement):
            self._outliers.clear()
            return state
        self._outliers = [*self._outliers[1 - _OUTLIERS_TO_RELOCK :], measurement]
        if len(self._outliers) == _OUTLIERS_TO_RELOCK:
            candidate = _Track(self._outliers[0])
            states = [candidate.update(outlier) for outlier in self._outliers[1:]]
            if all(states):
                self._track, self._outliers = candidate, []
                return states[-1]
        return None
