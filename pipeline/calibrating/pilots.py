"""From what pilots gave to a calibration."""

import math
import time
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from blocks.calibration.antennas import ideal_array_of
from blocks.calibration.delays import Delays
from blocks.calibration.phases import Pilot
from blocks.calibration.pilots import pool
from blocks.calibration.table import IdealArray
from blocks.core.errors import InputError
from blocks.core.geometry import wrap_180
from blocks.core.times import iso_time
from blocks.estimation.model.manifold import steer, steering_vectors
from blocks.estimation.model.space import space_of
from pipeline.calibrating.pilot_response import (
    ENOUGH,
    learnt_from,
    rounded,
    rows_of,
    show_a_response,
)
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration

_SAME_FREQUENCY = 1e-3


def calibration_from(
    pilots: Sequence[Pilot], found: Delays | None, settings: Settings, receivers_deg: list[float]
) -> Calibration:
    """Returns the calibration that the pilots give.

    `found` are the delays that were taken out of every pilot. `receivers_deg` may be empty.
    """
    place = int(np.argsort([each.frequency_hz for each in pilots])[(len(pilots) - 1) // 2])
    middle = pilots[place]
    if len({(bool(each.frequency_hz), each.phases.stream.format.inputs) for each in pilots}) > 1:
        raise InputError(
            "the pilots differ in their elements, or only some have a frequency: give one array's, "
            "each with its frequency"
        )
    receivers = _receivers_of(pilots, receivers_deg)
    ideal = ideal_array_of(middle.phases.stream)
    learnt = None
    set_aside = []
    if show_a_response(pilots, settings):
        learnt, pilots = learnt_from(pilots, ideal, receivers, settings)
        set_aside = [pilots[row].name for row in learnt.set_aside]
        pilots = [pilots[row] for row in learnt.kept.tolist()]
    near = [
        each
        for each in pilots
        if math.isclose(each.frequency_hz, middle.frequency_hz, rel_tol=_SAME_FREQUENCY)
    ]
    if not learnt and len(near) < len(pilots):
        raise InputError(
            f"the pilots differ in frequency, which {ENOUGH}, at the horizon: add more, or keep "
            "those of one frequency"
        )
    calibration = replace(
        _pooled(near or [middle], ideal, found),
        channel_map=list(middle.phases.stream.format.mapped_from or ()),
        snapshots=sum(each.phases.snapshots for each in pilots),
        receiver_phases_deg=receivers[place],
        set_aside=set_aside,
    )
    if learnt is None:
        return calibration
    if settings.pilot_moves:  # its windows are far too many to list
        bearings_deg = rounded(learnt.table.bearings_deg, 3)
        calibration = replace(calibration, pilot_bearings_deg=bearings_deg, pilot_elevations_deg=[])
    return replace(calibration, response=rows_of(learnt))


def _receivers_of(pilots: Sequence[Pilot], given_deg: list[float]) -> list[list[float]]:
    """Returns the receivers' phases during each pilot: those given, or else those that were
    recorded with it. All are empty unless all are known."""
    receivers = [given_deg or each.phases.stream.array.receiver_phases_deg for each in pilots]
    are_known = {len(each) for each in receivers} == {pilots[0].phases.stream.format.inputs}
    return receivers if are_known and pilots[0].bearing_deg is not None else [[] for _ in pilots]


def _pooled(pilots: Sequence[Pilot], ideal: IdealArray, found: Delays | None) -> Calibration:
    """Returns one phase for each element."""
    stream = pilots[0].phases.stream
    geometry = ideal.geometry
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
    in_all = np.array(stream.array.delays_samples or np.zeros(stream.format.inputs))
    delays, delays_ci95 = (rounded(in_all, 4), rounded(found.ci95, 4)) if found else ([], [])
    return Calibration(
        time=iso_time(pilots[0].phases.start_unix_ns or time.time_ns()),
        frequency_hz=stream.format.frequency_hz,
        positions_wavelengths=[
            (round(x, 9), round(y, 9)) for x, y in geometry.positions_wavelengths
        ],
        pilot_bearing_deg=None if pooled else pilots[0].bearing_deg,
        phases_deg=[round(wrap_180(math.degrees(phase)), 4) for phase in phases_rad],
        ci95_deg=rounded(np.degrees(ci95_rad).clip(0, 180), 4),
        snr_db=rounded(np.mean([each.phases.snr_db for each in pilots], axis=0), 1),
        delays_samples=delays,
        delays_ci95_samples=delays_ci95,
        sample_rate_hz=stream.format.sample_rate_hz if delays else None,
        pilot_bearings_deg=bearings_deg if pooled else [],
        disagreement_deg=round(math.degrees(pooled.disagreement_rad), 4) if pooled else None,
        site_error_deg=round(math.degrees(pooled.site_error_rad), 4) if pooled else None,
        pilot_elevations_deg=elevations_deg
        if any(each.elevation_deg is not None for each in pilots)
        else [],
        tuning_id=stream.format.tuning_id or None,
    )
