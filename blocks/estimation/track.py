"""Smooths one source's bearings into a track.

A few Kalman filters of different agility run side by side, and the one that has lately predicted
best speaks, so nothing needs tuning. Time is counted in windows. Only windows that do not overlap
are learnt from; those between them adjust the output and are then forgotten.
"""

import math
from typing import NamedTuple

from blocks.core.record import Bearing
from blocks.core.stream import Stream
from blocks.theory.geometry import wrap_180, wrap_360

# Acceleration per window, in sigmas of a typical bearing. The first filter stands still.
_AGILITIES = (0.0, 0.004, 0.06, 0.7)
_GATE_SIGMAS = 4.0
_OUTLIERS_TO_RELOCK = 3
_FIXES_TO_SETTLE = 4  # until then it is not known which filter is right
_COAST_S, _COAST_WINDOWS = 5.0, 50
_MOST_HIDDEN_WINDOWS = 500  # by then, one of two that never parted has more likely gone


class Fix(NamedTuple):
    time: float
    angle: float
    variance: float


_Filter = tuple[float, float, float, float, float, float]
"""Angle, rate, their three covariances, and the recent size of its prediction errors."""


class _Track:
    def __init__(self, fix: Fix) -> None:
        self.time = self.last_seen = fix.time
        self._typical_variance = fix.variance
        rate_variance = max(9.0, 25 * fix.variance)
        self._filters: list[_Filter] = [
            (fix.angle, 0.0, fix.variance, 0.0, rate_variance if agility else 0.0, 1.0)
            for agility in _AGILITIES
        ]
        self._best, self._fixes = 0, 1

    def coast(self, time: float) -> tuple[float, float]:
        angle, rate = self._filters[self._best][:2]
        return angle + rate * (time - self.time), rate

    def update(self, fix: Fix) -> tuple[float, float] | None:
        """The angle and rate with `fix` taken in, or None if it is an outlier."""
        step = fix.time - self.time
        updated: list[_Filter] = []
        believed, best, best_score = False, 0, math.inf
        for rank, (angle, rate, aa, ar, rr, score) in enumerate(self._filters):
            push = _AGILITIES[rank] ** 2 * self._typical_variance * step
            aa += step * (2 * ar + step * (rr + push / 3) + 1e-3 * self._typical_variance)
            ar += step * (rr + push / 2)
            rr += push
            angle += rate * step
            miss, spread = wrap_180(fix.angle - angle), aa + fix.variance
            if rank == self._best or self._fixes < _FIXES_TO_SETTLE:
                believed |= miss * miss < _GATE_SIGMAS**2 * spread
            score += 0.15 * (min(miss * miss / fix.variance, 100.0) - score)
            if (handicapped := score * (1 + 0.12 * rank)) < best_score:
                best, best_score = rank, handicapped
            gain, rate_gain = aa / spread, ar / spread
            state = (angle + gain * miss, rate + rate_gain * miss)
            updated.append((*state, aa - gain * aa, ar - gain * ar, rr - rate_gain * ar, score))
        if not believed:
            return None
        # Whoever speaks must at least agree with this window.
        limit = _GATE_SIGMAS * math.sqrt(fix.variance)
        while best + 1 < len(updated) and abs(wrap_180(updated[best][0] - fix.angle)) > limit:
            best += 1
        self.last_seen = fix.time
        if step > 1 - 1e-9:
            self.time, self._filters, self._best = fix.time, updated, best
            self._fixes += 1
            self._typical_variance *= (fix.variance / self._typical_variance) ** 0.1
        return updated[best][:2]


class Follower:
    """Keeps a track through outliers and fades, and begins another when it must."""

    def __init__(self, stream: Stream) -> None:
        self._window, self._linear = stream.analysis.window, stream.geometry.is_linear
        self._linear &= not stream.site.moves  # its bearings then come turned by the heading
        self._windows_per_s = (stream.sample_rate_hz or 0) / self._window
        self._stride = max(1.0, stream.analysis.hop / self._window)
        self._track: _Track | None = None
        self._outliers: list[Fix] = []
        self.tracks_begun = 0

    def expected_deg(self, sample: int) -> float | None:
        """None if there is no track, or it has coasted too long."""
        time = sample / self._window
        longest_coast = max(_COAST_WINDOWS, _COAST_S * self._windows_per_s)
        if self._track and not 0 <= time - self._track.last_seen <= longest_coast:
            self._track = None
        return self._track.coast(time)[0] if self._track else None

    def follow(self, record: Bearing) -> None:
        self.expected_deg(record.sample)
        time, before, state = record.sample / self._window, self._track, None
        if record.bearing_deg is not None and record.ci95_deg is not None:
            state = self._take(Fix(time, record.bearing_deg, (record.ci95_deg / 1.96) ** 2 + 1e-12))
        self.tracks_begun += self._track is not before
        self._fill(record, state)

    def windows_since_seen(self, sample: int) -> float:
        """Or hops, if those are longer."""
        return (
            (sample / self._window - self._track.last_seen) / self._stride
            if self._track
            else math.inf
        )

    def coast_through(self, record: Bearing) -> None:
        """The source is in this record, but so is another. Nothing is learnt from it."""
        if self._track and record.sample / self._window - self._track.time < _MOST_HIDDEN_WINDOWS:
            self._track.last_seen = record.sample / self._window
        self._fill(record, None)

    def _fill(self, record: Bearing, state: tuple[float, float] | None) -> None:
        if self._track is not None:
            angle, rate = state or self._track.coast(record.sample / self._window)
            record.track_deg = min(90.0, max(-90.0, angle)) if self._linear else wrap_360(angle)
            record.track_rate_deg_s = rate * self._windows_per_s if self._windows_per_s else None

    def _take(self, fix: Fix) -> tuple[float, float] | None:
        if self._track is None:
            self._track, self._outliers = _Track(fix), []
            return None
        if state := self._track.update(fix):
            self._outliers.clear()
            return state
        self._outliers = [*self._outliers[1 - _OUTLIERS_TO_RELOCK :], fix]
        if len(self._outliers) == _OUTLIERS_TO_RELOCK:
            candidate = _Track(self._outliers[0])
            states = [candidate.update(outlier) for outlier in self._outliers[1:]]
            if all(states):
                self._track, self._outliers = candidate, []
                return states[-1]
        return None
