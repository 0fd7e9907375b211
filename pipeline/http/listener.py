"""An HTTP server in its own thread, behind the guard."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable, Mapping
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler

from blocks.core.errors import InputError
from pipeline.http.guard import Guard
from pipeline.http.rationing import RationedWorker
from pipeline.http.replies import error_reply
from pipeline.settings import Settings

log = logging.getLogger("onebit_doa")

Reader = Callable[[web.Request], web.Response]

MOST_BODY_BYTES = 64 << 10
_CONTROL_PATHS = (
    "/api/settings",
    "/api/calibration",
    "/api/calibrate",
    "/api/labels/",
    "/page/settings",
)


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
        self._loop = asyncio.new_event_loop()
        self._closing = asyncio.Event()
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
        self.guard = Guard(settings)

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
