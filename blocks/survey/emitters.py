"""Joins the groups whose bearings show them to be of one transmitter, and pools its channels.

Two groups are one if their bearings agree where they meet. Echoes give a wide signal another
wavefront in every channel, so groups are also one if many steps between their channels are jumps,
and all stay near one bearing. Real neighbours have one jump, where they meet. A radio's signal
fills its width, but a sound has dips and gaps between its formants.
"""

import itertools
import math
import statistics
from collections.abc import Iterator

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.detection import Detection
from blocks.core.geometry import wrap_180
from blocks.core.stream import Stream
from blocks.estimation.selection.window import Window
from blocks.estimation.statistics.faults import HEALTHY, STUCK
from blocks.survey.channels import Choice
from blocks.survey.grouping import EDGE
from blocks.survey.pooling import centre_deg, pooled
from blocks.survey.signatures import Signatures

_LONGEST_NULL = 2  # channels in which a wide signal may go undetected
_FEWEST_ECHOED, _LEAST_FILL = 4, 0.7  # channels, and their share of the width that they span
# From the centre. Echoes that leave a wavefront plane are near the source, and turn it little.
_PLANE_STRIDES, _DISTORTED_STRIDES = 0.7, 2.5
_SAME_HALF_WIDTHS, _SAME_STRIDES = 2.0, 0.04
_JUMP_HALF_WIDTHS, _SHARP_HALF_WIDTHS = 1.0, 7.0
_ON_TOP = 4.0  # of a wide signal's usual power: a stronger channel holds another emitter
_FAINT_SOUND = 0.01  # of a sound's peak: a fainter channel is too easily turned to stand alone


class Finding(msgspec.Struct, frozen=True, gc=False, eq=False):
    """Holds what was estimated in one channel, or for one emitter."""

    choice: Choice
    window: Window
    faults: list[int]
    estimates: list[Detection]
    """The strongest comes first."""

    @property
    def first(self) -> Detection:
        return self.estimates[0]


_Group = list[Finding]
"""In order of frequency."""


def emitters_among(findings: list[Finding], heard: Signatures, stream: Stream) -> list[Finding]:
    """Takes those of one window's channels, in order of frequency."""
    groups: dict[int, _Group] = {}
    for finding in findings:
        if finding.estimates:
            groups.setdefault(finding.choice.anchor, []).append(finding)
    anchored = [group for anchor, group in sorted(groups.items()) if _has_anchor(group, anchor)]
    emitters = [_anchor(group) for group in anchored if _anchor(group).choice.is_ghost]
    for run in _runs([group for group in anchored if not _anchor(group).choice.is_ghost], stream):
        emitters += _emitters_in(run, heard, stream)
    return sorted(emitters, key=lambda each: each.choice.channel)


def _has_anchor(group: _Group, anchor: int) -> bool:
    return any(each.choice.channel == anchor for each in group)


def _anchor(group: _Group) -> Finding:
    return next(each for each in group if each.choice.channel == each.choice.anchor)


def _anchor_channel(group: _Group) -> int:
    return group[0].choice.anchor


def _runs(groups: list[_Group], stream: Stream) -> Iterator[list[_Group]]:
    run: list[_Group] = []
    reach = 0
    for group in groups:
        if run and not stream.is_sound and group[0].choice.channel > reach + _LONGEST_NULL + 1:
            yield run
            run = []
        run.append(group)
        reach = max(reach, group[-1].choice.channel)
    yield from [run] * bool(run)


def _emitters_in(run: list[_Group], heard: Signatures, stream: Stream) -> Iterator[Finding]:
    apart: list[_Group] = []
    while len(run) > 1 and sum(map(len, run)) >= _FEWEST_ECHOED:
        near = _near_the_centre(run)
        if _is_echoed(near, stream):
            near += [
                group
                for group in run
                if group not in near and _is_lost_in(group, near, heard, stream)
            ]
            yield _joined(near, heard, stream, is_echoed=True)
        else:
            apart += near
        run = [group for group in run if group not in near]
    groups = sorted(itertools.chain(*map(_parted, apart + run)), key=_anchor_channel)
    silent_below = np.append(0, np.cumsum(~heard.detected))
    for _, unbroken in itertools.groupby(groups, lambda each: silent_below[_anchor_channel(each)]):
        chains: list[list[_Group]] = []
        for group in unbroken:
            chain = next((c for c in chains[::-1] if _meet(c[-1], group, heard, stream)), None)
            if chain is None:
                chains.append(chain := [])
            chain.append(group)
        yield from (_joined(chain, heard, stream, is_echoed=False) for chain in chains)


def _parted(group: _Group) -> list[_Group]:
    """An emitter between two others, in frequency and in bearing, looks like their mixture. But a
    mixture that is as sharp as this would not fit one plane wave."""
    anchor, kept, parts = _anchor(group), [], []
    for each in group:
        channel, is_plane = each.choice.channel, "poor_fit" not in each.first.budget.flags
        if (
            each.choice.is_like_its_anchor
            or not is_plane
            or _agree(each, anchor, _SHARP_HALF_WIDTHS, 0)
        ):
            kept.append(each)
        else:
            alone = each.choice._replace(channels=range(channel, channel + 1), anchor=channel)
            parts.append([replace(each, choice=alone._replace(is_like_its_anchor=True))])
    if parts:
        extent, own = anchor.choice.channels, [each.choice.channel for each in _own(kept)]
        extent = range(max(extent.start, own[0]), min(extent.stop, own[-1] + 1))
        kept[kept.index(anchor)] = replace(anchor, choice=anchor.choice._replace(channels=extent))
    return [kept, *parts]


