"""The array as one channel hears it: at its own wavelength, and with what is left of the delays."""

import math
from typing import NamedTuple

import numpy as np

from blocks.band.centroid import find_centroid
from blocks.core.messages import Bits
from blocks.core.stream import Stream
from blocks.estimation.window import Window
from blocks.theory.geometry import Geometry

_FELT_RAD = 1e-3  # across the array, from a channel's centre to its edge: 0.02° of bearing at most


class Steered(NamedTuple):
    window: Window
    geometry: Geometry
    scale_error: float
    """The doubt in the wavelength, as a share of it."""


class Steering:
    def __init__(self, stream: Stream, channel: int) -> None:
        band, offset_hz = stream.band, 0.0
        self._band, self._channel, self.geometry = band, channel, stream.geometry
        if band and band.is_bank:
            offset_hz = float(band.offsets_hz[channel])
            self.geometry = stream.geometry_at(offset_hz)
        self._fractions = () if band else stream.delays_due
        self.phase_error_deg = stream.phase_error_deg
        half_width_hz = band.width_hz(channel) / 2 if band else 0
        if band and stream.delays_due:  # these are removed only at the channel's centre
            edge_deg = 360 * float(np.std(stream.delays_due)) * half_width_hz / band.input_rate_hz
            self.phase_error_deg = math.hypot(stream.phase_error_deg, edge_deg / 2)
        self._frequency_hz = stream.frequency_at(offset_hz) or math.inf
        self.edge_share = half_width_hz / self._frequency_hz
        """How far the wavelength at the channel's edge is from that at its centre."""

    def steer(self, window: Window, signs: Bits, start: int) -> Steered:
        geometry, scale_error = self.geometry, 0.0
        if self._fractions:
            window, added_rad = window.without_delays(window.stretch(signs, start), self._fractions)
            geometry = geometry.turned(added_rad)
        if self._band and self.geometry.span_rad * self.edge_share > _FELT_RAD:
            found = find_centroid(window.stretch(signs, start), self._band, self._channel)
            geometry = geometry.scaled(max(0.5, 1 + found.offset_hz / self._frequency_hz))
            scale_error = found.error_hz / self._frequency_hz
        return Steered(window, geometry, scale_error)
