"""Stations, bearings and fixes as shapes, and those as GeoJSON, KML or a figure."""

from collections.abc import Callable, Sequence

import msgspec

from pipeline.maps.features import Feature
from pipeline.maps.geojson import as_geojson
from pipeline.maps.kml import as_kml

MAP_FILES: dict[str, Callable[[Sequence[Feature]], bytes]] = {
    ".geojson": lambda features: msgspec.json.encode(as_geojson(features, cut=True)) + b"\n",
    ".kml": as_kml,
}