def _near_the_centre(run: list[_Group]) -> list[_Group]:
    everyone = [each.first for group in run for each in group]
    middle_deg = centre_deg(everyone)

    def is_within(estimate: Detection, strides: float) -> bool:
        reach_deg = strides * estimate.deg_per_phase_rad + estimate.budget.ci95_deg
        return abs(wrap_180(estimate.bearing_deg - middle_deg)) <= reach_deg

    close = [each for each in everyone if is_within(each, _DISTORTED_STRIDES)]
    are_distorted = 2 * sum("poor_fit" in each.budget.flags for each in close) > len(close)
    strides = _DISTORTED_STRIDES if are_distorted else _PLANE_STRIDES
    return [group for group in run if any(is_within(each.first, strides) for each in group)]


def _is_echoed(groups: list[_Group], stream: Stream) -> bool:
    findings = _in_order(groups)
    width = findings[-1].choice.channel - findings[0].choice.channel + 1
    if len(findings) < _FEWEST_ECHOED or stream.is_sound:
        return len(findings) >= _FEWEST_ECHOED
    if len(groups) < 2 or len(findings) < _LEAST_FILL * width:
        return False
    jumps = sum(
        one.choice.anchor != other.choice.anchor or not _agree(one, other, _JUMP_HALF_WIDTHS, 0.0)
        for one, other in itertools.pairwise(findings)
    )
    return jumps >= max(_FEWEST_ECHOED - 1, len(findings) / 3)


def _is_lost_in(group: _Group, wide: list[_Group], heard: Signatures, stream: Stream) -> bool:
    """Tells whether it is a channel of a wide signal in which the echoes have won."""
    channels, anchor = [each.choice.channel for each in _in_order(wide)], _anchor(group)
    usual, power = statistics.median(heard.powers[channels]), heard.powers[anchor.choice.channel]
    if stream.is_sound and power < _FAINT_SOUND * heard.powers[channels].max():
        return True
    is_inside = channels[0] < anchor.choice.channel < channels[-1]
    is_beside = channels[0] - 1 <= anchor.choice.channel <= channels[-1] + 1
    is_distorted = "poor_fit" in anchor.first.budget.flags
    return bool(
        is_distorted and (power < _ON_TOP * usual if is_inside else is_beside and power < usual)
    )


def _meet(below: _Group, above: _Group, heard: Signatures, stream: Stream) -> bool:
    low, high = _anchor_channel(below), _anchor_channel(above)
    has_dip = heard.powers[low:high].min() < EDGE * heard.powers[[low, high]].min()
    one, other = _own(below)[-1], _own(above)[0]
    return (stream.is_sound or not has_dip) and _agree(one, other, _SAME_HALF_WIDTHS, _SAME_STRIDES)


def _agree(one: Finding, other: Finding, half_widths: float, strides: float) -> bool:
    first, second = one.first, other.first
    noise_deg = math.hypot(first.budget.sampling_deg, second.budget.sampling_deg)
    reach_deg = half_widths * noise_deg + strides * max(
        first.deg_per_phase_rad, second.deg_per_phase_rad
    )
    rise_deg = abs((first.elevation_deg or 0) - (second.elevation_deg or 0))
    up_deg = (first.budget.elevation_ci95_deg or 0) + (second.budget.elevation_ci95_deg or 0)
    is_level = rise_deg <= half_widths * up_deg
    return is_level and abs(wrap_180(first.bearing_deg - second.bearing_deg)) <= reach_deg


def _own(group: _Group) -> _Group:
    """Leaves out the channels that may be mixtures with a neighbour."""
    return [each for each in group if each.choice.is_like_its_anchor]


def _in_order(groups: list[_Group]) -> list[Finding]:
    return sorted(itertools.chain(*groups), key=lambda each: each.choice.channel)


def _joined(groups: list[_Group], heard: Signatures, stream: Stream, is_echoed: bool) -> Finding:
    findings = _in_order(groups if is_echoed else [*map(_own, groups)])
    if len(findings) == 1:
        return findings[0]
    anchors = sorted(map(_anchor, groups), key=lambda each: -heard.powers[each.choice.channel])
    strongest, extent = anchors[0], anchors[0].choice.channels
    if len(groups) > 1:
        usual = heard.powers[anchors[len(anchors) // 2 * is_echoed].choice.channel]
        spanned = {
            c for each in anchors for c in each.choice.channels if heard.powers[c] > EDGE * usual
        }
        extent = range(min(spanned), max(spanned) + 1)
    estimates = [each.first for each in findings]
    if is_echoed:  # each channel has taken the next for another emitter
        estimates = [
            replace(each, budget=each.budget.without("interference")) for each in estimates
        ]
    first = pooled(estimates, strongest.first)
    first = replace(first, bearing_deg=stream.geometry.as_bearing(first.bearing_deg))
    # An element that hears most of the channels has only a null in the others.
    faults = [
        HEALTHY if fault != STUCK and 2 * column.count(HEALTHY) >= len(column) else fault
        for fault, column in zip(
            strongest.faults, zip(*(f.faults for f in findings), strict=True), strict=True
        )
    ]
    choice = strongest.choice._replace(channels=extent)
    return Finding(choice, strongest.window, faults, [first, *strongest.estimates[1:]])
