"""A map for the pages, QGIS and the like."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from blocks.core.geometry import wrap_180
from pipeline.maps.features import AREAS, Feature


def as_geojson(features: Sequence[Feature], cut: bool = False) -> dict[str, Any]:
    """Returns the features as a GeoJSON collection.

    If `cut`, a shape that crosses the date line is in two, as RFC 7946 asks.
    """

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
                "properties": {"kind": each.kind, "name": each.name} | _properties_of(each),
            }
            for each in features
        ],
    }


def _properties_of(feature: Feature) -> dict[str, Any]:
    """Viewers know the colours' names from the simplestyle convention."""
    style = dict.fromkeys(("stroke", "fill", "marker-color"), feature.colour)
    more = {"channel": feature.channel, "outdated": feature.is_outdated} | style
    return (feature.properties or {}) | (more if feature.channel else {})


def _either_side(
    points: list[tuple[float, float]], is_area: bool
) -> list[list[tuple[float, float]]]:
    """Returns the parts of a shape on either side of the date line. The points are longitude and
    latitude."""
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
