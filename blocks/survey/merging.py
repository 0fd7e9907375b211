"""Decides which of a survey's channels hold one transmitter, once each has a bearing.

The channels come in groups that hear one wavefront. Two groups are one transmitter if their
bearings agree where they meet. Echoes give a wide signal another wavefront in every channel, so
groups are also one if many of the steps between their channels are jumps, while all stay near one
bearing. Real neighbours have just one jump, where they meet. A radio's signal fills its width, but
a sound has dips and gaps between its formants.
"""

import itertools
import math
import statistics
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from blocks.core.channel_signatures import ChannelSignatures
from blocks.core.detection import ChannelResult, Detection
from blocks.core.geometry import wrap_180
from blocks.core.stream import Stream
from blocks.estimation.statistics.faults import HEALTHY, STUCK
from blocks.matching import Appearance, Tolerance, is_same_source
from blocks.survey.aliases import with_aliases_chosen
from blocks.survey.grouping import EDGE_SHARE
from blocks.survey.pooling import densest_bearing_deg, pooled

_LONGEST_NULL_CHANNELS = 2  # in which a wide signal may go undetected
_FEWEST_ECHOED_CHANNELS = 4  # with fewer, the jumps of echoes cannot be told from neighbours
_LEAST_FILLED_SHARE = 0.7  # of its width, in which an echoed radio signal must be detected
# How far echoes may turn a channel's bearing from the rest, as a phase across the array. Those that
# leave the wavefront plane come from near the source, and turn it little.
_PLANE_REACH_RAD = 0.7
_DISTORTED_REACH_RAD = 2.5
# Two channels' bearings against their noise: agreeing, a jump, and too sharp for a mixture.
_AGREEING_HALF_WIDTHS = 2.0
_JUMP_HALF_WIDTHS = 1.0
_SHARP_HALF_WIDTHS = 7.0
_AGREEING_LEEWAY_RAD = 0.04  # across the array, for what a strong signal's own distortion turns
_NEAR_TOLERANCE = Tolerance(leeway_deg=5.0, half_widths=1.0, gap_hz=math.inf)
_ON_TOP_RATIO = 4.0  # a channel so much stronger than a wide signal's usual holds another emitter
_FAINT_SOUND_SHARE = (
    0.01  # of a sound's peak: a fainter channel is too easily turned to stand alone
)

_Group = list[ChannelResult]
"""The channels of one anchor, in order of frequency. Each has a detection."""


def merged_channels(
    results: list[ChannelResult], signatures: ChannelSignatures, stream: Stream
) -> list[ChannelResult]:
    """Returns one result for each transmitter or ghost of a window. All are in order of channel."""
    by_anchor: dict[int, _Group] = {}
    for result in results:
        if result.detections:
            by_anchor.setdefault(result.choice.anchor, []).append(result)
    merged = []
    real_groups = []
    for anchor, group in sorted(by_anchor.items()):
        if anchor not in [_channel(each) for each in group]:
            continue  # its strongest channel gave no bearing
        if _anchor(group).is_ghost:
            merged.append(_anchor(group))
        else:
            real_groups.append(group)
    merging = _Merging(signatures, stream)
    for run in _unbroken_runs(real_groups, stream):
        chosen = iter(with_aliases_chosen([each for group in run for each in group]))
        run = [[next(chosen) for _ in group] for group in run]
        merged += merging.transmitters_in(run)
    return [_in_its_passband(result, stream) for result in sorted(merged, key=_channel)]


def _unbroken_runs(groups: list[_Group], stream: Stream) -> list[list[_Group]]:
    """Returns the groups in runs that no wide signal could reach across."""
    runs: list[list[_Group]] = []
    highest = 0
    for group in groups:
        is_apart = _channel(group[0]) > highest + _LONGEST_NULL_CHANNELS + 1
        if not runs or (is_apart and not stream.array.is_for_sound):
            runs.append([])
        runs[-1].append(group)
        highest = max(highest, _channel(group[-1]))
    return runs


