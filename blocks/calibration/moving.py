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

_POSITION_ERROR_M = 5.0  # at 95%, of a satellite fix in the open
_FARTHEST_M = 300e3  # beyond any line of sight
_WORST_ERROR_DEG = 15.0  # at 95%: a window in a sharp turn, or beside the pilot, is worth nothing

# These are empirical.
_STRETCH_DEG = 0.5  # a stretch ends once the bearing has moved by this,
_STRETCH_S = 0.2  # or after this time
_LONGEST_WINDOW_S = 0.05  # as far as the next two allow
_FEWEST_SNAPSHOTS = 256  # in a window
_MOST_SNAPSHOTS = 8192
_SECTOR_DEG = 30.0  # the circle is cut into such sectors, to count the pilot's passes


class Label(NamedTuple):
    """The pilot's true bearing during a window or a stretch."""

    bearing_deg: float
    error_deg: float = 0.0
    """At 95%."""


class LabelledWindow(NamedTuple):
    batch: Windows
    index_in_batch: int
    label: Label


def window_for(rate_hz: float | None, rate_deg_s: float | None) -> int:
    """Returns the snapshots in a window that is short enough to have one bearing."""
    if rate_hz is None:
        raise InputError("a pilot that moves needs each sample's time: add --sample-rate")
    duration_s = _LONGEST_WINDOW_S
    if rate_deg_s:
        duration_s = min(duration_s, _STRETCH_DEG / abs(rate_deg_s))
    return min(_MOST_SNAPSHOTS, max(_FEWEST_SNAPSHOTS, round(duration_s * rate_hz)))


def on_a_turntable(
    batches: Iterable[Windows], first_deg: float, rate_deg_s: float
) -> Iterator[LabelledWindow]:
    """Yields each window, with the bearing that a steady turn gives at its middle."""
    first = None
    for batch in batches:
        if first is None:
            first = batch
        if batch.stream.format.id != first.stream.format.id:
            raise InputError(
                "an unknown number of samples was lost, and with them the turntable's angle: "
                "record it again, or end before the gap with --duration"
            )
        rate_hz = _sample_rate_hz(batch)
        for index, (start, snapshots) in enumerate(batch.spans.items()):
            time_s = (start + snapshots / 2 - first.starts[0]) / rate_hz
            yield LabelledWindow(batch, index, Label(first_deg + rate_deg_s * time_s))


def on_a_drive(batches: Iterable[Windows], pilot: Position) -> Iterator[LabelledWindow]:
    """Yields each usable window, with the bearing that the station's pose gives a fixed pilot."""
    for batch, poses in _with_poses(batches):
        for index, (position, heading_deg, heading_error_deg) in enumerate(poses.values()):
            if position is None or heading_deg is None:
                continue
            azimuth_deg, distance_m = between(position, pilot)
            if distance_m > _FARTHEST_M:
                raise InputError(
                    f"--pilot-position is {distance_m / 1e3:,.0f} km from the route: give the "
                    "latitude first, with south and west negative"
                )
            azimuth_error_deg = math.degrees(math.atan2(_POSITION_ERROR_M, distance_m))
            error_deg = math.hypot(heading_error_deg, azimuth_error_deg)
            if error_deg < _WORST_ERROR_DEG:
                yield LabelledWindow(batch, index, Label(azimuth_deg - heading_deg, error_deg))


def stretches(labelled: Iterable[LabelledWindow]) -> Iterator[tuple[list[Windows], Label]]:
    """Yields runs of neighbouring windows whose bearing stays, each with its mean label."""
    windows: list[Windows] = []
    labels: list[Label] = []
    for batch, index, label in labelled:
        if windows:
            moved_deg = abs(wrap_180(label.bearing_deg - labels[0].bearing_deg))
            elapsed_samples = batch.starts[index] - windows[0].starts[0]
            is_soon_after = 0 < elapsed_samples < _STRETCH_S * _sample_rate_hz(batch)
            if not (moved_deg < _STRETCH_DEG and is_soon_after):
                yield windows, _mean(labels)
                windows = []
                labels = []
        windows.append(_one_window(batch, index))
        labels.append(label)
    if windows:
        yield windows, _mean(labels)


def passes(bearings_deg: Floats) -> float:
    """Returns how many times the bearing entered a sector, as the median of those that it did.

    Only the first third of each sector counts, so that dithering on a border does not.
    """
    is_counted = bearings_deg % _SECTOR_DEG < _SECTOR_DEG / 3
    sectors = bearings_deg[is_counted] % 360 // _SECTOR_DEG
    if not len(sectors):
        return 0.0
    entered = sectors[np.diff(sectors, prepend=-1) != 0]
    _, entries = np.unique(entered, return_counts=True)
    return float(np.median(entries))


def _with_poses(batches: Iterable[Windows]) -> Iterator[tuple[Windows, Poses]]:
    """Yields each batch with the station's position and heading in each of its windows."""
    navigator = Navigator[Windows]()
    for batch in batches:
        if not (batch.stream.site.has_position and batch.stream.site.has_heading):
            raise InputError(
                "--pilot-position needs the station's route, and this input has none: add "
                "--gpsd to a live source, or give a capture that was recorded with it"
            )
        yield from navigator.place(batch)
    yield from navigator.finish()


def _sample_rate_hz(batch: Windows) -> float:
    """Returns the sample rate. Without one, which `window_for` refuses, time is in samples."""
    rate_hz = batch.stream.format.sample_rate_hz
    return 1.0 if rate_hz is None else rate_hz


def _one_window(batch: Windows, index: int) -> Windows:
    """Returns a batch that holds just that window, with its own part of the excerpt."""
    start = batch.starts[index]
    snapshots = batch.edges.item(-1)
    offset = start - batch.excerpt.start
    excerpt = batch.excerpt.cut(max(0, offset), offset + snapshots)
    return replace(batch, starts=[start], counts=batch.counts[index, None], excerpt=excerpt)


def _mean(labels: list[Label]) -> Label:
    """Returns the mean bearing, with the largest error."""
    first_deg = labels[0].bearing_deg
    offset_deg = sum(wrap_180(each.bearing_deg - first_deg) for each in labels) / len(labels)
    return Label(wrap_360(first_deg + offset_deg), max(each.error_deg for each in labels))
