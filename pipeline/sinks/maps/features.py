"""The shapes that every map shows."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from blocks.core.arrays import Array
from blocks.core.geometry import wrap_180
from blocks.places.geodesy import Position, between, frames_at, travelled
from blocks.places.locator import Fix
from blocks.places.observations import groups_of

_MOST_FANS, _FANS_OF_A_STATION, _ROUTE_POINTS, _OUTLINE_POINTS = 120, 12, 400, 48
_USUAL_REACH_M, _MOST_PLACES, _FANS_OF_A_SPOT = 10_000.0, 8, 4

Kind = Literal["fan", "mirror", "route", "ellipse", "station", "fix", "truth"]
AREAS = ("fan", "mirror", "ellipse")


class Feature(NamedTuple):
    kind: Kind
    name: str
    positions: list[Position]
    properties: dict[str, Any] | None = None


def features_of(past: Array, aimed: Array, names: list[str], fixes: Sequence[Fix]) -> list[Feature]:
    """Gives stations and routes for all the observations, and fans for those that are `aimed`.
    Those that should lie on top come last."""
    everything = np.concatenate([past, aimed])
    everything = everything[np.argsort(everything["unix_s"], kind="stable")]
    placed = [
        (fix, (fix.latitude, fix.longitude))
        for fix in fixes
        if fix.latitude is not None and fix.longitude is not None
    ]
    routes, marks = [], []
    for number in np.unique(everything["station"]).astype(int).tolist():
        own = everything[everything["station"] == number]
        places = np.unique(own["latitude"] + 1j * own["longitude"])
        spots = [(place.real, place.imag) for place in places[: _MOST_PLACES + 1].tolist()]
        if len(spots) > _MOST_PLACES:
            spots = _evenly(own, _ROUTE_POINTS)[["latitude", "longitude"]].tolist()
            routes.append(Feature("route", names[number], spots))
            spots = spots[-1:]
        marks += [Feature("station", names[number], [spot]) for spot in spots]
    for fix, place in placed:
        name = f"{fix.frequency_hz / 1e6:.9g} MHz" if fix.frequency_hz else "fix"
        routes.append(Feature("ellipse", name, _ellipse(fix, place), msgspec.to_builtins(fix)))
        marks.append(Feature("fix", name, [place], msgspec.to_builtins(fix)))
        if fix.true_latitude is not None and fix.true_longitude is not None:
            marks.append(Feature("truth", "truth", [(fix.true_latitude, fix.true_longitude)]))
    return [*_fans(aimed, names, [place for _, place in placed[-16:]]), *routes, *marks]


def _evenly(observations: Array, most: int) -> Array:
    return observations.take(
        np.linspace(0, len(observations) - 1, min(most, len(observations))).astype(int)
    )


def _some(observations: Array, most: int) -> Array:
    """From one spot they lie on top of each other, so fewer serve."""
    return _evenly(
        observations, most if np.ptp(observations["latitude"]) else min(most, _FANS_OF_A_SPOT)
    )


def _fans(observations: Array, names: list[str], targets: list[Position]) -> list[Feature]:
    """Some of each station's, out to beyond the farthest fix."""
    if not len(observations):
        return []
    groups = groups_of(observations["station"], np.round(observations["frequency_hz"], -4))
    most = max(1, min(_FANS_OF_A_STATION, _MOST_FANS // (int(groups.max()) + 1)))
    shown = [
        _some(observations[groups == group], most)
        for group in range(min(_MOST_FANS, groups.max() + 1))
    ]
    chosen = np.concatenate(shown)
    extent_m = float(
        np.linalg.norm(np.ptp(frames_at(chosen["latitude"], chosen["longitude"]).point, axis=0))
    )
    fans = []
    for observation in chosen:
        start, width_deg = (
            (float(observation["latitude"]), float(observation["longitude"])),
            observation["whole_deg"],
        )
        reach_m = 1.25 * max(
            (between(start, each)[1] for each in targets), default=max(extent_m, _USUAL_REACH_M)
        )
        ways: list[tuple[Kind, float]] = [
            ("fan", observation["azimuth_deg"]),
            ("mirror", observation["mirror_deg"]),
        ]
        for kind, azimuth_deg in ways[: 1 + math.isfinite(ways[1][1])]:
            rim = [(-1, 0.5), (-1, 1), (0, 1), (1, 1), (1, 0.5)]
            outline = [
                travelled(start, azimuth_deg + s * width_deg, r * reach_m) for s, r in rim[::-1]
            ]
            about = {"azimuth_deg": float(azimuth_deg), "azimuth_ci95_deg": float(width_deg)}
            fans.append(
                Feature(kind, names[int(observation["station"])], [start, *outline, start], about)
            )
    return fans


def _ellipse(fix: Fix, centre: Position) -> list[Position]:
    """Anticlockwise, as GeoJSON and KML want."""
    turns = -2 * np.pi * np.arange(_OUTLINE_POINTS) / _OUTLINE_POINTS
    offsets = (fix.major95_m or 0) * np.cos(turns) + 1j * (fix.minor95_m or 0) * np.sin(turns)
    azimuths_deg = (fix.major_azimuth_deg or 0) + np.angle(offsets, deg=True)
    outline = [travelled(centre, *each) for each in zip(azimuths_deg, np.abs(offsets), strict=True)]
    return [*outline, outline[0]]


def as_geojson(features: Sequence[Feature], cut: bool = False) -> dict[str, Any]:
    """If `cut`, a shape that crosses the date line is in two, as RFC 7946 asks."""

    def geometry(feature: Feature) -> dict[str, Any]:
        points = [
            (wrap_180(east) if abs(east) > 180 else east, north)
            for north, east in feature.positions
        ]
        if len(points) == 1:
            return {"type": "Point", "coordinates": points[0]}
        is_area = feature.kind in AREAS
        pieces: list[Any] = _either_side(points, is_area) if cut else [points]
        kind, pieces = (
            ("Polygon", [[each] for each in pieces]) if is_area else ("LineString", pieces)
        )
        if len(pieces) == 1:
            return {"type": kind, "coordinates": pieces[0]}
        return {"type": "Multi" + kind, "coordinates": pieces}

    return {
        "type": "FeatureCollection",
        "features": [
            {
                "type": "Feature",
                "geometry": geometry(each),
                "properties": {"kind": each.kind, "name": each.name} | (each.properties or {}),
            }
            for each in features
        ],
    }


def _either_side(
    points: list[tuple[float, float]], is_area: bool
) -> list[list[tuple[float, float]]]:
    """Of the date line. The points are longitude and latitude."""
    runs = [[points[0]]]
    for (x0, y0), (x, y) in itertools.pairwise(points):
        if abs(x - x0) > 180:
            edge = math.copysign(180, x0)
            crossing = y0 + (y - y0) * (edge - x0) / (wrap_180(x - x0) or 1)
            runs[-1].append((edge, crossing))
            runs.append([(-edge, crossing)])
        runs[-1].append((x, y))
    if not is_area or len(runs) == 1:
        return runs
    sides = [[point for run in runs[side::2] for point in run] for side in (0, 1)]
    return [[*side, side[0]] if side[0] != side[-1] else side for side in sides]
