"""Sums an emission's windows up into its record."""

import math
from collections import Counter

from blocks.core.budget import WIDEST_DEG
from blocks.core.detection import Passband
from blocks.core.emission import EmissionRecord
from blocks.core.geometry import wrap_180, wrap_360
from blocks.core.times import iso_time
from blocks.tracking.observation import Observation

_EARLY_WINDOWS = 20  # if fading shows within so many, those before it faded too, unflagged
_SPIKE_DB = 10.0  # above both its neighbours, a window's SNR is not believed


class _MeanAngle:
    """The running mean of an angle, with weights of 1 / interval²."""

    def __init__(self) -> None:
        self.count = 0
        self._unwrapped_deg = 0.0
        self._weight = 0.0
        self._squares = 0.0
        self.mean_deg = 0.0

    def add(self, angle_deg: float, ci95_deg: float) -> None:
        self.count += 1
        self._unwrapped_deg += wrap_180(angle_deg - self._unwrapped_deg)
        weight = 1 / max(ci95_deg, 1e-9) ** 2
        miss_deg = self._unwrapped_deg - self.mean_deg
        self._weight += weight
        self.mean_deg += miss_deg * weight / self._weight
        self._squares += weight * miss_deg * (self._unwrapped_deg - self.mean_deg)

    def ci95_deg(self, bias_deg: float = 0.0) -> float:
        """Returns a typical window's interval, or the windows' scatter if that is wider.

        Windows share their echoes and their calibration, so averaging does not narrow it.
        """
        width_deg = math.sqrt(max(self.count, 1.96**2 * self._squares) / self._weight)
        return min(WIDEST_DEG, math.hypot(width_deg, bias_deg))


class _Directions:
    """The mean direction, and the flags that qualify it, under one calibration."""

    def __init__(self, calibration: int) -> None:
        self.calibration = calibration
        self.windows = 0
        self.flags: Counter[str] = Counter()
        self.elevation = _MeanAngle()
        self._unsmoothed = _MeanAngle()
        self._forget_the_bearings()

    def _forget_the_bearings(self) -> None:
        self.bearing = _MeanAngle()
        self.azimuth = _MeanAngle()
        self.mirror_azimuth = _MeanAngle()

    def add(self, observation: Observation) -> None:
        """Amid fading it takes the track's, whose interval counts only the independent fades."""
        detection = observation.detection
        flags = detection.budget.flags
        bearing_deg = detection.bearing_deg
        width_deg = detection.budget.ci95_deg
        self._unsmoothed.add(bearing_deg, width_deg)
        has_faded = "fading" in self.flags
        if observation.track and (has_faded or "fading" in flags):
            if not has_faded and self.windows < _EARLY_WINDOWS:
                self._forget_the_bearings()
            bearing_deg = observation.track.bearing_deg
            width_deg = observation.track.ci95_deg
        self.bearing.add(bearing_deg, width_deg)

        stream = observation.window.stream
        pose = observation.window.pose
        if pose.heading_deg is not None:
            width_deg = math.hypot(width_deg, stream.site.heading_error_deg, pose.error_deg)
            self.azimuth.add(pose.heading_deg + bearing_deg, width_deg)
            if stream.geometry.is_linear:
                self.mirror_azimuth.add(pose.heading_deg + 180 - bearing_deg, width_deg)
        if detection.elevation_deg is not None and detection.budget.elevation_ci95_deg is not None:
            self.elevation.add(detection.elevation_deg, detection.budget.elevation_ci95_deg)
        self.windows += 1
        for flag in flags:
            self.flags[flag] += 1

    @property
    def smoothing_bias_deg(self) -> float:
        """Two talkers by turns pass for one that fades, and its track then lies between them."""
        return wrap_180(self._unsmoothed.mean_deg - self.bearing.mean_deg)


