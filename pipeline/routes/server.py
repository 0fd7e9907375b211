"""A station's routes. They only read and ask, so no client holds up the stream."""

import asyncio

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from pipeline.http.listener import Reader, add_readers
from pipeline.http.replies import HEADERS, error_reply, reply
from pipeline.routes import kraken_output
from pipeline.routes.control import Control, Controlled
from pipeline.routes.history import HistoryRoutes
from pipeline.routes.metrics import Metrics
from pipeline.routes.page_server import PageServer
from pipeline.routes.page_status import WORDS, PageStatus
from pipeline.settings import Settings
from pipeline.state.present import Present

_MOST_STREAMS = 100
_STREAM_STEP_S = 0.05
_KEEP_ALIVE_S = 5.0
_SLOW_CLIENT_S = 10.0


class Server(PageServer):
    def __init__(
        self, settings: Settings, present: Present, station: Controlled | None = None
    ) -> None:
        self._present = present
        self._station = station
        self._streams = 0
        super().__init__(settings, "the live page")

    def _add_routes(self, app: web.Application) -> None:
        present = self._present
        routes: dict[str, Reader] = {
            "/healthz": self._health,
            "/metrics": lambda _: reply(
                generate_latest(Metrics(present)),
                CONTENT_TYPE_PLAIN_0_0_4.partition("; charset")[0],
            ),
            "/api/latest": self._latest,
            "/api/emitters": lambda _: reply(
                msgspec.json.encode([each.as_written() for each in present.heard.on_air()])
            ),
            "/api/spectrum": self._spectrum,
            "/doa.xml": lambda _: reply(
                kraken_output.doa_xml(present.heard.strongest(), present.settings),
                "application/xml",
            ),
            "/page/words": lambda _: reply(msgspec.json.encode(WORDS)),
        }
        control = Control(self._station, lambda: self.guard) if self._station else None
        if control:
            app.router.add_get("/api/settings", control.settings)
            app.router.add_patch("/api/settings", control.change)
            app.router.add_patch("/page/settings", control.edit)
            app.router.add_get("/api/calibration", control.calibration)
            app.router.add_delete("/api/calibration", control.undo_calibration)
            app.router.add_post("/api/calibrate", control.calibrate)
        add_readers(app, routes)
        history = HistoryRoutes(present.history, self._new_worker())
        slow_routes: dict[str, Reader] = {
            "/api/events": history.events,
            "/api/occupancy": history.occupancy,
            "/DOA_value.html": lambda _: reply(
                "".join(
                    kraken_output.doa_value_line(each, present.settings)
                    for each in present.heard.by_channel()
                ),
                "text/plain",
            ),
            "/page/status": PageStatus(present, control).read,
            "/page/alerts": history.alerts,
        }
        self._add_slow_readers(app, slow_routes)
        self._add_page(app, "index.html", present.situation)
        app.router.add_get("/page/emissions.csv", history.export, allow_head=False)
        app.router.add_put("/api/labels/{emitter_id}", history.label)
        app.add_routes([web.get("/api/stream", self._stream, allow_head=False)])

    def _health(self, _: web.Request) -> web.Response:
        state, reason = self._present.state()
        return reply(reason + "\n", "text/plain", 200 if state == "running" else 503)

    def _latest(self, _: web.Request) -> web.Response:
        if (latest := self._present.heard.latest) is None:
            return self._not_yet("no emitter has been heard yet")
        return reply(msgspec.json.encode(latest.as_written()), Age=str(int(latest.age_s)))

    def _spectrum(self, _: web.Request) -> web.Response:
        if (spectrum := self._present.spectrum()) is None:
            return self._not_yet("no chunk has been long enough for a spectrum")
        return reply(msgspec.json.encode(spectrum))

    def _not_yet(self, while_running: str) -> web.Response:
        state, reason = self._present.state()
        return error_reply(503, while_running if state == "running" else reason)

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        """Each record as a server-sent event. A client that falls behind skips some."""
        if self._streams >= _MOST_STREAMS:
            return reply(f"at most {_MOST_STREAMS} streams are served at once\n", "text/plain", 503)
        response = web.StreamResponse(headers=HEADERS | {"Content-Type": "text/event-stream"})
        streamed = self._present.streamed
        idle_s = 0.0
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
