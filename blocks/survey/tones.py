"""Finds a transmitter whose channels have silence between them, as wide FSK's do.

Its tones have one signature, and each one's level changes just when the other's does: together as
it keys, and in opposite ways as it shifts. Two transmitters on one mast share only the signature.
"""

import math

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Floats
from blocks.core.detection import ChannelResult, WindowResult
from blocks.core.stream import Stream
from blocks.matching import Appearance, Tolerance, is_same_source
from blocks.survey.grouping import EDGE_SHARE
from blocks.survey.pooling import pooled

_ONE_DIRECTION = Tolerance(leeway_deg=2.0, half_widths=1.5, gap_hz=math.inf)
_WIDEST_SHIFT_HZ = 400e3
# The sizes of two independent levels' changes correlate by 2 / π at most, give or take 0.4 over the
# root of their number. It takes this many sigmas more to make two tones one transmitter,
_SIGMAS = 3.5
# and this many if they were two a window ago, since chance then has many tries.
_SIGMAS_IF_KNOWN_APART = 5.5
_LEAST_CORRELATION = 0.8
_ON_SHARE = 0.2  # of a tone's highest level


def with_tones_joined(
    window: WindowResult, stream: Stream, known: list[range]
) -> list[ChannelResult]:
    """Returns the window's transmitters.

    `known` has the channels of the last window's. Tones stay joined while their levels are steady.
    """
    assert stream.format.band
    most_apart = _WIDEST_SHIFT_HZ / stream.format.band.bandwidth_hz
    lone = [each for each in window.channels if len(each.detections) == 1 and not each.is_ghost]
    if len(lone) < 2:
        return window.channels
    channels = np.array([each.choice.channel for each in lone], int)
    signatures = window.signatures
    assert signatures
    powers = signatures.powers[channels]
    may_be_one = signatures.alike(channels, channels) & (powers[:, None] > EDGE_SHARE * powers)
    may_be_one &= may_be_one.T & (np.abs(channels[:, None] - channels) <= most_apart)
    tones_of = {each: [each] for each in window.channels}
    for first, second in np.argwhere(np.triu(may_be_one, 1)).tolist():
        one, other = lone[first], lone[second]
        if tones_of[one] is not tones_of[other] and _are_one(one, other, window, known):
            tones = tones_of[one] + tones_of[other]
            tones_of.update(dict.fromkeys(tones, tones))
    transmitters = [tones for each, tones in tones_of.items() if each is tones[0]]
    return [
        _joined(tones, window, stream) if len(tones) > 1 else tones[0] for tones in transmitters
    ]


def _are_one(
    one: ChannelResult, other: ChannelResult, window: WindowResult, known: list[range]
) -> bool:
    first, second = (
        Appearance.of(each, each.budget.ci95_deg) for each in (one.strongest, other.strongest)
    )
    if not is_same_source(first, second, _ONE_DIRECTION):
        return False
    were_in = [{run for run in known if each.choice.channel in run} for each in (one, other)]
    if were_in[0] & were_in[1]:
        return True
    assert window.levels is not None
    levels = [window.levels[each.choice.group].sum(axis=0, dtype=float) for each in (one, other)]
    if _are_one_burst(*levels):
        return True
    changes, other_changes = np.abs(np.diff(levels))
    sigmas = _SIGMAS_IF_KNOWN_APART if all(were_in) else _SIGMAS
    least = max(_LEAST_CORRELATION, 2 / math.pi + sigmas * 0.4 / math.sqrt(len(changes) + 1e-9))
    sizes = np.linalg.norm(changes) * np.linalg.norm(other_changes)
    return bool(changes @ other_changes > least * sizes)


def _are_one_burst(one: Floats, other: Floats) -> bool:
    """Returns whether two levels both rise and fall within the window, and at the same times."""
    ends = [np.flatnonzero(each >= _ON_SHARE * each.max())[[0, -1]] for each in (one, other)]
    are_within = np.min(ends) > 0 and np.max(ends) < len(one) - 1
    return bool(are_within and np.abs(ends[0] - ends[1]).max() <= 1)


def _joined(tones: list[ChannelResult], window: WindowResult, stream: Stream) -> ChannelResult:
    assert window.signatures
    tones = sorted(tones, key=lambda each: each.choice.channel)
    main = tones[window.signatures.powers[[each.choice.channel for each in tones]].argmax()]
    group = range(tones[0].choice.group.start, tones[-1].choice.group.stop)
    passband = stream.passband(group)
    mean = pooled([each.strongest for each in tones], main.strongest)
    mean = replace(
        mean, bearing_deg=stream.geometry.as_bearing(mean.bearing_deg), passband=passband
    )
    return replace(
        main, choice=replace(main.choice, group=group), passband=passband, detections=[mean]
    )
