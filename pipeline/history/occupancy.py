"""Counts for how long each channel was observed, and for how long it was busy."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.band import Band
from blocks.core.detection import Detection
from blocks.core.messages import Sighting
from blocks.core.scan import MAX_TUNINGS, Span
from blocks.core.stream import Stream
from pipeline.history.rows import QUARTER_S, Channel
from pipeline.history.store import Tallies


class Grid(NamedTuple):
    """The channels in which a stream would report an emitter. A whole band is one."""

    channels: tuple[Channel, ...]
    offsets_hz: Floats
    widths_hz: Floats
    centres_hz: Floats
    is_cut: bool
    is_survey: bool

    @property
    def spans_hz(self) -> tuple[Span, ...]:
        centres_hz = self.centres_hz.tolist()
        if self.is_survey:
            return ((centres_hz[0], centres_hz[-1]),) if centres_hz else ()
        return tuple((centre_hz, centre_hz) for centre_hz in centres_hz)

    def filled_by(self, detection: Detection) -> Array:
        """Returns for each channel whether the detection lies in it."""
        passband = detection.passband
        if passband is None:
            return np.ones(1, bool)
        apart_hz = np.abs(self.offsets_hz - passband.offset_hz)
        if self.is_survey:
            return np.asarray(apart_hz < passband.bandwidth_hz / 2)
        return np.asarray((apart_hz == 0) & (self.widths_hz == passband.bandwidth_hz))


def _grid(band: Band | None, centre_hz: float | None, rate_hz: float, part: Span | None) -> Grid:
    offsets_hz = np.zeros(1)
    widths_hz = np.array([rate_hz])
    if band:
        offsets_hz = band.offsets_hz[: len(band.listed_hz) or None]
        widths_hz = np.array([band.width_hz(channel) for channel in range(len(offsets_hz))])
    if centre_hz and band and not band.is_bank:  # a lone channel is the stream's centre
        centres_hz = np.round([centre_hz], 1)
    else:
        centres_hz = np.round((centre_hz or 0.0) + offsets_hz, 1)
    low_hz, high_hz = part or (-math.inf, math.inf)
    kept = (low_hz - widths_hz / 2 < centres_hz) & (centres_hz < high_hz + widths_hz / 2)
    pairs = zip(centres_hz[kept].tolist(), widths_hz[kept].tolist(), strict=True)
    return Grid(
        channels=tuple(Channel(*pair, is_offset=centre_hz is None) for pair in pairs),
        offsets_hz=offsets_hz[kept],
        widths_hz=widths_hz[kept],
        centres_hz=centres_hz[kept],
        is_cut=band is not None,
        is_survey=band is not None and band.is_survey,
    )


class TalliedWindow(NamedTuple):
    sample: int
    snapshots: int
    unix_us: int
    """Of its middle."""
    is_new: Array | bool
    """For each channel: whether the history has yet to take it in."""


class Tally:
    def __init__(self) -> None:
        self._seconds: dict[tuple[int, int], tuple[Grid, Floats]] = {}
        self._grid = lru_cache(MAX_TUNINGS)(_grid)
        self._coverage: object = None

    def grid_of(self, stream: Stream) -> Grid:
        format = stream.format
        if format.coverage != self._coverage:
            self._coverage = format.coverage
            self._grid.cache_clear()
        part_hz = format.scan.part_hz if format.scan else None
        rate_hz = format.sample_rate_hz or 0.0
        return self._grid(format.band, stream.frequency_at(0.0), rate_hz, part_hz)

    def add(
        self, stream: Stream, windows: Sequence[TalliedWindow], sightings: Sequence[Sighting]
    ) -> None:
        """Windows that overlap count for a hop each. With no rate, there is no time to count."""
        rate_hz = stream.format.sample_rate_hz
        if not rate_hz:
            return
        grid = self.grid_of(stream)
        detections_at: dict[int, list[Detection]] = defaultdict(list)
        for sighting in sightings:
            if sighting.detection and "ghost" not in sighting.record.flags:
                detections_at[sighting.record.sample].append(sighting.detection)
        for window in windows:
            busy = np.zeros(len(grid.channels))
            for detection in detections_at.get(window.sample, ()):
                on = sum(end - begin for begin, end in detection.pulses) or window.snapshots
                np.maximum(
                    busy, grid.filled_by(detection) * min(1, on / window.snapshots), out=busy
                )
            key = window.unix_us // 10**6 // QUARTER_S * QUARTER_S, id(grid)
            if key not in self._seconds:
                self._seconds[key] = grid, np.zeros((2, len(busy)))
            lasted_s = min(window.snapshots, stream.analysis.hop) / rate_hz
            observed_s, busy_s = self._seconds[key][1]
            new_s = np.where(window.is_new, lasted_s, 0.0)
            observed_s += new_s
            busy_s += new_s * busy

    def take(self) -> Tallies:
        taken = self._seconds
        self._seconds = {}
        return {(key[0], grid.channels): seconds for key, (grid, seconds) in taken.items()}
