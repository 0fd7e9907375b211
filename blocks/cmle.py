"""Bearing, bound and interval of each emitter in each window.  Windows → Bearings."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.accumulator import Accumulator
from blocks.band.estimator import Estimator
from blocks.band.joint_estimator import JointEstimator
from blocks.band.sifting import Pick, sift
from blocks.band.tables import TableFor, Tables
from blocks.band.twins import without_twins
from blocks.core import excerpt
from blocks.core.band import Band
from blocks.core.messages import ArrayView, Bearings, Bits, Block, Message, Windows
from blocks.core.record import Bearing, flag, iso_time
from blocks.core.stream import Analysis, Stream
from blocks.estimation.faults import CARRIER_AT_0_HZ, advice_on
from blocks.estimation.reporting import view_of
from blocks.estimation.solver import warm_up_general_fit
from blocks.estimation.window import Window, look_at
from blocks.joint.warm_up import warm_up_joint_fit
from blocks.theory.geometry import Array, Geometry
from blocks.theory.table import build_table

log = logging.getLogger("onebit_doa")

_FEWEST_TO_BLAME = 128  # in a shorter window, a healthy comparator can keep one sign by chance
_MOST_WARNINGS, _KEPT_ESTIMATORS = 200, 512
_HINTED_POOR_FITS = {4**n for n in range(16)}  # looking for a hint costs as much as several fits
_SPOILT = (
    "a strong emitter has spoilt this one-bit band: weak ones are suppressed, and some ghosts may "
    "go unflagged. Cut the channels before the limiter, by giving them when recording"
)


class Expected(NamedTuple):
    """What to be ready for, beyond one source in the plane."""

    raster: bool = False
    joint_fit: bool = False
    viewer: bool = True


class Cmle(Block):
    def __init__(
        self,
        table_for: TableFor = build_table,
        is_slow: Callable[[Geometry], bool] = lambda _: False,
        expected: Expected = Expected(),
        one_blas_thread: Callable[[], AbstractContextManager[None]] = nullcontext,
    ) -> None:
        """`is_slow` says of which geometries the whole table should wait until it is needed."""
        super().__init__()
        self._table_for, self._is_slow = table_for, is_slow
        self._one_blas_thread = one_blas_thread
        self._expected = expected
        self._stream: Stream | None = None
        self._key: object = None
        self._reported: set[str] = set()
        self._poor_fits = 0

    def warm_up(self) -> None:
        signs = np.random.default_rng(0).random((4, 256)) < 0.5
        stream = Stream(0, 2, analysis=Analysis(256, 256, false_alarm=1.0))
        for windows in Accumulator().process(Bits.pack(stream, 0, signs)):
            list(Cmle().process(windows))
            if self._expected.raster:
                sift(Band(1.0, 1.0, raster_count=1), windows.counts, windows.edges, np.ones(1), 0.1)
        warm_up_general_fit()
        if self._expected.joint_fit:
            warm_up_joint_fit()

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Windows)
        stream, is_joint = message.stream, message.stream.analysis.is_joint
        self._configure(stream)
        records: list[Bearing] = []
        shown: dict[int, tuple[range, Window]] = {}
        with self._one_blas_thread() if is_joint else nullcontext():
            for start, counts in zip(message.starts, message.counts, strict=True):
                first = len(records)
                for channel, window, found in self._measure_all(message, start, counts):
                    before = shown.get(channel)
                    if found[0].detected or not (before and records[before[0][0]].detected):
                        shown[channel] = range(len(records), len(records) + len(found)), window
                    records += found
                self.counters["detections"] += any(each.detected for each in records[first:])
        self.counters["windows"] += len(message.starts)
        views: dict[int, ArrayView] = {}
        for places, window in shown.values() if self._expected.viewer else ():
            views |= dict.fromkeys(places, view_of(window, len(places)))
        yield Bearings(stream, records, views, message.starts[-1], message.arrived_s)

    def _configure(self, stream: Stream) -> None:
        if stream == self._stream:
            return
        self._stream = stream
        if (key := replace(stream, id=0, start_unix_ns=None, route=())) != self._key:
            tables = None
            if stream.analysis.elevation_deg is None:
                tables = Tables(stream, self._table_for, self._is_slow(stream.geometry))
            make = partial(_estimator, stream, tables)
            self._key, self._estimator_of = key, lru_cache(_KEPT_ESTIMATORS)(make)

    def _measure_all(
        self, message: Windows, start: int, counts: Array
    ) -> list[tuple[int, Window, list[Bearing]]]:
        """Of each channel that has a record in this window."""
        stream, snapshots = message.stream, int(message.edges[-1])
        time = iso_time(stream.unix_ns(start + snapshots / 2))
        flags, measured = message.flags if start == message.starts[0] else [], []
        is_survey = stream.band and stream.band.is_survey
        for pick in self._picks(message, start, counts):
            blank = Bearing(
                start, snapshots, time, False, None, None, None, None, None, None, list(flags)
            )
            window, found = self._measure(message, counts, pick, blank)
            if found or not is_survey:
                measured.append((pick.channel, window, found or [blank]))
        if stream.band and is_survey and stream.analysis.sources != 1:
            kept = without_twins([found for *_, found in measured], stream.band.bandwidth_hz)
            return [(*each[:2], found) for each, found in zip(measured, kept, strict=True)]
        return measured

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

    def _measure(
        self, message: Windows, counts: Array, pick: Pick, record: Bearing
    ) -> tuple[Window, list[Bearing]]:
        stream, signs = message.stream, message.excerpt
        if stream.band:
            record.offset_hz, record.bandwidth_hz = pick.offset_hz, pick.bandwidth_hz
            record.frequency_hz = stream.frequency_at(pick.offset_hz * stream.band.is_bank)
            if stream.band.is_bank:
                counts, signs = counts[pick.channel], signs.of_channel(pick.channel)
        window = look_at(counts, message.edges, pick.false_alarm)
        if (window.kept is not None or window.carrier_at_0_hz) and not pick.is_ghost:
            self._report(window, record)
        if not window.detected:
            return window, []
        estimator = self._estimator_of(pick.channel)
        found, lock = estimator.estimate(window, signs, record, pick.leaks)
        if lock:
            self._say(str(lock))
        for each in found:
            flag(each, ghost=pick.is_ghost)
            self.counters["ghosts"] += "ghost" in each.flags
        if "poor_fit" in record.flags and isinstance(estimator, Estimator) and not pick.is_ghost:
            self._poor_fits += 1
            if self._poor_fits in _HINTED_POOR_FITS:
                with self._one_blas_thread():
                    if hint := estimator.hint(window):
                        self._say(hint)
        return window, found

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


def _estimator(stream: Stream, tables: Tables | None, channel: int) -> Estimator | JointEstimator:
    alone = None if tables is None else Estimator(stream, tables, channel)
    return (
        JointEstimator(stream, channel, alone) if stream.analysis.is_joint or not alone else alone
    )
