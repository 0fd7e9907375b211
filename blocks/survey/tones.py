"""Finds a transmitter whose channels have silence between them, as wide FSK's do.

Its tones have one signature, and each one's level changes just when the other's does: together as
it keys, and in opposite ways as it shifts. Two transmitters on one mast share only the signature.
"""

import numpy as np
from msgspec.structs import replace

from blocks.core.detection import ChannelResult, WindowResult
from blocks.core.stream import Stream
from blocks.survey.grouping import EDGE_SHARE
from blocks.survey.pooling import pooled

_WIDEST_SHIFT_HZ = 400e3
_FEWEST_CELLS = 16
# Of the sizes of the two levels' changes. Independent ones correlate by 2 / π at most.
_LEAST_CORRELATION = 0.92


def with_tones_joined(
    window: WindowResult, stream: Stream, known: list[range]
) -> tuple[list[ChannelResult], list[range]]:
    """Returns the window's transmitters, and the channels of those that have several tones.

    `known` are the last window's. They stay joined while they rest on their tones.
    """
    assert stream.format.band
    most_apart = _WIDEST_SHIFT_HZ / stream.format.band.bandwidth_hz
    lone = [each for each in window.channels if len(each.detections) == 1 and not each.is_ghost]
    channels = np.array([each.choice.channel for each in lone], int)
    signatures = window.signatures
    assert signatures
    powers = signatures.powers[channels]
    may_be_one = signatures.alike(channels, channels) & (powers[:, None] > EDGE_SHARE * powers)
    may_be_one &= may_be_one.T & (np.abs(channels[:, None] - channels) <= most_apart)
    tones_of = {each: [each] for each in window.channels}
    for first, second in np.argwhere(np.triu(may_be_one, 1)).tolist():
        one, other = lone[first], lone[second]
        were_one = any(channels[first] in each and channels[second] in each for each in known)
        if tones_of[one] is not tones_of[other] and (
            were_one or _change_together(one, other, window)
        ):
            tones = tones_of[one] + tones_of[other]
            tones_of.update(dict.fromkeys(tones, tones))
    transmitters = [tones for each, tones in tones_of.items() if each is tones[0]]
    results = [
        _joined(tones, window, stream) if len(tones) > 1 else tones[0] for tones in transmitters
    ]
    pairs = zip(results, transmitters, strict=True)
    return results, [result.choice.group for result, tones in pairs if len(tones) > 1]


def _change_together(one: ChannelResult, other: ChannelResult, window: WindowResult) -> bool:
    if window.levels is None or window.levels.shape[1] < _FEWEST_CELLS:
        return False
    first, second = (
        np.abs(np.diff(window.levels[each.choice.group].sum(axis=0, dtype=float)))
        for each in (one, other)
    )
    return bool(
        first @ second > _LEAST_CORRELATION * np.linalg.norm(first) * np.linalg.norm(second)
    )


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
