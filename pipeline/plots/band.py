"""Frequency against time, coloured by bearing."""

import colorsys
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.record import Bearing, place_hz
from blocks.core.stream import Stream

_THINNEST = 1 / 300  # of either axis, so that one window of one channel still shows

_Limits = tuple[float, float]


def unit_for(highest_hz: float) -> tuple[float, str]:
    return (1e6, "MHz") if highest_hz >= 1e6 else (1e3, "kHz")


def boxes_of(
    starts: Floats, ends: Floats, middles: Floats, widths: Floats, across: _Limits, up: _Limits
) -> Any:
    """Returns [box, corner, x/y], for axes with these limits."""
    ends = np.maximum(ends, starts + _THINNEST * (across[1] - across[0]))
    halves = np.maximum(widths, _THINNEST * (up[1] - up[0])) / 2
    lows = middles - halves
    highs = middles + halves
    return np.stack([[starts, ends, ends, starts], [lows, lows, highs, highs]]).T


def colour_by_bearing(axes: Any, boxes: Any, bearings: Floats, linear: bool, title: str) -> None:
    """In the page's colours: a turn of hue for a circle, and three quarters of one for a line."""
    from matplotlib import collections, colors

    hues = np.linspace(0, 0.75 if linear else 1, 256)
    palette = colors.ListedColormap([colorsys.hls_to_rgb(hue, 0.48, 0.85) for hue in hues])
    first, last = (-90, 90) if linear else (0, 360)
    emitters = collections.PolyCollection(
        boxes, array=bearings, cmap=palette, clim=(first, last), linewidths=0, antialiased=False
    )
    axes.add_collection(emitters)
    axes.figure.colorbar(emitters, label=title, ticks=np.linspace(first, last, 7 if linear else 9))


def draw_band(
    figure: Any, records: Sequence[Bearing], stream: Stream, stride: int, end: int
) -> None:
    """Only every `stride`-th window is in `records`."""
    from matplotlib import collections, patches

    band = stream.format.band
    rate_hz = stream.format.sample_rate_hz or 1.0
    assert band is not None
    centre_hz = stream.frequency_at(0.0)
    places_hz = (centre_hz or 0) + np.ravel(band.listed_hz or band.offsets_hz)
    places_hz = np.ravel(stream.format.scan.spans_hz) if stream.format.scan else places_hz
    low_hz = places_hz.min() - band.bandwidth_hz
    high_hz = places_hz.max() + band.bandwidth_hz
    unit_hz, unit = unit_for(high_hz if centre_hz else 0.0)
    up = low_hz / unit_hz, high_hz / unit_hz
    heard = [record for record in records if record.detected]
    at, widths, bearings = (
        np.array([getattr(record, field) for record in heard], float)
        for field in ("sample", "bandwidth_hz", "bearing_deg")
    )
    files = list(dict.fromkeys(record.file for record in records if record.file))
    at = at / rate_hz
    step = stream.analysis.hop * stride / rate_hz
    across = at.min(initial=end / rate_hz), end / rate_hz + step
    if files:
        places = {name: place for place, name in enumerate(files)}
        at = np.array([places[each.file or ""] for each in heard])
        step = 1
        across = (0, len(files))
    middles = np.array([*map(place_hz, heard)]) / unit_hz
    boxes = boxes_of(at, at + step, middles, widths / unit_hz, across, up)
    ghostly = np.array(["ghost" in record.flags for record in heard], bool)

    axes = figure.subplots()
    axes.add_collection(
        collections.PolyCollection(boxes[ghostly], color="0.75", linewidths=0, antialiased=False)
    )
    linear = stream.geometry.is_linear
    colour_by_bearing(axes, boxes[~ghostly], bearings[~ghostly], linear, "Bearing (°)")
    if ghostly.any():
        figure.legend(
            handles=[patches.Patch(color="0.75", label="ghost")],
            loc="outside lower right",
            fontsize="small",
        )
    axes.set(xlim=across, ylim=up, xlabel="File" if files else "Time (s)")
    axes.set_ylabel(f"{'Offset' if centre_hz is None else 'Frequency'} ({unit})")
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)
