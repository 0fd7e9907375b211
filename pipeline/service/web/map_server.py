"""The page of `locate`."""

from collections.abc import Callable
from dataclasses import replace

import msgspec
from aiohttp import web

from pipeline.service.web.listener import Listener, add_readers
from pipeline.service.web.replies import reply
from pipeline.settings import Settings
from pipeline.sinks.maps.features import Feature, as_geojson


class MapServer(Listener):
    def __init__(self, settings: Settings, features: Callable[[], list[Feature]]) -> None:
        self._features = features
        super().__init__(replace(settings, control=False), "the map")

    def _add_routes(self, app: web.Application) -> None:
        def geojson(_: web.Request) -> web.Response:
            return reply(msgspec.json.encode(as_geojson(self._features())))

        add_readers(app, {"/": lambda _: self._page("locate.html")})
        app.router.add_get("/page/map", self._off_the_loop(geojson))
