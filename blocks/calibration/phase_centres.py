"""Finds where the elements stand, from a response table alone."""

from functools import lru_cache

import numpy as np

from blocks.calibration.coverage import FEWEST_BEARINGS
from blocks.calibration.table import ResponseTable, with_unit_power, without_common_phase
from blocks.core.errors import InputError
from blocks.core.layout import Layout
from blocks.estimation.model.manifold import unit_vectors

# The steps from one row to the next over which a phase can be followed.
_WIDEST_STEP_DEG = 31.0
_LARGEST_PHASE_STEP_RAD = 2.0
_THIN_SHARE = 0.15  # of a line's length: coupling moves its elements' phase centres by less
_LEAST_SINGULAR_SHARE = 0.05  # an axis that the bearings show less than this is left at 0


@lru_cache(maxsize=16)
def layout_of(table: ResponseTable, frequency_hz: float, wave_speed_m_s: float) -> Layout:
    """Returns a layout with each element at its phase centre.

    When the direction's unit vector moves by Δu, the phase of an element at p wavelengths moves by
    2π Δu·p. That is solved for p by least squares, with each step weighted by its amplitude.
    """
    table = table.nearest_to(frequency_hz)
    table = table.picked(np.argsort(table.bearings_deg % 360))
    steps_deg = (np.roll(table.bearings_deg, -1) - table.bearings_deg) % 360
    is_short = (steps_deg > 0) & (steps_deg < _WIDEST_STEP_DEG)
    values = with_unit_power(table.values)
    changes = without_common_phase(np.roll(values, -1, axis=0) * values.conj())[is_short]
    if (
        len(changes) < FEWEST_BEARINGS
        or np.median(np.abs(np.angle(changes)).max(axis=1)) > _LARGEST_PHASE_STEP_RAD
    ):
        raise InputError(
            "the response has too few bearings to tell where the elements are: describe them "
            "with --array"
        )

    directions = unit_vectors(table.bearings_deg)[:, :2]
    design = 2 * np.pi * (np.roll(directions, -1, axis=0) - directions)[is_short]  # [step, x/y]
    points = np.empty((table.elements, 2))
    for element, change in enumerate(changes.T):
        weights = np.abs(change)
        points[element] = np.linalg.lstsq(
            design * weights[:, None], np.angle(change) * weights, rcond=_LEAST_SINGULAR_SHARE
        )[0]
    depth, width = np.ptp(points, axis=0)
    if depth <= _THIN_SHARE * width:  # it is a line along y
        points[:, 0] *= 0

    measured_hz = float(table.cell_frequencies_hz[0])
    if not measured_hz:
        return Layout.listing(points.tolist(), in_metres=False)
    wavelength_m = wave_speed_m_s / measured_hz
    return Layout.listing((wavelength_m * points).tolist(), in_metres=measured_hz > 0)
