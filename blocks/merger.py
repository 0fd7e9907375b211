"""Makes one result of all the channels that a survey's transmitter fills.  Detections → Detections.

`survey/merging.py` decides which channels those are. Any other stream passes untouched.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from blocks.core.block import Block
from blocks.core.detection import ChannelResult, Detection, WindowResult
from blocks.core.messages import Detections, Message
from blocks.core.stream import Stream
from blocks.matching import Appearance, Tolerance, is_same_source
from blocks.survey.merging import merged_channels

# A source that spills over is found again at most one empty channel away, in the same direction.
_SPILL_GAP_CHANNELS = 1.9
_SPILL_LEEWAY_DEG = 1.0
_SPILL_HALF_WIDTHS = 2.0


class Merger(Block):
    def process(self, message: Message) -> Iterator[Detections]:
        assert isinstance(message, Detections)
        if message.stream.format.is_survey:
            message.windows = [_merged(window, message.stream) for window in message.windows]
        yield message


def _merged(window: WindowResult, stream: Stream) -> WindowResult:
    assert window.signatures is not None and stream.format.band is not None
    results = merged_channels(window.channels, window.signatures, stream)
    if stream.analysis.sources != 1:
        gap_hz = _SPILL_GAP_CHANNELS * stream.format.band.bandwidth_hz
        tolerance = Tolerance(_SPILL_LEEWAY_DEG, _SPILL_HALF_WIDTHS, gap_hz)
        results = [_without_spills(result, results, tolerance) for result in results]
    return replace(window, channels=results)


def _without_spills(
    result: ChannelResult, everyone: list[ChannelResult], tolerance: Tolerance
) -> ChannelResult:
    """Drops each weaker source that a neighbouring result reports better. The strongest stays,
    since the merging has told it from its neighbours."""

    def is_spill(detection: Detection) -> bool:
        return any(
            is_same_source(_appearance(detection), _appearance(other), tolerance)
            for neighbour in everyone
            if neighbour is not result
            for other in neighbour.detections
            if other is neighbour.strongest or other.snr_db > detection.snr_db
        )

    weaker = [each for each in result.detections[1:] if not is_spill(each)]
    return replace(result, detections=[result.strongest, *weaker])


def _appearance(detection: Detection) -> Appearance:
    return Appearance.of(detection, detection.budget.ci95_deg)
