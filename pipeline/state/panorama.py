"""The spectrum that the page draws: of one tuning, or of all that a scan covers, side by side."""

import math
import time
from typing import NamedTuple

import numpy as np

from blocks.core.stream import Stream
from blocks.filters.spectrum import Spectrum

_SCAN_BINS = 1024

Span = tuple[float, float]


class Panorama(NamedTuple):
    spans: list[Span]
    """In hertz; or with no sample rate, in parts of that. The levels fill them evenly."""
    levels_db: list[float]
    """NaN where a scan has yet to listen."""
    centre_hz: float | None
    """From which channels count. With None, the spans count from the unknown centre."""
    has_rate: bool
    heard: Span | None
    """The part that a scan is listening to."""
    seen_s: float


def panorama_of(spectrum: Spectrum, stream: Stream, before: Panorama | None) -> Panorama:
    if spectrum.offsets_hz is None:
        return Panorama([(-0.5, 0.5)], spectrum.levels_db, None, False, None, time.monotonic())
    centre_hz = spectrum.frequency_hz
    band = stream.format.band
    lone_hz = band.listed_hz[0] if band and not band.is_bank else 0.0  # it is its own centre
    places_hz = np.add(spectrum.offsets_hz, lone_hz if centre_hz is None else centre_hz)
    centre_hz = None if centre_hz is None else centre_hz - lone_hz
    if not ((scan := stream.format.scan) and (band := stream.channelised().format.band)):
        half_hz = np.ptp(places_hz) / max(1, len(places_hz) - 1) / 2 or 0.5
        spans = [(float(places_hz[0] - half_hz), float(places_hz[-1] + half_hz))]
        return Panorama(spans, spectrum.levels_db, centre_hz, True, None, time.monotonic())
    half_hz = band.bandwidth_hz / 2
    *spans, heard = [
        (low - half_hz, high + half_hz) for low, high in (*scan.spans_hz, scan.part_hz)
    ]
    known = before.levels_db if before and before.spans == spans else [math.nan] * _SCAN_BINS
    levels_db = np.array(known)
    ends = np.append(0, np.cumsum(np.diff(spans)))
    edges = np.repeat(ends, 2)[1:-1] / ends[-1] * _SCAN_BINS
    bins = np.interp(places_hz, np.ravel(spans), edges)
    first, last = np.interp(heard, np.ravel(spans), edges)
    own = np.arange(min(round(first), _SCAN_BINS - 1), max(round(last), round(first) + 1))
    own = own[own < _SCAN_BINS]
    is_heard = (heard[0] < places_hz) & (places_hz < heard[1])
    levels_db[own] = np.interp(own + 0.5, bins, spectrum.levels_db).round(1)
    # A narrow carrier must show, however many of its bins share one of these.
    peaks = bins[is_heard].astype(int).clip(own[0], own[-1])
    np.maximum.at(levels_db, peaks, np.array(spectrum.levels_db)[is_heard])
    return Panorama(spans, levels_db.tolist(), centre_hz, True, heard, time.monotonic())
