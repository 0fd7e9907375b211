"""Decides which emitter each tracked detection is of, and keeps the emitters' emissions."""

import math

from blocks.core.detection import ChannelResult, Detection
from blocks.core.emission import EmissionUpdate
from blocks.core.geometry import wrap_180
from blocks.core.stream import Stream
from blocks.matching import Appearance, mismatch
from blocks.tracking.clock import ListeningClock
from blocks.tracking.directory import TOLERANCE, EmitterDirectory
from blocks.tracking.emission import usual_hang_samples
from blocks.tracking.emitter import Emitter
from blocks.tracking.observation import Observation, WindowContext, appearance_of, band_of
from blocks.tracking.track import Tracked, longest_coast

ON_AIR_S = 1.0
"""An emitter counts as on the air for so long after a detection, and so between its pulses."""

_DOUBTS = frozenset({"poor_fit", "fading", "ambiguous"})
_FADE_RAD = 0.7  # across the array: how far fading turns a wavefront and leaves it plane
_EARLY_WINDOWS = 20  # within so many, a new emitter may yet turn out to be a known one's skirt


class Identities:
    """A track keeps its emitter while that is on the air. Otherwise the directory is asked."""

    def __init__(self, directory: EmitterDirectory) -> None:
        self.reports_emissions = False
        self._directory = directory
        self._active: dict[Emitter, None] = {}
        """Those that have been heard lately, whose silences are counted."""
        self._interrupters: dict[Emitter, list[Emitter]] = {}
        """By emitter: those whose detections its track has just left out as outliers."""
        self._cut_off: dict[Emitter, Stream] = {}
        """Those that were on the air when the channels changed, with the stream from before."""
        self._listened_since_cut_off = 0
        self._updates: list[EmissionUpdate] = []

    def wait(self, clock: ListeningClock, stream: Stream) -> None:
        """Another window has been listened to. Emissions whose silence is too long end."""
        for emitter in list(self._active):
            emitter.listened += clock.listened_to(emitter.passband)
            if emitter.emission:
                if emitter.is_emission_over():
                    self._end_emission_of(emitter)
            elif emitter.silence > longest_coast(stream):
                self._deactivate(emitter)
        if self._cut_off:
            self._listened_since_cut_off += clock.listened
            if self._listened_since_cut_off > longest_coast(stream):
                self._cut_off = {}

    def end_all(self) -> None:
        for emitter in list(self._active):
            self._end_emission_of(emitter)
            self._deactivate(emitter)

    def carry_over(self, before: Stream) -> None:
        """The channels are changing. Those on the air may be met again at quite another width."""
        on_air = self.on_air(before)
        self._cut_off = {
            emitter: before
            for emitter in self._active
            if emitter.id in on_air and emitter.is_confirmed
        }
        self._listened_since_cut_off = 0

    def hear(self, window_tracked: list[Tracked], window: WindowContext) -> list[Emitter | None]:
        """Returns each detection of one window to its emitter, and returns those emitters.

        Two that one window tells apart are two, so none is taken twice.
        """
        emitters: list[Emitter | None] = []
        taken: set[Emitter] = set()
        for tracked in window_tracked:
            emitter = self._settled_emitter(tracked, window) if tracked.detection else None
            if emitter is None or emitter in taken:
                emitters.append(None)
            else:
                emitters.append(emitter)
                taken.add(emitter)
        for place, tracked in enumerate(window_tracked):
            if tracked.detection:
                emitter = emitters[place]
                if emitter is None:
                    emitter = emitters[place] = self._identify(tracked, window, taken)
                    taken.add(emitter)
                self._give(emitter, tracked, window)
        return emitters

    def on_air(self, stream: Stream) -> set[int]:
        """Returns the numbers of those heard in the last second or so of listening to them."""
        rate_hz = stream.format.sample_rate_hz or math.inf
        longest = ON_AIR_S * rate_hz + 1.5 * stream.analysis.hop
        return {
            emitter.id
            for emitter in self._active
            if emitter.silence <= longest
            and not (emitter.emission and emitter.emission.is_interruption)
        }

    def take_updates(self, with_growth: bool = False) -> list[EmissionUpdate]:
        """Returns the emissions that have ended or begun since the last call, and perhaps those
        that have only grown."""
        updates = self._updates
        self._updates = []
        for emitter in self._active if self.reports_emissions else ():
            emission = emitter.emission
            if emission is None or emission.is_interruption:
                continue
            has_grown = with_growth and emission.windows > emission.windows_reported
            is_due = has_grown or not emission.windows_reported
            if is_due and (update := emitter.update(has_ended=False)):
                updates.append(update)
        return updates

    def _settled_emitter(self, tracked: Tracked, window: WindowContext) -> Emitter | None:
        """Returns the track's emitter, unless there is cause to ask the directory."""
        if not (tracked.detection and tracked.track and tracked.is_same_source):
            return None
        emitter = tracked.track.emitter
        if not (emitter and emitter.emission and emitter.emission.is_confirmed):
            return None
        if (
            emitter.is_new
            and emitter.emission.windows < _EARLY_WINDOWS
            and tracked.channel.passband
        ):
            return emitter if band_of(tracked.detection, window.stream) == emitter.band else None
        return emitter

    def _identify(self, tracked: Tracked, window: WindowContext, taken: set[Emitter]) -> Emitter:
        detection = tracked.detection
        assert detection is not None and tracked.track is not None
        own = tracked.track.emitter if tracked.is_same_source else None
        if own is not None and (own in taken or own not in self._active):
            own = None
        # The track's own widening is left out, since that reaches the source from before a jump.
        width_deg = detection.budget.without("fading").ci95_deg
        new = appearance_of(detection, window, detection.bearing_deg, width_deg)
        if own is None:
            return self._known_as(new, window, taken) or self._directory.add_new(new)

        # A new emitter matches its own track, so the question is whether an older one does too.
        found = self._directory.identify(new, window, taken | {own} if own.is_new else taken, own)
        if found is None or (own.is_new and not found.is_confirmed):
            return own if own.is_new or own.emission else self._directory.add_new(new)
        if found is not own:
            self._hand_over(own, found)
        return found

    def _known_as(
        self, new: Appearance, window: WindowContext, taken: set[Emitter]
    ) -> Emitter | None:
        """Returns the emitter that matches, if any does.

        Also tries those that a change of the channels cut off, whatever their widths were.
        """
        if found := self._directory.identify(new, window, taken):
            return found
        costs = {}
        for emitter, before in self._cut_off.items():
            tolerance = TOLERANCE._replace(
                gap_hz=_uncut_reach_hz(before, window.stream), width_ratio=math.inf
            )
            cost = mismatch(new, emitter.appearance(), tolerance, emitter.drift_deg(window))
            if cost is not None and emitter not in taken and emitter not in self._active:
                costs[emitter] = cost
        if found := min(costs, key=costs.__getitem__, default=None):
            self._directory.add_band(found, (new.centre_hz, new.bandwidth_hz))
        return found

    def _hand_over(self, mistaken: Emitter, emitter: Emitter) -> None:
        """A track's first windows were given to the wrong emitter."""
        if emitter.emission is None:
            emitter.take_over_from(mistaken)
        else:
            self._end_emission_of(mistaken)
        if mistaken.is_new:
            mistaken.is_confirmed = False
            self._deactivate(mistaken)

    def _give(self, emitter: Emitter, tracked: Tracked, window: WindowContext) -> None:
        detection = tracked.detection
        track = tracked.track
        assert detection is not None and track is not None
        stream = window.stream
        before = track.emitter
        interrupts = False
        if not tracked.is_outlier or before is None:
            track.emitter = emitter
            if self._interrupters:
                self._withdraw_interruptions_of(emitter)
        elif before is not emitter and before.emission:
            interrupts = before.silence <= usual_hang_samples(stream)
            if interrupts:
                self._interrupters.setdefault(before, []).append(emitter)
        if emitter not in self._active:
            self._active[emitter] = None
            self._directory.note_on_air(emitter)
        if emitter.is_new and detection.passband:
            self._directory.note_first_band(emitter, band_of(detection, stream))
        is_its_track = not tracked.is_outlier or tracked.is_same_source
        is_alone = len(tracked.channel.detections) == 1
        observation = Observation(
            detection,
            window,
            track.number if stream.has_several_emitters else None,
            tracked.estimate if is_its_track else None,
            interrupts,
            is_alone,
            not is_alone and _may_be_an_echo(detection, tracked.channel),
        )
        if emitter.emission and emitter.emission.has_ended_before(observation, emitter.listened):
            self._end_emission_of(emitter)
        emitter.hear(observation, self.reports_emissions)

    def _withdraw_interruptions_of(self, emitter: Emitter) -> None:
        """Its track has gone on, so the outliers within it were no emissions."""
        for other in self._interrupters.pop(emitter, ()):
            if other.emission and other.emission.is_interruption:
                other.withdraw_emission()

    def _end_emission_of(self, emitter: Emitter) -> None:
        self._interrupters.pop(emitter, None)
        if update := emitter.end_emission():
            self._updates.append(update)

    def _deactivate(self, emitter: Emitter) -> None:
        del self._active[emitter]
        emitter.heard_at = -math.inf
        self._directory.note_off_air(emitter)


def _may_be_an_echo(detection: Detection, channel: ChannelResult) -> bool:
    """Returns whether one of a channel's several detections may be another's echo, or its fade."""
    reach_deg = _FADE_RAD * detection.deg_per_phase_rad
    aparts_deg = [wrap_180(each.bearing_deg - detection.bearing_deg) for each in channel.detections]
    is_near_another = sum(abs(each) < reach_deg for each in aparts_deg) > 1
    return is_near_another or not _DOUBTS.isdisjoint(detection.budget.flags)


def _uncut_reach_hz(before: Stream, now: Stream) -> float:
    """Returns how far from the centre a source may lie, if just one of the streams is a whole
    band."""
    if (before.format.band is None) == (now.format.band is None):
        return 0.0
    uncut = now if before.format.band else before
    return (uncut.format.sample_rate_hz or 0.0) / 2
