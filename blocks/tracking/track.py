"""A track: one source's direction over time, through outliers, fades and silences."""

import math

import msgspec
from msgspec.structs import replace

from blocks.core.budget import UNAVERAGED_ECHO_SHARE, WIDEST_DEG, ErrorBudget
from blocks.core.detection import ChannelResult, Detection, Passband
from blocks.core.geometry import wrap_180
from blocks.core.stream import Stream
from blocks.matching import Appearance
from blocks.tracking.emitter import Emitter
from blocks.tracking.filter_bank import FilterBank, Measurement, State
from blocks.tracking.observation import TrackEstimate, WindowContext, signature_of
from blocks.tracking.systematic import SystematicError

_OUTLIERS_TO_RELOCK = 3  # in a row, and agreeing with each other
_MEASUREMENTS_TO_SETTLE = 4  # until then it is not known which filter is right
# A track coasts through the longer of these two silences.
_COAST_S = 5.0
_COAST_WINDOWS = 50
_MOST_HIDDEN_WINDOWS = 500  # by then, one of two that never parted has more likely gone
_WIDENING_CHANCE = 0.5  # of fading, above which intervals are widened
_FLAGGING_CHANCE = 0.97  # and above which they are flagged too
_SIGMAS_95 = 1.96
_FADE_SIGMAS_95 = 2.2  # a fade's error has long tails
# A fade turns the bearing within a window too, which adds a fourteenth of the turn to its sigma.
# So from one whole window to the next, no fade turns it by this many.
_JUMP_SIGMAS = 20.0
_NEXT_WINDOWS = 1.5
_MOST_PLANE_FADE_DEG = 18.0  # echoes that turn a wavefront further also bend it


def longest_coast(stream: Stream) -> float:
    """Returns the snapshots of silence that end a track."""
    rate_hz = stream.format.sample_rate_hz or 0
    return max(_COAST_WINDOWS * stream.analysis.window, _COAST_S * rate_hz)


class Tracked(msgspec.Struct, gc=False):
    """One record's worth of a window: a detection with its track, or a channel with none."""

    channel: ChannelResult
    detection: Detection | None
    """With whatever the track's past adds to its budget."""
    track: "Track | None"
    estimate: TrackEstimate | None
    is_outlier: bool = False
    """Whether the track left the detection out."""
    is_same_source: bool = True
    """Whether it is of the track's source so far. An outlier amid fading is; a relock is not."""


