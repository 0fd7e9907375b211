"""A station's own map: its bearings, and if it moves its route and what that locates."""

import threading
import time

import msgspec

from blocks.core.messages import Bearings
from blocks.core.record import Bearing
from blocks.places.geodesy import Position
from blocks.places.locator import Fix, Locator
from blocks.places.observations import observations_of
from pipeline.sinks.maps.features import Feature, as_geojson, features_of

_GATHER_S, _DRAW_EVERY_S, _SOLVE_EVERY_S, _MOST_EMITTERS = 1.0, 0.8, 3.0, 24


class OwnMap:
    """The pipeline's thread adds, and one other draws."""

    def __init__(self) -> None:
        self._locator, self._lock = Locator(is_live=True), threading.Lock()
        self._waiting: list[tuple[float | None, Bearing]] = []
        self._fixes: list[Fix] = []
        self._here: tuple[str, Position] | None = None
        self._gather_at_s = self._draw_at_s = self._solve_at_s = 0.0
        self._drawn = b""

    def add(self, message: Bearings) -> None:
        site, now_s = message.stream.site, time.monotonic()
        if site.position:
            self._here = site.name, site.position
        if not site.moves:
            return
        self._waiting += [(now_s, record) for record in message.records]
        if now_s > self._gather_at_s:
            for _, record in self._waiting[-1:]:
                if record.latitude is not None and record.longitude is not None:
                    self._here = site.name, (record.latitude, record.longitude)
            with self._lock:
                self._locator.add(observations_of(self._waiting, self._locator.stations, None))
            self._waiting, self._gather_at_s = [], now_s + _GATHER_S

    def draw(self, on_air: list[Bearing]) -> bytes:
        """Clients share a drawing, since each takes tens of milliseconds from the pipeline."""
        if time.monotonic() > self._draw_at_s:
            self._drawn, self._draw_at_s = self._draw_anew(on_air), time.monotonic() + _DRAW_EVERY_S
        return self._drawn

    def _draw_anew(self, on_air: list[Bearing]) -> bytes:
        with self._lock:
            locator, past = self._locator, self._locator.observations
            now = observations_of(
                [(time.monotonic(), each) for each in on_air], locator.stations, None
            )
        if time.monotonic() > self._solve_at_s:
            began_s = time.monotonic()
            placed = [fix for fix in locator.fixes(past) if fix.latitude is not None]
            self._fixes = sorted(placed, key=lambda fix: -fix.bearings)[:_MOST_EMITTERS]
            self._solve_at_s = time.monotonic() + max(
                _SOLVE_EVERY_S, 10 * (time.monotonic() - began_s)
            )
        features = features_of(past, now, locator.stations.names, self._fixes)
        if self._here and not any(feature.kind == "station" for feature in features):
            features.append(Feature("station", self._here[0], [self._here[1]]))
        return msgspec.json.encode(as_geojson(features))
