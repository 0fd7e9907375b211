"""Follows one source from track to track, and adds what their past shows to its budgets."""

import math
from typing import NamedTuple

from blocks.core.budget import LOPSIDED_SHARE, WIDEST_DEG, ErrorBudget
from blocks.core.geometry import wrap_180
from blocks.core.record import Bearing
from blocks.core.scan import Listening
from blocks.core.stream import Stream
from blocks.tracking.track import Measurement, State, Track

_OUTLIERS_TO_RELOCK = 3
_MEASUREMENTS_TO_SETTLE = 4  # until then it is not known which filter is right
_COAST_S, _COAST_WINDOWS = 5.0, 50
_MOST_HIDDEN_WINDOWS = 500  # by then, one of two that never parted has more likely gone
_WIDENING_CHANCE, _FADING_CHANCE = 0.5, 0.97
_SIGMAS_95, _FADE_SIGMAS_95 = 1.96, 2.2  # a fade's error has long tails


class Frame(NamedTuple):
    """Says how a moving station has turned. Tracks are kept in a frame that does not turn with
    it."""

    turn_deg: float = 0.0
    error_deg: float = 0.0

    def angle_of(self, record: Bearing) -> float:
        return (record.bearing_deg or 0.0) + self.turn_deg

    def width_of(self, record: Bearing) -> float:
        return math.hypot(record.ci95_deg or 0.0, self.error_deg)


class Follower:
    """Keeps a track through outliers and fades, and begins another when it must."""

    def __init__(self, stream: Stream) -> None:
        self._window, self._geometry = stream.analysis.window, stream.geometry
        self._window_s = stream.sample_rate_hz and self._window / stream.sample_rate_hz
        self._stride = max(1.0, stream.analysis.hop / self._window)
        self._longest_coast = max(_COAST_WINDOWS, _COAST_S / (self._window_s or math.inf))
        self._track: Track | None = None
        self._outliers: list[Measurement] = []
        self._last: Measurement | None = None
        self.listening, self._away_when_seen = Listening(), 0
        self.tracks_begun = 0
        self.taken_by: int | None = None
        """Which of those tracks took the last record, unless it was an outlier."""

    @property
    def is_settled(self) -> bool:
        return bool(self._track and self._track.measurements >= _MEASUREMENTS_TO_SETTLE)

    @property
    def may_be_fading(self) -> bool:
        return bool(self._track and self._track.state.fading_chance > _WIDENING_CHANCE)

    def expected_deg(self, sample: int) -> float | None:
        """Gives None if there is no track, or it has coasted too long."""
        if not 0 <= self._unheard_windows(sample) <= self._longest_coast:
            self._track = None
        return self._track.angle_at(sample / self._window) if self._track else None

    def follow(
        self, record: Bearing, budget: ErrorBudget, frame: Frame, is_whole: bool
    ) -> ErrorBudget:
        """Gives the record's budget, with any fading added. `is_whole` tells whether the source
        was heard throughout the window."""
        self.expected_deg(record.sample)
        if not record.detected:
            self._coast(record, frame)
            return budget
        time, before, angle = record.sample / self._window, self._track, frame.angle_of(record)
        variance = (budget.noise_deg**2 + frame.error_deg**2) / _SIGMAS_95**2 + 1e-12
        measurement = Measurement(time, angle, variance, "poor_fit" not in record.flags)
        if self._last and measurement.jumps_from(self._last, is_whole):
            measurement = measurement._replace(is_jump=True)
        taken, self._last = self._take(measurement), measurement
        assert self._track
        self.tracks_begun += self._track is not before
        state, self.taken_by = taken or self._track.coast(time), taken and self.tracks_begun
        apart_deg = abs(wrap_180(angle - state.angle))
        if taken:
            self._away_when_seen = self.listening.away_by(record.sample)
            self._track.lasting.add(budget, 1 / variance)
        # An outlier may as well be the first sign of a jump.
        self._fill(record, state, frame, 0.0 if taken else apart_deg)
        if state.fading_chance < _WIDENING_CHANCE or not self.is_settled:
            return budget
        is_fading = state.fading_chance > _FADING_CHANCE or not taken
        scatter_deg = math.sqrt(_FADE_SIGMAS_95**2 * state.fade_variance + _SIGMAS_95**2 * variance)
        if is_fading:
            scatter_deg = max(scatter_deg, apart_deg + _SIGMAS_95 * math.sqrt(state.variance))
        reach_deg = math.hypot(scatter_deg, self._track.lasting.width_deg(is_fading=True))
        return budget.reaching(reach_deg, "fading", "fading" if is_fading else None).also_upwards()

    def windows_since_seen(self, sample: int) -> float:
        """It counts hops instead, if those are longer."""
        return self._unheard_windows(sample) / self._stride

    def _unheard_windows(self, sample: int) -> float:
        """Gives how long it has been listened for in vain."""
        sample -= self.listening.away_by(sample) - self._away_when_seen
        return sample / self._window - self._track.last_seen if self._track else math.inf

    def coast_through(self, record: Bearing, frame: Frame) -> None:
        """The source is in this record, but so is another. Nothing is learnt from it."""
        if self._track and record.sample / self._window - self._track.time < _MOST_HIDDEN_WINDOWS:
            self._track.last_seen = record.sample / self._window
            self._away_when_seen = self.listening.away_by(record.sample)
        self._coast(record, frame)

    def _coast(self, record: Bearing, frame: Frame) -> None:
        self.taken_by = None
        if self._track:
            self._fill(record, self._track.coast(record.sample / self._window), frame)

    def _fill(self, record: Bearing, state: State, frame: Frame, doubt_deg: float = 0.0) -> None:
        assert self._track
        lasting_deg = self._track.lasting.width_deg(state.fading_chance > _FADING_CHANCE)
        variance = state.variance + LOPSIDED_SHARE * state.fade_variance
        width_deg = math.hypot(_SIGMAS_95 * math.sqrt(variance), lasting_deg, frame.error_deg)
        record.track_deg = self._geometry.as_bearing(state.angle - frame.turn_deg)
        record.track_rate_deg_s = self._window_s and state.rate / self._window_s
        record.track_ci95_deg = min(WIDEST_DEG, width_deg + doubt_deg)

    def _take(self, measurement: Measurement) -> State | None:
        if self._track is None:
            self._track, self._outliers = Track(measurement, self._window_s, None), []
            return self._track.state
        has_jumped = measurement.is_jump or any(each.is_jump for each in self._outliers)
        since_a_jump = measurement._replace(is_jump=True) if has_jumped else measurement
        if state := self._track.update(since_a_jump):
            self._outliers.clear()
            return state
        self._outliers = [*self._outliers[1 - _OUTLIERS_TO_RELOCK :], measurement]
        if len(self._outliers) == _OUTLIERS_TO_RELOCK:
            candidate = Track(self._outliers[0], self._window_s, self._track)
            # Outliers with a jump among them are no fade either.
            has_jumped = any(each.is_jump for each in self._outliers[1:])
            states = [
                candidate.update(each._replace(is_jump=has_jumped)) for each in self._outliers[1:]
            ]
            if all(states):
                candidate.measurements = _MEASUREMENTS_TO_SETTLE
                self._track, self._outliers = candidate, []
                return states[-1]
        return None