class Track:
    """It ignores an outlier, and begins afresh from three in a row that agree."""

    def __init__(self, number: int, passband: Passband | None, stream: Stream) -> None:
        self.number = number
        self.passband = passband
        self.emitter: Emitter | None = None
        self.detections = 0
        self.silence = 0
        """The snapshots for which it has been listened to since it last took a detection."""
        self.estimate: TrackEstimate | None = None
        """The last that it gave for a detection."""
        self.had_company = False
        """Whether another source was on in its channel at the same time as its last detection."""
        self.was_alone = True
        """Whether that was the only one in its channel's whole window."""
        self.has_been_plane = False
        """Whether any of its wavefronts has been, which shows that the array is calibrated."""
        self._window = stream.analysis.window
        self._step = max(stream.analysis.window, stream.analysis.hop)
        rate_hz = stream.format.sample_rate_hz
        self._window_s = self._window / rate_hz if rate_hz else None
        self._longest_coast = longest_coast(stream)
        self._geometry = stream.geometry
        self._filters: FilterBank | None = None
        self._systematic = SystematicError()
        self._outliers: list[Measurement] = []
        self._last: tuple[Detection, WindowContext] | None = None
        self._last_measurement: Measurement | None = None
        self._was_plane = False

    @property
    def is_alive(self) -> bool:
        return self._filters is not None

    @property
    def is_settled(self) -> bool:
        return self._filters is not None and self._filters.measurements >= _MEASUREMENTS_TO_SETTLE

    @property
    def is_fading(self) -> bool:
        if self._filters is None or not self.is_settled:
            return False
        return self._filters.state.fading_chance > _WIDENING_CHANCE

    @property
    def silent_windows(self) -> float:
        """It counts hops instead, if those are longer."""
        return self.silence / self._step

    @property
    def last_detection(self) -> Detection:
        assert self._last is not None
        return self._last[0]

    def wait(self, snapshots: int) -> None:
        """It has been listened to for so much longer."""
        self.silence += snapshots
        if self.silence > self._longest_coast:
            self._filters = None

    def appearance(self) -> Appearance:
        """Returns that of its last detection, in the frame that does not turn with the station."""
        assert self._last is not None
        return unturned_appearance(*self._last)

    def expected_deg(self, window: WindowContext) -> float:
        """Returns where it should be in that window, in the same frame."""
        assert self._filters is not None
        return self._filters.angle_at(window.time / self._window)

    def coast(self, window: WindowContext) -> TrackEstimate | None:
        """Returns its prediction for a window that has nothing to teach it."""
        if self._filters is None:
            return None
        return self._estimate(self._filters.predict(window.time / self._window), window)

    def coast_hidden(self, window: WindowContext) -> TrackEstimate | None:
        """Returns what `coast` does, where its source is in a detection together with another."""
        if self._filters and window.time / self._window - self._filters.time < _MOST_HIDDEN_WINDOWS:
            self.silence = 0
        return self.coast(window)

    def follow(
        self, detection: Detection, channel: ChannelResult, window: WindowContext
    ) -> Tracked:
        before = self._filters
        measurement = self._measurement_of(detection, window)
        taken = self._take(measurement)
        assert self._filters is not None
        state = taken or self._filters.predict(measurement.time)
        miss_deg = abs(wrap_180(measurement.angle - state.angle))
        if taken:
            self.silence = 0
            self._systematic.add(detection.budget, 1 / measurement.variance)
        # An outlier may as well be the first sign of a jump.
        self.estimate = self._estimate(state, window, 0.0 if taken else miss_deg)
        if state.fading_chance >= _WIDENING_CHANCE and self.is_settled:
            budget = self._with_fading(detection.budget, state, measurement, miss_deg, not taken)
            detection = replace(detection, budget=budget)
        self.detections += 1
        self.passband = detection.passband
        self.was_alone = len(channel.detections) == 1
        self.had_company = not self.was_alone and channel.has_company(detection)
        self._last = detection, window
        if taken:
            is_same_source = self._filters is before
        else:
            is_same_source = self.is_fading and not any(each.is_jump for each in self._outliers)
        return Tracked(channel, detection, self, self.estimate, not taken, is_same_source)

    def _measurement_of(self, detection: Detection, window: WindowContext) -> Measurement:
        time = window.time / self._window
        angle = detection.bearing_deg + window.turn_deg
        width_squared = detection.budget.noise_deg**2 + window.pose.error_deg**2
        variance = width_squared / _SIGMAS_95**2 + 1e-12
        is_plane = "poor_fit" not in detection.budget.flags
        is_jump = False
        if last := self._last_measurement:
            sigma = math.sqrt(max(variance, last.variance))
            apart_deg = abs(wrap_180(angle - last.angle))
            are_plane = is_plane and self._was_plane
            is_next = not detection.pulses and time - last.time < _NEXT_WINDOWS
            is_jump = (are_plane and apart_deg > _MOST_PLANE_FADE_DEG + 4 * sigma) or (
                is_next and apart_deg > _JUMP_SIGMAS * sigma
            )
        self._last_measurement = Measurement(time, angle, variance, is_jump)
        self._was_plane = is_plane
        self.has_been_plane |= is_plane
        return self._last_measurement

    def _take(self, measurement: Measurement) -> State | None:
        """Returns the new state, or None if the measurement is an outlier."""
        if self._filters is None:
            return self._begin_with(FilterBank(measurement, self._window_s)).state
        since_a_jump = measurement
        if self._outliers and any(each.is_jump for each in self._outliers):
            since_a_jump = replace(measurement, is_jump=True)
        if state := self._filters.update(since_a_jump):
            self._outliers.clear()
            return state
        self._outliers = [*self._outliers, measurement][-_OUTLIERS_TO_RELOCK:]
        return self._relock() if len(self._outliers) == _OUTLIERS_TO_RELOCK else None

    def _relock(self) -> State | None:
        """Begins afresh from the outliers, if they agree."""
        first, *others = self._outliers
        filters = FilterBank(first, self._window_s, self._filters)
        # Outliers with a jump among them are no fade either.
        has_jumped = any(each.is_jump for each in others)
        states = [filters.update(replace(each, is_jump=has_jumped)) for each in others]
        if not all(states):
            return None
        self._begin_with(filters).measurements = _MEASUREMENTS_TO_SETTLE
        return states[-1]

    def _begin_with(self, filters: FilterBank) -> FilterBank:
        self._filters = filters
        self._outliers = []
        self._systematic = SystematicError()
        return filters

    def _with_fading(
        self,
        budget: ErrorBudget,
        state: State,
        measurement: Measurement,
        miss_deg: float,
        is_outlier: bool,
    ) -> ErrorBudget:
        """Returns the budget, widened to hold the fades and, once flagged, the track itself."""
        is_flagged = state.fading_chance > _FLAGGING_CHANCE or is_outlier
        scatter_deg = math.sqrt(
            _FADE_SIGMAS_95**2 * state.fade_variance + _SIGMAS_95**2 * measurement.variance
        )
        if is_flagged:
            scatter_deg = max(scatter_deg, miss_deg + _SIGMAS_95 * math.sqrt(state.variance))
        reach_deg = math.hypot(scatter_deg, self._systematic.half_width_deg(is_fading=True))
        return budget.reaching(
            reach_deg, "fading", "fading" if is_flagged else None
        ).with_last_term_in_elevation()

    def _estimate(
        self, state: State, window: WindowContext, more_deg: float = 0.0
    ) -> TrackEstimate:
        systematic_deg = self._systematic.half_width_deg(state.fading_chance > _FLAGGING_CHANCE)
        random_deg = _SIGMAS_95 * math.sqrt(
            state.variance + UNAVERAGED_ECHO_SHARE * state.fade_variance
        )
        width_deg = math.hypot(random_deg, systematic_deg, window.pose.error_deg) + more_deg
        return TrackEstimate(
            self._geometry.as_bearing(state.angle - window.turn_deg),
            min(WIDEST_DEG, width_deg),
            state.rate / self._window_s if self._window_s else None,
        )


def unturned_appearance(detection: Detection, window: WindowContext) -> Appearance:
    """Returns a detection's, in the frame that does not turn with the station."""
    width_deg = math.hypot(detection.budget.ci95_deg, window.pose.error_deg)
    return Appearance.of(detection, width_deg, window.turn_deg, signature_of(detection, window))
