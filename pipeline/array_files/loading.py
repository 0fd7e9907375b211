"""Positions, calibrations and responses, whether the settings hold them or name their files."""

import difflib
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from blocks.calibration.antennas import Antennas
from blocks.core.array_model import LIGHT_SPEED_M_S
from blocks.core.errors import InputError
from pipeline.array_files.geometry_file import read_positions
from pipeline.array_files.response_file import antennas_in, is_calibration, read_response
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration, read_calibration
from pipeline.settings.groups.array import Points

_SHAPES = dict.fromkeys(("ula", "line", "linear"), "ula")
_SHAPES |= dict.fromkeys(("uca", "circle", "circular", "ring", "round"), "uca")


def listed_points(settings: Settings) -> Points:
    if settings.positions and settings.array:
        raise InputError("positions and --array both place the elements: give one")
    if isinstance(settings.array, str):
        if not settings.lists_positions:
            return ()
        path = Path(settings.array)
        if not path.exists() and (
            nearest := difflib.get_close_matches(path.name.lower(), _SHAPES, 1)
        ):
            raise InputError(
                f"there is no array or file {path.name!r}: did you mean --array "
                f"{_SHAPES[nearest[0]]}?"
            )
        needs_z = isinstance(settings.elevation, tuple) or settings.pilot_elevation is not None
        return read_positions(path, settings.channel_map or (), needs_z)
    return settings.positions or settings.array or ()


def calibration_of(settings: Settings) -> Calibration | None:
    """Returns the one that tells of the receivers. A response from `calibrate` holds one too."""
    given = _calibration_in(settings.calibration)
    beneath = learnt_in(settings.response)
    if given is None:
        return None if settings.calibration else beneath
    if beneath is None or beneath.response or given.pilots_deg:
        return given
    # It had too few pilots for a response, so its antennas are one phase each.
    if len(given.phases_deg) != len(beneath.phases_deg):
        raise InputError("--response and --calibration differ in their elements: give one array's")
    antennas_deg = np.subtract(beneath.phases_deg, beneath.receiver_phases_deg or 0)
    return replace(
        given,
        phases_deg=(antennas_deg + given.phases_deg).tolist(),
        pilot_bearings_deg=beneath.pilots_deg,
        site_error_deg=beneath.site_error_deg,
    )


def antennas_of(settings: Settings, calibration: Calibration | None) -> Antennas | None:
    """Returns those of --response, or else of the calibration."""
    if settings.response == "none":
        return None
    return _antennas_in(settings.response or calibration, settings)


def are_learnt_by(
    antennas: Antennas | None, calibration: Calibration | None, settings: Settings
) -> bool:
    if not (antennas and calibration and calibration.response):
        return False
    is_one_file = not (settings.response and settings.calibration)
    return is_one_file or antennas == _antennas_in(calibration, settings)


def true_antennas_of(settings: Settings) -> Antennas | None:
    antennas = _antennas_in(settings.true_response, settings)
    if settings.true_response and antennas is None:
        raise InputError(f"{settings.true_response} holds no response: give a table, or drop it")
    return antennas


def _antennas_in(given: str | Calibration | None, settings: Settings) -> Antennas | None:
    if learnt := learnt_in(given):
        return antennas_in(learnt, settings.wave_speed or LIGHT_SPEED_M_S)
    return read_response(Path(given)) if isinstance(given, str) else None


def learnt_in(given: str | Calibration | None) -> Calibration | None:
    """Returns what `calibrate` wrote, and None for a table."""
    is_table = isinstance(given, str) and given != "none" and not is_calibration(Path(given))
    return None if is_table else _calibration_in(given)


def _calibration_in(given: str | Calibration | None) -> Calibration | None:
    if isinstance(given, str):
        return None if given == "none" else read_calibration(Path(given))
    return given
