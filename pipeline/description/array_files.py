"""Positions and calibrations, whether the settings hold them or name their files."""

import difflib
from pathlib import Path

from blocks.core.errors import InputError
from pipeline.description.geometry_file import read_positions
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
    if isinstance(given := settings.calibration, str):
        return None if given == "none" else read_calibration(Path(given))
    return given
