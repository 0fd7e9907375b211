"""Bearing, bound and interval of each window.  Windows → Bearings."""

import logging
import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from blocks.accumulator import Accumulator
from blocks.core.messages import ArrayView, Bearings, Bits, Block, Message, Windows
from blocks.core.record import Bearing, iso_time
from blocks.core.stream import Analysis, Stream
from blocks.estimation.faults import CARRIER_AT_0_HZ, FAULT_NAMES, advice_on
from blocks.estimation.lookup import Lookup, information
from blocks.estimation.models import snr_db_of
from blocks.estimation.problem import Estimate, Problem
from blocks.estimation.scan import rank_one
from blocks.estimation.scrutiny import Scrutiny
from blocks.estimation.solver import warm_up_general_fit
from blocks.estimation.window import Window, look_at
from blocks.theory.geometry import Geometry, wrap_180
from blocks.theory.table import Table, build_table

log = logging.getLogger("onebit_doa")

_FEWEST_TO_BLAME = 128  # in a shorter window, a healthy comparator can keep one sign by chance
_MOST_WARNINGS = 200
_ENDFIRE_MARGIN_DEG = 1e-9  # an interval that reaches endfire holds it, however the reader rounds

_OUTSIDE_HALF_WIDTHS = 2  # about 4σ beyond the sector's edge is no longer noise

_problem = lru_cache(maxsize=32)(Problem.of)


class Cmle(Block):
    def __init__(self, table_for: Callable[[Geometry], Table] = build_table) -> None:
        super().__init__()
        self._table_for = table_for
        self._key: object = None
        self._reported: set[str] = set()

    def warm_up(self) -> None:
        signs = np.random.default_rng(0).random((4, 256)) < 0.5
        stream = Stream(0, 2, analysis=Analysis(256, 256, false_alarm=1.0))
        for windows in Accumulator().process(Bits.pack(stream, 0, signs)):
            list(Cmle().process(windows))
        warm_up_general_fit()

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Windows)
        stream, edges = message.stream, message.edges
        self._configure(stream)
        snapshots = int(edges[-1])
        records: list[Bearing] = []
        any_detected = False
        for start, counts in zip(message.starts, message.counts, strict=True):
            time = iso_time(stream.unix_ns(start + snapshots / 2))
            flags = [] if records else list(message.flags)
            record = Bearing(
                start, snapshots, time, False, None, None, None, None, None, None, flags
            )
            window = look_at(counts, edges, self._analysis.false_alarm)
            if window.kept is not None or window.carrier_at_0_hz:
                self._report(window, record)
            if window.detected:
                self._estimate(window, message.excerpt, record)
            self.counters["detections"] += record.detected
            if record.detected or not any_detected:
                shown, any_detected = window, record.detected
            records.append(record)
        self.counters["windows"] += len(records)
        yield Bearings(stream, records, _view(shown), message.arrived_s)

    def _configure(self, stream: Stream) -> None:
        geometry, analysis = stream.geometry, stream.analysis
        if (key := (geometry, analysis, stream.phase_error_deg)) == self._key:
            return
        self._key, self._geometry, self._analysis = key, geometry, analysis
        self._phase_error_deg = stream.phase_error_deg
        self._lookup = Lookup.of(self._table_for(geometry), geometry)
        self._range = geometry.search_range(analysis.sector_deg)
        self._problem, self._scrutiny = _problem(*key), Scrutiny(analysis.signal)

    def _estimate(self, window: Window, signs: Bits, record: Bearing) -> None:
        problem = self._problem
        lookup: Lookup | None = self._lookup
        if window.kept is not None:
            part = self._geometry.subset(window.kept)
            problem = _problem(part, self._analysis, self._phase_error_deg)
            lookup = None
        estimate, lock = self._scrutiny.estimate(problem, lookup, window, signs, record.sample)
        if lock:
            record.flags.append("locked_tone")
            self._say(str(lock))
        self._fill(record, estimate)

    def _report(self, window: Window, record: Bearing) -> None:
        if record.snapshots < _FEWEST_TO_BLAME:
            return
        if window.carrier_at_0_hz:
            record.flags.append("locked_tone")
            self._say(CARRIER_AT_0_HZ)
        elif window.faults.any():
            record.flags.append("bad_channel")
            for advice in advice_on(window.faults):
                self._say(advice)

    def _say(self, text: str) -> None:
        if text not in self._reported and len(self._reported) < _MOST_WARNINGS:
            self._reported.add(text)
            log.warning("%s", text)

    def _fill(self, record: Bearing, estimate: Estimate) -> None:
        geometry = self._geometry
        coordinate, poor_fit = estimate.coordinate, estimate.poor_fit
        half_width = estimate.half_width
        if geometry.is_linear or self._analysis.sector_deg:
            coordinate = min(self._range[1], max(self._range[0], coordinate))
            if (
                beyond := abs(coordinate - estimate.coordinate)
            ) > _OUTSIDE_HALF_WIDTHS * half_width:
                poor_fit, half_width = True, half_width + beyond
        bearing_deg = geometry.bearing_deg(coordinate)
        ci95_deg = self._reach_deg(bearing_deg, coordinate, half_width)
        if poor_fit:
            record.flags.append("poor_fit")
        if estimate.rivals:
            record.flags.append("ambiguous")
        for rival in estimate.rivals:
            ci95_deg = max(ci95_deg, self._reach_deg(bearing_deg, rival, half_width))
        per_rad = estimate.snapshots * information(self._lookup, coordinate, estimate.coherence)
        per_rad *= geometry.coordinate_per_rad(bearing_deg) ** 2
        record.detected, record.bearing_deg, record.ci95_deg = True, bearing_deg, ci95_deg
        record.pcrlb_deg = min(180.0, math.degrees(per_rad**-0.5))
        record.snr_db = snr_db_of(estimate.coherence)

    def _reach_deg(self, bearing_deg: float, coordinate: float, half_width: float) -> float:
        """How far from `bearing_deg` the interval around `coordinate` reaches."""
        to_bearing = self._geometry.bearing_deg
        if self._geometry.is_linear:
            low, high = to_bearing(coordinate - half_width), to_bearing(coordinate + half_width)
            reach_deg = max(bearing_deg - low, high - bearing_deg)
            at_endfire = abs(coordinate) + half_width >= 1
            return min(180.0, reach_deg + _ENDFIRE_MARGIN_DEG * at_endfire)
        return min(
            180.0, abs(wrap_180(to_bearing(coordinate) - bearing_deg)) + math.degrees(half_width)
        )


def _view(window: Window) -> ArrayView:
    pairs, faults = window.whole if window.kept is not None else window.pairs, window.faults
    heard, names = rank_one(pairs), [FAULT_NAMES[fault] for fault in faults.tolist()]
    return ArrayView(heard.phases.tolist(), heard.coherences.tolist(), pairs.biases.tolist(), names)
