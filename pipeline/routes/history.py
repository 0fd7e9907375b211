"""The routes of a station's history."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from sqlite3 import Connection
from typing import Any
from urllib.parse import urlencode

import msgspec
from aiohttp import web

from blocks.core.emission import EmissionRecord
from blocks.core.errors import InputError
from blocks.core.times import iso_time
from pipeline.history import alerts, query
from pipeline.history.emitters import give_label
from pipeline.history.query import Page, Query
from pipeline.history_and_alerts import HistoryAndAlerts
from pipeline.http.parameters import parameters_of, parsed
from pipeline.http.rationing import RationedWorker
from pipeline.http.replies import HEADERS, attached_as, error_reply, reply
from pipeline.printing.rows import csv_of
from pipeline.routes.control import body_of
from pipeline.settings import units

_OF_OCCUPANCY = ("from", "to", "band", "limit", "before")
_OF_EVENTS = (*_OF_OCCUPANCY, "azimuth", "min_snr_db", "emitter")
_USUAL_EVENTS = 1000
_MOST_EVENTS = 10_000
_MOST_OCCUPANCY = 50_000
_USUAL_ALERTS = 50
_EXPORTED_AT_ONCE = 500
# The rest that an export may owe. A day's emissions then come at once, and only a longer one waits.
_EXPORT_BURST_S = 10.0
_SLOW_CLIENT_S = 60.0


class HistoryRoutes:
    def __init__(self, history: HistoryAndAlerts, exporter: RationedWorker) -> None:
        self._history = history
        self._exporter = exporter

    def events(self, request: web.Request) -> web.Response:
        asked = _query_of(request, _OF_EVENTS, _USUAL_EVENTS, _MOST_EVENTS)
        return self._page(request, query.emissions, asked)

    def occupancy(self, request: web.Request) -> web.Response:
        asked = _query_of(request, _OF_OCCUPANCY, _MOST_OCCUPANCY, _MOST_OCCUPANCY)
        return self._page(request, query.occupancy, asked)

    def alerts(self, request: web.Request) -> web.Response:
        asked = _query_of(request, ("from", "to", "before"), _USUAL_ALERTS, _USUAL_EVENTS)
        return self._page(request, alerts.raised, asked)

    async def export(self, request: web.Request) -> web.StreamResponse:
        """Every emission that is asked for, as CSV. A failure cuts the download off."""
        asked = _query_of(request, _OF_EVENTS, 1 << 62, 1 << 62)
        pages = query.pages(self._history.file.reading, query.emissions, asked, _EXPORTED_AT_ONCE)

        def next_text(titled: bool) -> str | None:
            page = next(pages, None)
            return page and csv_of(
                msgspec.to_builtins(page.rows), EmissionRecord.__struct_fields__, titled
            )

        text = await self._exporter.do(partial(next_text, True))
        kind = {"Content-Type": "text/csv; charset=utf-8"}
        response = web.StreamResponse(headers=HEADERS | kind | attached_as("emissions.csv"))
        await response.prepare(request)
        try:
            while text is not None:
                await asyncio.wait_for(response.write(text.encode()), _SLOW_CLIENT_S)
                text = await self._exporter.do(partial(next_text, False), _EXPORT_BURST_S)
        except (ConnectionError, TimeoutError, InputError):
            if request.transport:
                request.transport.abort()
        return response

    async def label(self, request: web.Request) -> web.Response:
        body = await body_of(request)
        number = request.match_info["emitter_id"]
        if body.keys() != {"label"} or not isinstance(body["label"], str | None):
            raise InputError(
                'give only a label, as in {"label": "harbour pilot"}, or null for none'
            )
        emitter_id = parsed("emitter_id", number, units.whole(0, 1 << 53))
        label = parsed("label", body["label"], units.short_text) if body["label"] else None

        def write() -> None:
            with self._history.file.writing() as store:
                give_label(store.db, emitter_id, label)

        try:
            await asyncio.to_thread(write)
        except OSError as error:
            return error_reply(503, f"the history cannot be written ({error.strerror})")
        return reply(msgspec.json.encode({"emitter_id": emitter_id, "label": label}))

    def _page(
        self, request: web.Request, ask: Callable[[Connection, Query], Page[Any]], asked: Query
    ) -> web.Response:
        try:
            with self._history.file.reading() as db:
                rows, before = ask(db, asked)
        except InputError as error:
            return error_reply(503, str(error))
        # "8h ago" must mean the same on every page.
        times = {"from": asked.from_, "to": asked.to}
        fixed = {name: iso_time(1000 * us) for name, us in times.items() if us is not None}
        response = reply(msgspec.json.encode(rows))
        response.headers["Content-Location"] = (
            f"{request.path}?{urlencode({**request.query, **fixed})}"
        )
        if before:
            following = {**request.query, **fixed, "before": f"{before[0]}_{before[1]}"}
            response.headers["Link"] = f'<{request.path}?{urlencode(following)}>; rel="next"'
        return response


def _query_of(request: web.Request, names: Sequence[str], usual: int, most: int) -> Query:
    parsers = dict.fromkeys(names) | {"limit": units.whole(1, most)}
    values: dict[str, Any] = {"limit": usual} | parameters_of(request, parsers)
    return Query(**values)
