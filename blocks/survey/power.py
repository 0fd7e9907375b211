"""Measures an emitter's power while it is on, from its channels' levels before the limiter."""

import math

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.excerpt import levels_of
from blocks.core.messages import Bits
from blocks.survey.emitters import Finding
from blocks.survey.signatures import Signatures

_CELL = 64
_NOISE_SWING = 1.0  # over the root of the elements: seven sigmas of a cell that holds only noise
_DEEP_SWING = 10.0  # which shows keying even where the window's parts do not
_ON_SHARE = 0.25  # of the way from the lowest levels to the highest
_PLAINLY_LOWER = 0.85
_MOST_OVER_ANCHOR = 2.0  # a channel that is stronger still holds a narrower emitter on top
# Amplitudes add across the edge between two channels. A wide signal has little power there.
_NARROW_OVERLAP, _WIDE_OVERLAP = 0.65, 0.125


Pulses = list[tuple[int, int]]
"""The snapshots at which each begins and ends. A steady emitter has none."""


def power_of(
    finding: Finding, signs: Bits, start: int, heard: Signatures | None
) -> tuple[list[float], Pulses]:
    """Gives each source's power in dB, if the input had amplitude, and the pulses."""
    window, band, pulses = finding.window, signs.stream.band, Pulses()
    span = range(start + window.span.start, start + window.span.stop)
    if len(span) < window.whole.snapshots:
        pulses = [(span.start, span.stop)]
    if not band:
        return [], pulses
    levels, first_cell = levels_of(signs, start, window.whole.snapshots)
    if not levels.size:
        return [], pulses
    power, on = _measured(finding, levels, span.start - _CELL * first_cell, heard)
    if on is not None:
        cells = first_cell + np.flatnonzero(np.diff(on, prepend=False, append=False))
        pulses = [(_CELL * begin, _CELL * end) for begin, end in cells.reshape(-1, 2).tolist()]
    if band.from_bits or not 0 < power < math.inf:
        return [], pulses
    power *= 1 if band.real_at_hz is None else 2  # half of a real signal is at negative frequencies
    snrs_db = [each.snr_db for each in finding.estimates]
    return [10 * math.log10(power / _snr(finding)) + each for each in snrs_db], pulses


def _snr(finding: Finding) -> float:
    return sum(10 ** (each.snr_db / 10) for each in finding.estimates)


def _measured(
    finding: Finding, levels: Array, begin: int, heard: Signatures | None
) -> tuple[float, Array | None]:
    """Also gives the cells in which it is on, if they show. Its span begins at `begin`."""
    window, anchor, own = finding.window, finding.choice.channel, finding.choice.channels
    channels = _with_skirts(own, anchor, heard) if heard else own
    cells = levels[channels.start : channels.stop].astype(float)
    is_steady = window.is_steady and len(window.span) == window.whole.snapshots
    least_swing = _DEEP_SWING if is_steady else 1 + _NOISE_SWING / math.sqrt(len(finding.faults))
    total, ends = cells.sum(axis=0), (begin, begin + len(window.span) - 1)
    low, high = (min(len(total) - 1, max(0, n // _CELL)) for n in ends)
    on = _cells_on(total, least_swing, _snr(finding))
    if on is not None:  # beyond its span they are another's
        on[: max(0, low - 1)] = on[high + 2 :] = False
    if on is None or not on.any():
        on = None
        means = cells[:, low : high + 1].mean(axis=1)
        duty = finding.first.duty if len(own) == 1 else 1.0  # a wider one only moves between them
        powers = (means - _noises(finding, means, channels, levels, heard)) / duty
    else:
        whole = on & np.append(on[1:], True) & np.append(True, on[:-1])
        whole = whole if whole.any() else total == total[on].max()
        powers = cells[:, whole].mean(axis=1) - np.median(cells[:, ~on], axis=1)
    most = _MOST_OVER_ANCHOR * max(0, powers[anchor - channels.start])
    amplitudes, overlap = np.sqrt(powers.clip(0, most)), _NARROW_OVERLAP / max(1, len(own) - 1)
    shared = 2 * max(_WIDE_OVERLAP, overlap) * amplitudes[1:] @ amplitudes[:-1]
    return float(amplitudes @ amplitudes + shared), on


def _noises(
    finding: Finding, means: Floats, channels: range, levels: Array, heard: Signatures | None
) -> Floats:
    """Gives the noise in each channel's mean level, which is what its elements do not share."""
    noises = means / (1 + _snr(finding) * finding.first.duty)
    if heard is None:
        return noises
    if len(channels) > 1:
        rows, are_others = (
            slice(channels.start, channels.stop),
            np.array(channels) != finding.choice.channel,
        )
        shares = heard.powers[rows] / levels[rows].mean(axis=1).clip(1e-30)
        noises = np.where(are_others, means * (1 - shares.clip(0, 1)), noises)
    # A source that sweeps through a channel is far stronger there than its signs say.
    floor = _noise_beside(channels, levels, heard)
    return np.where(floor < _PLAINLY_LOWER * noises, floor, noises)


def _with_skirts(channels: range, anchor: int, heard: Signatures) -> range:
    def is_skirt(channel: int, inner: int) -> bool:
        is_there = 0 <= channel < len(heard.detected) and heard.detected[channel]
        return bool(
            is_there
            and heard.powers[channel] < heard.powers[inner]
            and heard.alike(channel, anchor)
        )

    first, last = channels[0], channels[-1]
    return range(first - is_skirt(first - 1, first), last + 1 + is_skirt(last + 1, last))


def _cells_on(total: Floats, least_swing: float, snr: float) -> Array | None:
    """Gives None unless the source is off in some cells. In a fade it is still above the noise."""
    lowest, highest = np.sort(total)[[len(total) // 10, -1]].tolist()
    is_faded = 3 * highest / (1 + snr) < lowest > highest / _DEEP_SWING
    if highest <= least_swing * lowest or is_faded:
        return None
    return np.asarray(total > max(least_swing * lowest, lowest + _ON_SHARE * (highest - lowest)))


def _noise_beside(channels: range, levels: Array, heard: Signatures) -> float:
    """Gives the higher level of the nearest quiet channel on either side, or else the lowest."""
    if not len(quiet := np.flatnonzero(~heard.detected)):
        return float(levels.mean(axis=1).min())
    place = int(quiet.searchsorted(channels.start))
    return float(levels[quiet[max(0, place - 1) : place + 1]].mean(axis=1).max())
