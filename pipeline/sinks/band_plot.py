"""Frequency against time, coloured by bearing."""

import colorsys
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks.core.record import Bearing
from blocks.core.stream import Stream

_THINNEST = 1 / 300  # of either axis, so that one window of one channel still shows


def draw_band(
    figure: Any, records: Sequence[Bearing], stream: Stream, stride: int, end: int
) -> None:
    """Only every `stride`-th window is in `records`."""
    from matplotlib import collections, colors, patches

    band, rate_hz, linear = stream.band, stream.sample_rate_hz or 1.0, stream.geometry.is_linear
    assert band is not None
    centre_hz = stream.frequency_at(0.0)
    offsets_hz = band.listed_hz or band.offsets_hz.tolist()
    reach_hz = np.array([min(offsets_hz) - band.bandwidth_hz, max(offsets_hz) + band.bandwidth_hz])
    unit_hz, unit = (
        (1e6, "MHz") if (centre_hz or 0) + reach_hz[1] >= 1e6 and centre_hz else (1e3, "kHz")
    )
    up = ((centre_hz or 0) + reach_hz) / unit_hz
    heard = [record for record in records if record.detected]
    at, offsets, widths, bearings = (
        np.array([getattr(record, field) for record in heard], float)
        for field in ("sample", "offset_hz", "bandwidth_hz", "bearing_deg")
    )
    files = list(dict.fromkeys(record.file for record in records if record.file))
    at, step = at / rate_hz, stream.analysis.hop * stride / rate_hz
    across = at.min(initial=end / rate_hz), end / rate_hz + step
    if files:
        places = {name: place for place, name in enumerate(files)}
        at, step, across = np.array([places[each.file or ""] for each in heard]), 1, (0, len(files))
    step = max(step, _THINNEST * (across[1] - across[0]))
    middles = ((centre_hz or 0) + offsets) / unit_hz
    halves = np.maximum(widths / unit_hz, _THINNEST * (up[1] - up[0])) / 2
    xs = at[:, None] + step * np.array([0, 1, 1, 0])
    boxes = np.stack([xs, middles[:, None] + halves[:, None] * [-1, -1, 1, 1]], axis=-1)
    ghostly = np.array(["ghost" in record.flags for record in heard], bool)

    # The page's colours: a turn of hue for a circle, and three quarters of one for a line.
    hues = np.linspace(0, 0.75 if linear else 1, 256)
    palette = colors.ListedColormap([colorsys.hls_to_rgb(hue, 0.48, 0.85) for hue in hues])
    first, last = (-90, 90) if linear else (0, 360)
    axes = figure.subplots()
    emitters = collections.PolyCollection(
        boxes[~ghostly],
        array=bearings[~ghostly],
        cmap=palette,
        clim=(first, last),
        linewidths=0,
        antialiased=False,
    )
    axes.add_collection(
        collections.PolyCollection(boxes[ghostly], color="0.75", linewidths=0, antialiased=False)
    )
    axes.add_collection(emitters)
    if ghostly.any():
        figure.legend(
            handles=[patches.Patch(color="0.75", label="ghost")],
            loc="outside lower right",
            fontsize="small",
        )
    figure.colorbar(
        emitters, label="Bearing (°)", ticks=np.linspace(first, last, 7 if linear else 9)
    )
    axes.set(xlim=across, ylim=up, xlabel="File" if files else "Time (s)")
    axes.set_ylabel(f"{'Offset' if centre_hz is None else 'Frequency'} ({unit})")
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)
