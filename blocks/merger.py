"""Makes one result of all the channels that a survey's transmitter fills.  Detections → Detections.

`survey/merging.py` and `survey/tones.py` decide which channels those are. Any other stream passes
untouched.
"""

import math
from collections.abc import Iterator

from msgspec.structs import replace

from blocks.core.block import Block
from blocks.core.channel_signatures import ChannelSignatures
from blocks.core.detection import ChannelResult, Detection, WindowResult
from blocks.core.messages import Detections, Message
from blocks.core.stream import Stream
from blocks.matching import Appearance, Tolerance, is_same_source
from blocks.survey.merging import merged_channels
from blocks.survey.tones import with_tones_joined

# A source that spills over is found again at most one empty channel away, in the same direction.
_SPILL_GAP_CHANNELS = 1.9
_SPILL_LEEWAY_DEG = 1.0
_SPILL_HALF_WIDTHS = 2.0
_NOISY_RATIO = 300  # of powers: the noise of a transmitter is at least 25 dB down


class Merger(Block):
    def __init__(self) -> None:
        super().__init__()
        self._tuning: object = None
        self._last_groups: list[range] = []
        """The channels of each transmitter in the last window."""

    def process(self, message: Message) -> Iterator[Detections]:
        assert isinstance(message, Detections)
        if message.stream.format.is_survey:
            message.windows = [self._merged(window, message.stream) for window in message.windows]
        yield message

    def _merged(self, window: WindowResult, stream: Stream) -> WindowResult:
        assert window.signatures is not None and stream.format.band is not None
        results = merged_channels(window.channels, window.signatures, stream)
        width_hz = stream.format.band.bandwidth_hz
        results = [_without_spills(each, results, window.signatures, width_hz) for each in results]
        tuning = stream.format.frequency_hz, stream.format.band
        known = self._last_groups if tuning == self._tuning else []
        results = with_tones_joined(replace(window, channels=results), stream, known)
        self._tuning = tuning
        self._last_groups = [each.choice.group for each in results]
        return replace(window, channels=results)


def _without_spills(
    result: ChannelResult,
    everyone: list[ChannelResult],
    signatures: ChannelSignatures,
    width_hz: float,
) -> ChannelResult:
    """Drops from a shared channel each source that another result reports better: a neighbour's
    skirt, or the noise of a far stronger transmitter, which reaches across many channels."""
    if len(result.detections) == 1:
        return result
    channel = result.choice.channel
    is_amid_noise = signatures.detected[max(0, channel - 1) : channel + 2].all()

    def is_spill_of(detection: Detection, neighbour: ChannelResult) -> bool:
        ratio = signatures.powers[neighbour.choice.channel] / signatures.powers[channel]
        may_be_noise = is_amid_noise and ratio > _NOISY_RATIO
        gap_hz = math.inf if may_be_noise else _SPILL_GAP_CHANNELS * width_hz
        tolerance = Tolerance(_SPILL_LEEWAY_DEG, _SPILL_HALF_WIDTHS, gap_hz)
        return any(
            is_same_source(_appearance(detection), _appearance(other), tolerance)
            for other in neighbour.detections
            if other.snr_db > detection.snr_db
            or (other is neighbour.strongest and detection is not result.strongest)
        )

    neighbours = [each for each in everyone if each is not result]
    own = [each for each in result.detections if not any(is_spill_of(each, n) for n in neighbours)]
    return replace(result, detections=own or result.detections[:1])


def _appearance(detection: Detection) -> Appearance:
    return Appearance.of(detection, detection.budget.ci95_deg)
