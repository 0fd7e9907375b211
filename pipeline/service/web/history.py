"""The routes of a station's history."""

import asyncio
import reprlib
from collections.abc import Callable, Sequence
from sqlite3 import Connection
from typing import Any
from urllib.parse import urlencode

import msgspec
from aiohttp import web

from blocks.core.errors import InputError
from blocks.core.record import iso_time
from pipeline.history import query
from pipeline.history.emitters import give_label
from pipeline.history.query import Page, Query
from pipeline.service.keeper import Keeper
from pipeline.service.web.control import body_of
from pipeline.service.web.replies import error_reply, reply
from pipeline.settings import options, units
from pipeline.settings.load import check_period

_OF_OCCUPANCY = ("from", "to", "band", "limit", "before")
_OF_EVENTS = (*_OF_OCCUPANCY, "azimuth", "min_snr_db", "emitter")
_USUAL_EVENTS, _MOST_EVENTS, _MOST_OCCUPANCY = 1000, 10_000, 50_000


class HistoryRoutes:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper

    def events(self, request: web.Request) -> web.Response:
        asked = _query_of(request, _OF_EVENTS, _USUAL_EVENTS, _MOST_EVENTS)
        return self._page(request, query.emissions, asked)

    def occupancy(self, request: web.Request) -> web.Response:
        asked = _query_of(request, _OF_OCCUPANCY, _MOST_OCCUPANCY, _MOST_OCCUPANCY)
        return self._page(request, query.occupancy, asked)

    async def label(self, request: web.Request) -> web.Response:
        body, number = await body_of(request), request.match_info["emitter_id"]
        if body.keys() != {"label"} or not isinstance(body["label"], str | None):
            raise InputError(
                'give only a label, as in {"label": "harbour pilot"}, or null for none'
            )
        emitter_id = _parsed("emitter_id", number, units.whole(0, 1 << 53))
        label = _parsed("label", body["label"], units.short_text) if body["label"] else None

        def write() -> None:
            with self._keeper.writer.file.writing() as store:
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
            with self._keeper.writer.file.reading() as db:
                rows, before = ask(db, asked)
        except InputError as error:
            return error_reply(503, str(error))
        if before is None:
            return reply(msgspec.json.encode(rows))
        # "8h ago" must mean the same on every page.
        times = {"from": asked.from_, "to": asked.to}
        fixed = {name: iso_time(1000 * us) for name, us in times.items() if us is not None}
        following = {**request.query, **fixed, "before": f"{before[0]}_{before[1]}"}
        link = f'<{request.path}?{urlencode(following)}>; rel="next"'
        return reply(msgspec.json.encode(rows), Link=link)


def _query_of(request: web.Request, names: Sequence[str], usual: int, most: int) -> Query:
    values: dict[str, Any] = {"limit": usual}
    for name, text in request.query.items():
        if name not in names:
            raise InputError(f"{reprlib.repr(name)} is no parameter here: give {', '.join(names)}")
        if len(request.query.getall(name)) > 1:
            raise InputError(f"{name} is given twice: give it once")
        field = "from_" if name == "from" else name
        parse = units.whole(1, most) if name == "limit" else options()[field].kind.parse
        values[field] = _parsed(name, text, parse)
    check_period(values.get("from_"), values.get("to"), dashes="")
    return Query(**values)


def _parsed(name: str, text: str, parse: Callable[[str], Any]) -> Any:
    try:
        return parse(text)
    except ValueError as error:
        raise InputError(f"{name} is {reprlib.repr(text)}: give {error}") from None
