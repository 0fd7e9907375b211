"""The estimator of one source in the plane, for one channel or for a stream with none."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.band.leaks import Leak
from blocks.band.steering import Steering
from blocks.band.tables import Tables
from blocks.core.messages import Bits
from blocks.core.record import Bearing
from blocks.core.stream import Stream
from blocks.estimation.lookup import Lookup
from blocks.estimation.models import snr_db_of
from blocks.estimation.problem import Estimate, Problem
from blocks.estimation.reporting import fill
from blocks.estimation.rhythm.lock import Lock
from blocks.estimation.scrutiny import Scrutiny
from blocks.estimation.window import Window
from blocks.joint.hints import hint_for
from blocks.theory.geometry import Geometry
from blocks.theory.table import ROUGH_IS_EXACT_DB

_STRONG = 0.42  # `Pairs.strength` at 2 dB, at least: a fit may pass well above its own SNR

problem_of = lru_cache(maxsize=32)(Problem.of)


class Estimated(NamedTuple):
    records: list[Bearing]
    """Strongest first. Those under the squelch are left out."""
    lock: Lock | None = None


class Estimator:
    def __init__(self, stream: Stream, tables: Tables, channel: int = 0) -> None:
        self._stream, self._tables, self._steering = stream, tables, Steering(stream, channel)
        self._tabled, self._geometry = stream.geometry, self._steering.geometry
        self._lookup = Lookup.of(tables.table, self._geometry, self._tabled)
        self._problem = self._problem_of(self._geometry)
        self._scrutiny = Scrutiny(stream.analysis.signal, scrambled=bool(stream.bank_shape))

    def estimate(
        self, window: Window, signs: Bits, record: Bearing, leaks: Sequence[Leak] = ()
    ) -> Estimated:
        """`record` has what is known of the window, and is filled."""
        stream, tables = self._stream, self._tables
        window, geometry, scale_error = self._steering.steer(window, signs, record.sample)
        if tables.is_deferred and window.pairs.strength > _STRONG:
            tables.complete()
        lookup = self._lookup_of(geometry)
        problem = self._problem if geometry is self._geometry else self._problem_of(geometry)
        if window.kept is not None:
            problem = self._problem_of(geometry.subset(window.kept))
        tabled = lookup if window.kept is None else None
        estimate, lock = self._scrutiny.estimate(problem, tabled, window, signs, record.sample)
        least_db = stream.analysis.min_snr_db
        if least_db is not None and snr_db_of(estimate.coherence) < least_db:
            return Estimated([])
        if lock:
            record.flags.append("locked_tone")
        if leaks or scale_error:
            estimate = _widened(estimate, geometry, leaks, scale_error)
        if stream.site_error_deg:
            estimate = _at_the_site(estimate, geometry, math.radians(stream.site_error_deg))
        if stream.uncalibrated:
            record.flags.append("uncalibrated")
        if tables.is_deferred and snr_db_of(estimate.coherence) >= ROUGH_IS_EXACT_DB:
            tables.complete()
            lookup = self._lookup_of(geometry)
        fill(record, estimate, geometry, stream.analysis, lookup)
        return Estimated([record], lock)

    def hint(self, window: Window) -> str | None:
        """For a poor fit."""
        return None if window.kept else hint_for(self._geometry, self._problem, window.pairs)

    def _lookup_of(self, geometry: Geometry) -> Lookup:
        table = self._tables.table
        if self._lookup.coordinates is not table.coordinates:
            self._lookup = Lookup.of(table, self._geometry, self._tabled)
        return (
            self._lookup if geometry is self._geometry else Lookup.of(table, geometry, self._tabled)
        )

    def _problem_of(self, geometry: Geometry) -> Problem:
        return problem_of(geometry, self._stream.analysis, self._steering.phase_error_deg)


def _widened(
    estimate: Estimate, geometry: Geometry, leaks: Sequence[Leak], scale_error: float
) -> Estimate:
    """For what else may be in the channel, and for the doubt in the wavelength."""
    slopes = geometry.slopes(estimate.coordinate)
    delays = geometry.phases(estimate.coordinate) - np.array(geometry.phases_rad)
    by_scale = scale_error * float(slopes @ delays) / max(float(slopes @ slopes), 1e-300)
    pulls = [leak.pull(slopes) for leak in leaks]
    return estimate._replace(half_width=math.hypot(estimate.half_width, by_scale, *pulls))


def _at_the_site(estimate: Estimate, geometry: Geometry, error_rad: float) -> Estimate:
    """The pilots' disagreement and this window's misfit are two sights of one thing: the echoes."""
    expected = error_rad / max(float(np.linalg.norm(geometry.slopes(estimate.coordinate))), 1e-9)
    unseen = math.sqrt(max(0.0, expected**2 - estimate.distortion_width**2))
    return estimate._replace(half_width=math.hypot(estimate.half_width, unseen))
