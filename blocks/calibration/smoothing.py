"""Makes a table smooth in bearing and frequency, and says how far that can be trusted.

    value = ideal steering vector × exp(j (phase + slope × log frequency)) × pattern

Each element's phase and slope may be anything, so they are taken out first. The pattern that is
left is smooth and near 1, and `regression.py` fits it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from blocks.calibration.coverage import NEAR_SHARE, covered, prior_uncertainty_rad
from blocks.calibration.regression import Regression, Rows
from blocks.calibration.table import (
    IdealArray,
    ResponseTable,
    merged,
    phase_aligned,
    pooled,
    without_common_phase,
)
from blocks.core.arrays import Array, Floats
from blocks.core.response import BEARINGS_DEG, MOST_HARMONICS, evaluate_series
from blocks.estimation.selection.rivals import NORMAL_95

MOST_ROWS = 400
"""More are merged, since a regression's time grows as their cube."""

# A local fit takes the nearest frequencies until it has enough of both of these, but none that is
# further than the nearest by the third. They are empirical.
_ENOUGH_ROWS = 100
_ENOUGH_FREQUENCIES = 3
_FARTHEST_LOG_FREQUENCY = 0.2

# The sigmas of the slope of an element's phase by the log frequency.
_CABLE_SLOPE_RAD = 30.0  # from cables of unequal length
_RESONANCE_SLOPE_RAD = 4.0  # from antennas that are near resonance
_PATTERN_RAD = 0.25  # by which one row may differ from its frequency's pooled phases

# The regression's uncertainty is scaled by what the rows that are left out show.
_PRIOR_ROWS = 4  # its own estimate weighs as much as so many of their residuals
_LEAST_SCALE = 0.6  # where the rows have no noise; empirical
# The least where noise makes the residuals. They then hide what smoothing has blurred, and errors
# that rows share.
_LEAST_NOISY_SCALE = 1.5
_LEAST_GAIN = 0.1  # lest a null make an element's phase error infinite

_DERIVATIVE_STEP_DEG = 0.1  # of the central difference that gives a phase's slope by the bearing
# Of the best row's. A line's endfire has no slope, and its errors would outweigh all the rest.
_LEAST_INFORMATION_SHARE = 0.1


class PhaseResiduals(NamedTuple):
    """Each row's phases, less those that the other rows predict."""

    phases_rad: Floats
    """[row, element]."""
    sigmas_rad: Floats
    """[row]: the size that the regression expects them to have."""


