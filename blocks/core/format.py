"""What a stream's samples are: their rate, their frequency, their channels and their time."""

import msgspec

from blocks.core.band import Band
from blocks.core.scan import Scan

MAX_SAMPLE_INDEX = 1 << 62


class Format(msgspec.Struct, frozen=True):
    """It changes at a retune, and a change is a gap in the stream."""

    id: int
    """Changes when sample indices stop being comparable: a restart, or a loss of unknown size."""
    inputs: int
    """How many receivers the samples come from, one for each antenna."""
    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    """Of the centre. If a lone channel has been cut, it is that channel's."""
    start_unix_ns: int | None = None
    """The time of sample 0."""
    band: Band | None = None
    """The channels that the channeliser has cut."""
    scan: Scan | None = None
    tuning_id: int = 0
    """Changes whenever the radio's phases may have. It is 0 for a source whose phases hold."""
    is_conjugated: bool = False
    """Whether Q has been inverted, so that --conjugate has nothing left to do."""
    mapped_from: tuple[int, ...] | None = None
    """The radio's channel that each input was, after a channel map. Empty if that is not known."""
    delays_removed: tuple[float, ...] = ()
    """How much of each element's delay has been taken out of the samples."""
    requantised_deg: float = 0.0
    """The standard error of each element's phase, where the radio rounds its corrected samples."""

    @property
    def bank_size(self) -> int:
        """How many channels a message holds. A lone channel, or the whole band, is one."""
        return self.band.count if self.band else 1

    @property
    def bank_shape(self) -> tuple[int, ...]:
        """The leading axis of the signs. A lone channel has none."""
        return (self.band.count,) if self.band and self.band.is_bank else ()

    @property
    def has_several_channels(self) -> bool:
        """Whether it is a survey, or has more than one listed channel."""
        return self.band is not None and len(self.band.listed_hz) != 1

    @property
    def is_survey(self) -> bool:
        return self.band is not None and self.band.is_survey

    @property
    def coverage(self) -> object:
        """A value that is the same while the same frequencies are watched, through hops too."""
        return self.scan.spans_hz if self.scan else (self.frequency_hz, self.band)

    def from_centre_hz(self, offset_hz: float) -> float:
        """Turns a channel's offset from the radio's centre into one from `frequency_hz`."""
        return offset_hz if self.bank_shape else 0.0

    def unix_ns(self, sample: float) -> int | None:
        if self.start_unix_ns is None or self.sample_rate_hz is None:
            return None
        return self.start_unix_ns + round(sample / self.sample_rate_hz * 1e9)
