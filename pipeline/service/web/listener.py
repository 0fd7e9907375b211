"""An HTTP server in its own thread, with the guard and the pages' files."""

import asyncio
import logging
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from urllib.parse import urlsplit

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from blocks.core.errors import InputError
from pipeline.service.web.control import MOST_BODY_BYTES
from pipeline.service.web.guard import Guard
from pipeline.service.web.replies import HEADERS, error_reply, reply
from pipeline.settings import Settings

log = logging.getLogger("onebit_doa")

Reader = Callable[[web.Request], web.Response]

_CONTROL_PATHS = ("/api/settings", "/api/calibration", "/api/calibrate", "/api/labels/")
_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_FILES = resources.files(__package__)
_SHARE_OF_A_CORE, _BURST_CPU_S = 0.1, 0.5


class _SlowRoute:
    """Its clients take turns in one thread, which rests enough to leave the pipeline the GIL."""

    def __init__(self, reader: Reader) -> None:
        self.worker = ThreadPoolExecutor(1, "http-worker")
        self._reader, self._turn, self._rested_at_s = reader, asyncio.Lock(), 0.0

    async def handle(self, request: web.Request) -> web.Response:
        async with self._turn:
            owed_s = self._rested_at_s - time.monotonic()
            await asyncio.sleep(max(0.0, owed_s - _BURST_CPU_S / _SHARE_OF_A_CORE))
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self.worker, self._read, request)

    def _read(self, request: web.Request) -> web.Response:
        began_s, began_cpu_s = time.monotonic(), time.thread_time()
        try:
            return self._reader(request)
        finally:
            cpu_s = time.thread_time() - began_cpu_s
            self._rested_at_s = max(self._rested_at_s, began_s) + cpu_s / _SHARE_OF_A_CORE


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
        self._workers: list[ThreadPoolExecutor] = []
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
        self.guard, self._tiles = Guard(settings), settings.tiles

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(0.3)
        for worker in self._workers:
            worker.shutdown(wait=False, cancel_futures=True)

    def _add_routes(self, app: web.Application) -> None:
        raise NotImplementedError

    def _off_the_loop(self, reader: Reader) -> Handler:
        """For a reader that would hold up other clients, or the pipeline."""
        route = _SlowRoute(reader)
        self._workers.append(route.worker)
        return route.handle

    def _page(self, name: str) -> web.Response:
        """It may load nothing from elsewhere, but for the user's own choice of tiles."""
        response = reply((_FILES / name).read_bytes(), _KINDS[name.rpartition(".")[2]])
        if self._tiles:
            scheme, host, *_ = urlsplit(self._tiles)
            policy = HEADERS["Content-Security-Policy"]
            response.headers["Content-Security-Policy"] = f"{policy} {scheme}://{host}"
        return response

    async def _serve(self, listener: socket.socket) -> None:
        app = web.Application(middlewares=[self._guarded], client_max_size=MOST_BODY_BYTES)
        names = (file.name for file in _FILES.iterdir() if file.name.endswith((".css", ".js")))
        add_readers(
            app, {f"/{name}": lambda request: self._page(request.path[1:]) for name in names}
        )
        add_readers(app, {"/page/tiles": lambda _: reply(msgspec.json.encode(self._tiles))})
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
