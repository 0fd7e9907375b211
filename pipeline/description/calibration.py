"""A calibration beside the stream that it was made from, or is used on."""

import math
import time

import msgspec
import numpy as np

from blocks.core.record import iso_time
from blocks.core.stream import Stream
from blocks.estimation.phases import Phases
from blocks.theory.geometry import wrap_180
from pipeline.settings.calibration import Calibration

_FREQUENCY_TOLERANCE, _POSITION_TOLERANCE_WAVELENGTHS = 1e-3, 0.005


def mismatches(calibration: Calibration, stream: Stream) -> list[str]:
    found = []
    then_hz, now_hz = calibration.frequency_hz, stream.filtered().frequency_hz
    scale = now_hz / then_hz if now_hz and then_hz else 1.0
    if now_hz and then_hz and abs(scale - 1) > _FREQUENCY_TOLERANCE:
        found.append(f"frequency, {then_hz / 1e6:g} MHz and not {now_hz / 1e6:g} MHz")
    then = np.array(calibration.positions_wavelengths)
    now = np.array(stream.geometry.positions_wavelengths)
    if then.size and (
        then.shape != now.shape
        or min(np.abs(then * s - now).max() for s in (1, scale)) > _POSITION_TOLERANCE_WAVELENGTHS
    ):
        found.append("array geometry")
    bare_phases = not (then.size or calibration.channel_map)
    if calibration.channel_map != list(stream.channel_map) and not bare_phases:
        found.append("channel map")
    return found


def calibration_from(
    measured: Phases, pilot_bearing_deg: float | None, channel_map: tuple[int, ...]
) -> Calibration:
    stream, phases_rad = measured.stream, measured.phases_rad
    geometry = msgspec.structs.replace(stream, phases_deg=()).geometry
    if pilot_bearing_deg is not None:
        phases_rad = phases_rad - geometry.phases(geometry.coordinate(pilot_bearing_deg))
    return Calibration(
        time=iso_time(stream.start_unix_ns or time.time_ns()),
        frequency_hz=stream.frequency_hz,
        positions_wavelengths=[
            (round(x, 9), round(y, 9)) for x, y in geometry.positions_wavelengths
        ],
        channel_map=list(channel_map),
        pilot_bearing_deg=pilot_bearing_deg,
        snapshots=measured.snapshots,
        phases_deg=[
            round(wrap_180(math.degrees(phase - phases_rad[0])), 4) for phase in phases_rad
        ],
        ci95_deg=[round(math.degrees(width), 4) for width in measured.ci95_rad],
        snr_db=[round(snr_db, 1) for snr_db in measured.snr_db],
    )
