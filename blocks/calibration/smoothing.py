"""Makes a table smooth in bearing and frequency, and says how far that can be trusted."""

import math
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from blocks.calibration.coverage import NEAR_SHARE, allowance_rad, covered
from blocks.calibration.regression import Regression, Rows
from blocks.calibration.table import IdealArray, ResponseTable, merged, pooled, turned_to
from blocks.core.arrays import Array, Floats
from blocks.core.response import BEARINGS_DEG, MOST_HARMONICS, summed
from blocks.estimation.selection.rivals import NORMAL_95

MOST_ROWS = 400
"""More are merged, since a regression's time grows as their cube."""
_ENOUGH_ROWS = 100
_ENOUGH_FREQUENCIES = 3
_FARTHEST_LOG_FREQUENCY = 0.2
# The sigmas of an element's phase by the log frequency. Cables of unequal length give the first,
# and antennas that are near resonance the second.
_CABLES_RAD = 30.0
_RESONANCE_RAD = 4.0
_PATTERN_RAD = 0.25  # by which one row may differ from its frequency's pooled phases
# The regression's own doubt weighs as much as so many misses.
_TRUST_ROWS = 4
_LEAST_TRUST = 0.6
# Where noise makes the misses, they hide what smoothing has blurred, and errors that rows share.
_NOISY_TRUST = 1.5
_STEP_DEG = 0.1


class Neighbourhood:
    """The rows near one frequency. Each element's own phase and delay are taken out first, since
    they may be anything, and what is left is smooth."""

    def __init__(self, table: ResponseTable, ideal: IdealArray) -> None:
        self.table = table = merged(table, ideal) if len(table) > MOST_ROWS else table
        self._ideal = ideal
        departures = ideal.departures(table)
        logs = ideal.log_frequencies(table.frequencies_hz)
        self._line = _phase_line(departures, logs, table.frequency_cells)
        self._patterns = turned_to(departures / self._own(logs), np.ones(table.elements))
        self.rows = Rows(
            np.radians(table.bearings_deg), logs, self._patterns - 1, 2 * table.errors_rad**2
        )

    @cached_property
    def _regression(self) -> Regression:
        return Regression(self.rows)

    @property
    def evidence(self) -> float:
        return self._regression.evidence

    def series(self, frequency_hz: float) -> Array:
        """Returns the departure from the ideal array, as [harmonic, element]."""
        log = self._ideal.log_frequencies(frequency_hz)
        series = self._regression.series(float(log))
        series[MOST_HARMONICS] += 1
        if self._regression.is_flat:  # the gains are then the echoes', and no guide to the phases
            phasors = np.sign(self._patterns)
            series[:] = 0
            series[MOST_HARMONICS] = np.sign(turned_to(phasors, phasors.mean(axis=0)).mean(axis=0))
        return np.asarray(series * self._own(log))

    def response(self, bearings_deg: Floats, frequency_hz: float) -> Array:
        steering = self._ideal.steering(bearings_deg, frequency_hz)
        return np.asarray(steering * summed(self.series(frequency_hz), bearings_deg))

    def doubts_rad(self, bearings_deg: Floats, frequency_hz: float) -> Floats:
        log = float(self._ideal.log_frequencies(frequency_hz))
        variances = self._regression.variances(np.radians(bearings_deg), log) / 2
        logs = self.rows.log_frequencies
        beyond = max(0.0, logs.min() - log, log - logs.max())
        drift_rad = _RESONANCE_RAD * beyond * min(1.0, beyond / (2 * NEAR_SHARE))
        return np.asarray(np.sqrt(variances * self._trust**2 + drift_rad**2))

    @cached_property
    def misses_rad(self) -> tuple[Floats, Floats]:
        """Returns each row's phases less those that the other rows predict, and their sigma."""
        misses, variances = self._regression.left_out()
        phases_rad = np.angle(turned_to(self._patterns / (self._patterns - misses), self._weights))
        return phases_rad, np.sqrt(variances / 2)

    @cached_property
    def bearing_misses_rad(self) -> Floats:
        """Returns the error of each row's bearing, as the other rows' response would find it."""
        return np.asarray(np.vecdot(self.misses_rad[0], self._influences(measured=True)))

    @property
    def pooled_misses_rad(self) -> Floats:
        """Returns the same with one phase for each element."""
        phases_rad = (
            np.sin(np.angle(self._patterns)) * len(self.table) / max(1, len(self.table) - 1)
        )
        return np.asarray(np.vecdot(phases_rad, self._influences(measured=False)))

    @cached_property
    def _trust(self) -> float:
        """The regression takes the elements' errors as independent, and its gains as being as good
        as its phases. This is how far the bearings that were left out bear that out."""
        gains = np.abs(self._patterns).clip(0.1)
        levers = np.linalg.norm(self._influences(measured=True) / gains, axis=1)
        sigmas = self.bearing_misses_rad / (self.misses_rad[1] * levers + 1e-12)
        mean_square = (_TRUST_ROWS + sigmas @ sigmas) / (_TRUST_ROWS + len(sigmas))
        known = min(1.0, float(np.median(self.table.errors_rad / self.misses_rad[1])) ** 2)
        student = float(stdtrit(_TRUST_ROWS + len(sigmas), 0.975)) / NORMAL_95
        return max(
            student * math.sqrt(mean_square), _LEAST_TRUST + (_NOISY_TRUST - _LEAST_TRUST) * known
        )

    @cached_property
    def _weights(self) -> Floats:
        return np.asarray(np.abs(self._patterns) ** 2)

    def _influences(self, measured: bool) -> Floats:
        """Returns how far each row's bearing moves with each of its phases."""
        table = self.table
        weights = self._weights if measured else np.ones(self._weights.shape)
        ahead, behind = (table.bearings_deg + way * _STEP_DEG / 2 for way in (1, -1))
        steering = self._ideal.steering
        frequencies_hz = table.frequencies_hz
        turns = steering(ahead, frequencies_hz) / steering(behind, frequencies_hz)
        if measured:
            series = self.series(float(np.median(frequencies_hz)))
            turns *= summed(series, ahead) / summed(series, behind)
        slopes = np.angle(turns) / math.radians(_STEP_DEG)
        slopes -= (np.vecdot(slopes, weights) / weights.sum(axis=1))[:, None]
        sharpness = np.vecdot(slopes * weights, slopes)
        # A line's endfire has no slope, and would outweigh all the rest.
        return np.asarray(slopes * weights / sharpness.clip(0.1 * sharpness.max() + 1e-9)[:, None])

    def _own(self, logs: Floats) -> Array:
        return np.asarray(np.exp(1j * (self._line[0] + np.multiply.outer(logs, self._line[1]))))


