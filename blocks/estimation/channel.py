"""What the estimator needs to know of one channel: its settings, and the array at its frequency."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from msgspec.structs import replace

from blocks.core.channel_plan import Interferer
from blocks.core.stream import Stream
from blocks.estimation.budget.terms import OutsideErrors
from blocks.estimation.model.space import Space, space_of
from blocks.estimation.selection.window import Window
from blocks.estimation.statistics.centroid import find_centroid
from blocks.estimation.statistics.fractions import without_delays
from blocks.estimation.statistics.pairs import hermitian
from blocks.estimation.statistics.signs import Signs

# The source's own frequency is measured only if, between the channel's centre and its edge, the
# phases across the array change by more than this. That is 0.02° of bearing at most.
_NEGLIGIBLE_PHASE_RAD = 1e-3


class ChannelModel:
    """One channel of a stream. A stream that was never cut into channels is one too."""

    def __init__(self, stream: Stream, index: int) -> None:
        band = stream.format.band
        self.index = index
        self.analysis = stream.analysis
        self.elements = stream.elements
        self.false_alarm = stream.false_alarm_in_a_channel
        self.sample_rate_hz = stream.format.sample_rate_hz
        self.passband = stream.passband(range(index, index + 1))
        self.is_surveyed = band is not None and band.is_survey
        self.is_dithered = band is not None and band.is_bank
        """Whether the channeliser has turned each snapshot at random."""
        self.site_error_rad = math.radians(stream.array.site_error_deg)
        """The 95% error of each element's phase that still echoes bring."""
        self.phase_error_rad = math.radians(_phase_error_deg(stream, index))
        """The standard error of each element's calibrated phase."""

        offset_hz = stream.format.from_centre_hz(float(band.offsets_hz[index])) if band else 0.0
        half_width_hz = band.width_hz(index) / 2 if band else 0.0
        self._frequency_hz = stream.frequency_at(offset_hz) or math.inf
        self.relative_half_width = half_width_hz / self._frequency_hz
        """Half the channel's width, as a share of its frequency."""
        self._band = band
        self.space = space_of(
            stream.geometry_at(offset_hz), stream.analysis.elevation_deg is not None
        )
        # A channeliser has turned any delays into phases, which the geometry holds.
        self._delays_samples = () if band else stream.delays_due
        self._is_wide = (
            self.space.geometry.span_rad * self.relative_half_width > _NEGLIGIBLE_PHASE_RAD
        )
        self.needs_signs = bool(self._delays_samples) or self._is_wide
        """Whether `at_source_frequency` has anything to do."""

    def outside_errors(
        self,
        relative_frequency_error: float = 0.0,
        interferers: Sequence[Interferer] = (),
        kept: tuple[int, ...] | None = None,
    ) -> OutsideErrors:
        """Returns them for a source with no lock, on the `kept` elements or else on all."""
        pulls_rad = np.empty((len(interferers), len(kept) if kept else self.elements))
        for pull_rad, interferer in zip(pulls_rad, interferers, strict=True):
            by_pair = hermitian((1j * np.sin(interferer.phases_rad)).view(float)).imag
            if kept:
                by_pair = by_pair[np.ix_(kept, kept)]
            relative_power = interferer.share / (1 - interferer.share)
            pull_rad[:] = relative_power * by_pair.mean(axis=1)
        return OutsideErrors(
            self.phase_error_rad, self.site_error_rad, relative_frequency_error, 0.0, pulls_rad
        )

    def at_source_frequency(
        self, window: Window, signs: Callable[[], Signs]
    ) -> tuple[Window, Space, float]:
        """Returns the window without any delays, the array at the source's own frequency, and the
        95% error of that frequency as a share of it."""
        space = self.space
        if self._delays_samples:
            delays = np.array(self._delays_samples)
            kept = np.array(window.kept or range(len(delays)))
            pairs, added_rad = without_delays(window.pairs, signs(), delays, kept)
            return (
                replace(window, pairs=pairs),
                Space(space.geometry.turned(added_rad), space.is_sky),
                0.0,
            )
        if self._band and self._is_wide:
            centroid = find_centroid(signs(), self._band, self.index)
            ratio = max(0.5, 1 + centroid.offset_hz / self._frequency_hz)
            return window, space.at(ratio), centroid.error_hz / self._frequency_hz
        return window, space, 0.0


def _phase_error_deg(stream: Stream, channel: int) -> float:
    """Returns the standard error of each element's phase in that channel."""
    band = stream.format.band
    at_edge_deg = 0.0
    if band and stream.delays_due:  # they are corrected only at the channel's centre
        cycles_per_sample = band.width_hz(channel) / 2 / band.input_rate_hz
        at_edge_deg = 360 * float(np.std(stream.delays_due)) * cycles_per_sample
    return math.hypot(
        stream.array.phase_error_deg, stream.format.requantised_deg or 0.0, at_edge_deg / 2
    )
