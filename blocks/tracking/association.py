"""Decides which of a window's detections goes to which track, where there may be several."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import msgspec

from blocks.core.budget import WIDEST_DEG
from blocks.core.detection import ChannelResult, Detection, Passband
from blocks.core.geometry import wrap_180
from blocks.core.stream import Stream
from blocks.matching import Appearance, Signature, Tolerance, mismatch
from blocks.tracking.observation import WindowContext
from blocks.tracking.track import Track, unturned_appearance

_LEEWAY_DEG = 8.0  # for a source whose rate is not yet known
_HALF_WIDTHS = 2.5
_GAP_CHANNELS = 0.5  # so a survey's source may step to the next channel
_UNSETTLED_SLACK_DEG = 25.0  # until a track has had the time to see whether it fades
_YOUTH_COST = 0.4  # a track that has hardly begun may be a false one, beside a true one
_FADE_COST = 0.0  # so that a source that fades does not wander between tracks
_BLENDED_RAD = 0.8  # of phase across the array: two sources this near look like one
_RECENT_WINDOWS = 3.5
_DETECTIONS_TO_HIDE = 3  # a track with fewer is not sure enough to be looked for in another's


class Pairing(msgspec.Struct, frozen=True, gc=False):
    """The tracks that bear on one detection."""

    own: Track | None
    hidden: list[Track]
    """Those that are now too near it to have detections of their own."""
    fading: Track | None
    """One in its channel that is fading, and of which it may be an echo."""


def pair_up(
    channels: Sequence[ChannelResult], tracks: Sequence[Track], window: WindowContext
) -> list[Pairing]:
    """Returns one for each detection of these channels.

    It pairs the likeliest first. Then any two exchange their tracks, if that is likelier.
    """
    detections = [each for channel in channels for each in channel.detections]
    if not detections:
        return []
    stream = window.stream
    nearby = _tracks_near(detections, tracks, stream)
    are_alone = [len(channel.detections) == 1 for channel in channels for _ in channel.detections]
    costs = _costs(detections, are_alone, nearby, window)
    track_of: dict[int, Track] = {}
    taken: set[Track] = set()
    for place, track in sorted(costs, key=costs.__getitem__):
        if place not in track_of and track not in taken:
            track_of[place] = track
            taken.add(track)
    rivals = Counter(place for place, _ in costs)
    for one, other in itertools.combinations([each for each in track_of if rivals[each] > 1], 2):
        as_paired = costs[one, track_of[one]] + costs[other, track_of[other]]
        exchanged = [(one, track_of[other]), (other, track_of[one])]
        if sum(costs.get(pair, math.inf) for pair in exchanged) < as_paired:
            track_of.update(exchanged)
    pairings = []
    for place, (detection, near) in enumerate(zip(detections, nearby, strict=True)):
        own = track_of.get(place)
        spare = [track for track in near if track not in taken] if own else []
        hidden = [track for track in spare if _is_hidden_in(detection, track, window)]
        fading = None if are_alone[place] else next(filter(_is_fading_now, near), None)
        pairings.append(Pairing(own, hidden, fading))
    return pairings


def is_as_expected(detection: Detection, track: Track, window: WindowContext) -> bool:
    """Returns whether it is within the leeway of a settled track, so that `mismatch` would admit it
    whatever their intervals. With no rival, the cost does not matter."""
    if detection.passband != track.passband or detection.elevation_deg is not None:
        return False
    miss_deg = wrap_180(track.expected_deg(window) - window.turn_deg - detection.bearing_deg)
    return abs(miss_deg) < _LEEWAY_DEG and track.is_settled


def _tracks_near(
    detections: Sequence[Detection], tracks: Iterable[Track], stream: Stream
) -> list[list[Track]]:
    """Returns those in or beside each detection's channels, so that not all need be tried."""
    if stream.format.band is None:
        return [list(tracks)] * len(detections)
    by_channel: dict[object, list[Track]] = defaultdict(list)
    for track in tracks:
        for channel in _channels_of(track.passband, stream, margin=1):
            by_channel[channel].append(track)
    nearby = []
    for detection in detections:
        channels = _channels_of(detection.passband, stream, margin=0)
        near = [track for channel in channels for track in by_channel.get(channel, ())]
        nearby.append(list(dict.fromkeys(near)))
    return nearby


