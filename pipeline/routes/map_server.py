"""The page of `locate`."""

from collections.abc import Callable
from dataclasses import replace

from aiohttp import web

from pipeline.locating import listening
from pipeline.maps.chart import Chart
from pipeline.routes.page_server import PageServer
from pipeline.settings import Settings
from pipeline.state.situation import Situation, StationStatus


class MapServer(PageServer):
    def __init__(
        self, settings: Settings, chart: Callable[[], Chart], live: listening.StationReader | None
    ) -> None:
        self._chart = chart
        self._stations = [*live.stations.values()] if live else []
        super().__init__(replace(settings, control=False), "the map")

    def _add_routes(self, app: web.Application) -> None:
        self._add_page(app, "locate.html", self._situation)

    def _situation(self) -> Situation:
        heard = [StationStatus(s.name or s.address, s.age_s, s.trouble()) for s in self._stations]
        return Situation(self._chart(), heard)
