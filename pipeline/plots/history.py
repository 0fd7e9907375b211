"""A history as frequency against time: its emissions by direction, or how busy each channel was."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.emission import EmissionRecord
from blocks.core.times import unix_ns_of
from pipeline.history.rows import QUARTER_S, Occupancy
from pipeline.plots.band import boxes_of, colour_by_bearing, unit_for

MOST_DRAWN = 200_000
_DAY_S = 86_400  # matplotlib counts days from 1970


@lru_cache(maxsize=4)
def _days(time: str | None) -> float:
    return unix_ns_of(time or "") / 1e9 / _DAY_S


def marks_of(rows: Sequence[EmissionRecord] | Sequence[Occupancy], now: str | None) -> Floats:
    """Returns [start, end, frequency, width, bearing or share, whether it is from north] of each.

    A quarter of an hour is filled only as far as it was observed.
    """
    marks = [
        (
            (start := _days(row.start)),
            _days(row.end or now)
            if isinstance(row, EmissionRecord)
            else start + min(QUARTER_S, row.observed_s) / _DAY_S,
            row.frequency_hz or row.offset_hz or 0.0,
            row.bandwidth_hz or 0.0,
            *_colour_of(row),
        )
        for row in rows
    ]
    return np.reshape(marks, (-1, 6))


def _colour_of(row: EmissionRecord | Occupancy) -> tuple[float, bool]:
    if isinstance(row, Occupancy):
        return 100 * row.busy, False
    return (row.bearing_deg % 360, False) if row.azimuth_deg is None else (row.azimuth_deg, True)


def draw_history(figure: Any, marks: Floats, is_occupancy: bool) -> None:
    from matplotlib import collections, dates

    starts, ends, centres_hz, widths_hz, values, are_true = marks.T
    axes = figure.subplots()
    if not len(marks):
        axes.set_axis_off()
        axes.text(0.5, 0.5, "Nothing matches", ha="center")
        return
    low_hz = (centres_hz - widths_hz / 2).min()
    high_hz = (centres_hz + widths_hz / 2).max()
    unit_hz, unit = unit_for(high_hz)
    spare_hz = 0.0 if is_occupancy else max(0.02 * (high_hz - low_hz), 1e-5 * abs(high_hz), 1.0)
    up = (low_hz - spare_hz) / unit_hz, (high_hz + spare_hz) / unit_hz
    across = starts.min(), max(ends.max(), starts.min() + 1 / _DAY_S)
    if is_occupancy:
        across = across[0], starts.max() + QUARTER_S / _DAY_S
    boxes = boxes_of(starts, ends, centres_hz / unit_hz, widths_hz / unit_hz, across, up)
    if is_occupancy:
        order = np.argsort(values)  # a busy channel is drawn over its quiet neighbours
        shapes = collections.PolyCollection(
            boxes[order],
            array=values[order],
            clim=(0, 100),
            linewidths=0,
            antialiased=False,
        )
        axes.add_collection(shapes)
        axes.patch.set(hatch="//", edgecolor="0.8")
        figure.colorbar(shapes, label="Busy (%); hatched where not observed")
    else:
        title = (
            "Azimuth" if are_true.all() else "Azimuth or bearing" if are_true.any() else "Bearing"
        )
        colour_by_bearing(axes, boxes, values, False, f"{title} (°)")
        axes.grid(alpha=0.3)
    axes.set(xlim=across, ylim=up, xlabel="Time (UTC)", ylabel=f"Frequency ({unit})")
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, tz="UTC"))
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz="UTC"))
