"""From what pilots gave to a response, with what the user should know of it."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from blocks.calibration.conventions import check_conventions
from blocks.calibration.coverage import FEWEST_BEARINGS, WIDEST_STEP_DEG, can_be_followed
from blocks.calibration.learning import LearntResponse, learn
from blocks.calibration.moving import passes
from blocks.calibration.phases import Pilot
from blocks.calibration.table import IdealArray, ResponseTable, with_unit_power
from blocks.calibration.turntable import OVERLAPPING_DEG, WHOLE_TURN_DEG, rate_scale, turned_deg
from blocks.core.arrays import Floats
from blocks.core.errors import InputError
from blocks.estimation.model.space import space_of
from blocks.estimation.selection.rivals import NORMAL_95
from pipeline.array_files.response_file import HORIZON_DEG
from pipeline.settings import Settings
from pipeline.settings.calibration import Measured

log = logging.getLogger("onebit_doa")

_SHOWN = "what the pilots show"
_ONE_PASS = (
    "the pilot was heard from most sides only once, so that pass's echoes cannot be told from the "
    "antennas, and intervals may be too narrow: drive three loops or more"
)
ENOUGH = f"takes {FEWEST_BEARINGS} bearings or more, under {WIDEST_STEP_DEG:g}° apart"


def show_a_response(pilots: Sequence[Pilot], settings: Settings) -> bool:
    if not can_be_followed(np.array([each.bearing_deg or 0 for each in pilots])):
        if settings.pilot_moves:
            log.warning(
                "the pilot's bearing hardly changed, so no response was learnt: turn the array "
                "itself round, as driving in loops does and circling the pilot does not"
            )
        elif pilots[1:]:
            log.info("the pilots give one phase for each element: a response %s", ENOUGH)
        return False
    if max(abs(each.elevation_deg or 0) for each in pilots) > HORIZON_DEG:
        log.info("the pilots are off the horizon, so they give one phase for each element")
        return False
    return True


def learnt_from(
    pilots: Sequence[Pilot], ideal: IdealArray, receivers: list[list[float]], settings: Settings
) -> tuple[LearntResponse, Sequence[Pilot]]:
    """Returns the pilots too, whose bearings a turntable's true rate may change."""
    measured = _table_of(pilots, ideal, receivers)
    if settings.pilot_rate and settings.pilot_bearing:
        measured = _at_the_true_rate(
            measured, settings.pilot_bearing[0], settings.pilot_rate, ideal
        )
        relabelled = zip(pilots, measured.bearings_deg.tolist(), strict=True)
        pilots = [each._replace(bearing_deg=deg) for each, deg in relabelled]
    if doubt := check_conventions(measured, ideal, _SHOWN):
        log.warning("%s", doubt)
    if settings.pilot_position and passes(measured.bearings_deg) < 2:
        log.warning(_ONE_PASS)
    gain_errors = np.array([each.phases.noise[0] for each in pilots])
    learnt = learn(measured, gain_errors, ideal, settings.pilot_moves)
    _name_the_mislabelled(pilots, learnt)
    return learnt, pilots


def _table_of(
    pilots: Sequence[Pilot], ideal: IdealArray, receivers_deg: list[list[float]]
) -> ResponseTable:
    logs = np.array([each.phases.log_gains + 1j * each.phases.phases_rad for each in pilots])
    slope = math.sqrt(space_of(ideal.geometry).mean_square_slope)
    labels_rad = np.radians([each.bearing_error_deg for each in pilots]) / NORMAL_95
    return ResponseTable(
        np.array([each.frequency_hz for each in pilots]),
        np.array([each.bearing_deg for each in pilots], float),
        np.exp(logs - 1j * np.radians(receivers_deg if receivers_deg[0] else 0)),
        np.hypot([each.phases.noise[1] for each in pilots], slope * labels_rad),
    )


def _at_the_true_rate(
    measured: ResponseTable, first_deg: float, rate_deg_s: float, ideal: IdealArray
) -> ResponseTable:
    """Returns a turntable's table with its bearings corrected.

    An error of 1% would be learnt as 3.6° of bearing, so the rate is measured if it can be.
    """
    check_conventions(measured, ideal, _SHOWN)  # a rate of the wrong sign has no scale
    turns_deg = turned_deg(measured.bearings_deg, first_deg)
    scale = rate_scale(measured, first_deg, ideal)
    reach_deg = np.ptp(turns_deg)
    if scale * reach_deg < WHOLE_TURN_DEG <= reach_deg:
        raise InputError(
            "the capture does not come round to its start, as it would at that --pilot-rate: "
            f"it seems nearer {scale * rate_deg_s:.2g}°/s, so record a longer one"
        )
    if scale * reach_deg < OVERLAPPING_DEG:
        log.warning(
            "each 1%% that --pilot-rate is off is learnt as up to %.1f° of bearing: unless it is "
            "exact, record a tenth more than a turn, from which it is measured",
            reach_deg / 100,
        )
    if scale * reach_deg < WHOLE_TURN_DEG:
        return measured
    if scale != 1:
        log.warning(
            "the capture comes round to its start as it would at %.4g°/s, so that is used in place "
            "of --pilot-rate",
            scale * rate_deg_s,
        )
    return measured.with_bearings((first_deg + scale * turns_deg) % 360)


def _name_the_mislabelled(pilots: Sequence[Pilot], learnt: LearntResponse) -> None:
    for row, like_deg in learnt.set_aside.items():
        log.warning(
            "set aside %s, which is listed at %g° but %s: correct its bearing, or record it again",
            pilots[row].name,
            pilots[row].bearing_deg,
            "fits no bearing" if like_deg is None else f"looks like {like_deg:.0f}°",
        )


def rows_of(learnt: LearntResponse) -> list[Measured]:
    table = learnt.table
    gains_db = 20 * np.log10(np.abs(with_unit_power(table.values)))
    phases_deg = np.angle(table.values * table.values[:, :1].conj(), deg=True)
    return [
        Measured(
            frequency_hz=round(table.frequencies_hz.item(row), 3) or None,
            bearing_deg=round(table.bearings_deg.item(row), 3),
            gains_db=rounded(gains_db[row], 3),
            phases_deg=rounded(phases_deg[row], 3),
            error_deg=round(min(180, math.degrees(table.errors_rad[row])), 3),
            left_out_deg=round(learnt.after_deg.item(row), 3),
            pooled_deg=round(learnt.before_deg.item(row), 3),
        )
        for row in range(len(table))
    ]


def rounded(values: Floats, digits: int) -> list[float]:
    return [round(value, digits) + 0.0 for value in values.tolist()]
