"""Records from live stations, and when their fixes are due."""

import queue
import threading
import time
from collections import OrderedDict
from dataclasses import replace

import numpy as np

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.warn import WarnOnce
from blocks.places.locator import Locator
from blocks.places.observations import observations_of
from pipeline.locating.logs import REMEDY, Timed, from_json
from pipeline.locating.presence import Presence
from pipeline.network.security import check_address, check_security
from pipeline.network.subscriber import subscription
from pipeline.settings import Settings

_DEPTH = 10_000
_BATCH_S = 0.2
_GRACE_S = 3.0  # a moving station's records wait up to 2.5 s for its route
_MOST_SPANS = 10_000


class StationReader:
    """One thread for each address, so that none waits for another."""

    def __init__(self, addresses: list[str], settings: Settings) -> None:
        check_security(settings)
        servers: list[str | None] = [*settings.curve_servers] or [None]
        if len(servers) not in (1, len(addresses)):
            raise InputError(
                f"--curve-server lists {len(servers)} keys for {len(addresses)} addresses: give "
                "one for each, or one for all"
            )
        self._batches: queue.Queue[tuple[str, list[Timed]] | InputError] = queue.Queue(200)
        self._warn = WarnOnce()
        self.stations = {address: Presence(address) for address in addresses}
        for place, address in enumerate(addresses):
            check_address(address)
            own = replace(settings, curve_server=servers[place % len(servers)])
            threading.Thread(target=self._listen, args=(address, own), daemon=True).start()

    def observations(self, locator: Locator) -> list[Array]:
        """Returns the observations that have come since the last call."""
        found = []
        for _ in range(self._batches.qsize()):
            if isinstance(batch := self._batches.get(), InputError):
                raise batch
            address, records = batch
            found.append(observations_of(records, locator.stations, address))
            if all(record.station is None for _, record in records):
                self._warn(f"the records from {address} have no position: {REMEDY}")
        return found

    def name_the_silent(self, is_last: bool = False) -> None:
        for station in self.stations.values():
            station.report(is_last)

    def _listen(self, address: str, settings: Settings) -> None:
        def discard(reason: str) -> None:
            self._warn(f"dropped a message from {address} that is no record; any more go unsaid")

        records: list[Timed] = []
        station = self.stations[address]
        due_s = 0.0
        try:
            for frames in subscription(address, settings, _DEPTH, discard, station.on_link):
                if frames:
                    try:
                        unix_s, record = from_json(frames[-1].bytes)
                        records.append((unix_s or time.time(), record))
                        station.hear(record.station)
                    except (ValueError, RecursionError) as error:
                        discard(str(error))
                if records and time.monotonic() > due_s:
                    try:
                        self._batches.put_nowait((address, records))
                    except queue.Full:
                        self._warn("records are being dropped, since the output is not being read")
                    records = []
                    due_s = time.monotonic() + _BATCH_S
        except InputError as error:
            self._batches.put(error)


class Spans:
    """A span is over once nothing has come for it in a while, by this host's own clock. So neither
    a station that stops nor one whose clock is wrong holds up the rest."""

    def __init__(self, span_s: float) -> None:
        self._span_s = span_s
        self._open: dict[float, tuple[float, float]] = {}
        """When each was first and last added to."""
        self._closed: OrderedDict[float, float] = OrderedDict()

    def admit(self, spans: Array) -> Array:
        """Returns which of these observations are not too late."""
        now_s = time.monotonic()
        while self._closed and next(iter(self._closed.values())) < now_s - 10 * _GRACE_S:
            self._closed.popitem(last=False)
        in_time = np.isfinite(spans) & ~np.isin(spans, list(self._closed))
        for span in np.unique(spans[in_time]).tolist():
            self._open[span] = self._open.get(span, (now_s,))[0], now_s
        return np.asarray(in_time)

    def over(self, all_of_them: bool) -> list[float]:
        now_s = time.monotonic()
        all_of_them |= len(self._open) > _MOST_SPANS
        ended = [
            span
            for span, (first_s, last_s) in sorted(self._open.items())
            if all_of_them
            or (
                now_s > last_s + _GRACE_S
                and (span + 1 in self._open or now_s > first_s + self._span_s)
            )
        ]
        for span in ended:
            del self._open[span]
            self._closed[span] = now_s
        return ended
