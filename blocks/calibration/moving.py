"""Cuts one capture, in which the pilot's bearing changes, into stretches of one bearing each."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Floats
from blocks.core.errors import InputError
from blocks.core.geometry import wrap_180, wrap_360
from blocks.core.messages import Windows
from blocks.places.geodesy import Position, between
from blocks.places.navigator import Navigator, Poses

_STRETCH_DEG = 0.5
_STRETCH_S = 0.2
_SIDE_DEG = 30.0
_WINDOW_S = 0.05
_WINDOW_SNAPSHOTS = (256, 8192)
_POSITION_ERROR_M = 5.0  # at 95%, of a satellite fix in the open
_FARTHEST_M = 300e3  # beyond any line of sight
_WORST_ERROR_DEG = 15.0  # at 95%: a window in a sharp turn, or beside the pilot, is worth nothing


class Label(NamedTuple):
    bearing_deg: float
    error_deg: float = 0.0
    """At 95%."""


_Labelled = Iterator[tuple[Windows, int, Label]]
"""Each usable window's message, its place in that, and its label."""


def window_for(rate_hz: float | None, rate_deg_s: float | None) -> int:
    if rate_hz is None:
        raise InputError("a pilot that moves needs each sample's time: add --sample-rate")
    duration_s = min(_WINDOW_S, _STRETCH_DEG / abs(rate_deg_s or 1e-9))
    return min(_WINDOW_SNAPSHOTS[1], max(_WINDOW_SNAPSHOTS[0], round(duration_s * rate_hz)))


def on_a_turntable(batches: Iterable[Windows], first_deg: float, rate_deg_s: float) -> _Labelled:
    first = None
    for batch in batches:
        first = first or batch
        if batch.stream.format.id != first.stream.format.id:
            raise InputError(
                "an unknown number of samples was lost, and with them the turntable's angle: "
                "record it again, or end before the gap with --duration"
            )
        for place, (start, snapshots) in enumerate(batch.spans.items()):
            time_s = (start + snapshots / 2 - first.starts[0]) / (
                batch.stream.format.sample_rate_hz or 1
            )
            yield batch, place, Label(first_deg + rate_deg_s * time_s)


def on_a_drive(batches: Iterable[Windows], pilot: Position) -> _Labelled:
    def placed() -> Iterator[tuple[Windows, Poses]]:
        navigator = Navigator[Windows]()
        for batch in batches:
            if not (batch.stream.site.has_position and batch.stream.site.has_heading):
                raise InputError(
                    "--pilot-position needs the station's route, and this input has none: add "
                    "--gpsd to a live source, or give a capture that was recorded with it"
                )
            yield from navigator.place(batch)
        yield from navigator.finish()

    for batch, poses in placed():
        for place, (position, heading_deg, error_deg) in enumerate(poses.values()):
            if position is not None and heading_deg is not None:
                azimuth_deg, distance_m = between(position, pilot)
                if distance_m > _FARTHEST_M:
                    raise InputError(
                        f"--pilot-position is {distance_m / 1e3:,.0f} km from the route: give the "
                        "latitude first, with south and west negative"
                    )
                error_deg = math.hypot(
                    error_deg, math.degrees(math.atan2(_POSITION_ERROR_M, distance_m))
                )
                if error_deg < _WORST_ERROR_DEG:
                    yield batch, place, Label(azimuth_deg - heading_deg, error_deg)


def stretches(labelled: _Labelled) -> Iterator[tuple[list[Windows], Label]]:
    """Joins neighbouring windows for as long as their bearing stays."""
    windows: list[Windows] = []
    labels: list[Label] = []
    for batch, place, label in labelled:
        start = batch.starts[place]
        snapshots = batch.edges.item(-1)
        if windows and not (
            abs(wrap_180(label.bearing_deg - labels[0].bearing_deg)) < _STRETCH_DEG
            and 0
            < start - windows[0].starts[0]
            < _STRETCH_S * (batch.stream.format.sample_rate_hz or 1)
        ):
            yield windows, _mean(labels)
            windows = []
            labels = []
        first = start - batch.excerpt.start
        excerpt = batch.excerpt.cut(max(0, first), first + snapshots)
        windows.append(
            replace(batch, starts=[start], counts=batch.counts[place, None], excerpt=excerpt)
        )
        labels.append(label)
    if windows:
        yield windows, _mean(labels)


def passes(bearings_deg: Floats) -> float:
    """Returns how often the bearing came to a typical side. Dithering on a border does not
    count."""
    sides = bearings_deg[bearings_deg % _SIDE_DEG < _SIDE_DEG / 3] % 360 // _SIDE_DEG
    arrivals = sides[np.diff(sides, prepend=-1) != 0]
    return float(np.median(np.unique(arrivals, return_counts=True)[1])) if len(sides) else 0.0


def _mean(labels: list[Label]) -> Label:
    first_deg = labels[0].bearing_deg
    turn_deg = sum(wrap_180(each.bearing_deg - first_deg) for each in labels) / len(labels)
    return Label(wrap_360(first_deg + turn_deg), max(each.error_deg for each in labels))
