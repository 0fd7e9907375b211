"""Turns what pilots gave into a table that is worth keeping, and says how good it is."""

import math
from typing import NamedTuple

import numpy as np

from blocks.calibration.regression import Regression
from blocks.calibration.smoothing import MOST_ROWS, SmoothedTable
from blocks.calibration.table import (
    IdealArray,
    ResponseTable,
    merged,
    with_unit_power,
    without_common_phase,
)
from blocks.core.arrays import Array, Floats
from blocks.core.geometry import wrap_180

# All of these are empirical.
_FEWEST_TO_JUDGE = 6  # among fewer pilots, none is set aside
_MOST_SUSPECTED_SHARE = 0.25  # of the pilots
_MOST_CLEARED = 3  # the search for wrong pilots ends once so many suspects have proved right

# A pilot is mislabelled if all of these hold:
_MISLABELLED_SIGMAS = 4.0  # it is so far from what the others predict,
_EXPLAINED_SHARE = 0.5  # another bearing leaves under this share of that misfit,
_MISLABELLED_DEG = 2.0  # and that bearing is so far from its label.
_TRIAL_OFFSETS_DEG = np.arange(-180, 180, 0.5)  # from the label, where such a bearing is sought

# A pilot that no bearing explains is of something else, if its misfit is beyond both of these.
_STRAY_SIGMAS = 8.0
_STRAY_RAD = 0.3

# A window of one capture is left out if its misfit is beyond so many medians, plus the margin.
_STRAY_WINDOW_MEDIANS = 3.0
_STRAY_WINDOW_MARGIN_RAD = _STRAY_RAD / 3
_PASSES = 4  # of leaving windows out and fitting again
_UNCORRELATED = 0.05  # an autocorrelation is summed until it falls below this,
_FEWEST_ROWS_PER_LAG = 8  # or until the rows are too few for the lag

WrongPilots = dict[int, float | None]
"""By row, the bearing in degrees that each looks like, if there is one."""


class LearntResponse(NamedTuple):
    """The table that pilots gave, and how good it is."""

    table: ResponseTable
    kept: Array
    """The rows that went into it."""
    set_aside: WrongPilots
    """The pilots that did not."""
    before_deg: Floats
    """The bearing error of each of the table's rows, with one phase for each element."""
    after_deg: Floats
    """The same with the response that the other rows give."""


class _RowErrors(NamedTuple):
    """How well the other rows predict each row. Each field is [row]."""

    pooled_rad: Floats
    """The error of its bearing with one phase for each element."""
    smoothed_rad: Floats
    """The same with the smoothed response."""
    phase_sigmas: Floats
    """The rms residual of its phases, over what the regression expects."""


class _Verdict(NamedTuple):
    is_wrong: bool
    looks_like_deg: float | None


def learn(
    measured: ResponseTable, gain_errors: Floats, ideal: IdealArray, is_one_capture: bool
) -> LearntResponse:
    """Returns the table that the measured rows give, without those that are plainly wrong.

    `gain_errors` are each row's noise in nepers. The rows of one capture are its windows.
    """
    set_aside: WrongPilots = {}
    if is_one_capture or len(measured) > MOST_ROWS:
        kept, table = _merged_windows(measured, ideal)
    else:
        set_aside = _wrong_pilots(measured, ideal)
        kept = np.delete(np.arange(len(measured)), list(set_aside))
        table = _with_denoised_gains(SmoothedTable(measured.picked(kept), ideal), gain_errors[kept])
    errors = _left_out_errors(SmoothedTable(table, ideal))
    return LearntResponse(
        table,
        kept,
        set_aside,
        before_deg=np.degrees(errors.pooled_rad),
        after_deg=np.degrees(errors.smoothed_rad),
    )


def _left_out_errors(smoothed: SmoothedTable) -> _RowErrors:
    """Returns each row's errors, by the fit that serves its own frequency."""
    table = smoothed.table
    errors = _RowErrors(np.zeros(len(table)), np.zeros(len(table)), np.zeros(len(table)))
    for cell, frequency_hz in enumerate(table.cell_frequencies_hz.tolist()):
        fit = smoothed.fit_near(frequency_hz)
        fitted_rows = smoothed.rows_near(frequency_hz)
        in_cell = table.frequency_cells[fitted_rows] == cell
        rows = fitted_rows[in_cell]
        phase_sigmas = fit.left_out.phases_rad.std(axis=1) / fit.left_out.sigmas_rad
        errors.pooled_rad[rows] = fit.pooled_bearing_errors_rad[in_cell]
        errors.smoothed_rad[rows] = fit.bearing_errors_rad[in_cell]
        errors.phase_sigmas[rows] = phase_sigmas[in_cell]
    return errors


def _with_denoised_gains(smoothed: SmoothedTable, gain_errors: Floats) -> ResponseTable:
    """Returns the table with the noise taken out of its gains.

    Signs tell gains ten times worse than phases. So each log gain moves towards what the other rows
    predict, by the share of that residual's variance that is the row's own noise.
    """
    table = smoothed.table
    log_gains = np.log(np.abs(with_unit_power(table.values)))
    log_gains -= log_gains.mean(axis=1, keepdims=True)
    values = table.values.copy()
    for cell, frequency_hz in enumerate(table.cell_frequencies_hz.tolist()):
        rows = smoothed.rows_near(frequency_hz)
        gain_rows = smoothed.fit_near(frequency_hz).rows._replace(
            values=log_gains[rows], variances=gain_errors[rows] ** 2
        )
        residuals, variances = Regression(gain_rows).left_out()
        noise = residuals * np.minimum(1, gain_rows.variances / variances)[:, None]
        in_cell = table.frequency_cells[rows] == cell
        values[rows[in_cell]] /= np.exp(noise[in_cell])
    return table.with_values(values)


