"""A response as a chamber or a solver gives it, in CSV or NPZ, or as `calibrate` stored it."""

import cmath
import math
import zipfile
from pathlib import Path

import numpy as np

from blocks.calibration.antennas import Antennas
from blocks.calibration.coverage import FEWEST_BEARINGS, distinct
from blocks.calibration.table import ResponseTable, with_unit_power
from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.geometry import MAX_ELEMENTS, wrap_180
from blocks.core.layout import Layout
from pipeline.settings.calibration import Calibration
from pipeline.tables.headings import BEARING_NAMES, DECIBELS, FREQUENCY_NAMES, Names
from pipeline.tables.reader import read_rows
from pipeline.tables.row import Row
from replay_data.text import open_text, unreadable

_MOST_VALUES = 1 << 23
_COLUMNS = Names(
    {
        "frequency": FREQUENCY_NAMES,
        "bearing": f"{BEARING_NAMES}, phi, φ",
        "element": "element, antenna, channel, port",
        "real": "real, re",
        "imag": "imag, im, imaginary",
        "gain": "gain, magnitude, mag, amplitude, level",
        "phase": "phase",
        "elevation": "elevation, el, theta, θ",
    },
    needed=("bearing", "element"),
    wanted="frequency_hz, bearing_deg, element, and either real and imag or gain_db and phase_deg",
)
_NO_FIELD = 1e-40  # NEC prints −999.99 dB, as along real ground
_Cut = dict[int, tuple[complex, str]]
"""By element: its value at one frequency and direction, and where that stands."""
_ARRAYS = ("bearings_deg", "frequencies_hz", "response", "positions_m")
HORIZON_DEG = 5.0
"""Below this elevation, phases are within 0.4% of those at the horizon."""


def is_calibration(path: Path) -> bool:
    try:
        with open_text(path) as file:
            return file.read(4096).lstrip().startswith("{")
    except OSError as error:
        raise unreadable(path, error) from None


def antennas_in(calibration: Calibration, wave_speed_m_s: float) -> Antennas | None:
    if not (rows := calibration.response):
        return None
    gains_db, phases_deg = np.array([(row.gains_db, row.phases_deg) for row in rows]).swapaxes(0, 1)
    table = ResponseTable(
        np.array([row.frequency_hz or 0.0 for row in rows]),
        np.array([row.bearing_deg for row in rows]),
        10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg)),
        np.radians([row.error_deg for row in rows]),
    )
    frequency_hz = calibration.frequency_hz
    points = np.array(calibration.positions_wavelengths)
    points = points * wave_speed_m_s / frequency_hz if frequency_hz else points
    layout = Layout.listing(points.tolist(), bool(frequency_hz)) if len(points) else None
    includes_receiver_phases = not calibration.receiver_phases_deg
    return Antennas(
        _checked(table, "the response"), layout, includes_receiver_phases=includes_receiver_phases
    )


def read_response(path: Path) -> Antennas:
    if zipfile.is_zipfile(path):
        table, layout = _read_npz(path)
        return Antennas(_checked(table, str(path)), layout, str(path))
    table, is_sense_named = _read_csv(path)
    return Antennas(_checked(table, str(path)), None, str(path), is_sense_named=is_sense_named)


def _checked(table: ResponseTable, name: str) -> ResponseTable:
    if not 2 <= table.elements <= MAX_ELEMENTS:
        raise InputError(f"{name} has {table.elements} elements: give 2 to {MAX_ELEMENTS}")
    if len(distinct(table.bearings_deg)) < FEWEST_BEARINGS:
        raise InputError(f"{name} has too few bearings: give {FEWEST_BEARINGS} or more, in degrees")
    if np.abs(table.bearings_deg).max() < 2 * np.pi + 0.01 and np.any(table.bearings_deg % 0.25):
        raise InputError(f"{name} seems to have its bearings in radians: give them in degrees")
    sizes = np.abs(table.values).max(axis=1)
    if len(bad := np.flatnonzero(~(np.isfinite(sizes) & (sizes > 0)))):
        place = f"{table.bearings_deg[bad[0]]:g}° and {table.frequencies_hz[bad[0]] / 1e6:g} MHz"
        raise InputError(
            f"{name} is all 0, or not finite, at {place}: correct it, or leave that out"
        )
    return table.with_values(with_unit_power(table.values / sizes[:, None]) + 1e-6)


def _read_csv(path: Path) -> tuple[ResponseTable, bool]:
    """Returns the table, and whether its header says which way round the bearings run."""
    cuts: dict[tuple[float, float], dict[float, _Cut]] = {}
    for row in read_rows(path, _COLUMNS):
        bearing_deg, elevation_deg = _direction_in(row)
        if abs(elevation_deg) > HORIZON_DEG:
            continue
        frequency_hz = row.frequency_hz("frequency") if "frequency" in row.cells else 0.0
        own = cuts.setdefault((frequency_hz, bearing_deg), {}).setdefault(elevation_deg, {})
        element = row.number("element")
        value = _value_of(row, path)
        if element % 1 or not 0 <= element <= MAX_ELEMENTS:
            raise InputError(f"{row.where} has element {element:g}: count them from 0 or from 1")
        if own.setdefault(int(element), (value, row.where))[0] != value:
            raise InputError(
                f"{row.where} repeats the element, bearing and frequency of "
                f"{own[int(element)][1].removeprefix(f'{path} ')} with another value: remove one"
            )
    if not cuts:
        raise InputError(
            f"{path} has no row at the horizon: give an elevation within {HORIZON_DEG:g}°"
        )
    values = {place: _nearest_the_horizon(own) for place, own in cuts.items()}
    numbers = {element for own in values.values() for element in own}
    elements = range(min(1, *numbers), max(numbers) + 1)
    for (frequency_hz, bearing_deg), own in values.items():
        if lacking := [element for element in elements if element not in own]:
            place = f"{bearing_deg:g}°"
            if frequency_hz:
                place += f" and {frequency_hz / 1e6:g} MHz"
            raise InputError(
                f"{next(iter(own.values()))[1]} is at {place}, where element {lacking[0]} has no "
                "row: give every element there, or none"
            )
    places = sorted(values)
    rows = np.array([[values[place][element][0] for element in elements] for place in places])
    frequencies_hz, bearings_deg = np.transpose(places)
    is_sense_named = _is_named(row, "bearing", "bearing", "phi", "φ")
    return ResponseTable(frequencies_hz, bearings_deg, rows, np.zeros(len(rows))), is_sense_named


