"""Measures each source's power while it is on, and finds its pulses.  Detections → Detections.

The signs keep neither, so both come from the channeliser's levels, which are each channel's mean
power in cells of 64 snapshots. A stream without levels passes untouched.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array, Floats
from blocks.core.band import Band
from blocks.core.block import Block
from blocks.core.channel_signatures import ChannelSignatures
from blocks.core.chunks import CELL_SNAPSHOTS
from blocks.core.detection import ChannelResult, Detection, SampleSpan, WindowResult
from blocks.core.messages import Detections, Message

# The source is keyed if its highest level exceeds its lowest by one of these ratios.
_NOISE_SWING = 1.0  # less 1, times the root of the elements: seven sigmas of a cell of noise
_DEEP_SWING = 10.0  # which shows keying even where the sub-windows do not
_ON_SHARE = 0.25  # a cell is on above this share of the way from the lowest levels to the highest
_PLAINLY_LOWER = 0.85  # quiet channels this far under a channel's own noise outrank it
_MOST_OVER_ANCHOR = 2.0  # a channel that is stronger still holds a narrower emitter on top
# Amplitudes add across the edge between two channels, by this correlation. A wide signal has
# little of its power there.
_NARROW_OVERLAP = 0.65
_WIDE_OVERLAP = 0.125


class PowerMeter(Block):
    def process(self, message: Message) -> Iterator[Detections]:
        assert isinstance(message, Detections)
        if band := message.stream.format.band:
            message.windows = [_measured_window(window, band) for window in message.windows]
        yield message


def _measured_window(window: WindowResult, band: Band) -> WindowResult:
    if window.levels is None or not window.levels.size:
        return window
    meter = _Meter(window, band)
    channels = [meter.measured(each) if each.detections else each for each in window.channels]
    return replace(window, channels=channels)


class _Meter:
    """Reads the levels of one window."""

    def __init__(self, window: WindowResult, band: Band) -> None:
        assert window.levels is not None
        self._window = window
        self._levels = window.levels
        self._band = band
        self._survey = window.signatures if band.is_survey else None

    def measured(self, result: ChannelResult) -> ChannelResult:
        """Returns the result with each detection's power, and perhaps finer pulses."""
        if all(each.pulses == result.strongest.pulses for each in result.detections):
            return self._measured_together(result)
        detections = [self._measured_in_its_turn(each, result) for each in result.detections]
        return replace(result, detections=detections)

    def _measured_in_its_turn(self, detection: Detection, result: ChannelResult) -> Detection:
        """Returns it with its power in the longest time for which nobody started or stopped."""
        start = self._window.start
        whole = ((start, start + self._window.snapshots),)
        edges = {
            edge for each in result.detections for span in each.pulses or whole for edge in span
        }

        def is_on(each: Detection, sample: int) -> bool:
            return any(begin <= sample < end for begin, end in each.pulses or whole)

        own = [range(*each) for each in pairwise(sorted(edges)) if is_on(detection, each[0])]
        longest = max(own, key=len)
        others = [e for e in result.detections if e is not detection and is_on(e, longest.start)]
        span = range(longest.start - start, longest.stop - start)
        turn = replace(result, detections=[detection, *others], span=span)
        measured = self._measured_together(turn, is_steady=True)
        return replace(detection, power_db=measured.strongest.power_db)

    def _measured_together(self, result: ChannelResult, is_steady: bool = False) -> ChannelResult:
        """Returns the same for sources that are on together. It finds the strongest one's pulses,
        unless that `is_steady` throughout the span."""
        channels = _with_skirts(result, self._survey) if self._survey else result.choice.group
        cells = self._levels[channels.start : channels.stop].astype(float)
        first, last = self._cells_spanned(result)
        on = None if is_steady else self._cells_on(result, cells.sum(axis=0), first, last)
        detections = list(result.detections)
        if on is None:
            powers = self._steady_powers(result, cells[:, first : last + 1].mean(axis=1), channels)
        else:
            powers = _pulse_powers(cells, on)
            detections[0] = replace(result.strongest, pulses=self._pulses_of(on))
        power = _total_power(powers, result.choice.channel - channels.start, result.choice.group)
        if not self._band.from_bits and 0 < power < math.inf:
            if self._band.real_at_hz is not None:
                power *= 2  # half of a real signal is at negative frequencies
            noise_db = 10 * math.log10(power / _total_snr(result))
            detections = [replace(each, power_db=noise_db + each.snr_db) for each in detections]
        return replace(result, detections=detections)

    def _cells_spanned(self, result: ChannelResult) -> tuple[int, int]:
        """Returns the places among the levels of the first and the last cell of its span."""
        origin = self._window.start - CELL_SNAPSHOTS * self._window.first_cell
        highest = self._levels.shape[1] - 1
        first = (origin + result.span[0]) // CELL_SNAPSHOTS
        last = (origin + result.span[-1]) // CELL_SNAPSHOTS
        return min(highest, max(0, first)), min(highest, max(0, last))

    def _cells_on(
        self, result: ChannelResult, total: Floats, first: int, last: int
    ) -> Array | None:
        """Returns for each cell whether the source is on, or None if it is never plainly off."""
        least_swing = 1 + _NOISE_SWING / math.sqrt(len(result.faults))
        if result.is_steady and len(result.span) == self._window.snapshots:
            least_swing = _DEEP_SWING
        lowest, highest = np.sort(total)[[len(total) // 10, -1]].tolist()
        noise = highest / (1 + _total_snr(result))
        only_fades = lowest > 3 * noise and lowest > highest / _DEEP_SWING
        if highest <= least_swing * lowest or only_fades:
            return None
        on = total > max(least_swing * lowest, lowest + _ON_SHARE * (highest - lowest))
        on[: max(0, first - 1)] = False  # beyond its span they are another source's
        on[last + 2 :] = False
        return np.asarray(on) if on.any() else None

    def _pulses_of(self, on: Array) -> tuple[SampleSpan, ...]:
        changes = np.flatnonzero(np.diff(on, prepend=False, append=False))
        samples = CELL_SNAPSHOTS * (self._window.first_cell + changes)
        return tuple((begin, end) for begin, end in samples.reshape(-1, 2).tolist())

    def _steady_powers(self, result: ChannelResult, means: Floats, channels: range) -> Floats:
        """Returns each channel's mean level less its noise, for the time that the source is on."""
        # A wider source is not keyed, but only moves between its channels.
        duty = result.strongest.duty if len(result.choice.group) == 1 else 1.0
        return (means - self._noises(result, means, channels)) / duty

    def _noises(self, result: ChannelResult, means: Floats, channels: range) -> Floats:
        """Returns the noise in each channel's mean level, which its elements do not share."""
        noises = means / (1 + _total_snr(result) * result.strongest.duty)
        if self._survey is None:
            return noises
        if len(channels) > 1:
            rows = slice(channels.start, channels.stop)
            shared = self._survey.powers[rows] / self._levels[rows].mean(axis=1).clip(1e-30)
            are_others = np.array(channels) != result.choice.channel
            noises = np.where(are_others, means * (1 - shared.clip(0, 1)), noises)
        # A source that sweeps through a channel is far stronger there than its signs say.
        floor = self._noise_beside(channels, self._survey)
        return np.where(floor < _PLAINLY_LOWER * noises, floor, noises)

    def _noise_beside(self, channels: range, survey: ChannelSignatures) -> float:
        """Returns the higher level of the nearest quiet channel on each side, or else the least."""
        quiet = np.flatnonzero(~survey.detected)
        if not len(quiet):
            return float(self._levels.mean(axis=1).min())
        place = int(quiet.searchsorted(channels.start))
        return float(self._levels[quiet[max(0, place - 1) : place + 1]].mean(axis=1).max())


def _with_skirts(result: ChannelResult, survey: ChannelSignatures) -> range:
    """Returns its channels, with one more on either side if that holds a weaker part of it."""

    def is_skirt(channel: int, inner: int) -> bool:
        return bool(
            0 <= channel < len(survey.detected)
            and survey.detected[channel]
            and survey.powers[channel] < survey.powers[inner]
            and survey.alike(channel, result.choice.channel)
        )

    first = result.choice.group[0]
    last = result.choice.group[-1]
    if is_skirt(first - 1, first):
        first -= 1
    if is_skirt(last + 1, last):
        last += 1
    return range(first, last + 1)


def _pulse_powers(cells: Floats, on: Array) -> Floats:
    """Returns each channel's level within the pulses, less that between them."""
    inside = on & np.append(on[1:], True) & np.append(True, on[:-1])
    if not inside.any():  # no pulse fills a cell, so the highest must do
        total = cells.sum(axis=0)
        inside = total == total[on].max()
    return np.asarray(cells[:, inside].mean(axis=1) - np.median(cells[:, ~on], axis=1))


def _total_power(powers: Floats, anchor: int, group: range) -> float:
    """Returns Σ aᵢ² + 2 ρ Σ aᵢ aᵢ₊₁, where a is each channel's amplitude and ρ their overlap."""
    amplitudes = np.sqrt(powers.clip(0, _MOST_OVER_ANCHOR * max(0, powers[anchor])))
    overlap = max(_WIDE_OVERLAP, _NARROW_OVERLAP / max(1, len(group) - 1))
    return float(amplitudes @ amplitudes + 2 * overlap * amplitudes[1:] @ amplitudes[:-1])


def _total_snr(result: ChannelResult) -> float:
    return sum(10 ** (each.snr_db / 10) for each in result.detections)
