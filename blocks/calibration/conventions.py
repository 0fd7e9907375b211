"""Checks a table against the array that it is said to be of."""

from functools import lru_cache

import numpy as np

from blocks.calibration.coverage import FEWEST_BEARINGS, distinct
from blocks.calibration.table import IdealArray, ResponseTable, levelled, turned_to
from blocks.core.errors import InputError
from blocks.core.layout import Layout
from blocks.estimation.model.manifold import unit_vectors

_FAR_BETTER = 0.5
_PLAIN_MISFIT = 0.15
_UNLIKE_MISFIT = 0.5
# Over which a phase can be followed.
_WIDEST_STEP_DEG = 31.0
_LARGEST_TURN_RAD = 2.0
_THIN_SHARE = 0.15  # of a line's length: coupling moves its elements' phase centres by less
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
    """Returns the share of its power that one gain and phase for each element leave."""
    rows = ideal.departures(table)
    return 1 - float(np.linalg.norm(rows, 2)) ** 2 / rows.size


def _best_aim(table: ResponseTable, ideal: IdealArray) -> tuple[float, float]:
    """Returns the least misfit, and the degrees that are added to the bearings for it."""
    return min(
        (misfit_of(table.with_bearings(table.bearings_deg + turn), ideal), turn)
        for turn in range(-180, 180, 5)
    )


@lru_cache(maxsize=16)
def check_conventions(table: ResponseTable, ideal: IdealArray, name: str) -> str | None:
    """Refuses a table that is far nearer to the ideal array with some sign changed. Gives a warning
    if it is far from that array in a way that may be right."""
    table = _at_one_frequency(table, ideal.frequency_hz)
    if len(distinct(table.bearings_deg)) < 2 * FEWEST_BEARINGS:
        return None
    if (as_given := misfit_of(table, ideal)) < _PLAIN_MISFIT:
        return None
    conjugated = misfit_of(table.with_values(table.values.conj()), ideal)
    mirrored, _ = _best_aim(table.with_bearings(-table.bearings_deg), ideal)
    aimed, turn_deg = _best_aim(table, ideal)
    if conjugated < min(mirrored, _FAR_BETTER * as_given):
        raise InputError(f"{name} cannot be right, since {_CONJUGATED}")
    # A line that is mirrored is also a line that faces backwards, so no aim may excuse it.
    if mirrored < _FAR_BETTER * (as_given if ideal.geometry.is_linear else aimed):
        raise InputError(f"{name} cannot be right, since {_MIRRORED}")
    if aimed < _FAR_BETTER * as_given:
        return f"{name} is turned by about {abs(turn_deg)}° against the array: {_TURNED}"
    phases = table.with_values(np.sign(table.values))
    return f"{name} {_UNLIKE}" if misfit_of(phases, ideal) > _UNLIKE_MISFIT else None


@lru_cache(maxsize=16)
def check_sense(table: ResponseTable, ideal: IdealArray, name: str) -> None:
    """Refuses a table unless the array shows that its bearings run clockwise."""
    table = _at_one_frequency(table, ideal.frequency_hz)
    mirrored = table.with_bearings(-table.bearings_deg)
    if misfit_of(table, ideal) >= _FAR_BETTER * misfit_of(mirrored, ideal):
        raise InputError(
            f"the array does not show that the angles of {name} run clockwise: {_NAME_THE_SENSE}"
        )


def check_sense_without_positions(centres: Layout, is_sense_named: bool, name: str) -> None:
    """A mirrored table is as good a table of the mirrored array, so its values cannot tell. But
    a circle's elements are numbered clockwise, unless the array is described."""
    if not is_sense_named:
        raise InputError(
            f"nothing says which way round the angles of {name} run: {_NAME_THE_SENSE}, or "
            "describe the array with --array"
        )
    places = np.array(centres.points) @ [1, 1j]
    places -= places.mean()
    if len(places) > 2 and (np.imag(np.roll(places, -1) * places.conj()) > 0).all():
        raise InputError(
            f"by {name} the elements are numbered anticlockwise: if they are, describe the array "
            "with --array, and if not, its angles run the other way round than it says (bearings "
            "run clockwise, and phi anticlockwise)"
        )


@lru_cache(maxsize=16)
def layout_of(table: ResponseTable, frequency_hz: float, wave_speed_m_s: float) -> Layout:
    """Puts each element at its phase centre, from how its phase turns with the bearing."""
    table = _at_one_frequency(table, frequency_hz)
    table = table.picked(np.argsort(table.bearings_deg % 360))
    steps_deg = (np.roll(table.bearings_deg, -1) - table.bearings_deg) % 360
    values = levelled(table.values)
    ways = unit_vectors(table.bearings_deg)[:, :2]
    turns = turned_to(np.roll(values, -1, axis=0) * values.conj(), np.ones(table.elements))
    near = (steps_deg > 0) & (steps_deg < _WIDEST_STEP_DEG)
    if (
        near.sum() < FEWEST_BEARINGS
        or np.median(np.abs(np.angle(turns[near])).max(axis=1)) > _LARGEST_TURN_RAD
    ):
        raise InputError(
            "the response has too few bearings to tell where the elements are: describe them "
            "with --array"
        )
    moves = 2 * np.pi * (np.roll(ways, -1, axis=0) - ways)[near]
    centres = [
        np.linalg.lstsq(moves * np.abs(own)[:, None], np.angle(own) * np.abs(own), rcond=0.05)[0]
        for own in turns[near].T
    ]
    points = np.array(centres)
    own_hz = float(table.cell_frequencies_hz[0])
    depth, width = np.ptp(points, axis=0)
    points[:, 0] *= depth > _THIN_SHARE * width
    scale = wave_speed_m_s / own_hz if own_hz else 1.0
    return Layout.listing((scale * points).tolist(), in_metres=own_hz > 0)


def _at_one_frequency(table: ResponseTable, frequency_hz: float) -> ResponseTable:
    return table.picked(
        table.frequency_cells == np.abs(table.cell_frequencies_hz - frequency_hz).argmin()
    )
