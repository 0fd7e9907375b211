"""Smooths one source's bearings into a track.

Time is counted in windows. Only windows that do not overlap are learnt from; those between them
adjust the output and are then forgotten.
"""

import math
from typing import NamedTuple

from blocks.core.arrays import Floats
from blocks.core.geometry import wrap_180
from blocks.tracking import kalman
from blocks.tracking.lasting import Lasting

_LEAST_BELIEF = 0.01
# A fade turns the bearing within a window too, which adds a fourteenth of the turn to its sigma.
_JUMP_SIGMAS, _NEXT_WINDOWS = 20.0, 1.5
_MOST_PLANE_FADE_DEG = 18.0  # echoes that turn a wavefront further also bend it
_UNHEARD_VARIANCE = 1e14


class Measurement(NamedTuple):
    """One window's angle, in degrees, at a time that is counted in windows."""

    time: float
    angle: float
    variance: float
    is_plane: bool = False
    """Whether its wavefront was."""
    is_jump: bool = False
    """Whether it is too far from the one before for any fade."""

    def jumps_from(self, before: "Measurement", is_whole: bool) -> bool:
        """`is_whole` tells whether the source was heard throughout the window."""
        sigma = math.sqrt(max(self.variance, before.variance))
        apart_deg = abs(wrap_180(self.angle - before.angle))
        if self.is_plane and before.is_plane and apart_deg > _MOST_PLANE_FADE_DEG + 4 * sigma:
            return True
        is_next = is_whole and self.time - before.time < _NEXT_WINDOWS
        return is_next and apart_deg > _JUMP_SIGMAS * sigma


class State(NamedTuple):
    """Holds what the filters together say."""

    angle: float
    rate: float
    variance: float
    """Of the angle."""
    fade_variance: float = 0.0
    fading_chance: float = 0.0
    belief: float = 1.0
    """The chance of those filters that did not take the measurement for an outlier."""


class Track:
    def __init__(self, first: Measurement, window_s: float | None, before: "Track | None") -> None:
        self.time = self.last_seen = first.time
        self._models, self._typical_variance = kalman.models_for(window_s), first.variance
        known = before._filters if before else None
        self._filters: Floats = kalman.new_filters(self._models, first.angle, first.variance, known)
        self._spare, self.state = self._filters.copy(), State(first.angle, 0.0, first.variance)
        self.measurements, self.lasting = 1, Lasting()

    def angle_at(self, time: float) -> float:
        return self.state.angle + self.state.rate * (time - self.time)

    def coast(self, time: float) -> State:
        return self._with(Measurement(time, self.state.angle, _UNHEARD_VARIANCE))

    def update(self, measurement: Measurement) -> State | None:
        """Gives the state with `measurement` taken in, or None if it is an outlier."""
        if (state := self._with(measurement)).belief < _LEAST_BELIEF:
            return None
        self.last_seen = time = measurement.time
        if time - self.time > 1 - 1e-9:
            self.time, self.state, self.measurements = time, state, self.measurements + 1
            self._filters, self._spare = self._spare, self._filters
            pull = max(0.1, 1 / self.measurements)
            self._typical_variance *= (measurement.variance / self._typical_variance) ** pull
        return state

    def _with(self, measurement: Measurement) -> State:
        (time, angle, variance, _, is_jump), expected = measurement, self.angle_at(measurement.time)
        angle = expected + wrap_180(angle - expected)
        numbers = time - self.time, angle, variance, self._typical_variance, is_jump
        return State(*kalman.update(self._models, self._filters, self._spare, *numbers))
