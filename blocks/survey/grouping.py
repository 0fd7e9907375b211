"""Groups a raster's channels by the wavefront that they hear, before any bearing is taken.

A group is a peak of power with the channels around it that hear the same, or a shoulder that no
mixture of its neighbours explains. Its strongest channel is its *anchor*.
"""

import bisect
import itertools
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.channel_signatures import ChannelSignatures
from blocks.survey.mixtures import unexplained_share

EDGE_SHARE = 0.1
"""An emitter ends 10 dB below its peak, and a dip that deep lies between two."""

_MOST_NULLS_SHARE = 0.3  # of the channels between a peak and its sidelobe
_MIXED_NEIGHBOURS = 3  # the nearest anchors, of which a shoulder may be a mixture
_SHOULDER_SHARE = 0.015  # what keying alone can change. The bearings then say if it is another.


class Group(NamedTuple):
    """A run of channels that hear one wavefront."""

    anchor: int
    channels: range


def find_groups(signatures: ChannelSignatures) -> list[Group]:
    """Returns them in order of frequency."""
    peaks = _peaks(signatures)
    anchors = sorted(peaks + _shoulders(signatures, peaks))
    return [Group(anchor, _extent(signatures, anchor, anchors)) for anchor in anchors]


def anchors_of_strong_channels(
    signatures: ChannelSignatures, groups: list[Group], least_share: float
) -> dict[int, int]:
    """Returns, for each channel that is worth a bearing, the anchor that it is most like.

    Channels beside a group count too, down to `least_share` of the nearest anchors' power. Those
    that hold only a strong transmitter's own noise do not, however weak the nearest anchor is.
    """
    claimants: dict[int, list[int]] = {}
    for anchor, channels in groups:
        for channel in channels:
            claimants.setdefault(channel, []).append(anchor)
    anchors = [group.anchor for group in groups]
    powers = signatures.powers.tolist()
    run_of = _run_numbers(signatures).tolist()
    for channel in np.flatnonzero(signatures.detected).tolist():
        place = bisect.bisect(anchors, channel)
        either_side = anchors[max(0, place - 1) : place + 1]
        near = [anchor for anchor in either_side if run_of[anchor] == run_of[channel]]
        if (
            channel not in claimants
            and near
            and powers[channel] > least_share * min(powers[anchor] for anchor in near)
        ):
            far_stronger = [
                each for each in anchors if powers[channel] < least_share * powers[each]
            ]
            if not signatures.alike(channel, np.array(far_stronger, int)).any():
                claimants[channel] = near
    anchor_of = {
        channel: _most_alike(signatures, channel, candidates)
        for channel, candidates in claimants.items()
        if signatures.detected[channel]
    }
    return anchor_of | {anchor: anchor for anchor in anchors}


def _most_alike(signatures: ChannelSignatures, channel: int, anchors: list[int]) -> int:
    if len(anchors) == 1:
        return anchors[0]
    return anchors[int(signatures.likeness(channel, np.array(anchors)).argmax())]


def _run_numbers(signatures: ChannelSignatures) -> Array:
    """Returns a number for each channel, which is the same throughout a run of detections."""
    return np.cumsum(~signatures.detected)


def _powers_like(signatures: ChannelSignatures, anchor: int, channels: slice) -> Floats:
    """Returns the channels' powers. Under the threshold, only the anchor's wavefront counts."""
    shares = np.where(signatures.detected[channels], 1, signatures.likeness(channels, anchor))
    return np.asarray(signatures.powers[channels] * shares)


def _peaks(signatures: ChannelSignatures) -> list[int]:
    """Returns the maxima of power that are no ripple or sidelobe of a stronger one."""
    padded = np.pad(np.where(signatures.detected, signatures.powers, -1), 1, constant_values=-1)
    maxima = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]))
    maxima = maxima[np.argsort(-signatures.powers[maxima], kind="stable")]
    are_alike = signatures.alike(maxima, maxima).tolist()
    place_of: dict[int, int] = {}
    for place, maximum in enumerate(maxima.tolist()):
        stronger = [peak for peak, other in place_of.items() if are_alike[place][other]]
        nearest = sorted(stronger, key=lambda peak: abs(peak - maximum))[:2]
        if not any(_is_part_of(signatures, maximum, peak) for peak in nearest):
            place_of[maximum] = place
    return list(place_of)