class _Merging:
    """The rules that need the powers of a window's channels."""

    def __init__(self, signatures: ChannelSignatures, stream: Stream) -> None:
        self._powers = signatures.powers
        self._silent_below = np.append(0, np.cumsum(~signatures.detected))
        self._stream = stream
        self._is_sound = stream.array.is_for_sound

    def transmitters_in(self, run: list[_Group]) -> Iterator[ChannelResult]:
        """Yields first the wide signals amid echoes, and then the rest."""
        plain: list[_Group] = []
        while len(run) > 1 and sum(map(len, run)) >= _FEWEST_ECHOED_CHANNELS:
            cluster = _near_the_densest_bearing(run)
            if self._is_echoed(cluster):
                others = [group for group in run if group not in cluster]
                cluster += [group for group in others if self._is_lost_in(group, cluster)]
                yield self._joined(cluster, is_echoed=True)
            else:
                plain += cluster
            run = [group for group in run if group not in cluster]
        groups = [part for group in plain + run for part in _without_hidden_emitters(group)]
        for chain in self._chains(sorted(groups, key=_anchor_channel)):
            yield self._joined(chain, is_echoed=False)

    def _is_echoed(self, groups: list[_Group]) -> bool:
        """Returns whether these groups, which lie near one bearing, are one signal amid echoes."""
        results = _in_order(groups)
        if len(results) < _FEWEST_ECHOED_CHANNELS:
            return False
        if self._is_sound:
            return True
        width = _channel(results[-1]) - _channel(results[0]) + 1
        if len(groups) < 2 or len(results) < _LEAST_FILLED_SHARE * width:
            return False
        jumps = sum(
            one.choice.anchor != other.choice.anchor or not _agree(one, other, _JUMP_HALF_WIDTHS)
            for one, other in itertools.pairwise(results)
        )
        return jumps >= max(_FEWEST_ECHOED_CHANNELS - 1, len(results) / 3)

    def _is_lost_in(self, group: _Group, wide_signal: list[_Group]) -> bool:
        """Returns whether the group is a part of the wide signal in which the echoes have won."""
        channels = [_channel(each) for each in _in_order(wide_signal)]
        anchor = _anchor_channel(group)
        power = self._powers[anchor]
        if self._is_sound and power < _FAINT_SOUND_SHARE * self._powers[channels].max():
            return True
        if not _is_distorted(_anchor(group).strongest):
            return False
        usual_power = statistics.median(self._powers[channels])
        if channels[0] < anchor < channels[-1]:
            return bool(power < _ON_TOP_RATIO * usual_power)
        return bool(channels[0] - 1 <= anchor <= channels[-1] + 1 and power < usual_power)

    def _chains(self, groups: list[_Group]) -> Iterator[list[_Group]]:
        """Yields the groups in chains, where each meets the next with no silent channel between."""
        for _, unbroken in itertools.groupby(
            groups, lambda group: self._silent_below[_anchor_channel(group)]
        ):
            chains: list[list[_Group]] = []
            for group in unbroken:
                for chain in reversed(chains):
                    if self._meet(chain[-1], group):
                        chain.append(group)
                        break
                else:
                    chains.append([group])
            yield from chains

    def _meet(self, below: _Group, above: _Group) -> bool:
        low = _anchor_channel(below)
        high = _anchor_channel(above)
        has_dip = self._powers[low:high].min() < EDGE_SHARE * self._powers[[low, high]].min()
        if has_dip and not self._is_sound:
            return False
        top = _unmixed(below)[-1]
        bottom = _unmixed(above)[0]
        return _agree(top, bottom, _AGREEING_HALF_WIDTHS, _AGREEING_LEEWAY_RAD)

    def _joined(self, groups: list[_Group], is_echoed: bool) -> ChannelResult:
        """Returns one result for the groups of one transmitter, with their bearings pooled."""
        results = _in_order(groups if is_echoed else [_unmixed(group) for group in groups])
        if len(results) == 1:
            return results[0]
        anchors = sorted(map(_anchor, groups), key=lambda each: -self._powers[_channel(each)])
        main = anchors[0]
        detections = [_nearest_to(main.strongest, each) for each in results]
        if is_echoed:  # each channel has taken the next for another emitter
            detections = [
                replace(each, budget=each.budget.without("interference")) for each in detections
            ]
        mean = pooled(detections, main.strongest)
        mean = replace(mean, bearing_deg=self._stream.geometry.as_bearing(mean.bearing_deg))
        return replace(
            main,
            choice=replace(main.choice, group=self._extent(anchors, is_echoed), may_be_image=False),
            detections=[mean, *_others_in(main, results, is_echoed)],
            faults=_faults_across(results, main),
        )

    def _extent(self, anchors: list[ChannelResult], is_echoed: bool) -> range:
        """Returns the channels that their groups fill. The strongest anchor comes first."""
        if len(anchors) == 1:
            return anchors[0].choice.group
        typical = anchors[len(anchors) // 2] if is_echoed else anchors[0]
        edge_power = EDGE_SHARE * self._powers[_channel(typical)]
        filled = [c for each in anchors for c in each.choice.group if self._powers[c] > edge_power]
        return range(min(filled), max(filled) + 1)


def _others_in(
    main: ChannelResult, results: list[ChannelResult], is_echoed: bool
) -> list[Detection]:
    """Returns the strongest channel's other sources, as far as they can be believed.

    One channel may split a source in two, or take a late echo for another. The rest then do not
    find the same.
    """

    def is_believed(detection: Detection) -> bool:
        agreeing = sum(
            len(each.detections) > 1 and _are_near(detection, _nearest_to(detection, each))
            for each in results
        )
        stands_apart = not (is_echoed or _are_near(detection, main.strongest))
        return 2 * agreeing > len(results) or stands_apart

    return list(filter(is_believed, main.detections[1:]))


def _are_near(one: Detection, other: Detection) -> bool:
    first, second = (Appearance.of(each, each.budget.sampling_deg) for each in (one, other))
    return is_same_source(first, second, _NEAR_TOLERANCE)


def _nearest_to(detection: Detection, result: ChannelResult) -> Detection:
    """Returns the result's detection that is nearest in bearing.

    Where talkers share channels, that need not be its strongest.
    """
    return min(
        result.detections, key=lambda each: abs(wrap_180(each.bearing_deg - detection.bearing_deg))
    )


def _near_the_densest_bearing(run: list[_Group]) -> list[_Group]:
    """Returns the groups that echoes could have turned away from the run's commonest bearing."""
    detections = [each.strongest for group in run for each in group]
    centre_deg = densest_bearing_deg(detections)

    def is_within(detection: Detection, reach_rad: float) -> bool:
        reach_deg = reach_rad * detection.deg_per_phase_rad + detection.budget.ci95_deg
        return abs(wrap_180(detection.bearing_deg - centre_deg)) <= reach_deg

    close = [each for each in detections if is_within(each, _DISTORTED_REACH_RAD)]
    are_most_distorted = 2 * sum(map(_is_distorted, close)) > len(close)
    reach_rad = _DISTORTED_REACH_RAD if are_most_distorted else _PLANE_REACH_RAD
    return [group for group in run if any(is_within(each.strongest, reach_rad) for each in group)]


def _without_hidden_emitters(group: _Group) -> list[_Group]:
    """Returns the group, and a group of its own for each emitter that was hidden in it.

    An emitter between two others, in frequency and in bearing, looks like their mixture. But a
    mixture whose bearing is so sharply different would not fit one plane wave.
    """
    anchor = _anchor(group)
    kept = []
    hidden = []
    for each in group:
        may_be_another = not (each.choice.is_like_its_anchor or _is_distorted(each.strongest))
        if may_be_another and not _agree(each, anchor, _SHARP_HALF_WIDTHS):
            channel = _channel(each)
            alone = range(channel, channel + 1)
            choice = replace(each.choice, group=alone, anchor=channel, is_like_its_anchor=True)
            hidden.append([replace(each, choice=choice)])
        else:
            kept.append(each)
    if hidden:
        unmixed = [_channel(each) for each in _unmixed(kept)]
        before = anchor.choice.group
        extent = range(max(before.start, unmixed[0]), min(before.stop, unmixed[-1] + 1))
        kept[kept.index(anchor)] = replace(anchor, choice=replace(anchor.choice, group=extent))
    return [kept, *hidden]


def _agree(
    one: ChannelResult, other: ChannelResult, half_widths: float, leeway_rad: float = 0.0
) -> bool:
    """Returns whether two channels' bearings are the same, within so many times their noise."""
    detections = one.strongest, other.strongest
    leeway_deg = leeway_rad * max(each.deg_per_phase_rad for each in detections)
    first, second = (Appearance.of(each, each.budget.sampling_deg) for each in detections)
    return is_same_source(first, second, Tolerance(leeway_deg, half_widths, gap_hz=math.inf))


def _faults_across(results: list[ChannelResult], main: ChannelResult) -> list[int]:
    """Returns each element's fault over all the channels.

    An element that hears half of the channels has only a null in the others.
    """
    faults = []
    for element, fault in enumerate(main.faults):
        healthy = sum(each.faults[element] == HEALTHY for each in results)
        faults.append(HEALTHY if fault != STUCK and 2 * healthy >= len(results) else fault)
    return faults


def _in_its_passband(result: ChannelResult, stream: Stream) -> ChannelResult:
    """Returns the result and its detections the band of their whole group."""
    if result.choice.group == range(_channel(result), _channel(result) + 1):
        return result
    passband = stream.passband(result.choice.group)
    detections = [replace(each, passband=passband) for each in result.detections]
    return replace(result, passband=passband, detections=detections)


def _is_distorted(detection: Detection) -> bool:
    return "poor_fit" in detection.budget.flags


def _channel(result: ChannelResult) -> int:
    return result.choice.channel


def _anchor_channel(group: _Group) -> int:
    return group[0].choice.anchor


def _anchor(group: _Group) -> ChannelResult:
    return next(each for each in group if _channel(each) == each.choice.anchor)


def _unmixed(group: _Group) -> _Group:
    """Leaves out the channels that may be mixtures with a neighbour."""
    return [each for each in group if each.choice.is_like_its_anchor]


def _in_order(groups: list[_Group]) -> list[ChannelResult]:
    return sorted(itertools.chain(*groups), key=_channel)
