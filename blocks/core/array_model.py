"""The array's model: where its elements are, and how they have been calibrated."""

import math
from functools import lru_cache
from typing import Annotated

import msgspec

from blocks.core.errors import InputError
from blocks.core.geometry import Geometry
from blocks.core.layout import Layout, rolled
from blocks.core.response import Response

LIGHT_SPEED_M_S = 299_792_458.0
MAX_APERTURE_WAVELENGTHS = 200
MAX_DELAY_SAMPLES = 100_000
_MIN_APERTURE_WAVELENGTHS = 1e-3
_FASTEST_SOUND_M_S = 20_000.0  # above that in any solid

Delay = Annotated[float, msgspec.Meta(ge=-4 * MAX_DELAY_SAMPLES, le=4 * MAX_DELAY_SAMPLES)]
"""One that is read from a file, in samples."""


class ArrayModel(msgspec.Struct, frozen=True):
    """It changes at a calibration. The next window uses the new one, and emitters go on."""

    layout: Layout = Layout()
    roll_deg: float = 0.0
    """The layout's turn about boresight."""
    wave_speed_m_s: float = LIGHT_SPEED_M_S
    phases_deg: tuple[float, ...] = ()
    """Each element's calibration phase. Empty if there is no calibration."""
    phase_error_deg: float = 0.0
    """The standard error of each of those."""
    delays_samples: tuple[float, ...] = ()
    """How late each element is, at the input's rate. Empty if none is."""
    site_error_deg: float = 0.0
    """The 95% error of each element's phase that echoes bring, by the calibration's pilots."""
    response: Response | None = None
    """How the antennas depart from ideal ones at the layout's positions, or how far they may."""
    uncalibrated: bool = False
    """Whether the receivers' phases may have changed since the calibration."""

    @property
    def is_for_sound(self) -> bool:
        return self.wave_speed_m_s < _FASTEST_SOUND_M_S

    @property
    def measured_response(self) -> Response | None:
        return self.response if self.response and self.response.elements else None

    @property
    def receiver_phases_deg(self) -> list[float]:
        """The calibration's phases, unless they are a pilot's and so hold the antennas' too."""
        is_a_pilots = self.site_error_deg or (self.response and not self.measured_response)
        return [] if is_a_pilots or self.uncalibrated else list(self.phases_deg)


@lru_cache(maxsize=16)
def geometry_of(
    array: ArrayModel, elements: int, scale: float, frequency_hz: float | None, all_round: bool
) -> Geometry:
    """Returns the array at one frequency, where the layout's unit is `scale` wavelengths.

    With `all_round`, even a line gives bearings through 360°.
    """
    _check_element_counts(array, elements)
    response = None
    if array.response:
        response = array.response.at(frequency_hz)
        all_round = all_round or array.response.all_round
    phases_rad = tuple(map(math.radians, array.phases_deg)) or (0.0,) * elements
    places = rolled(array.layout.positions(elements, scale), array.roll_deg)
    placed = Layout.listing(places, in_metres=False)
    geometry = Geometry(placed.points, phases_rad, all_round, placed.heights, response)
    _check_aperture(geometry)
    return geometry


def _check_element_counts(array: ArrayModel, elements: int) -> None:
    if elements < 2:
        raise InputError("a bearing needs at least 2 elements, but there is 1: give every channel")
    if len(array.phases_deg) not in (0, elements):
        raise InputError(
            f"the calibration has {len(array.phases_deg)} elements but the array has {elements}: "
            "calibrate this array"
        )
    if array.response and array.response.elements not in (0, elements):
        raise InputError(
            f"the response has {array.response.elements} elements but the array has {elements}: "
            "give this array's, or choose its channels with --channel-map"
        )


def _check_aperture(geometry: Geometry) -> None:
    aperture = geometry.span_rad / (2 * math.pi)
    heights = geometry.heights_wavelengths or (0.0,)
    if aperture < _MIN_APERTURE_WAVELENGTHS < max(heights) - min(heights):
        raise InputError("the array is a vertical line, which has no bearing: spread it in x or y")
    if not _MIN_APERTURE_WAVELENGTHS <= aperture <= MAX_APERTURE_WAVELENGTHS:
        raise InputError(
            f"the array spans {aperture:.3g} wavelengths, outside {_MIN_APERTURE_WAVELENGTHS} to "
            f"{MAX_APERTURE_WAVELENGTHS}: check the units of its size, --frequency and --wave-speed"
        )