class LocalFit:
    """The smooth response that the rows near one frequency give."""

    def __init__(self, table: ResponseTable, ideal: IdealArray) -> None:
        if len(table) > MOST_ROWS:
            table = merged(table, ideal)
        self.table = table
        self._ideal = ideal
        departures = ideal.departures(table)
        logs = ideal.log_frequencies(table.frequencies_hz)
        self._phases_rad, self._slopes_rad = _phase_lines(departures, logs, table.frequency_cells)
        self._patterns = without_common_phase(departures / self._line_phasors(logs))
        self.rows = Rows(
            bearings_rad=np.radians(table.bearings_deg),
            log_frequencies=logs,
            values=self._patterns - 1,
            variances=2 * table.errors_rad**2,  # a complex value's is twice its phase's
        )

    @cached_property
    def _regression(self) -> Regression:
        return Regression(self.rows)

    @property
    def log_evidence(self) -> float:
        """The log probability of the rows, but for a constant."""
        return self._regression.log_evidence

    def series(self, frequency_hz: float) -> Array:
        """Returns the Fourier series of the departure from ideal, as [harmonic, element]."""
        log = self._ideal.log_frequencies(frequency_hz)
        series = self._regression.series(float(log))
        series[MOST_HARMONICS] += 1
        if self._regression.is_flat:  # the gains are then the echoes', and no guide to the phases
            phasors = np.sign(self._patterns)
            aligned = phase_aligned(phasors, phasors.mean(axis=0))
            series[:] = 0
            series[MOST_HARMONICS] = np.sign(aligned.mean(axis=0))
        return np.asarray(series * self._line_phasors(log))

    def response(self, bearings_deg: Floats, frequency_hz: float) -> Array:
        """Returns the whole response, with the ideal array's phases, as [bearing, element]."""
        steering = self._ideal.steering(bearings_deg, frequency_hz)
        return np.asarray(steering * evaluate_series(self.series(frequency_hz), bearings_deg))

    def uncertainties_rad(self, bearings_deg: Floats, frequency_hz: float) -> Floats:
        """Returns the standard error of the phases at each bearing.

        It is the regression's, scaled, with a drift that grows beyond the measured frequencies.
        """
        log = float(self._ideal.log_frequencies(frequency_hz))
        variances = self._regression.variances(np.radians(bearings_deg), log) / 2
        measured = self.rows.log_frequencies
        beyond = max(0.0, measured.min() - log, log - measured.max())
        drift_rad = _RESONANCE_SLOPE_RAD * beyond * min(1.0, beyond / (2 * NEAR_SHARE))
        return np.asarray(np.sqrt(variances * self._uncertainty_scale**2 + drift_rad**2))

    def uncertainties_all_round_rad(self, frequency_hz: float) -> Floats:
        """Returns the same at `BEARINGS_DEG`, but no less than the prior beyond the measured ones,
        where the rows may be no guide at all."""
        measured_deg = BEARINGS_DEG[covered(self.table, 0.0)]
        fitted_rad = self.uncertainties_rad(BEARINGS_DEG, frequency_hz)
        return np.maximum(fitted_rad, prior_uncertainty_rad(measured_deg))

    @cached_property
    def left_out(self) -> PhaseResiduals:
        """Returns the leave-one-out residuals of the phases."""
        residuals, variances = self._regression.left_out()
        predicted = self._patterns - residuals
        phases_rad = np.angle(phase_aligned(self._patterns / predicted, self._powers))
        return PhaseResiduals(phases_rad, np.sqrt(variances / 2))

    @cached_property
    def bearing_errors_rad(self) -> Floats:
        """Returns the error of each row's bearing, as the other rows' response would find it."""
        sensitivities = self._sensitivities(with_pattern=True)
        return np.asarray(np.vecdot(self.left_out.phases_rad, sensitivities))

    @property
    def pooled_bearing_errors_rad(self) -> Floats:
        """Returns the same with one phase for each element."""
        # A row is further from the mean of the others than from that of all, by n / (n − 1).
        rows = len(self.table)
        phases_rad = np.sin(np.angle(self._patterns)) * rows / max(1, rows - 1)
        return np.asarray(np.vecdot(phases_rad, self._sensitivities(with_pattern=False)))

    @cached_property
    def _uncertainty_scale(self) -> float:
        """Returns the factor on the regression's sigmas that the left-out bearings call for.

        The regression takes the elements' errors as independent, and its gains as being as good as
        its phases. Neither need be so.
        """
        phase_sigmas_rad = self.left_out.sigmas_rad
        gains = np.abs(self._patterns).clip(_LEAST_GAIN)
        amplification = np.linalg.norm(self._sensitivities(with_pattern=True) / gains, axis=1)
        z_scores = self.bearing_errors_rad / (phase_sigmas_rad * amplification + 1e-12)
        freedom = _PRIOR_ROWS + len(z_scores)
        mean_square = (_PRIOR_ROWS + z_scores @ z_scores) / freedom
        student_factor = float(stdtrit(freedom, 0.975)) / NORMAL_95
        noise_share = min(1.0, float(np.median(self.table.errors_rad / phase_sigmas_rad)) ** 2)
        least = _LEAST_SCALE + (_LEAST_NOISY_SCALE - _LEAST_SCALE) * noise_share
        return max(student_factor * math.sqrt(mean_square), least)

    @cached_property
    def _powers(self) -> Floats:
        """Returns the pattern's power, as [row, element], by which a phase is weighted."""
        return np.asarray(np.abs(self._patterns) ** 2)

    def _sensitivities(self, with_pattern: bool) -> Floats:
        """Returns how far each row's bearing moves with each of its phases, as [row, element].

        It is w s / Σ w s², where s is a phase's slope by the bearing less the weighted mean slope,
        and w is the element's power.
        """
        table = self.table
        ahead_deg = table.bearings_deg + _DERIVATIVE_STEP_DEG / 2
        behind_deg = table.bearings_deg - _DERIVATIVE_STEP_DEG / 2
        changes = self._ideal.steering(ahead_deg, table.frequencies_hz)
        changes /= self._ideal.steering(behind_deg, table.frequencies_hz)
        if with_pattern:
            series = self.series(float(np.median(table.frequencies_hz)))
            changes *= evaluate_series(series, ahead_deg) / evaluate_series(series, behind_deg)
        weights = self._powers if with_pattern else np.ones(self._patterns.shape)
        slopes = np.angle(changes) / math.radians(_DERIVATIVE_STEP_DEG)
        slopes -= (np.vecdot(slopes, weights) / weights.sum(axis=1))[:, None]
        information = np.vecdot(slopes * weights, slopes)
        information = information.clip(_LEAST_INFORMATION_SHARE * information.max() + 1e-9)
        return np.asarray(slopes * weights / information[:, None])

    def _line_phasors(self, logs: Floats) -> Array:
        """Returns exp(j (phase + slope × log frequency)), as [..., element]."""
        phases_rad = self._phases_rad + np.multiply.outer(logs, self._slopes_rad)
        return np.asarray(np.exp(1j * phases_rad))


