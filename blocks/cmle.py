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
from blocks.estimation import detection
from blocks.estimation.equation import information, lookup_of
from blocks.estimation.models import snr_db_of
from blocks.estimation.pairs import centre, keep_bursts_whole, pair_values
from blocks.estimation.scan import rank_one
from blocks.estimation.solver import Estimate, Solver, warm_up_general_fit
from blocks.theory.geometry import Array, Floats, Geometry, wrap_180
from blocks.theory.table import Table, build_table

log = logging.getLogger("onebit_doa")

_FEWEST_TO_BLAME = 128  # in a shorter window, a healthy comparator can keep one sign by chance
_ENDFIRE_MARGIN_DEG = 1e-9  # an interval that reaches endfire holds it, however the reader rounds


class Cmle(Block):
    def __init__(self, table_for: Callable[[Geometry], Table] = build_table) -> None:
        super().__init__()
        self._table_for = table_for
        self._key: object = None
        self._reported: set[tuple[int, int]] = set()

    def warm_up(self) -> None:
        signs = np.random.default_rng(0).random((4, 64)) < 0.5
        stream = Stream(0, 2, analysis=Analysis(64, 64, false_alarm=1.0))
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
            pairs, biases, offsets = centre(counts, edges)
            faults = self._estimate(record, edges, pairs, biases, offsets)
            self.counters["detections"] += record.detected
            if record.detected or not any_detected:
                shown, any_detected = (pairs, biases, offsets, faults), record.detected
            records.append(record)
        self.counters["windows"] += len(records)
        pairs, biases, offsets, faults = shown
        phases, coherences = rank_one(pairs, offsets)
        view = ArrayView(
            phases.tolist(),
            coherences.tolist(),
            biases.tolist(),
            [detection.FAULT_NAMES[fault] for fault in faults.tolist()],
        )
        yield Bearings(stream, records, view, message.arrived_s)

    def _configure(self, stream: Stream) -> None:
        geometry, analysis = stream.geometry, stream.analysis
        if (key := (geometry, analysis, stream.phase_error_deg)) == self._key:
            return
        self._key, self._geometry, self._analysis = key, geometry, analysis
        self._lookup = lookup_of(self._table_for(geometry), geometry)
        self._range = geometry.search_range(analysis.sector_deg)
        self._solver = Solver(geometry, analysis, stream.phase_error_deg, self._lookup)

        @lru_cache(maxsize=16)
        def solver_for(kept: tuple[int, ...]) -> Solver:
            return Solver(geometry.subset(kept), analysis, stream.phase_error_deg, None)

        self._solver_for = solver_for

    def _estimate(
        self, record: Bearing, edges: Array, pairs: Floats, biases: Floats, offsets: Floats
    ) -> Array:
        """Fill in `record`. Returns each element's fault."""
        faults, fault_count = detection.find_faults(pairs, biases)
        solver = self._solver
        if fault_count:
            kept = np.flatnonzero(faults == detection.HEALTHY)
            rows = (2 * kept[:, None] + np.arange(2)).ravel()
            pairs, biases, offsets = pairs[pair_values(kept)], biases[rows], offsets[rows]
        if len(biases) >= 4:
            false_alarm = self._analysis.false_alarm
            contrasts, threshold = detection.detector(len(biases) // 2, len(edges) - 1, false_alarm)
            ratio = detection.detection_ratio(pairs, biases, contrasts, record.snapshots)
            record.detected = ratio > threshold
        if fault_count:
            if not record.detected:  # with no source, nothing is there to be coherent with
                faults[faults == detection.INCOHERENT] = detection.HEALTHY
            self._report(faults, record)
        if record.detected:
            keep_bursts_whole(pairs)
            solver = self._solver_for(tuple(kept.tolist())) if fault_count else solver
            self._fill(record, solver.solve(pairs, offsets, record.snapshots))
        return faults

    def _report(self, faults: Array, record: Bearing) -> None:
        if not faults.any() or record.snapshots < _FEWEST_TO_BLAME:
            return
        record.flags.append("bad_channel")
        if (faults == detection.STUCK).all():
            if not self._reported:
                log.warning(
                    "every channel is stuck at one sign: the samples must be complex and centred "
                    "on 0, not real, 0 and 1, or offset binary"
                )
            self._reported.add((-1, detection.STUCK))
            return
        for element, fault in enumerate(faults.tolist()):
            if fault and (element, fault) not in self._reported:
                self._reported.add((element, fault))
                log.warning("channel %d %s", element, detection.FAULT_ADVICE[fault])

    def _fill(self, record: Bearing, estimate: Estimate) -> None:
        geometry = self._geometry
        coordinate, poor_fit = estimate.coordinate, estimate.poor_fit
        half_width = estimate.half_width
        if geometry.is_linear or self._analysis.sector_deg:
            coordinate = min(self._range[1], max(self._range[0], coordinate))
            if (beyond := abs(coordinate - estimate.coordinate)) > 2 * half_width:
                poor_fit, half_width = True, half_width + beyond
        bearing_deg = geometry.bearing_deg(coordinate)
        ci95_deg = self._reach_deg(bearing_deg, coordinate, half_width)
        if poor_fit:
            record.flags.append("poor_fit")
        if estimate.rivals:
            record.flags.append("ambiguous")
        for rival in estimate.rivals:
            ci95_deg = max(ci95_deg, self._reach_deg(bearing_deg, rival, half_width))
        per_rad = record.snapshots * information(self._lookup, coordinate, estimate.coherence)
        per_rad *= geometry.coordinate_per_rad(bearing_deg) ** 2
        record.bearing_deg, record.ci95_deg = bearing_deg, ci95_deg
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