def _merged_windows(measured: ResponseTable, ideal: IdealArray) -> tuple[Array, ResponseTable]:
    """Returns the indices of the windows that are kept, and the table that they merge into.

    It leaves out the windows in which an echo or another transmitter outshone the pilot, and allows
    for errors that persist from one to the next.
    """
    table = merged(measured, ideal)
    predicted = measured.values.copy()
    for _ in range(_PASSES):
        smoothed = SmoothedTable(table, ideal)
        for cell, frequency_hz in enumerate(measured.cell_frequencies_hz.tolist()):
            in_cell = measured.frequency_cells == cell
            fit = smoothed.fit_near(frequency_hz)
            predicted[in_cell] = fit.response(measured.bearings_deg[in_cell], frequency_hz)
        residuals_rad = _phase_residuals_rad(measured.values, predicted)
        misfits_rad = np.linalg.norm(residuals_rad, axis=1)
        limit_rad = _STRAY_WINDOW_MEDIANS * np.median(misfits_rad) + _STRAY_WINDOW_MARGIN_RAD
        kept = np.flatnonzero(misfits_rad < limit_rad)
        table = merged(measured.picked(kept), ideal, _correlation_rows(residuals_rad[kept]))
    return kept, table


def _correlation_rows(residuals_rad: Floats) -> float:
    """Returns the integrated autocorrelation time of [row, element], 1 + 2 Σ ρ(lag), in rows."""
    total = 1.0
    power = float(np.vdot(residuals_rad, residuals_rad)) + 1e-30
    for lag in range(1, len(residuals_rad) // _FEWEST_ROWS_PER_LAG):
        correlation = float(np.vdot(residuals_rad[lag:], residuals_rad[:-lag]) / power)
        if correlation < _UNCORRELATED:
            break
        total += 2 * correlation
    return total


def _wrong_pilots(measured: ResponseTable, ideal: IdealArray) -> WrongPilots:
    """Returns the pilots that are mislabelled, or are of something else.

    Wrong pilots hide each other, so the worst are left out in turn before any is judged.
    """
    if len(measured) < _FEWEST_TO_JUDGE:
        return {}
    suspects: list[int] = []
    wrong: WrongPilots = {}
    while len(suspects) < min(_MOST_SUSPECTED_SHARE * len(measured), len(wrong) + _MOST_CLEARED):
        rest = np.delete(np.arange(len(measured)), suspects)
        errors = _left_out_errors(SmoothedTable(measured.picked(rest), ideal))
        suspects.append(int(rest[errors.phase_sigmas.argmax()]))
        wrong |= _wrong_among(suspects, measured, ideal)
    if not wrong:
        return {}
    # Judge again: the others agreed too well while the worst of the right ones were left out too.
    return _wrong_among(sorted(wrong), measured, ideal)


def _wrong_among(suspects: list[int], measured: ResponseTable, ideal: IdealArray) -> WrongPilots:
    """Returns those of the suspected rows that all the other rows contradict."""
    others = SmoothedTable(measured.picked(np.delete(np.arange(len(measured)), suspects)), ideal)
    wrong: WrongPilots = {}
    for row in suspects:
        verdict = _judge(measured.picked(np.array([row])), others)
        if verdict.is_wrong:
            wrong[row] = verdict.looks_like_deg
    return wrong


def _judge(pilot: ResponseTable, others: SmoothedTable) -> _Verdict:
    """Returns whether a table's one row is wrong, and any other bearing that it looks like."""
    frequency_hz = pilot.frequencies_hz.item()
    label_deg = pilot.bearings_deg.item()
    fit = others.fit_near(frequency_hz)
    predicted = fit.response(label_deg + _TRIAL_OFFSETS_DEG, frequency_hz)
    misfits_rad = np.linalg.norm(_phase_residuals_rad(pilot.values, predicted), axis=1)
    at_label_rad = misfits_rad[len(misfits_rad) // 2]
    uncertainty_rad = fit.uncertainties_rad(pilot.bearings_deg, frequency_hz).item()
    usual_error_rad = float(np.median(others.table.errors_rad))
    sigmas = at_label_rad / math.hypot(uncertainty_rad, pilot.errors_rad.item(), usual_error_rad)

    # Of the two bearings that fit a line equally, the small penalty picks the nearer.
    best = int((misfits_rad + 1e-4 * np.abs(_TRIAL_OFFSETS_DEG)).argmin())
    offset_deg = _TRIAL_OFFSETS_DEG[best]
    if misfits_rad[best] < _EXPLAINED_SHARE * at_label_rad and abs(offset_deg) > _MISLABELLED_DEG:
        best_deg = label_deg + offset_deg
        are_labels_signed = others.table.bearings_deg.min() < 0
        looks_like_deg = wrap_180(best_deg) if are_labels_signed else best_deg % 360
        return _Verdict(sigmas > _MISLABELLED_SIGMAS, looks_like_deg)
    return _Verdict(sigmas > _STRAY_SIGMAS and at_label_rad > _STRAY_RAD, None)


def _phase_residuals_rad(values: Array, predicted: Array) -> Floats:
    """Returns how the phases differ, as [row, element], so weighted by their amplitudes that a
    row's norm is their rms."""
    products = without_common_phase(with_unit_power(values) * predicted.conj())
    weights = np.abs(products) / np.abs(products).sum(axis=1, keepdims=True)
    return np.asarray(np.angle(products) * np.sqrt(weights))
