"""Drops the detections that the settings do not want.  Detections → Detections.

Those are the ones under --min-snr-db, outside --sector, or beyond the part of a scan that this
tuning reports. A listed channel stays without them, and gives a record with no source.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from blocks.core.block import Block
from blocks.core.detection import ChannelResult, Detection
from blocks.core.messages import Detections, Message
from blocks.core.stream import Stream


class Squelch(Block):
    def process(self, message: Message) -> Iterator[Detections]:
        assert isinstance(message, Detections)
        stream = message.stream
        if stream.format.is_survey or stream.analysis.min_snr_db is not None:
            windows = []
            for window in message.windows:
                channels = [_squelched(channel, stream) for channel in window.channels]
                if stream.format.is_survey:
                    channels = [channel for channel in channels if channel.detections]
                windows.append(replace(window, channels=channels))
            message.windows = windows
        yield message


def _squelched(channel: ChannelResult, stream: Stream) -> ChannelResult:
    wanted = [each for each in channel.detections if _is_wanted(each, stream)]
    if len(wanted) == len(channel.detections):
        return channel
    return replace(channel, detections=wanted)


def _is_wanted(detection: Detection, stream: Stream) -> bool:
    min_snr_db = stream.analysis.min_snr_db
    if detection.is_outside_sector or (min_snr_db is not None and detection.snr_db < min_snr_db):
        return False
    scan = stream.format.scan
    passband = detection.passband
    if scan is None or passband is None:
        return True
    return scan.covers(passband.frequency_hz, passband.bandwidth_hz)