class _PeakSnr:
    """The highest SNR, among windows that do not overlap.

    Now and then one window of a weak, steady source passes for a strong, keyed one. So a window
    that is far above both its neighbours does not count.
    """

    def __init__(self) -> None:
        self._peak_db = -math.inf
        self._before_db = math.inf
        self._last_db = -math.inf
        self._next_time: int | None = None

    def add(self, observation: Observation) -> None:
        window = observation.window
        snr_db = observation.detection.snr_db
        if self._next_time is not None:
            if window.time < self._next_time:
                return
            if self._last_db <= max(self._before_db, snr_db) + _SPIKE_DB:
                self._peak_db = max(self._peak_db, self._last_db)
            self._before_db = self._last_db
        self._last_db = snr_db
        self._next_time = window.time + window.snapshots

    def peak_db(self, has_ended: bool) -> float:
        is_last_believed = has_ended or self._last_db <= self._before_db + _SPIKE_DB
        return max(self._peak_db, self._last_db) if is_last_believed else self._peak_db


class EmissionSummary:
    def __init__(self, first: Observation) -> None:
        self._first_window = first.window
        self._first_sample, _ = first.span
        self._last = first
        self._windows = 0
        self._directions = _Directions(first.window.calibration)
        self._peak_snr = _PeakSnr()
        self._peak_power_db: float | None = None
        self._passbands: Counter[Passband | None] = Counter()

    def add(self, observation: Observation) -> None:
        window = observation.window
        is_recalibrated = window.calibration != self._directions.calibration
        if is_recalibrated and not window.stream.array.uncalibrated:
            self._directions = _Directions(window.calibration)  # the earlier ones were wrong
        self._directions.add(observation)
        self._peak_snr.add(observation)
        power_db = observation.detection.power_db
        if power_db is not None and (self._peak_power_db is None or power_db > self._peak_power_db):
            self._peak_power_db = power_db
        self._passbands[observation.detection.passband] += 1
        self._last = observation
        self._windows += 1

    def record(self, has_ended: bool) -> EmissionRecord:
        """Returns all but its period and its emitter. Samples are counted as its first window's."""
        first = self._first_window
        last = self._last.window
        stream = last.stream
        directions = self._directions
        bias_deg = directions.smoothing_bias_deg
        mean_deg = directions.bearing.mean_deg
        _, stop = self._last.span
        record = EmissionRecord(
            start=iso_time(first.stream.format.unix_ns(self._first_sample)),
            end=iso_time(stream.format.unix_ns(stop)),
            start_sample=self._first_sample,
            end_sample=first.start + last.time - first.time + stop - last.start,
            bearing_deg=mean_deg if stream.geometry.is_linear else wrap_360(mean_deg),
            ci95_deg=directions.bearing.ci95_deg(bias_deg),
            peak_snr_db=self._peak_snr.peak_db(has_ended),
            frequency_hz=stream.format.frequency_hz,
            windows=self._windows,
            flags=[f for f, count in directions.flags.items() if 2 * count > directions.windows],
            emitter=self._last.track_number,
            peak_power_db=self._peak_power_db,
        )
        ((commonest, _),) = self._passbands.most_common(1)
        if commonest:
            record.offset_hz = commonest.offset_hz
            record.frequency_hz = commonest.frequency_hz
            record.bandwidth_hz = commonest.bandwidth_hz
        if directions.elevation.count:
            record.elevation_deg = directions.elevation.mean_deg
            record.elevation_ci95_deg = directions.elevation.ci95_deg()
        if directions.azimuth.count:
            record.azimuth_deg = wrap_360(directions.azimuth.mean_deg)
            record.azimuth_ci95_deg = directions.azimuth.ci95_deg(bias_deg)
        if directions.mirror_azimuth.count:
            record.mirror_azimuth_deg = wrap_360(directions.mirror_azimuth.mean_deg)
        if last.pose.heading_deg is not None:
            record.heading_deg = wrap_360(last.pose.heading_deg)
        if stream.site.has_position:
            record.station = stream.site.name
            record.latitude, record.longitude = last.pose.position or (None, None)
        return record
