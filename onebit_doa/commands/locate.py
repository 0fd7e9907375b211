"""The `locate` command."""

import contextlib
import itertools
import logging
import signal
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from blocks.core.errors import InputError
from blocks.places.geodesy import between
from blocks.places.locator import Locator
from blocks.places.observations import observations_of
from pipeline.console import progress
from pipeline.history.database import is_sqlite
from pipeline.history.query import Query
from pipeline.locating import synthetic
from pipeline.locating.fix_writer import FixWriter
from pipeline.locating.history import read_history
from pipeline.locating.listening import Spans, StationReader
from pipeline.locating.logs import REMEDY, NoRecordError, Timed, files_of, read_log
from pipeline.service.session import stop_on_signals
from pipeline.settings import Settings
from pipeline.settings.load import load_settings

log = logging.getLogger("onebit_doa")

_TICK_S = 0.2
_UPDATE_S = 2.0
_LAST_UPDATE_S = 1.0


def locate(arguments: list[str], options: dict[str, object]) -> int:
    """Where each emitter is, from the bearings of several stations or of one that moved.

    --output may end in .geojson or .kml.
    """
    settings = load_settings(options)
    if not arguments:
        raise InputError("no records were named: give logs or addresses, or synthetic for a demo")
    is_demo = arguments == ["synthetic"] and not Path("synthetic").exists()
    addresses = [name for name in dict.fromkeys(arguments) if "://" in name]
    named = [Path(name) for name in dict.fromkeys(arguments) if not (is_demo or name in addresses)]
    logs = {path: files_of(path) for path in named}
    writer = FixWriter(settings, itertools.chain(*logs.values()), bool(addresses))
    locator = Locator(settings.span, bool(addresses))
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(contextlib.closing(writer)).open()
        listener = StationReader(addresses, settings) if addresses else None
        if settings.http:
            from pipeline.routes.map_server import MapServer  # aiohttp is slow to import

            cleanup.callback(MapServer(settings, lambda: writer.chart, listener).close)
        if is_demo:
            locator.add(observations_of(synthetic.hunt(), locator.stations, None))
        _read(logs, locator, settings)
        if listener:
            return _listen(listener, locator, writer, settings)
        _locate_all(locator, writer, is_demo)
        writer.finish()
        if not settings.http:
            return 0
        log.info("the map is served until Ctrl-C")
        stopped = stop_on_signals(lambda: None, normal=[signal.SIGTERM])
        until_s = time.monotonic() + (settings.duration or np.inf)
        while not stopped and time.monotonic() < until_s:
            time.sleep(_TICK_S)
        return stopped[0] if stopped else 0


def _read(logs: dict[Path, list[Path]], locator: Locator, settings: Settings) -> None:
    """A log of no use is a warning, unless all are."""
    lacks: list[str] = []
    any_usable = False
    with progress("reading records", len(logs)) as advance:
        for origin, paths in logs.items():
            usable = 0
            timeless = 0
            earlier_lacks = len(lacks)
            for records in _batches(paths, settings, lacks):
                observations = observations_of(records, locator.stations, origin)
                is_timed = np.isfinite(locator.spans_of(observations))
                locator.add(observations[is_timed])
                usable = usable + is_timed.sum()
                timeless = timeless + (~is_timed).sum()
            if timeless and not usable:
                lacks.append(f"{origin} has no times in ISO 8601: give it those, or drop --span")
            elif not usable and len(lacks) == earlier_lacks:
                is_limited = settings.from_ is not None or settings.to is not None
                lacks.append(
                    f"{origin} has no record with an azimuth and a position"
                    + (" in that time: widen --from and --to, or " if is_limited else ": ")
                    + REMEDY
                )
            any_usable |= bool(usable)
            advance(1)
    if lacks and not any_usable:
        raise InputError(lacks[0])
    for lack in lacks:
        log.warning("%s", lack)


def _batches(paths: list[Path], settings: Settings, lacks: list[str]) -> Iterator[list[Timed]]:
    """Logs hold far more of each emission than a history does. So beside them, a history serves
    only for a time that is asked for and that they no longer reach."""
    since_us = settings.from_
    until_us = settings.to
    logged_us = np.inf
    low_s = -np.inf if since_us is None else since_us / 1e6
    high_s = np.inf if until_us is None else until_us / 1e6
    is_limited = since_us is not None or until_us is not None
    for path in paths:
        if is_sqlite(path):
            to_us = min(1e6 * high_s, logged_us)
            if (is_limited or len(paths) == 1) and 1e6 * low_s < to_us:
                asked = Query(since_us, round(to_us) if to_us < np.inf else None)
                yield from read_history(path, asked, settings.span)
            continue
        try:
            for records in read_log(path):
                if is_limited:
                    logged_us = min(
                        logged_us, *(1e6 * (at_s or np.inf) for at_s, _ in records), np.inf
                    )
                    records = [each for each in records if low_s <= (each[0] or np.nan) < high_s]
                yield records
        except NoRecordError as error:
            lacks.append(str(error))


def _locate_all(locator: Locator, writer: FixWriter, is_demo: bool) -> None:
    for fix in locator.fixes(locator.observations):
        if is_demo and fix.latitude is not None and fix.longitude is not None:
            fix.true_latitude, fix.true_longitude = synthetic.TRUTH
            fix.miss_m = between((fix.latitude, fix.longitude), synthetic.TRUTH)[1]
        writer.write([fix])
        if fix.miss_m is not None:
            log.info(
                "the transmitter is at %.5f°, %.5f°: %.0f m away", *synthetic.TRUTH, fix.miss_m
            )
    writer.draw(locator.observations, locator)


def _listen(
    listener: StationReader, locator: Locator, writer: FixWriter, settings: Settings
) -> int:
    """With a span, its fixes once it is over. Without, those of all so far, again and again."""
    stopped = stop_on_signals(lambda: None, normal=[signal.SIGTERM])
    spans = Spans(settings.span) if settings.span else None
    until_s = time.monotonic() + (settings.duration or np.inf)
    due_s = time.monotonic() + _UPDATE_S
    fresh = [locator.take()]
    is_last = False
    cost_s = 0.0
    while not is_last:
        time.sleep(_TICK_S)
        is_last = bool(stopped) or time.monotonic() > until_s
        fresh += listener.observations(locator)
        listener.name_the_silent()
        if spans:
            for observations in fresh:
                locator.add(observations[spans.admit(locator.spans_of(observations))])
            fresh = []
            if ended := spans.over(is_last):
                writer.write(list(locator.fixes(observations := locator.take(ended))))
                writer.draw(observations, locator)
        elif any(map(len, fresh)) and (
            cost_s < _LAST_UPDATE_S if is_last else time.monotonic() > due_s
        ):
            began_s = time.monotonic()
            news = np.concatenate(fresh)
            fresh = []
            locator.add(news)
            locator.thin()
            fixes = list(locator.fixes(locator.observations))
            writer.write([fix for fix in fixes if locator.may_affect(news, fix)])
            writer.draw(locator.observations, locator, fixes)
            cost_s = time.monotonic() - began_s
            due_s = time.monotonic() + max(_UPDATE_S, 3 * cost_s)
    listener.name_the_silent(is_last=True)
    writer.finish()
    return stopped[0] if stopped else 0