class SmoothedTable:
    """A whole table. Each frequency is served by the rows near it, which are fitted when asked."""

    def __init__(self, table: ResponseTable, ideal: IdealArray) -> None:
        self.table = table
        self.ideal = ideal
        self._fits: dict[tuple[int, ...], LocalFit] = {}

    def rows_near(self, frequency_hz: float) -> Array:
        """Returns the indices of the rows that serve this frequency."""
        return np.flatnonzero(np.isin(self.table.frequency_cells, self._cells_near(frequency_hz)))

    def fit_near(self, frequency_hz: float) -> LocalFit:
        """Returns the fit to those rows."""
        cells = self._cells_near(frequency_hz)
        if cells not in self._fits:
            table = self.table.picked(self.rows_near(frequency_hz))
            self._fits[cells] = LocalFit(table, self.ideal)
        return self._fits[cells]

    def _cells_near(self, frequency_hz: float) -> tuple[int, ...]:
        """Returns enough of the nearest frequency cells, with the next one on each side."""
        cell_logs = self.ideal.log_frequencies(self.table.cell_frequencies_hz)
        offsets = cell_logs - self.ideal.log_frequencies(frequency_hz)
        nearest_first = np.argsort(np.abs(offsets))
        rows_so_far = np.bincount(self.table.frequency_cells)[nearest_first].cumsum()
        count = max(_ENOUGH_FREQUENCIES, int(np.searchsorted(rows_so_far, _ENOUGH_ROWS)) + 1)
        above = int(np.searchsorted(offsets, 0))
        cells = {*nearest_first[:count].tolist(), max(0, above - 1), min(len(offsets) - 1, above)}
        farthest = np.abs(offsets).min() + _FARTHEST_LOG_FREQUENCY
        return tuple(sorted(cell for cell in cells if abs(offsets[cell]) < farthest))


def _phase_lines(departures: Array, logs: Floats, cells: Array) -> tuple[Floats, Floats]:
    """Returns each element's phase at the ideal array's frequency, and its slope by log frequency.

    They are a ridge regression through each frequency cell's pooled phases. `departures` are
    [row, element], and the log frequencies and the cells are [row].
    """
    counts = np.bincount(cells)
    phasors = [pooled(departures[cells == cell]) for cell in range(len(counts))]
    for cell in range(1, len(phasors)):
        phasors[cell] = phase_aligned(phasors[cell], phasors[cell - 1])
    phases_rad = np.unwrap(np.angle(phasors), axis=0)
    cell_logs = np.bincount(cells, logs) / counts
    mean_log = float(np.average(cell_logs, weights=counts))
    weighted_offsets = counts * (cell_logs - mean_log)
    ridge = (_PATTERN_RAD / _CABLE_SLOPE_RAD) ** 2
    slopes_rad = weighted_offsets @ phases_rad / (weighted_offsets @ cell_logs + ridge)
    return np.average(phases_rad, axis=0, weights=counts) - mean_log * slopes_rad, slopes_rad
