"""An emitter: the lasting identity behind emissions, with what it looked like when last heard."""

import math

from msgspec.structs import replace

from blocks.core.detection import Passband
from blocks.core.emission import EmissionUpdate, EmitterRecord
from blocks.matching import Appearance, separation_deg
from blocks.tracking.emission import Emission, is_unmistakable
from blocks.tracking.observation import Observation, WindowContext, appearance_of

_LONGEST_DRIFT_S = 60.0  # after a longer pause, its last rate says nothing of where it is


class Emitter:
    """It has at most one emission at a time."""

    # A history may know a hundred thousand.
    __slots__ = (
        "_dated_rate",
        "_faint",
        "_latest",
        "_remembered",
        "emission",
        "heard_at",
        "id",
        "is_confirmed",
        "is_new",
        "listened",
        "passband",
    )

    def __init__(self, id: int, appearance: Appearance, is_new: bool) -> None:
        """Its appearance's band is the one that it is known by, wherever it is heard later."""
        self.id = id
        self.is_new = is_new
        """Whether it has yet to finish its first emission."""
        self.is_confirmed = not is_new
        """Whether it has had an emission, and so is more than a false alarm or a ghost."""
        self.emission: Emission | None = None
        self.passband: Passband | None = None
        """Where it was last heard."""
        self.listened = 0
        """The snapshots for which it has been listened to. The next is on the same clock."""
        self.heard_at = -math.inf
        self._remembered = appearance
        self._latest: Observation | None = None
        self._faint: tuple[Observation, int] | None = None
        self._dated_rate: tuple[float, float] | None = None

    @property
    def silence(self) -> float:
        """The snapshots for which it has been listened to in vain."""
        return self.listened - self.heard_at

    @property
    def band(self) -> tuple[float, float]:
        """The centre and the width by which it is known, in hertz."""
        return self._remembered.centre_hz, self._remembered.bandwidth_hz

    @band.setter
    def band(self, band: tuple[float, float]) -> None:
        self._remembered = replace(self._remembered, centre_hz=band[0], bandwidth_hz=band[1])

    def appearance(self) -> Appearance:
        """Returns how it looked when it was last heard, which follows its track."""
        latest = self._latest
        if latest is None:
            return self._remembered
        detection = latest.detection
        flags = detection.budget.flags
        bearing_deg = latest.track.bearing_deg if latest.track else detection.bearing_deg
        ci95_deg = detection.budget.ci95_deg  # amid fading, that within which its windows fall
        if latest.track and "fading" not in flags:
            ci95_deg = latest.track.ci95_deg
        return self._updated(appearance_of(detection, latest.window, bearing_deg, ci95_deg), flags)

    def remember(self, appearance: Appearance, flags: list[str]) -> None:
        """It has finished an emission that looked so."""
        self._remembered = self._updated(appearance, flags)
        self._latest = None
        self.is_confirmed = True
        self.is_new = False

    def _updated(self, new: Appearance, flags: list[str]) -> Appearance:
        """Returns what is to be remembered, now that it has looked like `new`.

        A rough bearing that agrees leaves a finer one from an earlier emission as it is. Amid
        fading it does not, since the finer one was then too sure.
        """
        old = self._remembered
        is_rough = new.ci95_deg > 2 * old.ci95_deg and not self.is_new
        is_old_in_doubt = "fading" in flags and "uncalibrated" not in flags
        if (
            is_rough
            and not is_old_in_doubt
            and separation_deg(new, old) < new.ci95_deg + old.ci95_deg
        ):
            return replace(old, signature=new.signature)
        return replace(new, centre_hz=old.centre_hz, bandwidth_hz=old.bandwidth_hz)

    def drift_deg(self, window: WindowContext) -> float:
        """Returns how far it has turned by that window, if it has kept its last rate."""
        dated_rate = _dated_rate_of(self._latest) if self._latest else self._dated_rate
        if dated_rate is None:
            return 0.0
        then_s, rate_deg_s = dated_rate
        pause_s = _seconds_of(window) - then_s
        return rate_deg_s * pause_s if 0 < pause_s < _LONGEST_DRIFT_S else 0.0

    def hear(self, observation: Observation, is_summarised: bool) -> None:
        """Takes one of its detections. A lone, faint one counts only if the next window has one."""
        detection = observation.detection
        stream = observation.window.stream
        follows_on = self.listened - self.heard_at <= stream.analysis.hop
        faint = self._faint
        self._faint = None
        self.heard_at = self.listened
        self.passband = detection.passband
        if "ghost" not in detection.budget.flags:
            # Its rhythm may prove a faint pulse, where windows are too few for chance to give one.
            is_a_pulse = detection.pulses and (stream.format.band or stream.analysis.pulse)
            if follows_on and faint:
                self._add(*faint, is_summarised)
            if follows_on or is_a_pulse or is_unmistakable(observation):
                self._add(observation, self.listened, is_summarised)
            else:
                self._faint = observation, self.listened
        if not self.is_confirmed:
            self._latest = observation

    def take_over_from(self, other: "Emitter") -> None:
        """The other has turned out to be this one, which is not on the air by any other track."""
        self.emission = other.emission
        other.emission = None
        self._faint = other._faint
        other._faint = None
        self.listened = other.listened
        self.heard_at = other.heard_at
        other.heard_at = -math.inf

    def is_emission_over(self) -> bool:
        if self.emission is None:
            return False
        silence = self.listened - self.emission.last_listened
        if silence <= self.emission.last.window.stream.analysis.hop:
            return False  # which spares working out the hang time for every window
        return silence > self.emission.hang_time_samples

    def end_emission(self) -> EmissionUpdate | None:
        """Returns its last update, if it is to be reported."""
        update = self.update(has_ended=True)
        if self.emission and self.emission.is_confirmed:
            self._dated_rate = _dated_rate_of(self.emission.last)
            self.remember(self.appearance(), self.emission.last.detection.budget.flags)
        self.emission = None
        return update

    def withdraw_emission(self) -> None:
        """It was no emission after all, and has not been reported."""
        self.emission = None
        self.heard_at = -math.inf

    def update(self, has_ended: bool) -> EmissionUpdate | None:
        """Returns its emission as far as it has gone, if that is to be reported."""
        emission = self.emission
        if not (emission and emission.summary and emission.is_confirmed):
            return None
        emission.windows_reported = emission.windows
        record = emission.summary.record(has_ended)
        record.period_s = emission.period_s
        record.emitter_id = self.id
        rate_hz = emission.last.window.stream.format.sample_rate_hz or math.inf
        hang_time_us = round(1e6 * emission.hang_time_samples / rate_hz)
        emitter = emitter_record_of(self.id, self.appearance())
        return EmissionUpdate(emission.key, record, emitter, has_ended, hang_time_us)

    def _add(self, observation: Observation, listened: int, is_summarised: bool) -> None:
        if self.emission is None:
            self.emission = Emission(observation, listened, is_summarised)
        self.emission.add(observation, listened)
        if self.emission.is_confirmed and not self.emission.is_interruption:
            self.is_confirmed = True
            if observation.track or self._latest is None:
                self._latest = observation


