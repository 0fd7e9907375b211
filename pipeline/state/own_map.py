"""A station's own map: its bearings, and if it moves its route and what that locates."""

import math
import threading
import time
from collections import deque

import numpy as np

from blocks.core.arrays import Array
from blocks.core.messages import Bearings
from blocks.core.record import Bearing
from blocks.core.site import STALE_NS, Route, Site
from blocks.core.times import unix_ns_of
from blocks.places.geodesy import Position, between
from blocks.places.locator import Fix, Locator
from blocks.places.observations import channels_of, observations_of
from pipeline.maps.chart import Chart, Palette
from pipeline.maps.features import Feature
from pipeline.state.situation import Situation, StationStatus

_GATHER_S = 1.0
_DRAW_EVERY_S = 0.8
_SOLVE_EVERY_S = 3.0
_MOST_EMITTERS = 24
_ROUTE_POINTS = 2000
_ROUTE_STEP_M = 15.0
_STALE_S = STALE_NS / 1e9


class Whereabouts:
    """Where the station is and has been, whether or not it hears anything."""

    def __init__(self) -> None:
        self.site = Site()
        self._trouble = ""
        self._position: Position | None = None
        self._route: deque[Position] = deque(maxlen=_ROUTE_POINTS)
        self._report_ns = 0
        self._placed_s = -math.inf
        self._headed_s = -math.inf

    def follow(self, site: Site, reports: Route, trouble: str) -> None:
        self.site = site
        self._trouble = trouble
        if not site.moves:
            self._position = site.position
            self._route.clear()
        elif reports and reports[-1].unix_ns != self._report_ns:
            for pose in [p for p in reports if p.unix_ns > self._report_ns] or reports[-1:]:
                if pose.heading_deg is not None:
                    self._headed_s = time.monotonic()
                if pose.position:
                    self._move_to(pose.position)
            self._report_ns = reports[-1].unix_ns

    def _move_to(self, position: Position) -> None:
        self._position = position
        self._placed_s = time.monotonic()
        if not self._route or between(self._route[-1], position)[1] > _ROUTE_STEP_M:
            self._route.append(position)

    def features(self) -> list[Feature]:
        """Returns the station's route and its mark. Its own mark comes last."""
        if (here := self._position) is None:
            return []
        name = self.site.name
        route = [*self._route.copy(), here]
        mark = Feature("station", name, [here])
        return [Feature("route", name, route), mark] if len(route) > 2 else [mark]

    def heard(self) -> list[StationStatus]:
        if not self.site.moves:
            return []
        age_s = time.monotonic() - self._placed_s
        trouble = None
        if age_s > _STALE_S:
            trouble = self._trouble or "the GPS has no fix"
        return [StationStatus(self.site.name, age_s if self._position else None, trouble)]

    def cautions(self) -> list[str]:
        if not self.site.has_heading:
            return ["the station has no heading, so no bearing can be drawn"]
        now_s = time.monotonic()
        if self.site.moves and now_s - self._placed_s < _STALE_S < now_s - self._headed_s:
            return [
                "the heading is not known, so no bearing can be drawn: drive on, or add a compass"
            ]
        return []


class OwnMap:
    """The pipeline's thread adds, and others draw."""

    def __init__(self) -> None:
        self.whereabouts = Whereabouts()
        self._palette = Palette()
        self._locator = Locator(is_live=True)
        self._lock = threading.Lock()
        self._waiting: list[Bearing] = []
        self._fixes: list[Fix] = []
        self._gather_at_s = self._draw_at_s = self._solve_at_s = 0.0
        self._chart = Chart()

    def add(self, message: Bearings) -> None:
        if not message.stream.site.moves:
            return
        self._waiting += message.records
        if time.monotonic() > self._gather_at_s:
            with self._lock:
                self._locator.add(self._observations_of(self._waiting))
            self._waiting = []
            self._gather_at_s = time.monotonic() + _GATHER_S

    def situation(self, on_air: list[Bearing]) -> Situation:
        if time.monotonic() > self._draw_at_s:
            self._chart = self._chart_of(on_air)
            self._draw_at_s = time.monotonic() + _DRAW_EVERY_S
        here = self.whereabouts
        return Situation(self._chart, here.heard(), here.features(), here.cautions())

    def _observations_of(self, records: list[Bearing]) -> Array:
        timed = ((unix_ns_of(r.time) / 1e9 if r.time else time.time(), r) for r in records)
        return observations_of(timed, self._locator.stations, None)

    def _chart_of(self, on_air: list[Bearing]) -> Chart:
        with self._lock:
            past = self._locator.observations
            now = self._observations_of(on_air)
        if (began_s := time.monotonic()) > self._solve_at_s:
            self._fixes = [*self._locator.fixes(_of_those_heard_most(past))]
            self._solve_at_s = began_s + max(_SOLVE_EVERY_S, 10 * (time.monotonic() - began_s))
        return Chart(now, self._locator.stations.names, self._fixes, palette=self._palette)


def _of_those_heard_most(observations: Array) -> Array:
    places = np.unique(channels_of(observations), return_inverse=True)[1]
    most = np.argsort(-np.bincount(places, observations["count"]))[:_MOST_EMITTERS]
    return np.asarray(observations[np.isin(places, most)])
