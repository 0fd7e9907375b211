"""The routes of a map, which a station's page and that of `locate` share."""

import math
import time
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

import msgspec
import numpy as np
from aiohttp import web

from blocks.core.times import iso_time
from blocks.places.geodesy import Position, between
from pipeline.http.parameters import parameters_of
from pipeline.http.replies import download, reply
from pipeline.maps import MAP_FILES
from pipeline.maps.chart import Chart
from pipeline.maps.features import Feature, features_of, in_layers, name_of
from pipeline.maps.geojson import as_geojson
from pipeline.settings import units
from pipeline.state.situation import Situation

FILE_PATHS = [f"/page/map{suffix}" for suffix in MAP_FILES]
_MOST_FIXES = 200
_MOST_TROUBLES = 5
_MOST_DRAWINGS = 8


class MapRoutes:
    def __init__(self, situation: Callable[[], Situation]) -> None:
        self._situation = situation
        self._chart: Chart | None = None
        self._drawings: dict[str, dict[str, Any]] = {}
        """Of that chart, by query. Clients share them, since each may take a tenth of a second."""

    def page(self, request: web.Request) -> web.Response:
        """Returns GeoJSON, with what the page says beside the map."""
        situation = self._situation()
        key = request.query_string
        if situation.chart is not self._chart or len(self._drawings) > _MOST_DRAWINGS:
            self._chart = situation.chart
            self._drawings = {}
        if key not in self._drawings:
            self._drawings[key] = _drawing(situation, _asked_of(situation.chart, request))
        now = {
            "now": iso_time(time.time_ns()),
            "stations": [s._asdict() for s in situation.stations],
        }
        return reply(msgspec.json.encode(self._drawings[key] | now))

    def file(self, request: web.Request) -> web.Response:
        situation = self._situation()
        path = PurePosixPath(request.path)
        features = _features(situation, _asked_of(situation.chart, request), None)
        return download(MAP_FILES[path.suffix](features), path.name)


def _asked_of(chart: Chart, request: web.Request) -> Chart:
    asked = parameters_of(request, {"from": None, "to": None, "frequency": units.offset_hertz})
    if "frequency" in asked:
        chart = chart.at(asked["frequency"])
    if asked.keys() & {"from_", "to"}:
        chart = chart.between(asked.get("from_", -math.inf) / 1e6, asked.get("to", math.inf) / 1e6)
    return chart


def _features(situation: Situation, chart: Chart, most_fixes: int | None) -> list[Feature]:
    features = features_of(chart, most_fixes)
    if situation.own is None:
        return features
    here = situation.own[-1].positions[0] if situation.own else None
    return in_layers([*(_seen_from(here, f) for f in features if f.channel), *situation.own])


def _seen_from(here: Position | None, feature: Feature) -> Feature:
    if here is None or feature.kind != "fix":
        return feature
    azimuth_deg, distance_m = between(here, feature.positions[0])
    way = {"azimuth_deg": azimuth_deg, "distance_m": distance_m}
    return feature._replace(properties=(feature.properties or {}) | way)


def _drawing(situation: Situation, chart: Chart) -> dict[str, Any]:
    whole = situation.chart
    times_s = situation.chart.observations["unix_s"]
    times_s = times_s[np.isfinite(times_s)]
    troubles = [
        fix.trouble
        for _, fixes in chart.by_channel().values()
        for fix in chart.newest_of(fixes)
        if fix.trouble
    ]
    if left_out := len(troubles[_MOST_TROUBLES:]):
        troubles[_MOST_TROUBLES:] = [f"there is trouble at {left_out} more frequencies"]
    geojson = as_geojson(_features(situation, chart, _MOST_FIXES))
    return geojson | {
        "features": msgspec.Raw(msgspec.json.encode(geojson["features"])),
        "channels": [(hz or 0, name_of(hz), whole.palette[hz]) for hz in whole.by_channel()],
        "fixes": sum(fix.latitude is not None for fix in chart.fixes),
        "bearings": len(chart.observations),
        "troubles": [*situation.cautions, *troubles],
        "is_dated": situation.own is None and bool(len(times_s)),
    }
