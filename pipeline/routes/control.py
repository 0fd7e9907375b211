"""The routes that change a station."""

import asyncio
import json
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import msgspec
from aiohttp import web

from blocks.core.errors import InputError
from pipeline.changes import Calibrate, Change, change_of, current_values
from pipeline.description.describer import Describer
from pipeline.http.guard import Guard
from pipeline.http.replies import error_reply, reply
from pipeline.routes.edits import CHANNEL_EDITS, Editor
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration, as_text
from pipeline.settings.load import changed
from pipeline.sources.shared import OpenSource

_MOST_WAITING = 8
_BODY_S = 10.0
_MOST_UNDONE = 100


class Controlled(Protocol):
    describer: Describer

    @property
    def opened(self) -> OpenSource: ...

    def ask(self, request: Change | Calibrate) -> None: ...


class _LiveCalibration(NamedTuple):
    made: Calibration | None
    replaced: Calibration | str | None
    summary_before: object


def _is_same(made: Calibration | None, setting: Calibration | str | None) -> bool:
    """Returns whether two calibrations are one.

    One that has been restored also knows its tuning.
    """
    return bool(
        made
        and isinstance(setting, Calibration)
        and made.time == setting.time
        and made.phases_deg == setting.phases_deg
    )


def _summary_of(calibration: Calibration | None) -> dict[str, object] | None:
    if calibration is None:
        return None
    return {
        "time": calibration.time,
        "frequency_hz": calibration.frequency_hz,
        "pilots_deg": calibration.pilots_deg,
        "ci95_deg": max(calibration.ci95_deg, default=None),
    }


class Control:
    """Each route may raise InputError. The guard has already let the request in."""

    def __init__(self, station: Controlled, guard: Callable[[], Guard]) -> None:
        self._station = station
        self._guard = guard
        self._waiting = 0
        self._editor = Editor()
        self._live: list[_LiveCalibration] = []
        """Each was made on top of the one before."""
        self._calibrating = asyncio.Lock()

    def status(self) -> dict[str, object]:
        """Returns what any page may know of control, with a token or without."""
        describer = self._station.describer
        guard = self._guard()
        live = self._still_live()
        return {
            "allowed": guard.allows_control,
            "needs_token": guard.needs_token,
            "is_tunable": self._station.opened.source.tunable,
            "settings": current_values(describer.settings, self._station.opened.native),
            "calibration": _summary_of(describer.calibration),
            "live_calibrations": len(live),
            "earlier_calibration": live[-1].summary_before if live else None,
        }

    def _still_live(self) -> list[_LiveCalibration]:
        """Returns the live calibrations that can still be undone.

        A reload may have put the file's calibration in their place.
        """
        live = self._live
        in_use = self._station.describer.settings.calibration
        return live if live and _is_same(live[-1].made, in_use) else []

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

    async def edit(self, request: web.Request) -> web.Response:
        body = await body_of(request)
        tunable = self._station.opened.source.tunable
        asker = request.remote or "?"
        change_of({name: body[name] for name in body.keys() - CHANNEL_EDITS}, tunable, asker)

        def make(settings: Settings) -> Settings:
            return change_of(self._editor.completed(body, settings), tunable, asker).make(settings)

        await self._ask(Change(make, f"{asker} set {json.dumps(body)[:400]}"))
        return reply(msgspec.json.encode(self.status()))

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
        async with self._calibrating:
            before = self._station.describer
            live = self._still_live()
            what = f"{request.remote} asked to calibrate from {heard}"
            await self._ask(Calibrate(bearing_deg, what))
            made = self._station.describer.calibration
            summary = _summary_of(before.calibration)
            newest = _LiveCalibration(made, before.calibration_to_restore, summary)
            self._live = [*live[-_MOST_UNDONE:], newest]
        return await self.calibration(request)

    async def undo_calibration(self, request: web.Request) -> web.Response:
        def restored(settings: Settings) -> Settings:
            if not (live := self._still_live()):
                raise InputError("there is no live calibration to undo")
            return replace(settings, calibration=live[-1].replaced)

        async with self._calibrating:
            await self._ask(Change(restored, f"{request.remote} asked to undo the calibration"))
            self._live = self._live[:-1]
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
