"""A detection together with what the emitters block knows of its window and its track."""

import math

import msgspec

from blocks.core.budget import WIDEST_DEG
from blocks.core.detection import Detection, SampleSpan
from blocks.core.geometry import wrap_360
from blocks.core.site import Pose
from blocks.core.stream import Stream
from blocks.matching import UNCUT_WIDTH_HZ, Appearance, Signature


class WindowContext(msgspec.Struct, frozen=True, gc=False):
    """When and how one window was taken."""

    stream: Stream
    start: int
    snapshots: int
    time: int
    """Of its start, on the `ListeningClock`."""
    pose: Pose
    turn_deg: float
    """How far a moving station has turned since the run began. Tracks do not turn with it."""
    calibration: int
    """Rises whenever the array's model or the site changes."""


class TrackEstimate(msgspec.Struct, frozen=True, gc=False):
    """What a track says of its source in one window."""

    bearing_deg: float
    ci95_deg: float
    rate_deg_s: float | None


class Observation(msgspec.Struct, frozen=True, gc=False):
    """One detection, as its emitter and its emission take it."""

    detection: Detection
    window: WindowContext
    track_number: int | None
    """As the record gives it, which is only where there may be several."""
    track: TrackEstimate | None
    """None if the track did not take this detection for its source's own."""
    interrupts: bool
    """Whether it is an outlier in the track of another emitter, which is still on the air."""
    is_alone: bool = True
    """Whether it is the only detection of its channel."""
    may_be_an_echo: bool = False
    """Whether it may be no more than an echo or a fade of another detection in its channel."""

    @property
    def span(self) -> SampleSpan:
        """From when it was first on in its window, to when it was last on."""
        window = self.window
        end = window.start + window.snapshots
        pulses = self.detection.pulses or ((window.start, end),)
        return max(window.start, pulses[0][0]), min(end, pulses[-1][1])


def band_of(detection: Detection, stream: Stream) -> tuple[float, float]:
    """Returns the centre and the width by which its emitter is known, in hertz."""
    if detection.passband:
        return detection.passband.centre_hz, detection.passband.bandwidth_hz
    return stream.format.frequency_hz or 0.0, UNCUT_WIDTH_HZ


def appearance_of(
    detection: Detection, window: WindowContext, bearing_deg: float, ci95_deg: float
) -> Appearance:
    """Returns how the detection's emitter looks at that bearing, in terms that outlast the run."""
    stream = window.stream
    pose = window.pose
    azimuth_deg = None
    if pose.heading_deg is not None:
        azimuth_deg = wrap_360(pose.heading_deg + bearing_deg)
        ci95_deg = math.hypot(ci95_deg, stream.site.heading_error_deg, pose.error_deg)
    if stream.array.uncalibrated or "uncalibrated" in detection.budget.flags:
        ci95_deg = WIDEST_DEG
    centre_hz, bandwidth_hz = band_of(detection, stream)
    return Appearance(
        centre_hz=centre_hz,
        bandwidth_hz=bandwidth_hz,
        bearing_deg=bearing_deg,
        ci95_deg=ci95_deg,
        elevation_deg=detection.elevation_deg or 0.0,
        elevation_ci95_deg=detection.budget.elevation_ci95_deg or WIDEST_DEG,
        azimuth_deg=azimuth_deg,
        station=stream.site.name if stream.site.has_position else None,
        position=pose.position,
        signature=signature_of(detection, window),
    )


def signature_of(detection: Detection, window: WindowContext) -> Signature:
    format = window.stream.format
    tuning = format.tuning_id, format.frequency_hz, format.is_conjugated
    return Signature.of(detection, tuning, window.calibration)
