"""The routes that change a station."""

import asyncio
import json
from dataclasses import replace
from typing import Protocol

import msgspec
from aiohttp import web

from blocks.core.errors import InputError
from pipeline.description.describer import Describer
from pipeline.running.shared_source import OpenSource
from pipeline.service.changes import Calibrate, Change, change_of, current_values
from pipeline.service.web.replies import error_reply, reply
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration, as_text
from pipeline.settings.load import changed

MOST_BODY_BYTES = 64 << 10
_MOST_WAITING, _BODY_S = 8, 10.0


class Controlled(Protocol):
    describer: Describer

    @property
    def opened(self) -> OpenSource: ...

    def ask(self, request: Change | Calibrate) -> None: ...


class Control:
    """Each route may raise InputError. The guard has already let the request in."""

    def __init__(self, station: Controlled) -> None:
        self._station, self._waiting = station, 0
        self._made: Calibration | None = None
        self._replaced: Calibration | str | None = None

    async def settings(self, _: web.Request) -> web.Response:
        station = self._station
        return reply(
            msgspec.json.encode(current_values(station.describer.settings, station.opened.native))
        )

    async def change(self, request: web.Request) -> web.Response:
        if body := await body_of(request):
            await self._ask(
                change_of(body, self._station.opened.source.tunable, request.remote or "?")
            )
        return await self.settings(request)

    async def calibration(self, _: web.Request) -> web.Response:
        if (calibration := self._station.describer.calibration) is None:
            return error_reply(404, "the station has no calibration")
        return reply(as_text(calibration))

    async def calibrate(self, request: web.Request) -> web.Response:
        body = await body_of(request)
        if body.keys() - {"pilot_bearing"} or isinstance(body.get("pilot_bearing"), dict):
            raise InputError("give only pilot_bearing, in degrees, or nothing for a splitter")
        bearing_deg, *more = changed(Settings(), body).pilot_bearing or (None,)
        if more:
            raise InputError("the radio hears one pilot at a time: give one pilot_bearing")
        heard = "a splitter" if bearing_deg is None else f"a pilot at {bearing_deg:g}°"
        before = self._station.describer.calibration_to_restore
        await self._ask(Calibrate(bearing_deg, f"{request.remote} asked to calibrate from {heard}"))
        self._made, self._replaced = self._station.describer.calibration, before
        return await self.calibration(request)

    async def undo_calibration(self, request: web.Request) -> web.Response:
        made, replaced = self._made, self._replaced

        def restored(settings: Settings) -> Settings:
            if made is None or settings.calibration != made:
                raise InputError("there is no live calibration to undo")
            return replace(settings, calibration=replaced)

        await self._ask(Change(restored, f"{request.remote} asked to undo the calibration"))
        return web.Response(status=204)

    async def _ask(self, asked: Change | Calibrate) -> None:
        if self._waiting >= _MOST_WAITING:
            raise web.HTTPTooManyRequests
        self._waiting += 1
        try:
            self._station.ask(asked)
            await asyncio.shield(asyncio.wrap_future(asked.outcome))
        finally:
            self._waiting -= 1


async def body_of(request: web.Request) -> dict[str, object]:
    try:
        body = json.loads(await asyncio.wait_for(request.read(), _BODY_S) or b"{}")
    except (ValueError, RecursionError, TimeoutError):
        body = None
    if not isinstance(body, dict):
        raise InputError('the body is not a JSON object: send one such as {"gain": 30}')
    return body
