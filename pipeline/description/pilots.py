"""From what pilots gave to a calibration."""

import logging
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.calibration.antennas import ideal_array_of
from blocks.calibration.conventions import check_conventions
from blocks.calibration.coverage import FEWEST_BEARINGS, WIDEST_STEP_DEG, can_be_followed
from blocks.calibration.delays import Delays
from blocks.calibration.learning import Learnt, learn
from blocks.calibration.moving import passes
from blocks.calibration.phases import Phases
from blocks.calibration.pilots import pool
from blocks.calibration.table import IdealArray, ResponseTable, levelled
from blocks.calibration.turntable import OVERLAPPING_DEG, WHOLE_TURN_DEG, rate_scale, turned_deg
from blocks.core.arrays import Floats
from blocks.core.errors import InputError
from blocks.core.geometry import wrap_180
from blocks.core.record import iso_time
from blocks.estimation.model.manifold import steer, steering_vectors
from blocks.estimation.model.space import space_of
from blocks.estimation.selection.rivals import NORMAL_95
from pipeline.description.response_file import HORIZON_DEG
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration, Measured

log = logging.getLogger("onebit_doa")

_SAME_FREQUENCY = 1e-3
_SHOWN = "what the pilots show"
_ONE_PASS = (
    "the pilot was heard from most sides only once, so that pass's echoes cannot be told from the "
    "antennas, and intervals may be too narrow: drive three loops or more"
)
_ENOUGH = f"takes {FEWEST_BEARINGS} bearings or more, under {WIDEST_STEP_DEG:g}° apart"


class Pilot(NamedTuple):
    phases: Phases
    bearing_deg: float | None
    """None for a splitter."""
    elevation_deg: float | None = None
    name: str = ""
    bearing_error_deg: float = 0.0
    """At 95%."""

    @property
    def frequency_hz(self) -> float:
        return self.phases.stream.frequency_hz or 0.0


