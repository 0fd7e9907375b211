"""The shapes that every map shows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from blocks.core.arrays import Array
from blocks.core.times import iso_time
from blocks.places.corrections import with_corrected_headings
from blocks.places.geodesy import Position, around, frames_at
from blocks.places.locator import Fix
from blocks.places.observations import split
from pipeline.maps.chart import Chart

_MOST_FANS = 250
_FANS_OF_A_STATION = 12
_ROUTE_POINTS = 400
_OUTLINE_POINTS = 48
_USUAL_REACH_M = 10_000.0
_MOST_PLACES = 8
_FANS_OF_A_SPOT = 3
_RIM_SIDES = np.array([1, 1, 0, -1, -1])
_RIM_REACHES = np.array([0.5, 1, 1, 1, 0.5])

Kind = Literal["fan", "mirror", "route", "ellipse", "station", "fix", "truth"]
AREAS = ("fan", "mirror", "ellipse")
_FROM_THE_BOTTOM = ("mirror", "fan", "route", "ellipse", "station", "truth", "fix")


class Feature(NamedTuple):
    kind: Kind
    name: str
    positions: list[Position]
    properties: dict[str, Any] | None = None
    channel: str | None = None
    """This and the next only of what belongs to one frequency."""
    colour: str | None = None
    is_outdated: bool = False
    """Whether a later span has a fix at its frequency."""


def name_of(frequency_hz: float | None) -> str:
    return f"{frequency_hz / 1e6:.9g} MHz" if frequency_hz else "unknown frequency"


def features_of(chart: Chart, most_fixes: int | None = None) -> list[Feature]:
    """Returns all that a map shows.

    Those that should lie on top come last. If the fixes are too many, it takes the newest.
    """
    placed = sorted(
        (fix for fix in chart.fixes if fix.latitude is not None), key=lambda fix: fix.time or ""
    )
    observations = with_corrected_headings(chart.observations)
    chart = replace(chart, observations=observations, fixes=placed[-(most_fixes or 0) :])
    features = _stations(chart)
    channels = chart.by_channel()
    fans_each = _MOST_FANS // max(1, len(channels) * sum(f.kind == "station" for f in features))
    for frequency_hz, (observations, fixes) in channels.items():
        newest = chart.newest_of(fixes)
        own = [
            each._replace(is_outdated=place < len(fixes) - len(newest))
            for place, fix in enumerate(fixes)
            for each in _of_a_fix(fix)
        ]
        if len(observations) and (newest or len(features) < 2 * _MOST_FANS):
            own += _fans(_of_the_last_span(observations, chart), chart, newest, fans_each)
        colour = chart.palette[frequency_hz]
        channel = name_of(frequency_hz)
        features += [each._replace(channel=channel, colour=colour) for each in own]
    return in_layers(features)


def in_layers(features: Sequence[Feature]) -> list[Feature]:
    return sorted(features, key=lambda f: (not f.is_outdated, _FROM_THE_BOTTOM.index(f.kind)))


def _of_the_last_span(observations: Array, chart: Chart) -> Array:
    spans = observations["unix_s"] // chart.span_s if chart.span_s else np.zeros(len(observations))
    return np.asarray(observations[spans == spans.max()])


def _stations(chart: Chart) -> list[Feature]:
    """Returns the stations' marks and routes.

    One that has been at many places has a route, and stands at its end.
    """
    features = []
    for own in _by_station(chart.observations):
        name = chart.names[int(own["station"][0])]
        places = np.unique(own["latitude"] + 1j * own["longitude"])
        spots = [(place.real, place.imag) for place in places[: _MOST_PLACES + 1].tolist()]
        if len(spots) > _MOST_PLACES:
            spots = _evenly(own, _ROUTE_POINTS)[["latitude", "longitude"]].tolist()
            features.append(Feature("route", name, spots))
            spots = spots[-1:]
        features += [Feature("station", name, [spot]) for spot in spots]
    return features


def _by_station(observations: Array) -> list[Array]:
    in_time = observations[np.argsort(observations["unix_s"], kind="stable")]
    return split(in_time, in_time["station"])


def _evenly(observations: Array, most: int) -> Array:
    """Returns an evenly spaced choice of them. The last is always among them."""
    places = np.linspace(len(observations) - 1, 0, min(most, len(observations)))
    return observations.take(places.astype(int)[::-1])


def _of_a_fix(fix: Fix) -> list[Feature]:
    assert fix.latitude is not None and fix.longitude is not None
    place = (fix.latitude, fix.longitude)
    about = msgspec.to_builtins(fix)
    name = name_of(fix.frequency_hz) if fix.frequency_hz else "fix"
    turns = -2 * np.pi * np.arange(_OUTLINE_POINTS) / _OUTLINE_POINTS  # as GeoJSON and KML want
    offsets = (fix.major95_m or 0) * np.cos(turns) + 1j * (fix.minor95_m or 0) * np.sin(turns)
    azimuths_deg = (fix.major_azimuth_deg or 0) + np.angle(offsets, deg=True)
    outline = around(place, azimuths_deg, np.abs(offsets))
    features = [
        Feature("ellipse", name, [*outline, outline[0]], about),
        Feature("fix", name, [place], about),
    ]
    if fix.true_latitude is not None and fix.true_longitude is not None:
        features.append(Feature("truth", "truth", [(fix.true_latitude, fix.true_longitude)]))
    return features


def _fans(observations: Array, chart: Chart, fixes: list[Fix], most: int) -> list[Feature]:
    """Returns the wedges of some of each station's bearings, out to beyond the farthest fix. From
    one spot, fewer serve."""
    chosen = np.concatenate(
        [
            _evenly(own, max(1, min(most, each)))
            for own in _by_station(observations)
            for each in [_FANS_OF_A_STATION if np.ptp(own["latitude"]) else _FANS_OF_A_SPOT]
        ]
    )
    starts = frames_at(chosen["latitude"], chosen["longitude"]).point
    if fixes:
        targets = frames_at(*np.transpose([(fix.latitude, fix.longitude) for fix in fixes])).point
        reaches_m = np.linalg.norm(starts[:, None] - targets, axis=2).max(axis=1)
    else:
        extent_m = max(_USUAL_REACH_M, float(np.linalg.norm(np.ptp(starts, axis=0))))
        reaches_m = np.full(len(starts), extent_m)
    return [
        _fan(kind, observation, observation[field], 1.25 * reach_m, chart)
        for observation, reach_m in zip(chosen, reaches_m, strict=True)
        for kind, field in _WAYS
        if math.isfinite(observation[field])
    ]


_WAYS: tuple[tuple[Kind, str], ...] = (("fan", "azimuth_deg"), ("mirror", "mirror_deg"))


def _fan(kind: Kind, heard: Any, azimuth_deg: float, reach_m: float, chart: Chart) -> Feature:
    start = float(heard["latitude"]), float(heard["longitude"])
    outline = around(
        start, azimuth_deg + _RIM_SIDES * heard["azimuth_ci95_deg"], _RIM_REACHES * reach_m
    )
    unix_s = float(heard["unix_s"])
    frequency_hz = float(heard["frequency_hz"])
    about = {
        "azimuth_deg": float(azimuth_deg) % 360,
        "azimuth_ci95_deg": float(heard["azimuth_ci95_deg"]),
        "frequency_hz": frequency_hz if math.isfinite(frequency_hz) else None,
        "time": iso_time(1000 * round(1e6 * unix_s)) if math.isfinite(unix_s) else None,
    }
    return Feature(kind, chart.names[int(heard["station"])], [start, *outline, start], about)
