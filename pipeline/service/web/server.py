"""The HTTP server, in its own thread. It only reads and asks, so no client holds up the stream."""

import asyncio
import logging
import socket
import threading
from collections.abc import Awaitable, Callable
from importlib import resources

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from blocks.core.errors import InputError
from blocks.core.record import FLAG_MEANINGS
from pipeline.service.web import kraken_output
from pipeline.service.web.control import MOST_BODY_BYTES, Control, Controlled
from pipeline.service.web.guard import Guard
from pipeline.service.web.metrics import Metrics
from pipeline.service.web.monitor import Monitor
from pipeline.service.web.replies import HEADERS, error_reply, reply

log = logging.getLogger("onebit_doa")

_MOST_STREAMS = 100
_STREAM_STEP_S, _KEEP_ALIVE_S, _SLOW_CLIENT_S = 0.05, 5.0, 10.0
_CONTROL_PATHS = ("/api/settings", "/api/calibration", "/api/calibrate")
_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{
        f"/{name}.js": (f"{name}.js", "text/javascript")
        for name in ("page", "charts", "compass", "band", "svg", "control")
    },
}


class Server:
    def __init__(
        self,
        address: tuple[str, int],
        monitor: Monitor,
        guard: Guard,
        station: Controlled | None = None,
    ) -> None:
        self.guard, self._station = guard, station
        host, port = self.address = address
        try:
            listener = socket.create_server(
                address, family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=512
            )
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or error
            raise InputError(
                f"cannot serve HTTP on {host}:{port} ({reason}): choose another --http"
            ) from None
        self._monitor, self._streams = monitor, 0
        self._loop, self._closing = asyncio.new_event_loop(), asyncio.Event()
        self._thread = threading.Thread(
            target=self._loop.run_until_complete,
            args=[self._serve(listener)],
            name="http",
            daemon=True,
        )
        log.info(
            "the live page is at http://%s:%d/",
            f"[{host}]" if ":" in host else host,
            listener.getsockname()[1],
        )
        self._thread.start()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(0.3)

    async def _serve(self, listener: socket.socket) -> None:
        monitor = self._monitor
        routes: dict[str, Callable[[web.Request], web.Response]] = {
            "/healthz": self._health,
            "/metrics": lambda _: reply(
                generate_latest(Metrics(monitor)),
                CONTENT_TYPE_PLAIN_0_0_4.partition("; charset")[0],
            ),
            "/api/latest": self._latest,
            "/api/emitters": lambda _: reply(
                msgspec.json.encode([each.as_written() for each in monitor.sightings.on_air()])
            ),
            "/api/spectrum": self._spectrum,
            "/api/events": lambda _: reply(
                msgspec.json.encode(monitor.events.recent() if monitor.events else [])
            ),
            "/DOA_value.html": lambda _: reply(
                "".join(
                    kraken_output.doa_value_line(each, monitor.settings)
                    for each in monitor.sightings.by_channel()
                ),
                "text/plain",
            ),
            "/doa.xml": lambda _: reply(
                kraken_output.doa_xml(monitor.sightings.strongest(), monitor.settings),
                "application/xml",
            ),
            "/page/status": self._page_status,
            "/page/flags": lambda _: reply(msgspec.json.encode(FLAG_MEANINGS)),
            "/page/control": lambda _: reply(
                msgspec.json.encode(
                    {"allowed": self.guard.allows_control, "token": self.guard.needs_token}
                )
            ),
            **dict.fromkeys(_PAGE_FILES, _page_file),
        }
        app = web.Application(middlewares=[self._guarded], client_max_size=MOST_BODY_BYTES)
        if self._station:
            control = Control(self._station)
            app.router.add_get("/api/settings", control.settings)
            app.router.add_patch("/api/settings", control.change)
            app.router.add_get("/api/calibration", control.calibration)
            app.router.add_post("/api/calibrate", control.calibrate)
        app.add_routes([web.get(path, _as_handler(route)) for path, route in routes.items()])
        app.add_routes([web.get("/api/stream", self._stream, allow_head=False)])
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
        guard, controls = self.guard, request.path in _CONTROL_PATHS
        if refusal := (guard.refuses_control if controls else guard.refuses_reading)(
            request.headers
        ):
            return error_reply(*refusal)
        try:
            response = await handler(request)
        except InputError as error:
            return error_reply(400, str(error))
        except web.HTTPRequestEntityTooLarge:
            return error_reply(413, f"the body is over the limit of {MOST_BODY_BYTES >> 10} KiB")
        if (
            guard.allows_control and not response.prepared
        ):  # a stranger's page could lay a trap over ours
            response.headers["X-Frame-Options"] = "DENY"
        return response

    def _health(self, _: web.Request) -> web.Response:
        state, reason = self._monitor.state()
        return reply(reason + "\n", "text/plain", 200 if state == "running" else 503)

    def _latest(self, _: web.Request) -> web.Response:
        if (latest := self._monitor.sightings.latest) is None:
            return self._not_yet("no emitter has been heard yet")
        return reply(msgspec.json.encode(latest.as_written()), Age=str(int(latest.age_s)))

    def _spectrum(self, _: web.Request) -> web.Response:
        if (spectrum := self._monitor.spectrum()) is None:
            return self._not_yet("no chunk has been long enough for a spectrum")
        return reply(msgspec.json.encode(spectrum))

    def _not_yet(self, while_running: str) -> web.Response:
        state, reason = self._monitor.state()
        return error_reply(503, while_running if state == "running" else reason)

    def _page_status(self, request: web.Request) -> web.Response:
        try:
            since_s, chosen = float(request.query.get("since", 0)), request.query.get("emitter")
            emitter = int(chosen) if chosen else None
        except ValueError:
            return reply("since and emitter must be numbers\n", "text/plain", 400)
        return reply(self._monitor.page_status(since_s, emitter))

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        """Each record as a server-sent event. A client that falls behind skips some."""
        if self._streams >= _MOST_STREAMS:
            return reply(f"at most {_MOST_STREAMS} streams are served at once\n", "text/plain", 503)
        response = web.StreamResponse(headers=HEADERS | {"Content-Type": "text/event-stream"})
        streamed, idle_s = self._monitor.streamed, 0.0
        sent = streamed[-1][0] - 1 if streamed else 0
        self._streams += 1
        try:
            await response.prepare(request)
            while not self._closing.is_set():
                fresh = (
                    list(streamed)[sent - streamed[-1][0] - 256 :]
                    if streamed and streamed[-1][0] > sent
                    else []
                )
                text = b"".join(
                    b"data: %b\n\n" % msgspec.json.encode(record)
                    for number, record in fresh
                    if number > sent
                )
                sent, idle_s = (fresh[-1][0], 0.0) if fresh else (sent, idle_s + _STREAM_STEP_S)
                if text or idle_s > _KEEP_ALIVE_S:
                    await asyncio.wait_for(response.write(text or b": waiting\n\n"), _SLOW_CLIENT_S)
                    idle_s = 0.0
                await asyncio.sleep(_STREAM_STEP_S)
        except (ConnectionError, TimeoutError):
            if request.transport:
                request.transport.abort()
        finally:
            self._streams -= 1
        return response


def _page_file(request: web.Request) -> web.Response:
    name, kind = _PAGE_FILES[request.path]
    return reply((resources.files(__package__) / name).read_bytes(), kind)


def _as_handler(
    route: Callable[[web.Request], web.Response],
) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handle(request: web.Request) -> web.Response:
        return route(request)

    return handle
