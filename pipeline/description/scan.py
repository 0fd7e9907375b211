"""The tunings that cover what --scan asks for, and a stream's place among them."""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.core.errors import InputError
from blocks.core.layout import Layout
from blocks.core.scan import MAX_TUNINGS, Scan, Span
from blocks.core.stream import Stream
from blocks.filters.response import half_length
from pipeline.settings import Settings

USUAL_RATE_HZ = 2.4e6
"""A KrakenSDR's, for as long as a radio has not told its own."""
_FLAT_SHARE = 0.8  # of the rate: beyond it a radio's filter falls, and lets aliases in
_FEWEST_CHANNELS = 4
_USUAL_DWELL_S = 1.0


class Tuning(NamedTuple):
    centre_hz: float
    raster_hz: float
    """The offset of one of its channels."""
    part_hz: Span


def tunings_of(settings: Settings, rate_hz: float) -> tuple[Tuning, ...]:
    """Returns the scan's tunings, in the order of their visits."""
    assert settings.scan and settings.channel_bandwidth
    (offset_hz,) = settings.channel_offset or (0.0,)
    (width_hz,) = settings.channel_bandwidth
    return _tunings(settings.scan, rate_hz, width_hz, offset_hz)


@lru_cache(maxsize=4)
def _tunings(
    asked: tuple[tuple[float, ...], ...], rate_hz: float, width_hz: float, offset_hz: float
) -> tuple[Tuning, ...]:
    if _FEWEST_CHANNELS * width_hz > rate_hz:
        raise InputError(
            f"a scan needs {_FEWEST_CHANNELS} channels or more in the {rate_hz / 1e6:g} MHz that "
            "is sampled: lower --channel-bandwidth"
        )
    tunings: list[Tuning] = []
    for low_hz, *high_hz in asked:
        if high_hz:
            tunings += _covering(low_hz + offset_hz % width_hz, high_hz[0], rate_hz, width_hz)
        else:
            reach_hz = (rate_hz - width_hz) / 2
            part_hz = max(width_hz, low_hz - reach_hz), low_hz + reach_hz
            tunings.append(Tuning(low_hz, offset_hz, part_hz))
        _check_count(len(tunings))
    if len({tuning.centre_hz for tuning in tunings}) < len(tunings):
        raise InputError("--scan comes to one tuning twice: give each frequency or band once")
    return tuple(tunings)


def _covering(first_hz: float, last_hz: float, rate_hz: float, width_hz: float) -> list[Tuning]:
    """Returns the tunings that cover a span.

    All share one raster. Each centre lies between two channels, since DC is removed there, and each
    part takes in its neighbours' nearest channels, so that no emitter falls between two.
    """
    channels = max(1, math.floor((last_hz - first_hz) / width_hz + 1e-6) + 1)
    _check_count(count := math.ceil(channels / math.floor(_FLAT_SHARE * rate_hz / width_hz)))
    edges = [channels * n // count for n in range(count + 1)]
    return [
        Tuning(
            first_hz + ((first + stop) // 2 - 0.5) * width_hz,
            width_hz / 2,
            (
                first_hz + max(0, first - 1) * width_hz,
                first_hz + min(channels - 1, stop) * width_hz,
            ),
        )
        for first, stop in itertools.pairwise(edges)
    ]


def _check_count(count: int) -> None:
    if count > MAX_TUNINGS:
        raise InputError(
            f"--scan comes to over {MAX_TUNINGS:,} tunings: narrow it, or raise --sample-rate"
        )


@lru_cache(maxsize=4)
def _spans(tunings: tuple[Tuning, ...]) -> tuple[Span, ...]:
    spans: list[Span] = []
    for low_hz, high_hz in sorted(tuning.part_hz for tuning in tunings):
        if spans and low_hz <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(high_hz, spans[-1][1])
        else:
            spans.append((low_hz, high_hz))
    return tuple(spans)


def tuning_nearest(stream: Stream, settings: Settings) -> Tuning:
    """Returns the scan's tuning that the radio is at.

    A radio that has not been tuned yet is about to go to the first.
    """
    tunings = tunings_of(settings, stream.format.sample_rate_hz or USUAL_RATE_HZ)
    tuned_hz = stream.format.frequency_hz or tunings[0].centre_hz
    return min(tunings, key=lambda tuning: abs(tuning.centre_hz - tuned_hz))


def with_scan(stream: Stream, settings: Settings) -> Stream:
    rate_hz = stream.format.sample_rate_hz or USUAL_RATE_HZ
    tuning = tuning_nearest(stream, settings)
    tunings = tunings_of(settings, rate_hz)
    return stream.with_format(
        sample_rate_hz=rate_hz,
        frequency_hz=stream.format.frequency_hz or tuning.centre_hz,
        scan=Scan(_spans(tunings), tuning.part_hz, len(tunings)),
    )


def nominal_hz(scan: Scan, settings: Settings) -> float:
    """Returns the frequency of whatever names none: a size in wavelengths, a calibration or a
    response."""
    return settings.frequency or scan.middle_hz


def in_metres(stream: Stream, settings: Settings) -> Layout:
    """Returns the layout. An array keeps its size as the radio hops, and so cannot keep that in
    wavelengths."""
    layout = stream.array.layout
    if layout.in_metres or not stream.format.scan:
        return layout
    wavelength_m = stream.array.wave_speed_m_s / nominal_hz(stream.format.scan, settings)
    if layout.kind == "custom":
        return Layout.listing(layout.positions(len(layout.points), wavelength_m), in_metres=True)
    return replace(layout, size=layout.size * wavelength_m, in_metres=True)


def with_dwell(stream: Stream, settings: Settings) -> Stream:
    """Returns the stream with the length of a scan's visits.

    Each visit is just long enough for a whole number of windows.
    """
    scan = stream.format.scan
    band = stream.pending.band
    analysis = stream.analysis
    assert scan and band
    if scan.tunings == 1:
        return stream
    wanted = (settings.dwell or _USUAL_DWELL_S) * band.rate_hz
    if settings.dwell and wanted < analysis.window - 1:
        if settings.window:
            raise InputError(
                f"--dwell is shorter than a window of {analysis.window / band.rate_hz:.3g} s: "
                "lengthen it, or shorten --window"
            )
        window = max(1, round(wanted))
        analysis = replace(analysis, window=window, hop=analysis.hop if settings.hop else window)
    # --align may take out lags that are not known yet, and so is given a window to spare.
    hops = max(0, round((wanted - analysis.window) / analysis.hop)) + settings.align
    inputs = (analysis.window + hops * analysis.hop) * band.decimation + 2 * half_length(band)
    inputs += math.ceil(np.ptp(stream.delays_due)) + 1 if stream.delays_due else 0
    return replace(stream, analysis=analysis).with_format(scan=replace(scan, dwell=inputs))
