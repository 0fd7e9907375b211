"""Groups a raster's channels into emitters.

An emitter is a peak of power with the channels around it that hear the same, or a shoulder that
no mixture of its neighbours explains. Its bearing is taken in its strongest channel, its *anchor*.
"""

import itertools
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.survey.signatures import Signatures, unexplained

_EDGE = 0.1  # an emitter ends 10 dB below its peak, and a dip that deep parts two
_MOST_NULLS = 0.3  # of the channels between a peak and its sidelobe
_MIXED_NEIGHBOURS = 3


class Emitter(NamedTuple):
    """A run of channels that hear one source."""

    anchor: int
    channels: range


def find_emitters(heard: Signatures) -> list[Emitter]:
    """Gives them in order of frequency."""
    anchors = _peaks(heard)
    anchors = sorted(anchors + _shoulders(heard, anchors))
    return [Emitter(anchor, _extent(heard, anchor, anchors)) for anchor in anchors]


def _powers_for(heard: Signatures, anchor: int, channels: slice) -> Floats:
    """Below the threshold, a known signature can still be measured."""
    matched = heard.likeness(channels, anchor)
    return np.asarray(heard.powers[channels] * np.where(heard.detected[channels], 1, matched))


def _peaks(heard: Signatures) -> list[int]:
    powers = np.pad(np.where(heard.detected, heard.powers, -1), 1, constant_values=-1)
    peaks = np.flatnonzero((powers[1:-1] > powers[:-2]) & (powers[1:-1] >= powers[2:]))
    anchors: list[int] = []
    for peak in peaks[np.argsort(-heard.powers[peaks], kind="stable")].tolist():
        stronger = np.array(anchors, int)
        alike = stronger[heard.alike(peak, stronger)]
        nearest = alike[np.argsort(np.abs(alike - peak))[:2]].tolist()
        if not any(_is_part_of(heard, peak, anchor) for anchor in nearest):
            anchors.append(peak)
    return anchors


def _is_part_of(heard: Signatures, peak: int, anchor: int) -> bool:
    between = _powers_for(heard, anchor, slice(min(peak, anchor) + 1, max(peak, anchor)))
    dips = int((between < _EDGE * heard.powers[peak]).sum())
    may_be_sidelobe = bool(heard.powers[peak] < _EDGE * heard.powers[anchor])
    return dips <= may_be_sidelobe * _MOST_NULLS * len(between)


def _shoulders(heard: Signatures, peaks: list[int]) -> list[int]:
    """Each time, the channel with the most unexplained power becomes an anchor."""
    anchors, channels = list(peaks), np.flatnonzero(heard.detected)
    if not anchors:
        return []
    runs = np.cumsum(~heard.detected)
    everyone = np.array(anchors)
    unexplained_channels = channels[
        ~_near_alike(heard, channels, everyone, runs).any(axis=1)
    ].tolist()
    while unexplained_channels:
        excess = {c: _excess(heard, c, np.array(anchors)) for c in unexplained_channels}
        unexplained_channels = [channel for channel in unexplained_channels if excess[channel]]
        if unexplained_channels:
            anchors.append(max(unexplained_channels, key=lambda channel: excess[channel]))
            unexplained_channels.remove(anchors[-1])
    return anchors[len(peaks) :]


def _near_alike(heard: Signatures, channels: Array, anchors: Array, runs: Array) -> Array:
    """A run of detections with no anchor of its own has been joined to one elsewhere."""
    orphans = ~np.isin(runs[channels], runs[anchors])
    near = (runs[channels][:, None] == runs[anchors]) | orphans[:, None]
    return np.asarray(heard.alike(channels, anchors) & near)


def _excess(heard: Signatures, channel: int, anchors: Array) -> float:
    nearest = anchors[np.argsort(np.abs(anchors - channel), kind="stable")[:_MIXED_NEIGHBOURS]]
    share = unexplained(heard.pairs[channel], heard.pairs[nearest])
    significant = share > heard.tolerance(channel, nearest).max()
    return float(significant * heard.powers[channel] * np.sqrt(share))


def _extent(heard: Signatures, anchor: int, anchors: list[int]) -> range:
    """An emitter reaches as far as its power holds up, across any narrower one on top of it."""
    strong = _powers_for(heard, anchor, slice(None)) >= _EDGE * heard.powers[anchor]
    others = np.array([other for other in anchors if other != anchor], int)
    ends = []
    for step, stop in ((-1, -1), (1, len(strong))):
        reach = np.array(
            [anchor, *itertools.takewhile(strong.__getitem__, range(anchor + step, stop, step))]
        )
        own = heard.detected[reach] & (heard.likeness(reach, anchor) ** 2 > 0.5)
        for other in others[np.isin(others, reach)].tolist():
            if heard.alike(anchor, other):
                own &= np.abs(reach - anchor) < np.abs(reach - other)
            else:
                own &= heard.likeness(reach, anchor) > heard.likeness(reach, other)
        own[0] = True
        ends.append(int(reach[own][-1]))
    return range(ends[0], ends[1] + 1)
