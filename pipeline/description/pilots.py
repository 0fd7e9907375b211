"""From what pilots gave to a calibration."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.calibration.delays import Delays
from blocks.calibration.phases import Phases
from blocks.calibration.pilots import pool
from blocks.core.arrays import Floats
from blocks.core.errors import InputError
from blocks.core.geometry import Geometry, wrap_180
from blocks.core.record import iso_time
from blocks.estimation.model.manifold import steer, steering_vectors
from blocks.estimation.model.space import space_of
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration


class Pilot(NamedTuple):
    phases: Phases
    bearing_deg: float | None
    """None for a splitter."""
    elevation_deg: float = 0.0

    def phases_in(self, geometry: Geometry) -> Floats:
        if self.bearing_deg is None:
            return np.zeros(geometry.elements)
        (vector,) = steering_vectors(geometry, self.bearing_deg, self.elevation_deg)
        return np.asarray(np.angle(vector))


def calibration_from(
    pilots: Sequence[Pilot], found: Delays | None, settings: Settings
) -> Calibration:
    """`found` are the delays that were taken out of every pilot."""
    stream = pilots[0].phases.stream
    if len({(each.phases.stream.frequency_hz, each.phases.stream.inputs) for each in pilots}) > 1:
        raise InputError("the pilots differ in frequency or elements, so they are not of one array")
    geometry = replace(stream, phases_deg=(), delays_samples=()).geometry
    coordinates = np.array([[geometry.coordinate(each.bearing_deg or 0)] for each in pilots])
    slopes = steer(space_of(geometry).manifold, coordinates)[1][:, 0].imag
    own_rad = np.array([each.phases.phases_rad - each.phases_in(geometry) for each in pilots])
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
        channel_map=list(settings.channel_map or ()),
        pilot_bearing_deg=None if pooled else pilots[0].bearing_deg,
        snapshots=sum(each.phases.snapshots for each in pilots),
        phases_deg=[round(wrap_180(math.degrees(phase)), 4) for phase in phases_rad],
        ci95_deg=_rounded(np.degrees(ci95_rad), 4),
        snr_db=_rounded(np.mean([each.phases.snr_db for each in pilots], axis=0), 1),
        delays_samples=delays,
        delays_ci95_samples=delays_ci95,
        sample_rate_hz=stream.sample_rate_hz if delays else None,
        pilot_bearings_deg=[each.bearing_deg or 0.0 for each in pilots] * bool(pooled),
        disagreement_deg=round(math.degrees(pooled.disagreement_rad), 4) if pooled else None,
        site_error_deg=round(math.degrees(pooled.site_error_rad), 4) if pooled else None,
        pilot_elevations_deg=[each.elevation_deg for each in pilots]
        * bool(settings.pilot_elevation),
        tuning_id=stream.tuning_id or None,
    )


def _rounded(values: Floats, digits: int) -> list[float]:
    return [round(value, digits) + 0.0 for value in values.tolist()]
