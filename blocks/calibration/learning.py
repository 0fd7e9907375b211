"""Turns what pilots gave into a table that is worth keeping, and says how good it is."""

import math
from typing import NamedTuple

import numpy as np

from blocks.calibration.regression import Regression
from blocks.calibration.smoothing import MOST_ROWS, Smoothed
from blocks.calibration.table import IdealArray, ResponseTable, levelled, merged, turned_to
from blocks.core.arrays import Array, Floats
from blocks.core.geometry import wrap_180

_FEWEST_TO_JUDGE = 6
_SUSPECTED_SHARE = 0.25
_ACQUITTALS = 3
# A pilot is mislabelled if it is so far from the others, and another bearing leaves little of that.
_MISLABELLED_SIGMAS = 4.0
_MISLABELLED_DEG = 2.0
_EXPLAINED_SHARE = 0.5
# One that is this far is of something else.
_STRAY_SIGMAS = 8.0
_STRAY_RAD = 0.3
_STRAY_WINDOW_MEDIANS = 3.0
_PASSES = 4
_UNCORRELATED = 0.05
_TURNS_DEG = np.arange(-180, 180, 0.5)


class Learnt(NamedTuple):
    table: ResponseTable
    kept: Array
    """The rows that went into it."""
    set_aside: dict[int, float | None]
    """The pilots that did not, each with the bearing that it looks like, if there is one."""
    before_deg: Floats
    """The error of each of the table's rows with one phase for each element."""
    after_deg: Floats
    """The same with the response that the other rows give."""


def learn(
    measured: ResponseTable, gain_errors: Floats, ideal: IdealArray, is_one_capture: bool
) -> Learnt:
    """`gain_errors` are each row's noise in nepers. The rows of one capture are its windows."""
    set_aside: dict[int, float | None] = {}
    if is_one_capture or len(measured) > MOST_ROWS:
        kept, table = _merged_windows(measured, ideal)
    else:
        set_aside = _mislabelled(measured, ideal)
        kept = np.delete(np.arange(len(measured)), list(set_aside))
        table = _with_steadier_gains(Smoothed(measured.picked(kept), ideal), gain_errors[kept])
    before_rad, after_rad, _ = _misses(Smoothed(table, ideal))
    return Learnt(table, kept, set_aside, np.degrees(before_rad), np.degrees(after_rad))


def _misses(smoothed: Smoothed) -> Floats:
    """Returns each row's errors in bearing, before and after, and the sigmas of its phases'
    miss."""
    table = smoothed.table
    found = np.zeros((3, len(smoothed.table)))
    for cell, frequency_hz in enumerate(table.cell_frequencies_hz.tolist()):
        near = smoothed.near(frequency_hz)
        rows = smoothed.rows_near(frequency_hz)
        phases_rad, sigmas_rad = near.misses_rad
        sigmas = phases_rad.std(axis=1) / sigmas_rad
        own = table.frequency_cells[rows] == cell
        found[:, rows[own]] = np.array([near.pooled_misses_rad, near.bearing_misses_rad, sigmas])[
            :, own
        ]
    return found


def _with_steadier_gains(smoothed: Smoothed, errors: Floats) -> ResponseTable:
    """Signs tell gains ten times worse than phases, so their noise is taken out first."""
    table = smoothed.table
    logs = np.log(np.abs(levelled(table.values)))
    logs -= logs.mean(axis=1, keepdims=True)
    values = table.values.copy()
    for cell, frequency_hz in enumerate(table.cell_frequencies_hz.tolist()):
        rows = smoothed.rows_near(frequency_hz)
        places = smoothed.near(frequency_hz).rows
        gains = places._replace(values=logs[rows], variances=errors[rows] ** 2)
        misses, variances = Regression(gains).left_out()
        noise = misses * np.minimum(1, gains.variances / variances)[:, None]
        own = table.frequency_cells[rows] == cell
        values[rows[own]] /= np.exp(noise[own])
    return table.with_values(values)


