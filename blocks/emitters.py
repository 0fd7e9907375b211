"""Says who is who, and makes the records.  Detections → Bearings.

Each detection goes to a track, which smooths its direction, and to an emitter, whose spells on the
air are its emissions. Nothing after this block decides whether two things are the same.

It outlives a station's changes of settings. A new calibration or window begins the tracks again,
while the emitters and their emissions go on.
"""

from collections.abc import Iterator

from blocks.core.block import Block
from blocks.core.detection import WindowResult
from blocks.core.emission import EmissionUpdate
from blocks.core.messages import Bearings, Detections, Message, Sighting
from blocks.core.record import record_of
from blocks.core.site import NO_POSE, Pose
from blocks.core.stream import Stream
from blocks.kernels.jit import kernels_in
from blocks.places.navigator import Navigator, Poses, place
from blocks.tracking import kalman
from blocks.tracking.clock import ListeningClock, longest_wait_s
from blocks.tracking.directory import EmitterDirectory
from blocks.tracking.emitter import Emitter
from blocks.tracking.identities import Identities
from blocks.tracking.observation import WindowContext
from blocks.tracking.track import Tracked
from blocks.tracking.tracks import Tracks


class Emitters(Block):
    def __init__(self, directory: EmitterDirectory | None = None) -> None:
        """Several runs may share one directory, one after another."""
        super().__init__()
        self.directory = EmitterDirectory() if directory is None else directory
        self.explains = False
        """Whether records hold their error budgets."""
        self._is_live = False
        self._navigator: Navigator[Detections] = Navigator()
        self._clock = ListeningClock()
        self._tracks = Tracks()
        self._identities = Identities(self.directory)
        self._stream: Stream | None = None
        self._calibration = 0
        self._calibration_at: dict[float | None, object] = {}
        """By frequency, since each tuning of a scan has a model of its own."""
        self._first_heading_deg: float | None = None
        self._turn_deg = 0.0

    def report_emissions(self, is_live: bool) -> None:
        """From now on, emissions are measured and reported, and not only timed.

        Those of a live source also end when it is lost. A replay may pause as long as it likes.
        """
        self._identities.reports_emissions = True
        self._is_live = is_live

    def warm_up(self) -> None:
        for kernel in kernels_in(kalman):
            kernel.precompile()

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Detections)
        for placed, poses in self._navigator.place(message):
            yield self._bearings_of(placed, poses)

    def finish(self) -> Iterator[Bearings]:
        """Emissions stay open, since another pipeline may carry on. `end_emissions` ends them."""
        for placed, poses in self._navigator.finish():
            yield self._bearings_of(placed, poses)

    def idle(self, waited_s: float) -> Iterator[Bearings]:
        if self._is_live and self._stream and waited_s > longest_wait_s(self._stream):
            ended = self.end_emissions()
            if ended:
                yield Bearings(self._stream, [], {}, emissions=ended)

    def grown_emissions(self) -> list[EmissionUpdate]:
        """Returns those that are open, and have grown since they were last reported."""
        return self._identities.take_updates(with_growth=True)

    def end_emissions(self) -> list[EmissionUpdate]:
        self._identities.end_all()
        return self._identities.take_updates()

    def _bearings_of(self, message: Detections, poses: Poses) -> Bearings:
        stream = message.stream
        sightings = []
        for result in message.windows:
            window = self._advance_to(result, stream, poses[result.start])
            tracked = self._tracks.follow(result.channels, window)
            emitters = self._identities.hear(tracked, window)
            for each, emitter in zip(tracked, emitters, strict=True):
                sightings.append(self._sighting_of(each, emitter, window))
        on_air = self._identities.on_air(stream)
        updates = self._identities.take_updates()
        return Bearings(stream, sightings, message.spans, on_air, updates, message.arrived_s)

    def _advance_to(self, result: WindowResult, stream: Stream, pose: Pose) -> WindowContext:
        """Lets the time up to this window pass, and ends what cannot outlast it."""
        before = self._stream
        self._stream = stream
        if self._clock.advance(stream, result.start):
            self._tracks.wait(self._clock)
            self._identities.wait(self._clock, stream)
        else:
            if before and before.format.coverage != stream.format.coverage:
                self._calibration_at = {}
                self._identities.carry_over(before)
            self._tracks.end_all()
            self._identities.end_all()
        if stream is not before:
            is_recalibrated = self._note_calibration(stream)
            if is_recalibrated or (before and _tracked_as(before) != _tracked_as(stream)):
                self._tracks.end_all()
        if stream.site.moves and pose.heading_deg is not None:  # else it is taken to go straight on
            if self._first_heading_deg is None:
                self._first_heading_deg = pose.heading_deg
            self._turn_deg = pose.heading_deg - self._first_heading_deg
        return WindowContext(
            stream,
            result.start,
            result.snapshots,
            self._clock.time,
            pose,
            self._turn_deg,
            self._calibration,
        )

    def _note_calibration(self, stream: Stream) -> bool:
        """Returns whether it has changed since this frequency was last heard."""
        calibration = stream.array, stream.site
        frequency_hz = stream.format.frequency_hz
        if self._calibration_at.setdefault(frequency_hz, calibration) == calibration:
            return False
        self._calibration += 1
        self._calibration_at = {frequency_hz: calibration}
        return True

    def _sighting_of(
        self, tracked: Tracked, emitter: Emitter | None, window: WindowContext
    ) -> Sighting:
        stream = window.stream
        record = record_of(
            tracked.detection,
            tracked.channel,
            window.start,
            window.snapshots,
            stream,
            self.explains,
        )
        if window.pose is not NO_POSE:
            place(record, window.pose, stream)
        if tracked.estimate:
            record.track_deg = tracked.estimate.bearing_deg
            record.track_ci95_deg = tracked.estimate.ci95_deg
            record.track_rate_deg_s = tracked.estimate.rate_deg_s
        if tracked.track and stream.has_several_emitters:
            record.emitter = tracked.track.number
        if emitter:
            record.emitter_id = emitter.id
        is_confirmed = emitter is not None and emitter.is_confirmed
        return Sighting(record, tracked.detection, tracked.channel, is_confirmed)


def _tracked_as(stream: Stream) -> tuple[object, ...]:
    """Returns the settings under which a track's filters hold."""
    analysis = stream.analysis
    return analysis.window, analysis.hop, analysis.sources, analysis.elevation_deg