def emitter_record_of(id: int, appearance: Appearance) -> EmitterRecord:
    latitude, longitude = appearance.position or (None, None)
    return EmitterRecord(
        id=id,
        centre_hz=appearance.centre_hz,
        bandwidth_hz=appearance.bandwidth_hz,
        bearing_deg=appearance.bearing_deg,
        azimuth_deg=appearance.azimuth_deg,
        ci95_deg=appearance.ci95_deg,
        station=appearance.station,
        latitude=latitude,
        longitude=longitude,
    )


def appearance_in(record: EmitterRecord) -> Appearance:
    position = None
    if record.latitude is not None and record.longitude is not None:
        position = record.latitude, record.longitude
    return Appearance(
        centre_hz=record.centre_hz,
        bandwidth_hz=record.bandwidth_hz,
        bearing_deg=record.bearing_deg,
        ci95_deg=record.ci95_deg,
        azimuth_deg=record.azimuth_deg,
        station=record.station,
        position=position,
    )


def _dated_rate_of(observation: Observation) -> tuple[float, float] | None:
    """Returns its time in seconds, and its track's rate in degrees a second."""
    if observation.track is None or observation.track.rate_deg_s is None:
        return None
    return _seconds_of(observation.window), observation.track.rate_deg_s


def _seconds_of(window: WindowContext) -> float:
    format = window.stream.format
    unix_ns = format.unix_ns(window.start)
    return window.time / (format.sample_rate_hz or math.inf) if unix_ns is None else unix_ns / 1e9
