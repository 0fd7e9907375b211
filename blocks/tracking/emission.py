"""An emission: one emitter's spell on the air. This decides when it counts, and when it ends."""

import math

from blocks.core.detection import Detection
from blocks.core.stream import Stream
from blocks.matching import Signature
from blocks.tracking.emission_summary import EmissionSummary
from blocks.tracking.observation import Observation
from blocks.tracking.rhythm import Rhythm

WINDOWS_TO_CONFIRM = 3
"""Faint detections in a row, which false alarms hardly ever are."""

_HANG_S = 0.1
_PLAIN_HANG_S = 0.6  # the most for a strong source, however long its windows
_PLAIN_SNR_DB = 0.0
_FADE_HANG_S = 2.0
# After a pulse, another is waited for.
_LONGEST_PERIOD_S = 3.2  # a wildlife tag's, at its slowest
_LONGEST_CODED_PERIOD_S = 41.0  # and a coded tag's, from burst to burst
_MISSED_PERIODS = 4.5  # once the period is known
_FLUTTER_OVER_BOUND = 6.0  # a half-width, which noise alone makes about twice the bound
_SHARP_RAD = 0.15  # an interval, as a phase across the array, that no false alarm has


def is_unmistakable(observation: Observation) -> bool:
    """Returns whether it is too strong or too sharp for a false alarm, and can be no echo."""
    detection, stream = observation.detection, observation.window.stream
    if observation.may_be_an_echo:
        return False
    if detection.snr_db > 0:
        return True
    return math.radians(detection.budget.ci95_deg) * stream.geometry.span_rad < _SHARP_RAD


def _flutters(detection: Detection | None) -> bool:
    """Returns whether it fades so fast, within its windows, that some will go undetected."""
    if detection is None or Signature.of(detection).is_steady:
        return False
    return detection.budget.sampling_deg > _FLUTTER_OVER_BOUND * detection.pcrlb_deg


def usual_hang_samples(stream: Stream) -> float:
    """Returns how long a silence may last before a steady emission ends."""
    step = max(stream.analysis.window, stream.analysis.hop)
    return max(WINDOWS_TO_CONFIRM * step, _HANG_S * (stream.format.sample_rate_hz or 0))


class Emission:
    """Its times are the snapshots for which its emitter has been listened to."""

    def __init__(self, first: Observation, listened: int, is_summarised: bool) -> None:
        """Only one that `is_summarised` can be reported. The others serve to confirm an emitter."""
        self.key = object()
        self.summary = EmissionSummary(first) if is_summarised else None
        self.last = first
        self._last_whole: Detection | None = None
        """The last detection that had a whole window to itself."""
        self.last_listened = listened
        self.windows = 0
        self.windows_reported = 0
        self.is_confirmed = False
        self._is_interruption = first.interrupts
        self._unbroken_since = listened
        self._rhythm = Rhythm(first.window.stream.format.sample_rate_hz or 0.0)

    @property
    def is_interruption(self) -> bool:
        """Whether it broke into another's track, and is still brief enough to be a glitch."""
        return self._is_interruption and self.windows < WINDOWS_TO_CONFIRM

    @property
    def hang_time_samples(self) -> float:
        """How long a silence may last before it ends: longer in a fade, and after a pulse."""
        stream = self.last.window.stream
        rate_hz = stream.format.sample_rate_hz or 0
        usual = usual_hang_samples(stream)
        if rate_hz and self.last.detection.snr_db > _PLAIN_SNR_DB:  # no window would miss it
            unwindowed = stream.analysis.hop - stream.analysis.window
            usual = min(usual, max(0, unwindowed) + _PLAIN_HANG_S * rate_hz)
        if self._rhythm.is_pulsed:
            if period := self._rhythm.period:
                return usual + _MISSED_PERIODS * period
            longest_s = _LONGEST_CODED_PERIOD_S if self._rhythm.is_coded else _LONGEST_PERIOD_S
            return usual + longest_s * rate_hz
        if "fading" in self.last.detection.budget.flags or _flutters(self._last_whole):
            return max(usual, _FADE_HANG_S * rate_hz)
        return usual

    @property
    def period_s(self) -> float | None:
        period = self._rhythm.period
        rate_hz = self.last.window.stream.format.sample_rate_hz
        return period / rate_hz if period and rate_hz else None

    def has_ended_before(self, observation: Observation, listened: int) -> bool:
        """Returns whether the pause before it is too long, though it spans few windows."""
        if not (observation.detection.pulses or self.last.detection.pulses):
            return False  # whole windows are counted as they go by
        _, end = self.last.span
        begin, _ = observation.span
        since_the_last = listened - self.last_listened - (end - self.last.window.start)
        pause = since_the_last + begin - observation.window.start
        return pause > 0 and pause > self.hang_time_samples

    def add(self, observation: Observation, listened: int) -> None:
        detection = observation.detection
        window = observation.window
        hop = window.stream.analysis.hop
        if listened - self.last_listened > hop:
            self._unbroken_since = listened
        self.last = observation
        self.last_listened = listened
        self.windows += 1
        if observation.is_alone and not detection.pulses:
            self._last_whole = detection

        shift = listened - window.start
        unwindowed = max(0, hop - window.snapshots)
        for begin, end in detection.pulses or [(window.start, window.start + window.snapshots)]:
            self._rhythm.add(begin + shift, end + shift, unwindowed, window.time - listened)
        if not self.is_confirmed:
            unbroken = listened - self._unbroken_since + window.snapshots
            self.is_confirmed = (
                unbroken >= WINDOWS_TO_CONFIRM * window.snapshots
                or is_unmistakable(observation)
                or (self.period_s is not None and not observation.may_be_an_echo)
            )
        if self.summary:
            self.summary.add(observation)
