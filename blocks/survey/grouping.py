"""Groups a raster's channels by what they hear, before any bearing is taken.

A group is a peak of power with the channels around it that hear the same, or a shoulder that no
mixture of its neighbours explains. Its strongest channel is its *anchor*.
"""

import bisect
import itertools
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.survey.signatures import Signatures, unexplained

EDGE = 0.1  # an emitter ends 10 dB below its peak, and a dip that deep parts two
_MOST_NULLS = 0.3  # of the channels between a peak and its sidelobe
_MIXED_NEIGHBOURS = 3
_SHOULDER_SHARE = 0.015  # what keying alone can change. The bearings then say if it is another.


class Group(NamedTuple):
    """A run of channels that hear one wavefront."""

    anchor: int
    channels: range


def find_groups(heard: Signatures) -> list[Group]:
    """Gives them in order of frequency."""
    anchors = _peaks(heard)
    anchors = sorted(anchors + _shoulders(heard, anchors))
    return [Group(anchor, _extent(heard, anchor, anchors)) for anchor in anchors]


def anchors_of_strong_channels(
    heard: Signatures, groups: list[Group], least_share: float
) -> dict[int, int]:
    """Gives each channel that is worth a bearing the anchor that it is most like. Those beside a
    group count too, down to that share of the nearest anchors' power."""
    claims: dict[int, list[int]] = {}
    for anchor, channels in groups:
        for channel in channels:
            claims.setdefault(channel, []).append(anchor)
    anchors, powers = [group.anchor for group in groups], heard.powers.tolist()
    runs = np.cumsum(~heard.detected).tolist()
    for channel in np.flatnonzero(heard.detected).tolist():
        place = bisect.bisect(anchors, channel)
        near = [
            each for each in anchors[max(0, place - 1) : place + 1] if runs[each] == runs[channel]
        ]
        if near and powers[channel] > least_share * min(powers[each] for each in near):
            claims.setdefault(channel, near)
    owners = {
        channel: own[int(heard.likeness(channel, np.array(own)).argmax())] if own[1:] else own[0]
        for channel, own in claims.items()
        if heard.detected[channel]
    }
    return owners | {group.anchor: group.anchor for group in groups}


def _powers_for(heard: Signatures, anchor: int, channels: slice) -> Floats:
    """Below the threshold, a known signature can still be measured."""
    matched = heard.likeness(channels, anchor)
    return np.asarray(heard.powers[channels] * np.where(heard.detected[channels], 1, matched))


def _peaks(heard: Signatures) -> list[int]:
    powers = np.pad(np.where(heard.detected, heard.powers, -1), 1, constant_values=-1)
    peaks = np.flatnonzero((powers[1:-1] > powers[:-2]) & (powers[1:-1] >= powers[2:]))
    peaks = peaks[np.argsort(-heard.powers[peaks], kind="stable")]
    anchors: dict[int, int] = {}
    for (place, peak), alike in zip(
        enumerate(peaks.tolist()), heard.alike(peaks, peaks).tolist(), strict=True
    ):
        stronger = [anchor for anchor, own in anchors.items() if alike[own]]
        nearest = sorted(stronger, key=lambda anchor: abs(anchor - peak))[:2]
        if not any(_is_part_of(heard, peak, anchor) for anchor in nearest):
            anchors[peak] = place
    return list(anchors)


def _is_part_of(heard: Signatures, peak: int, anchor: int) -> bool:
    between = _powers_for(heard, anchor, slice(min(peak, anchor) + 1, max(peak, anchor)))
    dips = int((between < EDGE * heard.powers[peak]).sum())
    may_be_sidelobe = bool(heard.powers[peak] < EDGE * heard.powers[anchor])
    return dips <= may_be_sidelobe * _MOST_NULLS * len(between)


def _shoulders(heard: Signatures, peaks: list[int]) -> list[int]:
    """Each time, the channel with the most unexplained power becomes an anchor."""
    anchors, channels = list(peaks), np.flatnonzero(heard.detected)
    if not anchors:
        return []
    runs = np.cumsum(~heard.detected)
    left = channels[~_near_alike(heard, channels, np.array(anchors), runs).any(axis=1)].tolist()
    excess: dict[tuple[int, ...], float] = {}
    while left:
        mixtures = [
            (c, *sorted(anchors, key=lambda a: abs(a - c))[:_MIXED_NEIGHBOURS]) for c in left
        ]
        excess = {each: excess.get(each) or _excess(heard, *each) for each in mixtures}
        left = [each[0] for each in mixtures if excess[each]]
        if left:
            anchors.append(max(excess, key=excess.__getitem__)[0])
            left.remove(anchors[-1])
    return anchors[len(peaks) :]


def _near_alike(heard: Signatures, channels: Array, anchors: Array, runs: Array) -> Array:
    """A run of detections with no anchor of its own has been joined to one elsewhere."""
    near = runs[channels][:, None] == runs[anchors]
    is_orphan = ~near.any(axis=1, keepdims=True)
    closely = heard.alike(channels, anchors, _SHOULDER_SHARE)
    return np.asarray((closely & near) | (is_orphan & heard.alike(channels, anchors)))


def _excess(heard: Signatures, channel: int, *anchors: int) -> float:
    share = unexplained(heard.pairs[channel], heard.pairs[list(anchors)])
    significant = share > heard.tolerance(channel, np.array(anchors), _SHOULDER_SHARE).max()
    return float(significant * heard.powers[channel] * np.sqrt(share))


def _extent(heard: Signatures, anchor: int, anchors: list[int]) -> range:
    """A group reaches as far as its power holds up, across any narrower one on top of it."""
    strong = (_powers_for(heard, anchor, slice(None)) >= EDGE * heard.powers[anchor]).tolist()
    ends = []
    for step, stop in ((-1, -1), (1, len(strong))):
        beyond = list(itertools.takewhile(strong.__getitem__, range(anchor + step, stop, step)))
        if not beyond:
            ends.append(anchor)
            continue
        reach = np.array([anchor, *beyond])
        likeness = heard.likeness(reach, anchor)
        own = heard.detected[reach] & (likeness**2 > 0.5)
        for other in set(beyond).intersection(anchors):
            if heard.alike(anchor, other, _SHOULDER_SHARE):
                own &= np.abs(reach - anchor) < np.abs(reach - other)
            else:
                own &= likeness > heard.likeness(reach, other)
        own[0] = True
        ends.append(int(reach[own][-1]))
    return range(ends[0], ends[1] + 1)
