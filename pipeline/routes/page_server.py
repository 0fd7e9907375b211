"""A server that has a page: the page's files, its map and the map's tiles."""

from collections.abc import Callable
from importlib import resources
from importlib.resources.abc import Traversable
from urllib.parse import urlsplit

import msgspec
from aiohttp import web

from pipeline.http.listener import Listener, add_readers
from pipeline.http.replies import HEADERS, reply
from pipeline.routes.map_routes import FILE_PATHS, MapRoutes
from pipeline.settings import Settings
from pipeline.state.situation import Situation

_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_PAGE = resources.files(__package__) / "page"
_LEAFLET = resources.files("xstatic.pkg.leaflet") / "data"


class PageServer(Listener):
    def follow(self, settings: Settings) -> None:
        super().follow(settings)
        self._tiles = settings.tiles
        self._credit = settings.tiles_credit

    def _add_page(
        self, app: web.Application, name: str, situation: Callable[[], Situation]
    ) -> None:
        """Serves the page of that name, with its scripts and its map."""
        files = {f"/{file.name}": file for file in _PAGE.iterdir() if ".html" not in file.name}
        files |= {f"/{name}": _LEAFLET / name for name in ("leaflet.js", "leaflet.css")}
        files["/"] = _PAGE / name
        routes = MapRoutes(situation)
        add_readers(app, dict.fromkeys(files, lambda request: self._file(files[request.path])))
        add_readers(app, {"/page/tiles": self._about_tiles})
        readers = dict.fromkeys(FILE_PATHS, routes.file) | {"/page/map": routes.page}
        self._add_slow_readers(app, readers)

    def _about_tiles(self, _: web.Request) -> web.Response:
        credit = self._credit or f"Tiles from {urlsplit(self._tiles or '').hostname}"
        return reply(
            msgspec.json.encode(self._tiles and {"address": self._tiles, "credit": credit})
        )

    def _file(self, file: Traversable) -> web.Response:
        """Returns the response with one of the page's files.

        A page may load nothing from elsewhere, but for the user's own choice of tiles.
        """
        response = reply(file.read_bytes(), _KINDS[file.name.rpartition(".")[2]])
        if self._tiles:
            scheme, host, *_ = urlsplit(self._tiles)
            policy = HEADERS["Content-Security-Policy"]
            response.headers["Content-Security-Policy"] = f"{policy} {scheme}://{host}"
        return response