def _is_named(row: Row, column: str, *words: str) -> bool:
    return column in row.header and bool(set(words) & set(row.header[column].name.split()))


def _direction_in(row: Row) -> tuple[float, float]:
    """Returns the bearing and the elevation. A solver's φ runs anticlockwise from +x, and its θ
    counts from the zenith, on to the far side where it is negative or over 180°."""
    bearing_deg = row.angle_deg("bearing", 360)
    if _is_named(row, "bearing", "phi", "φ"):
        bearing_deg = 0.0 - bearing_deg
    if not _is_named(row, "elevation", "theta", "θ"):
        return bearing_deg, row.angle_deg("elevation", 90) if "elevation" in row.cells else 0.0
    theta_deg = wrap_180(row.angle_deg("elevation", 360))
    if theta_deg < 0:
        bearing_deg = wrap_180(bearing_deg + 180)
    return bearing_deg, 90 - abs(theta_deg)


def _nearest_the_horizon(by_elevation: dict[float, _Cut]) -> _Cut:
    """Returns the elevation's values that lie nearest to the horizon.

    Of two that are equally near, it is the upper. One with no field comes last.
    """

    def rank(elevation_deg: float) -> tuple[bool, float, float]:
        is_null = all(abs(value) < _NO_FIELD for value, _ in by_elevation[elevation_deg].values())
        return is_null, abs(elevation_deg), -elevation_deg

    return by_elevation[min(by_elevation, key=rank)]


def _value_of(row: Row, path: Path) -> complex:
    if {"real", "imag"} <= row.cells.keys():
        return complex(row.number("real"), row.number("imag"))
    if {"gain", "phase"} <= row.cells.keys() and row.header["gain"].unit in DECIBELS:
        gain = 10 ** (row.number("gain", 1000) / 20)
        return cmath.rect(gain, math.radians(row.angle_deg("phase", 1e9)))
    raise InputError(
        f"{path} has no columns of values that are understood: name them {_COLUMNS.wanted}"
    )


def _read_npz(path: Path) -> tuple[ResponseTable, Layout | None]:
    arrays = _arrays_in(path)
    if lacking := [name for name in _ARRAYS[:3] if name not in arrays]:
        raise InputError(f"{path} has no array {lacking[0]}: give {', '.join(_ARRAYS[:3])}")
    bearings_deg, frequencies_hz = (arrays[name].real.astype(float).ravel() for name in _ARRAYS[:2])
    response = arrays["response"]
    shape = (len(frequencies_hz), len(bearings_deg))
    response = response[None] if response.ndim == 2 else response
    if response.shape[:-1] != shape or response.dtype.kind != "c" or not response.size:
        raise InputError(
            f"{path} has a {response.dtype} response of shape {arrays['response'].shape}: give a "
            f"complex one of {shape[0]} frequencies × {shape[1]} bearings × the elements"
        )
    if not (
        (np.abs(bearings_deg) <= 720).all()
        and ((frequencies_hz > 0) & (frequencies_hz < 1e13)).all()
    ):
        raise InputError(
            f"{path} has a bearing or a frequency that cannot be: give degrees and hertz"
        )
    elements = response.shape[-1]
    layout = None
    if (points := arrays.get("positions_m")) is not None:
        if points.shape not in ((elements, 2), (elements, 3)) or not (np.abs(points) < 1e9).all():
            raise InputError(
                f"{path} has positions_m that do not fit: give a row of x, y and perhaps z for "
                f"each of its {elements} elements"
            )
        layout = Layout.listing(points.real.astype(float).tolist(), in_metres=True)
    places = np.repeat(frequencies_hz, shape[1]), np.tile(bearings_deg, shape[0])
    values = response.reshape(-1, elements).astype(complex)
    return ResponseTable(*places, values, np.zeros(len(values))), layout


def _arrays_in(path: Path) -> dict[str, Array]:
    """Returns the arrays of an NPZ file, by name.

    Nothing is unpickled, and no array is read before its size is known.
    """
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for name in (name for name in _ARRAYS if f"{name}.npy" in archive.namelist()):
                with archive.open(f"{name}.npy") as file:
                    is_first = np.lib.format.read_magic(file)[0] == 1
                    shape, _, dtype = (
                        np.lib.format.read_array_header_1_0
                        if is_first
                        else np.lib.format.read_array_header_2_0
                    )(file)
                    if dtype.kind not in "iufc" or math.prod(shape) > _MOST_VALUES:
                        raise InputError(
                            f"{path} has a {name} that is not numbers, or over {_MOST_VALUES:,} of "
                            "them: save a plain array, with fewer frequencies"
                        )
                    file.seek(0)
                    arrays[name] = np.lib.format.read_array(file)
    except InputError:
        raise
    except Exception as error:  # damage surfaces as any of a dozen exceptions
        raise InputError(f"{path} is a damaged NPZ ({error}): save it again") from None
    return arrays