def _is_part_of(signatures: ChannelSignatures, maximum: int, peak: int) -> bool:
    """Returns whether the maximum belongs to the peak.

    No dip may lie between them, unless the maximum is weak enough to be a sidelobe.
    """
    between = _powers_like(signatures, peak, slice(min(maximum, peak) + 1, max(maximum, peak)))
    dips = int((between < EDGE_SHARE * signatures.powers[maximum]).sum())
    if signatures.powers[maximum] < EDGE_SHARE * signatures.powers[peak]:
        return dips <= _MOST_NULLS_SHARE * len(between)
    return dips == 0


def _shoulders(signatures: ChannelSignatures, peaks: list[int]) -> list[int]:
    """Returns further anchors. Each is the channel with the most power that those so far leave."""
    if not peaks:
        return []
    anchors = list(peaks)
    channels = np.flatnonzero(signatures.detected)
    doubtful = channels[~_are_like_a_peak(signatures, channels, np.array(peaks))].tolist()
    excesses: dict[tuple[int, ...], float] = {}
    while doubtful:
        mixtures = [(channel, *_nearest(anchors, channel)) for channel in doubtful]
        excesses = {each: excesses.get(each) or _excess(signatures, *each) for each in mixtures}
        doubtful = [mixture[0] for mixture in mixtures if excesses[mixture]]
        if doubtful:
            anchors.append(max(excesses, key=excesses.__getitem__)[0])
            doubtful.remove(anchors[-1])
    return anchors[len(peaks) :]


def _nearest(anchors: list[int], channel: int) -> list[int]:
    return sorted(anchors, key=lambda anchor: abs(anchor - channel))[:_MIXED_NEIGHBOURS]


def _are_like_a_peak(signatures: ChannelSignatures, channels: Array, peaks: Array) -> Array:
    """Returns for each channel whether it hears what a peak does.

    A run of detections with no peak of its own has been joined to one elsewhere.
    """
    run_of = _run_numbers(signatures)
    in_one_run = run_of[channels][:, None] == run_of[peaks]
    has_no_peak = ~in_one_run.any(axis=1, keepdims=True)
    like_a_near_one = in_one_run & signatures.alike(channels, peaks, _SHOULDER_SHARE)
    like_a_far_one = has_no_peak & signatures.alike(channels, peaks)
    return np.asarray((like_a_near_one | like_a_far_one).any(axis=1))


def _excess(signatures: ChannelSignatures, channel: int, *anchors: int) -> float:
    """Returns the channel's power that no mixture of the anchors gives, or 0 if that is noise."""
    share = unexplained_share(signatures.pairs[channel], signatures.pairs[list(anchors)])
    if share <= signatures.tolerance(channel, np.array(anchors), _SHOULDER_SHARE).max():
        return 0.0
    return float(signatures.powers[channel] * np.sqrt(share))


def _extent(signatures: ChannelSignatures, anchor: int, anchors: list[int]) -> range:
    """Returns the anchor's channels.

    A group reaches as far as its power holds up, across any narrower one on top of it.
    """
    powers = _powers_like(signatures, anchor, slice(None))
    are_strong = (powers >= EDGE_SHARE * signatures.powers[anchor]).tolist()
    below = itertools.takewhile(are_strong.__getitem__, range(anchor - 1, -1, -1))
    above = itertools.takewhile(are_strong.__getitem__, range(anchor + 1, len(are_strong)))
    first = _last_own_channel(signatures, anchor, list(below), anchors)
    last = _last_own_channel(signatures, anchor, list(above), anchors)
    return range(first, last + 1)


def _last_own_channel(
    signatures: ChannelSignatures, anchor: int, outwards: list[int], anchors: list[int]
) -> int:
    """Returns the furthest of these channels that is more this anchor's than another's."""
    if not outwards:
        return anchor
    channels = np.array([anchor, *outwards])
    likeness = signatures.likeness(channels, anchor)
    are_own = signatures.detected[channels] & (likeness**2 > 0.5)
    for other in set(outwards).intersection(anchors):
        if signatures.alike(anchor, other, _SHOULDER_SHARE):
            are_own &= np.abs(channels - anchor) < np.abs(channels - other)
        else:
            are_own &= likeness > signatures.likeness(channels, other)
    are_own[0] = True
    return int(channels[are_own][-1])
