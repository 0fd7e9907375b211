"""An HTTP server in its own thread, with the guard and the pages' files."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Mapping
from functools import partial
from importlib import resources
from importlib.resources.abc import Traversable
from urllib.parse import urlsplit

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from blocks.core.errors import InputError
from pipeline.service.web.control import MOST_BODY_BYTES
from pipeline.service.web.guard import Guard
from pipeline.service.web.map_routes import FILE_PATHS, MapRoutes
from pipeline.service.web.rationing import RationedWorker
from pipeline.service.web.replies import HEADERS, error_reply, reply
from pipeline.settings import Settings
from pipeline.state.situation import Situation

log = logging.getLogger("onebit_doa")

Reader = Callable[[web.Request], web.Response]

_CONTROL_PATHS = (
    "/api/settings",
    "/api/calibration",
    "/api/calibrate",
    "/api/labels/",
    "/page/settings",
)
_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_PAGE = resources.files(__package__) / "page"
_LEAFLET = resources.files("xstatic.pkg.leaflet") / "data"


class Listener:
    def __init__(self, settings: Settings, what: str) -> None:
        assert settings.http is not None
        self.follow(settings)
        host, port = self.address = settings.http
        try:
            listener = socket.create_server(
                self.address, family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=512
            )
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(
                f"cannot serve HTTP on {host}:{port} ({reason}): choose another --http"
            ) from None
        self._loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        self._workers: list[RationedWorker] = []
        self._thread = threading.Thread(
            target=self._loop.run_until_complete,
            args=[self._serve(listener)],
            name="http",
            daemon=True,
        )
        shown = f"[{host}]" if ":" in host else host
        log.info("%s is at http://%s:%d/", what, shown, listener.getsockname()[1])
        self._thread.start()

    def follow(self, settings: Settings) -> None:
        self.guard, self._tiles, self._credit = (
            Guard(settings),
            settings.tiles,
            settings.tiles_credit,
        )

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(0.3)
        for worker in self._workers:
            worker.close()

    def _add_routes(self, app: web.Application) -> None:
        raise NotImplementedError

    def _new_worker(self) -> RationedWorker:
        self._workers.append(RationedWorker(self._workers))
        return self._workers[-1]

    def _add_slow_readers(self, app: web.Application, readers: Mapping[str, Reader]) -> None:
        def off_the_loop(reader: Reader, worker: RationedWorker) -> Handler:
            async def handle(request: web.Request) -> web.Response:
                return await worker.do(partial(reader, request))

            return handle

        for path, reader in readers.items():
            app.router.add_get(path, off_the_loop(reader, self._new_worker()))

    def _add_page(
        self, app: web.Application, name: str, situation: Callable[[], Situation]
    ) -> None:
        """With its scripts, and its map."""
        files = {f"/{file.name}": file for file in _PAGE.iterdir() if ".html" not in file.name}
        files |= {f"/{name}": _LEAFLET / name for name in ("leaflet.js", "leaflet.css")}
        files["/"], routes = _PAGE / name, MapRoutes(situation)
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
        """A page may load nothing from elsewhere, but for the user's own choice of tiles."""
        response = reply(file.read_bytes(), _KINDS[file.name.rpartition(".")[2]])
        if self._tiles:
            scheme, host, *_ = urlsplit(self._tiles)
            policy = HEADERS["Content-Security-Policy"]
            response.headers["Content-Security-Policy"] = f"{policy} {scheme}://{host}"
        return response

    async def _serve(self, listener: socket.socket) -> None:
        app = web.Application(middlewares=[self._guarded], client_max_size=MOST_BODY_BYTES)
        self._add_routes(app)
        quiet = logging.getLogger("onebit_doa.http")
        quiet.disabled = True  # a malformed request is the client's trouble
        runner = web.AppRunner(
            app, access_log=None, logger=quiet, shutdown_timeout=0.1, keepalive_timeout=30
        )
        await runner.setup()
        await web.SockSite(runner, listener).start()
        await self._closing.wait()
        await runner.cleanup()

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        guard = self.guard
        is_control = request.path.startswith(_CONTROL_PATHS)
        refuses = guard.refuses_control if is_control else guard.refuses_reading
        if refusal := refuses(request.headers):
            return error_reply(*refusal)
        try:
            response = await handler(request)
        except InputError as error:
            return error_reply(400, str(error))
        except web.HTTPRequestEntityTooLarge:
            return error_reply(413, f"the body is over the limit of {MOST_BODY_BYTES >> 10} KiB")
        if guard.allows_control and not response.prepared:
            response.headers["X-Frame-Options"] = "DENY"  # a stranger's page could overlay ours
        return response


def add_readers(app: web.Application, readers: dict[str, Reader]) -> None:
    def as_handler(reader: Reader) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            return reader(request)

        return handle

    app.add_routes([web.get(path, as_handler(reader)) for path, reader in readers.items()])
