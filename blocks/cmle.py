"""Bearing, bound and interval of each emitter in each window.  Windows → Bearings."""

import logging
from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np
from msgspec.structs import replace

from blocks.accumulator import Accumulator
from blocks.band.estimator import Estimator
from blocks.band.sifting import Pick, sift
from blocks.core import excerpt
from blocks.core.band import Band
from blocks.core.messages import Bearings, Bits, Block, Message, Windows
from blocks.core.record import Bearing, iso_time
from blocks.core.stream import Analysis, Stream
from blocks.estimation.faults import CARRIER_AT_0_HZ, advice_on
from blocks.estimation.reporting import view_of
from blocks.estimation.solver import warm_up_general_fit
from blocks.estimation.window import Window, look_at
from blocks.theory.geometry import Array, Geometry
from blocks.theory.table import Table, build_table

log = logging.getLogger("onebit_doa")

_FEWEST_TO_BLAME = 128  # in a shorter window, a healthy comparator can keep one sign by chance
_MOST_WARNINGS, _KEPT_ESTIMATORS = 200, 512
_SPOILT = (
    "a strong emitter has spoilt this one-bit band: weak ones are suppressed, and some ghosts may "
    "go unflagged. Cut the channels before the limiter, by giving them when recording"
)


class Cmle(Block):
    def __init__(
        self,
        table_for: Callable[[Geometry, bool], Table] = build_table,
        expects_raster: bool = False,
    ) -> None:
        super().__init__()
        self._table_for, self._expects_raster = table_for, expects_raster
        self._stream: Stream | None = None
        self._key: object = None
        self._reported: set[str] = set()

    def warm_up(self) -> None:
        signs = np.random.default_rng(0).random((4, 256)) < 0.5
        stream = Stream(0, 2, analysis=Analysis(256, 256, false_alarm=1.0))
        for windows in Accumulator().process(Bits.pack(stream, 0, signs)):
            list(Cmle().process(windows))
            if self._expects_raster:
                sift(Band(1.0, 1.0, raster_count=1), windows.counts, windows.edges, np.ones(1), 0.1)
        warm_up_general_fit()

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Windows)
        stream, snapshots = message.stream, int(message.edges[-1])
        self._configure(stream)
        records: list[Bearing] = []
        shown: dict[int, tuple[int, Window]] = {}
        for start, counts in zip(message.starts, message.counts, strict=True):
            time = iso_time(stream.unix_ns(start + snapshots / 2))
            flags, first = message.flags if start == message.starts[0] else [], len(records)
            for pick in self._picks(message, start, counts):
                record = Bearing(
                    start, snapshots, time, False, None, None, None, None, None, None, list(flags)
                )
                window = self._measure(message, counts, pick, record)
                if stream.band and stream.band.is_survey and not record.detected:
                    continue
                before = shown.get(pick.channel)
                if record.detected or before is None or not records[before[0]].detected:
                    shown[pick.channel] = len(records), window
                records.append(record)
            self.counters["detections"] += any(record.detected for record in records[first:])
        self.counters["windows"] += len(message.starts)
        views = {place: view_of(window) for place, window in shown.values()}
        yield Bearings(stream, records, views, message.starts[-1], message.arrived_s)

    def _configure(self, stream: Stream) -> None:
        if stream == self._stream:
            return
        self._stream = stream
        if (key := replace(stream, id=0, start_unix_ns=None)) != self._key:
            make = partial(Estimator, stream, self._table_for(stream.geometry, stream.rough_table))
            self._key, self._estimator_of = key, lru_cache(_KEPT_ESTIMATORS)(make)

    def _picks(self, message: Windows, start: int, counts: Array) -> list[Pick]:
        band, false_alarm = message.stream.band, message.stream.analysis.false_alarm
        if band is None:
            return [Pick(0, 0.0, 0.0, false_alarm)]
        levels = excerpt.levels_of(message.excerpt, start, int(message.edges[-1]))
        picks, spoilt = sift(band, counts, message.edges, levels, false_alarm)
        if spoilt:
            self.counters["spoilt_windows"] += 1
            self._say(_SPOILT)
        return picks

    def _measure(self, message: Windows, counts: Array, pick: Pick, record: Bearing) -> Window:
        stream, signs = message.stream, message.excerpt
        if stream.band:
            record.offset_hz, record.bandwidth_hz = pick.offset_hz, pick.bandwidth_hz
            record.frequency_hz = stream.frequency_at(pick.offset_hz * stream.band.is_bank)
            if stream.band.is_bank:
                counts, signs = counts[pick.channel], signs.of_channel(pick.channel)
        window = look_at(counts, message.edges, pick.false_alarm)
        if (window.kept is not None or window.carrier_at_0_hz) and not pick.is_ghost:
            self._report(window, record)
        if window.detected:
            if lock := self._estimator_of(pick.channel).estimate(window, signs, record, pick.leaks):
                self._say(str(lock))
            if pick.is_ghost and record.detected:
                record.flags.append("ghost")
                self.counters["ghosts"] += 1
        return window

    def _report(self, window: Window, record: Bearing) -> None:
        if record.snapshots < _FEWEST_TO_BLAME:
            return
        if window.carrier_at_0_hz:
            record.flags.append("locked_tone")
            self._say(CARRIER_AT_0_HZ)
        elif window.faults.any():
            record.flags.append("bad_channel")
            self.counters["bad_channel_records"] += 1
            for advice in advice_on(window.faults):
                self._say(advice)

    def _say(self, text: str) -> None:
        if text not in self._reported and len(self._reported) < _MOST_WARNINGS:
            self._reported.add(text)
            log.warning("%s", text)