def calibration_from(
    pilots: Sequence[Pilot], found: Delays | None, settings: Settings, receivers_deg: list[float]
) -> Calibration:
    """`found` are the delays that were taken out of every pilot. `receivers_deg` may be empty."""
    place = int(np.argsort([each.frequency_hz for each in pilots])[(len(pilots) - 1) // 2])
    middle = pilots[place]
    if len({(bool(each.frequency_hz), each.phases.stream.inputs) for each in pilots}) > 1:
        raise InputError(
            "the pilots differ in their elements, or only some have a frequency: give one array's, "
            "each with its frequency"
        )
    receivers = _receivers_of(pilots, receivers_deg)
    receivers_deg = receivers[place]
    ideal, learnt, set_aside = ideal_array_of(middle.phases.stream), None, []
    if _show_a_response(pilots, settings):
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
        set_aside = [pilots[row].name for row in learnt.set_aside]
        _name_the_mislabelled(pilots, learnt)
        pilots = [pilots[row] for row in learnt.kept.tolist()]
    near = [
        each
        for each in pilots
        if math.isclose(each.frequency_hz, middle.frequency_hz, rel_tol=_SAME_FREQUENCY)
    ]
    if not learnt and len(near) < len(pilots):
        raise InputError(
            f"the pilots differ in frequency, which {_ENOUGH}, at the horizon: add more, or keep "
            "those of one frequency"
        )
    calibration = replace(
        _pooled(near or [middle], ideal, found),
        channel_map=list(settings.channel_map or ()),
        snapshots=sum(each.phases.snapshots for each in pilots),
        receiver_phases_deg=receivers_deg,
        set_aside=set_aside,
    )
    if learnt is None:
        return calibration
    if settings.pilot_moves:  # its windows are far too many to list
        bearings_deg = _rounded(learnt.table.bearings_deg, 3)
        calibration = replace(calibration, pilot_bearings_deg=bearings_deg, pilot_elevations_deg=[])
    return replace(calibration, version=3, response=_rows_of(learnt))


def _show_a_response(pilots: Sequence[Pilot], settings: Settings) -> bool:
    if not can_be_followed(np.array([each.bearing_deg or 0 for each in pilots])):
        if settings.pilot_moves:
            log.warning(
                "the pilot's bearing hardly changed, so no response was learnt: turn the array "
                "itself round, as driving in loops does and circling the pilot does not"
            )
        elif pilots[1:]:
            log.info("the pilots give one phase for each element: a response %s", _ENOUGH)
        return False
    if max(abs(each.elevation_deg or 0) for each in pilots) > HORIZON_DEG:
        log.info("the pilots are off the horizon, so they give one phase for each element")
        return False
    return True


def _receivers_of(pilots: Sequence[Pilot], given_deg: list[float]) -> list[list[float]]:
    """Gives the receivers' phases during each pilot: those given, or else those that were recorded
    with it. All are empty unless all are known."""
    receivers = [given_deg or each.phases.stream.receiver_phases_deg for each in pilots]
    are_known = {len(each) for each in receivers} == {pilots[0].phases.stream.inputs}
    return receivers if are_known and pilots[0].bearing_deg is not None else [[] for _ in pilots]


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
    """An error of 1% would be learnt as 3.6° of bearing, so the rate is measured if it can be."""
    check_conventions(measured, ideal, _SHOWN)  # a rate of the wrong sign has no scale
    turns_deg = turned_deg(measured.bearings_deg, first_deg)
    scale, reach_deg = rate_scale(measured, first_deg, ideal), np.ptp(turns_deg)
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


def _name_the_mislabelled(pilots: Sequence[Pilot], learnt: Learnt) -> None:
    for row, like_deg in learnt.set_aside.items():
        log.warning(
            "set aside %s, which is listed at %g° but %s: correct its bearing, or record it again",
            pilots[row].name,
            pilots[row].bearing_deg,
            "fits no bearing" if like_deg is None else f"looks like {like_deg:.0f}°",
        )


def _rows_of(learnt: Learnt) -> list[Measured]:
    table = learnt.table
    gains_db = 20 * np.log10(np.abs(levelled(table.values)))
    phases_deg = np.angle(table.values * table.values[:, :1].conj(), deg=True)
    return [
        Measured(
            frequency_hz=round(table.frequencies_hz.item(row), 3) or None,
            bearing_deg=round(table.bearings_deg.item(row), 3),
            gains_db=_rounded(gains_db[row], 3),
            phases_deg=_rounded(phases_deg[row], 3),
            error_deg=round(min(180, math.degrees(table.errors_rad[row])), 3),
            left_out_deg=round(learnt.after_deg.item(row), 3),
            pooled_deg=round(learnt.before_deg.item(row), 3),
        )
        for row in range(len(table))
    ]


def _pooled(pilots: Sequence[Pilot], ideal: IdealArray, found: Delays | None) -> Calibration:
    """Gives one phase for each element."""
    stream, geometry = pilots[0].phases.stream, ideal.geometry
    bearings_deg = [each.bearing_deg or 0.0 for each in pilots]
    elevations_deg = [each.elevation_deg or 0.0 for each in pilots]
    coordinates = np.array([[geometry.coordinate(each)] for each in bearings_deg])
    slopes = steer(space_of(geometry).manifold, coordinates)[1][:, 0].imag
    own_rad = np.array([each.phases.phases_rad for each in pilots])
    if pilots[0].bearing_deg is not None:
        own_rad -= np.angle(steering_vectors(geometry, bearings_deg, elevations_deg))
    ci95_rad = np.array([each.phases.ci95_rad for each in pilots])
    pooled = pool(own_rad, ci95_rad, slopes) if pilots[1:] else None
    phases_rad, ci95_rad = pooled[:2] if pooled else (own_rad[0] - own_rad[0, 0], ci95_rad[0])
    in_all = np.array(stream.delays_samples or np.zeros(stream.inputs))
    delays, delays_ci95 = (_rounded(in_all, 4), _rounded(found.ci95, 4)) if found else ([], [])
    return Calibration(
        version=2 if any(delays) or pooled else 1,
        time=iso_time(stream.start_unix_ns or time.time_ns()),
        frequency_hz=stream.frequency_hz,
        positions_wavelengths=[
            (round(x, 9), round(y, 9)) for x, y in geometry.positions_wavelengths
        ],
        pilot_bearing_deg=None if pooled else pilots[0].bearing_deg,
        phases_deg=[round(wrap_180(math.degrees(phase)), 4) for phase in phases_rad],
        ci95_deg=_rounded(np.degrees(ci95_rad).clip(0, 180), 4),
        snr_db=_rounded(np.mean([each.phases.snr_db for each in pilots], axis=0), 1),
        delays_samples=delays,
        delays_ci95_samples=delays_ci95,
        sample_rate_hz=stream.sample_rate_hz if delays else None,
        pilot_bearings_deg=bearings_deg * bool(pooled),
        disagreement_deg=round(math.degrees(pooled.disagreement_rad), 4) if pooled else None,
        site_error_deg=round(math.degrees(pooled.site_error_rad), 4) if pooled else None,
        pilot_elevations_deg=elevations_deg
        * any(each.elevation_deg is not None for each in pilots),
        tuning_id=stream.tuning_id or None,
    )


def _rounded(values: Floats, digits: int) -> list[float]:
    return [round(value, digits) + 0.0 for value in values.tolist()]