class Smoothed:
    """A whole table. Each frequency is served by the rows near it, which are fitted when asked."""

    def __init__(self, table: ResponseTable, ideal: IdealArray) -> None:
        self.table = table
        self.ideal = ideal
        self._near: dict[tuple[int, ...], Neighbourhood] = {}

    def rows_near(self, frequency_hz: float) -> Array:
        return np.flatnonzero(np.isin(self.table.frequency_cells, self._cells_near(frequency_hz)))

    def near(self, frequency_hz: float) -> Neighbourhood:
        if (cells := self._cells_near(frequency_hz)) not in self._near:
            table = self.table.picked(self.rows_near(frequency_hz))
            self._near[cells] = Neighbourhood(table, self.ideal)
        return self._near[cells]

    def doubts_rad(self, near: Neighbourhood, frequency_hz: float) -> Floats:
        """Returns it at `BEARINGS_DEG`. Beyond the measured ones, the rows may be no guide at
        all."""
        spanned = BEARINGS_DEG[covered(near.table, 0.0)]
        return np.maximum(near.doubts_rad(BEARINGS_DEG, frequency_hz), allowance_rad(spanned))

    def _cells_near(self, frequency_hz: float) -> tuple[int, ...]:
        logs_of = self.ideal.log_frequencies
        apart = logs_of(self.table.cell_frequencies_hz) - logs_of(frequency_hz)
        order = np.argsort(np.abs(apart))
        above = int(np.searchsorted(apart, 0))
        rows = np.bincount(self.table.frequency_cells)[order].cumsum()
        count = max(_ENOUGH_FREQUENCIES, int(np.searchsorted(rows, _ENOUGH_ROWS)) + 1)
        cells = {*order[:count].tolist(), max(0, above - 1), min(len(apart) - 1, above)}
        farthest = np.abs(apart).min() + _FARTHEST_LOG_FREQUENCY
        return tuple(sorted(cell for cell in cells if abs(apart[cell]) < farthest))


def _phase_line(departures: Array, logs: Floats, cells: Array) -> Floats:
    """Returns each element's phase at the ideal array's frequency, and its slope by the log of
    it."""
    counts = np.bincount(cells)
    phasors = [pooled(departures[cells == cell]) for cell in range(len(counts))]
    for cell in range(1, len(phasors)):
        phasors[cell] = turned_to(phasors[cell], phasors[cell - 1])
    phases_rad = np.unwrap(np.angle(phasors), axis=0)
    logs = np.bincount(cells, logs) / counts
    middle = float(np.average(logs, weights=counts))
    levers = counts * (logs - middle)
    slopes = levers @ phases_rad / (levers @ logs + (_PATTERN_RAD / _CABLES_RAD) ** 2)
    return np.array([np.average(phases_rad, 0, counts) - middle * slopes, slopes])