def _merged_windows(measured: ResponseTable, ideal: IdealArray) -> tuple[Array, ResponseTable]:
    """Leaves out the windows in which an echo or another transmitter outshone the pilot, and
    allows for errors that last from one to the next. Gives the rows that are kept, too."""
    table = merged(measured, ideal)
    expected = measured.values.copy()
    for _ in range(_PASSES):
        smoothed = Smoothed(table, ideal)
        for cell, frequency_hz in enumerate(measured.cell_frequencies_hz.tolist()):
            own = measured.frequency_cells == cell
            expected[own] = smoothed.near(frequency_hz).response(
                measured.bearings_deg[own], frequency_hz
            )
        misses_rad = _misses_rad(measured.values, expected)
        misfits = np.linalg.norm(misses_rad, axis=1)
        kept = np.flatnonzero(misfits < _STRAY_WINDOW_MEDIANS * np.median(misfits) + _STRAY_RAD / 3)
        table = merged(measured.picked(kept), ideal, _persistence(misses_rad[kept]))
    return kept, table


def _persistence(misses_rad: Floats) -> float:
    """Returns the integrated autocorrelation time, in rows."""
    total = 1.0
    power = float(np.vdot(misses_rad, misses_rad)) + 1e-30
    for lag in range(1, len(misses_rad) // 8):
        if (correlation := np.vdot(misses_rad[lag:], misses_rad[:-lag]) / power) < _UNCORRELATED:
            break
        total += 2 * float(correlation)
    return total


def _mislabelled(measured: ResponseTable, ideal: IdealArray) -> dict[int, float | None]:
    """Wrong pilots hide each other, so the worst are left out in turn before any is judged."""
    if len(measured) < _FEWEST_TO_JUDGE:
        return {}

    def judged(suspects: list[int]) -> dict[int, float | None]:
        others = Smoothed(measured.picked(np.delete(np.arange(len(measured)), suspects)), ideal)
        verdicts = {row: _verdict(others, measured.picked(np.array([row]))) for row in suspects}
        return {row: like_deg for row, (is_wrong, like_deg) in verdicts.items() if is_wrong}

    suspects: list[int] = []
    wrong: dict[int, float | None] = {}
    while len(suspects) < min(_SUSPECTED_SHARE * len(measured), len(wrong) + _ACQUITTALS):
        rest = np.delete(np.arange(len(measured)), suspects)
        suspects.append(int(rest[_misses(Smoothed(measured.picked(rest), ideal))[2].argmax()]))
        wrong |= judged(suspects)
    # The others agreed too well while the worst of the right ones were left out too.
    return judged(sorted(wrong)) if wrong else {}


def _verdict(others: Smoothed, pilot: ResponseTable) -> tuple[bool, float | None]:
    """Returns whether a pilot is wrong, and the bearing that it looks like."""
    frequency_hz = pilot.frequencies_hz.item()
    label_deg = pilot.bearings_deg.item()
    near = others.near(frequency_hz)
    expected = near.response(label_deg + _TURNS_DEG, frequency_hz)
    misfits = np.linalg.norm(_misses_rad(pilot.values, expected), axis=1)
    at_label = misfits[len(misfits) // 2]
    doubt_rad = near.doubts_rad(pilot.bearings_deg, frequency_hz).item()
    usual_rad = float(np.median(others.table.errors_rad))
    sigmas = at_label / math.hypot(doubt_rad, pilot.errors_rad.item(), usual_rad)
    best = int((misfits + 1e-4 * np.abs(_TURNS_DEG)).argmin())  # of a line's two, the nearer
    if misfits[best] < _EXPLAINED_SHARE * at_label and abs(_TURNS_DEG[best]) > _MISLABELLED_DEG:
        like_deg = label_deg + _TURNS_DEG[best]
        is_signed = others.table.bearings_deg.min() < 0
        return sigmas > _MISLABELLED_SIGMAS, wrap_180(like_deg) if is_signed else like_deg % 360
    return sigmas > _STRAY_SIGMAS and at_label > _STRAY_RAD, None


def _misses_rad(values: Array, expected: Array) -> Floats:
    """Returns how the phases differ, so weighted that a row's norm is their rms."""
    products = turned_to(levelled(values) * expected.conj(), np.ones(values.shape[1]))
    weights = np.abs(products) / np.abs(products).sum(axis=1, keepdims=True)
    return np.asarray(np.angle(products) * np.sqrt(weights))
