"""Counts for how long each channel was observed, and for how long it was busy."""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.band import Band
from blocks.core.scan import MAX_TUNINGS, Span
from blocks.core.stream import Stream
from pipeline.history.rows import QUARTER_S, Channel
from pipeline.history.store import Tallies
from pipeline.sinks.emission import Detection

Spans = tuple[Span, ...]


class Grid(NamedTuple):
    """The channels in which a stream would report an emitter."""

    channels: tuple[Channel, ...]
    offsets_hz: Floats
    widths_hz: Floats
    centres_hz: Floats
    is_survey: bool

    @property
    def spans_hz(self) -> Spans:
        centres_hz = self.centres_hz.tolist()
        if self.is_survey:
            return ((centres_hz[0], centres_hz[-1]),) if centres_hz else ()
        return tuple(zip(centres_hz, centres_hz, strict=True))

    def busied_by(self, detection: Detection) -> Array:
        offset_hz, width_hz = detection.record.offset_hz, detection.record.bandwidth_hz
        if offset_hz is None or width_hz is None:
            return np.ones(1, bool)
        if self.is_survey:
            return np.asarray(np.abs(self.offsets_hz - offset_hz) < width_hz / 2)
        return np.asarray((self.offsets_hz == offset_hz) & (self.widths_hz == width_hz))


def _grid(band: Band | None, centre_hz: float | None, rate_hz: float, part: Span | None) -> Grid:
    offsets_hz, widths_hz = np.zeros(1), np.array([rate_hz])
    if band:
        offsets_hz = band.offsets_hz[: len(band.listed_hz) or None]
        widths_hz = np.array([*map(band.width_hz, range(len(offsets_hz)))])
    is_centred = bool(band and not band.is_bank and centre_hz)  # on its lone channel
    centres_hz = ((centre_hz or 0.0) + offsets_hz * (not is_centred)).round(1)
    low_hz, high_hz = part or (-np.inf, np.inf)
    own = (low_hz - widths_hz / 2 < centres_hz) & (centres_hz < high_hz + widths_hz / 2)
    pairs = zip(centres_hz[own].tolist(), widths_hz[own].tolist(), strict=True)
    channels = tuple(Channel(*pair, centre_hz is None) for pair in pairs)
    return Grid(
        channels, offsets_hz[own], widths_hz[own], centres_hz[own], bool(band and band.is_survey)
    )


class Window(NamedTuple):
    sample: int
    snapshots: int
    unix_us: int
    """Of its middle."""
    is_new: Array | bool
    """For each channel: whether the history has yet to take it in."""


class Tally:
    def __init__(self) -> None:
        self._seconds: dict[tuple[int, int], tuple[Grid, Floats]] = {}
        self._grid = lru_cache(MAX_TUNINGS)(_grid)  # its own, so that it ends with the scan

    def grid_of(self, stream: Stream) -> Grid:
        part_hz, rate_hz = stream.scan.part_hz if stream.scan else None, stream.sample_rate_hz
        return self._grid(stream.band, stream.frequency_at(0.0), rate_hz or 0.0, part_hz)

    def add(
        self, stream: Stream, windows: Sequence[Window], detections: Sequence[Detection]
    ) -> None:
        """Windows that overlap count for a hop each. With no rate, there is no time to count."""
        if not stream.sample_rate_hz:
            return
        grid, heard = self.grid_of(stream), defaultdict[int, list[Detection]](list)
        for detection in detections:
            heard[detection.record.sample].append(detection)
        for window in windows:
            busy = np.zeros(len(grid.channels))
            for detection in heard.get(window.sample, ()):
                on = sum(end - begin for begin, end in detection.pulses) or window.snapshots
                np.maximum(busy, grid.busied_by(detection) * min(1, on / window.snapshots), busy)
            key = window.unix_us // 10**6 // QUARTER_S * QUARTER_S, id(grid)
            if key not in self._seconds:
                self._seconds[key] = grid, np.zeros((2, len(busy)))
            lasted_s = min(window.snapshots, stream.analysis.hop) / stream.sample_rate_hz
            observed_s, busy_s = self._seconds[key][1]
            observed_s += lasted_s * window.is_new
            busy_s += lasted_s * window.is_new * busy

    def take(self) -> Tallies:
        taken, self._seconds = self._seconds, {}
        return {(key[0], grid.channels): seconds for key, (grid, seconds) in taken.items()}
