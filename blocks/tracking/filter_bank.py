"""Smooths a run of angles, with the bank of Kalman filters in `kalman.py`.

Time is counted in windows. Only windows that do not overlap are learnt from. Those between them
adjust the output, and are then forgotten.
"""

import msgspec

from blocks.core.arrays import Floats
from blocks.core.geometry import wrap_180
from blocks.tracking import kalman

_LEAST_BELIEF = 0.01  # a measurement that the filters believe less is an outlier
_NO_MEASUREMENT_VARIANCE = 1e14  # so large that an update is a prediction
_LEAST_PULL = 0.1  # the typical variance follows about the last ten measurements


class Measurement(msgspec.Struct, frozen=True, gc=False):
    """One window's angle, in degrees."""

    time: float
    angle: float
    variance: float
    is_jump: bool = False
    """Whether it is too far from the one before for any fade."""


class State(msgspec.Struct, frozen=True, gc=False):
    """What the filters say together."""

    angle: float
    rate: float
    variance: float
    """Of the angle."""
    fade_variance: float = 0.0
    fading_chance: float = 0.0
    belief: float = 1.0
    """The chance of those filters that did not take the measurement for an outlier."""


class FilterBank:
    def __init__(
        self, first: Measurement, window_s: float | None, before: "FilterBank | None" = None
    ) -> None:
        """The bank from `before` a jump hands on what it knows of the fading."""
        self.time = first.time
        self.state = State(first.angle, 0.0, first.variance)
        self.measurements = 1
        self._typical_variance = first.variance
        self._models = kalman.models_for(window_s)
        self._filters: Floats = kalman.new_filters(
            self._models, first.angle, first.variance, before._filters if before else None
        )
        self._updated = self._filters.copy()

    def angle_at(self, time: float) -> float:
        return self.state.angle + self.state.rate * (time - self.time)

    def predict(self, time: float) -> State:
        return self._state_with(Measurement(time, self.state.angle, _NO_MEASUREMENT_VARIANCE))

    def update(self, measurement: Measurement) -> State | None:
        """Returns the state with the measurement taken in, or None if that is an outlier."""
        state = self._state_with(measurement)
        if state.belief < _LEAST_BELIEF:
            return None
        if measurement.time - self.time > 1 - 1e-9:
            self.time = measurement.time
            self.state = state
            self.measurements += 1
            self._filters, self._updated = self._updated, self._filters
            pull = max(_LEAST_PULL, 1 / self.measurements)
            self._typical_variance *= (measurement.variance / self._typical_variance) ** pull
        return state

    def _state_with(self, measurement: Measurement) -> State:
        expected = self.angle_at(measurement.time)
        return State(
            *kalman.update(
                self._models,
                self._filters,
                self._updated,
                measurement.time - self.time,
                expected + wrap_180(measurement.angle - expected),
                measurement.variance,
                self._typical_variance,
                measurement.is_jump,
            )
        )
