"""Checks a table's signs and senses against the array that it is said to be of."""

from functools import lru_cache

import numpy as np

from blocks.calibration.coverage import FEWEST_BEARINGS, distinct
from blocks.calibration.table import IdealArray, ResponseTable
from blocks.core.errors import InputError
from blocks.core.layout import Layout

# These are empirical. See `misfit_of` for the unit.
_FAR_BETTER = 0.5  # another reading of a table wins if it leaves under this share of the misfit
_ACCEPTED_MISFIT = 0.15  # with less, no other reading is tried
_UNLIKE_MISFIT = 0.5  # of the phases alone: with more, the table is hardly of this array
_ROTATION_STEP_DEG = 5  # of the search for a table's rotation

_MIRRORED = (
    "its bearings run the other way round from the array's: count them clockwise or head a "
    "solver's column phi, check the sign of any --pilot-rate, and check how the elements are "
    "numbered"
)
_NAME_THE_SENSE = "head the column bearing_deg if they run clockwise, or phi if anticlockwise"
_TURNED = "unless the mount is, check the pilot's bearing or position, and any --heading"
_UNLIKE = "is hardly like the array that is described: check --array and its size"
_CONJUGATED = (
    "its phases have the opposite sign to the array's, or the array faces backwards: an element "
    "nearer the source must lead, so negate a table's, or add --conjugate for captures"
)


def misfit_of(table: ResponseTable, ideal: IdealArray) -> float:
    """Returns the share of a table's power that one gain and phase for each element leave.

    It is 1 − σ₁² / (rows × elements), where σ₁ is the departures' largest singular value.
    """
    departures = ideal.departures(table)
    return 1 - float(np.linalg.norm(departures, 2)) ** 2 / departures.size


def _best_rotation(table: ResponseTable, ideal: IdealArray) -> tuple[float, float]:
    """Returns the least misfit, and the degrees that are added to the bearings for it."""
    return min(
        (misfit_of(table.with_bearings(table.bearings_deg + rotation_deg), ideal), rotation_deg)
        for rotation_deg in range(-180, 180, _ROTATION_STEP_DEG)
    )


@lru_cache(maxsize=16)
def check_conventions(table: ResponseTable, ideal: IdealArray, name: str) -> str | None:
    """Returns a warning if the table is far from the ideal array in a way that may be right.

    Raises InputError if it is far nearer to that array with some sign changed.
    """
    table = table.nearest_to(ideal.frequency_hz)
    if len(distinct(table.bearings_deg)) < 2 * FEWEST_BEARINGS:
        return None
    as_given = misfit_of(table, ideal)
    if as_given < _ACCEPTED_MISFIT:
        return None
    if_conjugated = misfit_of(table.with_values(table.values.conj()), ideal)
    if_mirrored, _ = _best_rotation(table.with_bearings(-table.bearings_deg), ideal)
    if_rotated, rotation_deg = _best_rotation(table, ideal)
    if if_conjugated < min(if_mirrored, _FAR_BETTER * as_given):
        raise InputError(f"{name} cannot be right, since {_CONJUGATED}")
    # A line that is mirrored is also a line that faces backwards, so no rotation may excuse it.
    unmirrored = as_given if ideal.geometry.is_linear else if_rotated
    if if_mirrored < _FAR_BETTER * unmirrored:
        raise InputError(f"{name} cannot be right, since {_MIRRORED}")
    if if_rotated < _FAR_BETTER * as_given:
        return f"{name} is turned by about {abs(rotation_deg)}° against the array: {_TURNED}"
    phases_only = table.with_values(np.sign(table.values))
    if misfit_of(phases_only, ideal) > _UNLIKE_MISFIT:
        return f"{name} {_UNLIKE}"
    return None


@lru_cache(maxsize=16)
def check_sense(table: ResponseTable, ideal: IdealArray, name: str) -> None:
    """Raises InputError unless the array shows that the table's bearings run clockwise."""
    table = table.nearest_to(ideal.frequency_hz)
    mirrored = table.with_bearings(-table.bearings_deg)
    if misfit_of(table, ideal) >= _FAR_BETTER * misfit_of(mirrored, ideal):
        raise InputError(
            f"the array does not show that the angles of {name} run clockwise: {_NAME_THE_SENSE}"
        )


def check_sense_without_positions(centres: Layout, is_sense_named: bool, name: str) -> None:
    """Raises InputError if a table that gave its own phase `centres` may be mirrored.

    A mirrored table is as good a table of the mirrored array, so its values cannot tell. But a
    circle's elements are numbered clockwise, unless the array is described.
    """
    if not is_sense_named:
        raise InputError(
            f"nothing says which way round the angles of {name} run: {_NAME_THE_SENSE}, or "
            "describe the array with --array"
        )
    points = np.array(centres.points) @ [1, 1j]
    points -= points.mean()
    steps_anticlockwise = np.imag(np.roll(points, -1) * points.conj()) > 0
    if len(points) > 2 and steps_anticlockwise.all():
        raise InputError(
            f"by {name} the elements are numbered anticlockwise: if they are, describe the array "
            "with --array, and if not, its angles run the other way round than it says (bearings "
            "run clockwise, and phi anticlockwise)"
        )
