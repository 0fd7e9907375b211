"""The array as one channel hears it: at its own wavelength, and with what is left of the delays."""

import math
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from blocks.core.stream import Stream
from blocks.estimation.model.space import Space, space_of
from blocks.estimation.selection.window import Window
from blocks.estimation.statistics.centroid import find_centroid
from blocks.estimation.statistics.fractions import without_delays
from blocks.estimation.statistics.signs import Signs

_FELT_RAD = 1e-3  # across the array, from a channel's centre to its edge: 0.02° of bearing at most


class Tuning:
    """One channel of a stream. A stream that was never cut into channels is one too."""

    def __init__(self, stream: Stream, channel: int) -> None:
        band, self._channel = stream.band, channel
        offset_hz = stream.from_centre_hz(float(band.offsets_hz[channel])) if band else 0.0
        self._band, is_sky = band, stream.analysis.elevation_deg is not None
        self._space = space_of(stream.geometry_at(offset_hz), is_sky)
        self._delays = () if band else stream.delays_due
        half_width_hz, edge_deg = band.width_hz(channel) / 2 if band else 0, 0.0
        if band and stream.delays_due:  # these are removed only at the channel's centre
            edge_deg = 360 * float(np.std(stream.delays_due)) * half_width_hz / band.input_rate_hz
        errors_deg = stream.phase_error_deg, stream.requantised_deg or 0.0, edge_deg / 2
        self.phase_error_rad = math.radians(math.hypot(*errors_deg))
        self._frequency_hz = stream.frequency_at(offset_hz) or math.inf
        self.edge_share = half_width_hz / self._frequency_hz
        """How far the frequency at the channel's edge is from that at its centre."""

    def at_the_source(
        self, window: Window, signs: Callable[[], Signs]
    ) -> tuple[Window, Space, float]:
        """Gives the window without any delays, the array at the source's own frequency, and the
        95% error of that frequency as a share of it."""
        geometry, frequency_share = self._space.geometry, 0.0
        if self._delays:
            kept = np.array(window.kept or range(len(self._delays)))
            pairs, added_rad = without_delays(window.pairs, signs(), np.array(self._delays), kept)
            window, geometry = replace(window, pairs=pairs), geometry.turned(added_rad)
        if self._band and geometry.span_rad * self.edge_share > _FELT_RAD:
            found = find_centroid(signs(), self._band, self._channel)
            geometry = geometry.scaled(max(0.5, 1 + found.offset_hz / self._frequency_hz))
            frequency_share = found.error_hz / self._frequency_hz
        if geometry is self._space.geometry:
            return window, self._space, 0.0
        return window, Space(geometry, self._space.is_sky), frequency_share
