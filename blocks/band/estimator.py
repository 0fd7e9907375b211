"""One channel's estimator, or that of a stream with none. Each steers at its own wavelength."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from blocks.band.centroid import find_centroid
from blocks.band.leaks import Leak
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
from blocks.theory.geometry import Geometry
from blocks.theory.table import Table

_FELT_RAD = 1e-3  # across the array, from a channel's centre to its edge: 0.02° of bearing at most

_problem = lru_cache(maxsize=32)(Problem.of)


class Estimator:
    def __init__(self, stream: Stream, table: Table, channel: int = 0) -> None:
        self._stream, self._table, self._channel = stream, table, channel
        self._tabled = self._geometry = stream.geometry
        band, self._offset_hz = stream.band, 0.0
        if band and band.is_bank:
            self._offset_hz = float(band.offsets_hz[channel])
            self._geometry = stream.geometry_at(self._offset_hz)
        self._fractions, self._phase_error_deg = (
            () if band else stream.delays_due,
            stream.phase_error_deg,
        )
        if band and stream.delays_due:  # these are removed only at the channel's centre
            edge_deg = (
                180 * float(np.std(stream.delays_due)) * band.width_hz(channel) / band.input_rate_hz
            )
            self._phase_error_deg = math.hypot(stream.phase_error_deg, edge_deg / 2)
        self._lookup = Lookup.of(table, self._geometry, self._tabled)
        self._problem = self._problem_of(self._geometry)
        self._scrutiny = Scrutiny(stream.analysis.signal, scrambled=bool(stream.bank_shape))
        self._frequency_hz = stream.frequency_at(self._offset_hz) or math.inf
        edge_rad = self._geometry.span_rad * (band.width_hz(channel) / 2 if band else 0)
        self._is_wide = edge_rad / self._frequency_hz > _FELT_RAD

    def estimate(
        self, window: Window, signs: Bits, record: Bearing, leaks: Sequence[Leak] = ()
    ) -> Lock | None:
        """Fills `record`, unless the source is under the squelch."""
        stream, geometry, lookup, problem = (
            self._stream,
            self._geometry,
            self._lookup,
            self._problem,
        )
        scale_error = 0.0
        if self._fractions:
            window, added_rad = window.without_delays(
                window.stretch(signs, record.sample), self._fractions
            )
            geometry = geometry.turned(added_rad)
        if self._is_wide and stream.band:
            found = find_centroid(window.stretch(signs, record.sample), stream.band, self._channel)
            scale = max(0.5, 1 + found.offset_hz / self._frequency_hz)
            geometry, scale_error = geometry.scaled(scale), found.error_hz / self._frequency_hz
        if geometry is not self._geometry:
            lookup, problem = (
                Lookup.of(self._table, geometry, self._tabled),
                self._problem_of(geometry),
            )
        if window.kept is not None:
            problem = self._problem_of(geometry.subset(window.kept))
        tabled = lookup if window.kept is None else None
        estimate, lock = self._scrutiny.estimate(problem, tabled, window, signs, record.sample)
        least_db = stream.analysis.min_snr_db
        if least_db is not None and snr_db_of(estimate.coherence) < least_db:
            return None
        if lock:
            record.flags.append("locked_tone")
        if leaks or scale_error:
            estimate = _widened(estimate, geometry, leaks, scale_error)
        if stream.site_error_deg:
            estimate = _at_the_site(estimate, geometry, math.radians(stream.site_error_deg))
        if stream.uncalibrated:
            record.flags.append("uncalibrated")
        fill(record, estimate, geometry, stream.analysis, lookup)
        return lock

    def _problem_of(self, geometry: Geometry) -> Problem:
        return _problem(geometry, self._stream.analysis, self._phase_error_deg)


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