def _channels_of(passband: Passband | None, stream: Stream, margin: int) -> Iterable[object]:
    """Returns a key for each. A survey's are the same in every tuning of a scan."""
    band = stream.format.band
    if passband is None or band is None or not band.is_survey:
        return [passband]
    count = round(passband.bandwidth_hz / band.bandwidth_hz)
    first = math.floor(passband.centre_hz / band.bandwidth_hz - (count - 1) / 2 + 0.25)
    return range(first - margin, first + count + margin)


def _costs(
    detections: Sequence[Detection],
    are_alone: list[bool],
    nearby: list[list[Track]],
    window: WindowContext,
) -> dict[tuple[int, Track], float]:
    """Returns the cost of each pairing that could be, by the detection's place and the track."""
    band = window.stream.format.band
    gap_hz = _GAP_CHANNELS * band.bandwidth_hz if band else 0.0
    tolerance = Tolerance(_LEEWAY_DEG, _HALF_WIDTHS, gap_hz, trusts_drift=True)
    known: dict[Track, tuple[Appearance, float, float]] = {}
    costs = {}
    for place, detection in enumerate(detections):
        new = unturned_appearance(detection, window)
        for track in nearby[place]:
            if track not in known:
                last = track.appearance()
                drift_deg = wrap_180(track.expected_deg(window) - last.bearing_deg)
                known[track] = last, drift_deg, _slack_for_fades_deg(track)
            last, drift_deg, slack_deg = known[track]
            may_be_a_fade = are_alone[place] and _may_be_a_fade(detection, track)
            slack_deg = WIDEST_DEG if may_be_a_fade else slack_deg * are_alone[place]
            cost = mismatch(new, last, tolerance, drift_deg, slack_deg)
            if cost is not None:
                cost += _YOUTH_COST / (1 + track.detections) ** 2
                costs[place, track] = min(cost, _FADE_COST) if may_be_a_fade else cost
    return costs


def _slack_for_fades_deg(track: Track) -> float:
    if _is_fading_now(track):
        return WIDEST_DEG  # a deep fade can turn a bearing anywhere
    if not track.is_settled and track.silent_windows < 1.5:
        return _UNSETTLED_SLACK_DEG
    return 0.0


def _may_be_a_fade(detection: Detection, track: Track) -> bool:
    """Returns whether it follows straight on, with a wavefront that is bent and on the move."""
    if track.silent_windows > 1.5 or detection.pulses or detection.passband != track.passband:
        return False
    if not (track.was_alone or track.is_fading):
        return False
    pair = detection, track.last_detection
    are_steady = [Signature.of(each).is_steady for each in pair]
    if track.is_fading:
        return not all(are_steady)
    is_bent = any("poor_fit" in each.budget.flags for each in pair)
    return is_bent and (track.has_been_plane or not any(are_steady))


def _is_fading_now(track: Track) -> bool:
    return track.is_fading and track.silent_windows < _RECENT_WINDOWS


def _is_hidden_in(detection: Detection, track: Track, window: WindowContext) -> bool:
    """Returns whether the track's source is too near the detection for the array to part them."""
    if track.detections < _DETECTIONS_TO_HIDE or track.silent_windows > _RECENT_WINDOWS:
        return False
    if not track.had_company:  # it has only been answered
        return False
    geometry = window.stream.geometry
    phase_per_rad = geometry.span_rad * geometry.coordinate_per_rad(detection.bearing_deg)
    blended_deg = math.degrees(_BLENDED_RAD / max(phase_per_rad, 1.0))
    new = Appearance.of(detection, detection.budget.ci95_deg, window.turn_deg)
    is_beside = abs(wrap_180(new.bearing_deg - track.expected_deg(window))) < (
        blended_deg + new.ci95_deg
    )
    rise_deg = abs(new.elevation_deg - track.appearance().elevation_deg)
    return is_beside and rise_deg < blended_deg + new.elevation_ci95_deg
