"""All the tracks of a run, and what their past adds to each detection's budget."""

import itertools

from msgspec.structs import replace

from blocks.core.budget import WIDEST_DEG
from blocks.core.detection import ChannelResult, Detection, Passband
from blocks.core.geometry import wrap_180
from blocks.tracking.association import Pairing, is_as_expected, pair_up
from blocks.tracking.clock import ListeningClock
from blocks.tracking.observation import WindowContext
from blocks.tracking.track import Track, Tracked


class Tracks:
    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._of_channel: dict[Passband | None, Track] = {}
        """Where a listed channel holds one source, its one track takes every detection."""
        self._free: list[Track] = []
        """Otherwise tracks come and go, and each takes the detections that match it."""

    def end_all(self) -> None:
        self._of_channel = {}
        self._free = []

    def wait(self, clock: ListeningClock) -> None:
        """Another window has been listened to."""
        for track in self._of_channel.values():
            track.wait(clock.listened)
        for track in self._free:
            track.wait(clock.listened_to(track.passband))
            if not track.is_alive:
                self._free = [each for each in self._free if each is not track]

    def follow(self, channels: list[ChannelResult], window: WindowContext) -> list[Tracked]:
        """Returns what there is to record of the window, in the order of its channels."""
        if window.stream.has_one_track_a_channel:
            tracked = [self._follow_in_its_channel(channel, window) for channel in channels]
        else:
            tracked = self._follow_freely(channels, window)
        if window.stream.array.uncalibrated:
            for each in tracked:
                _widen_to_every_direction(each)
        return tracked

    def _follow_in_its_channel(self, channel: ChannelResult, window: WindowContext) -> Tracked:
        track = self._of_channel.get(channel.passband)
        if track is None:
            track = Track(next(self._numbers), channel.passband, window.stream)
            self._of_channel[channel.passband] = track
        if not channel.detections:
            return Tracked(channel, None, track, track.coast(window))
        tracked = track.follow(channel.detections[0], channel, window)
        has_begun_again = not (tracked.is_outlier or tracked.is_same_source)
        if has_begun_again and track.detections > 1:
            track.number = next(self._numbers)
        return tracked

    def _follow_freely(self, channels: list[ChannelResult], window: WindowContext) -> list[Tracked]:
        if len(channels) == len(self._free) == 1 and len(channels[0].detections) == 1:
            (channel,), (track,) = channels, self._free
            if is_as_expected(channel.strongest, track, window):  # as nearly always
                return [track.follow(channel.strongest, channel, window)]
        pairings = iter(pair_up(channels, self._free, window))
        tracked = []
        for channel in channels:
            if not channel.detections:
                tracked.append(self._through_a_silence(channel, window))
            for detection in channel.detections:
                tracked.append(self._as_paired(next(pairings), channel, detection, window))
        return tracked

    def _through_a_silence(self, channel: ChannelResult, window: WindowContext) -> Tracked:
        """Returns the record of an empty channel, with the track that was last heard there."""
        its_own = [track for track in self._free if track.passband == channel.passband]
        track = min(its_own, key=lambda each: (not each.is_settled, each.silence), default=None)
        return Tracked(channel, None, track, track.coast(window) if track else None)

    def _as_paired(
        self, pairing: Pairing, channel: ChannelResult, detection: Detection, window: WindowContext
    ) -> Tracked:
        track = pairing.own
        if track is None:
            track = Track(next(self._numbers), detection.passband, window.stream)
            self._free.append(track)
        if pairing.hidden:
            tracked = _shared_by([*pairing.hidden, track], channel, detection, window)
        else:
            tracked = track.follow(detection, channel, window)
        if pairing.fading and tracked.detection and not track.is_settled:
            tracked.detection = _as_an_echo_of(pairing.fading, tracked.detection, window)
        return tracked


def _shared_by(
    tracks: list[Track], channel: ChannelResult, detection: Detection, window: WindowContext
) -> Tracked:
    """Returns the record of a detection that holds several tracks' sources.

    The detection lies between them and would pull them together, so they coast through it.

    Its interval must hold them all. It is recorded as the last one's.
    """
    furthest_deg = max(_miss_deg(track, detection, window) for track in tracks)
    reach_deg = furthest_deg + min(track.appearance().ci95_deg for track in tracks)
    budget = detection.budget.reaching(reach_deg, "unresolved", "ambiguous")
    estimates = [track.coast_hidden(window) for track in tracks]
    detection = replace(detection, budget=budget)
    return Tracked(channel, detection, tracks[-1], estimates[-1], is_outlier=True)


def _as_an_echo_of(fading: Track, detection: Detection, window: WindowContext) -> Detection:
    """Returns the detection with its interval widened.

    A new source beside one that fades may be its echo, so its interval must reach that one.
    """
    reach_deg = _miss_deg(fading, detection, window)
    if fading.estimate:
        reach_deg += fading.estimate.ci95_deg
    return replace(detection, budget=detection.budget.reaching(reach_deg, "fading", "fading"))


def _widen_to_every_direction(tracked: Tracked) -> None:
    """With unknown phases a bearing is steady but meaningless. So it is tracked by its noise,
    which keeps sources apart, and only then given its true interval."""
    if tracked.estimate:
        tracked.estimate = replace(tracked.estimate, ci95_deg=WIDEST_DEG)
    if tracked.detection:
        budget = tracked.detection.budget.reaching(WIDEST_DEG, "uncalibrated", "uncalibrated")
        if budget.elevation_ci95_deg is not None:
            budget = replace(budget, elevation_ci95_deg=WIDEST_DEG)
        tracked.detection = replace(tracked.detection, budget=budget)


def _miss_deg(track: Track, detection: Detection, window: WindowContext) -> float:
    return abs(wrap_180(track.expected_deg(window) - window.turn_deg - detection.bearing_deg))
