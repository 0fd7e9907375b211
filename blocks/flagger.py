"""Adds to each error budget what is known from outside the fit.  Detections → Detections.

That is a gap, a faulty element, a clipping ADC, a ghost and the site's stated error. It follows a
survey's merger, since an element that is deaf in one channel of a wide signal only has a null.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from blocks.core.block import Block
from blocks.core.budget import ErrorBudget, Term, flagged
from blocks.core.detection import ChannelResult, WindowResult
from blocks.core.messages import Detections, Message
from blocks.core.stream import Stream
from blocks.core.warn import WarnOnce
from blocks.estimation.statistics.faults import CARRIER_AT_0_HZ, advice_on

_FEWEST_SNAPSHOTS_TO_BLAME = 128  # in fewer, a healthy comparator can keep one sign by chance
_CLIPPED = (
    "the ADC is clipping, which makes ghosts and can hide weak emitters: lower the radio's gain, "
    "or add attenuation"
)


class Flagger(Block):
    def __init__(self) -> None:
        super().__init__()
        self._warn = WarnOnce()

    def process(self, message: Message) -> Iterator[Detections]:
        assert isinstance(message, Detections)
        stream = message.stream
        of_the_stream = []
        if stream.site.multipath_deg:
            of_the_stream.append(Term("site", stream.site.multipath_deg))
        if stream.telemetry.clip_level:
            of_the_stream.append(flagged("clipped"))
            self.counters["clipped_windows"] += len(message.windows)
            self._warn(_CLIPPED)
        windows = []
        for window in message.windows:
            if of_the_stream or window.flags or any(map(_has_trouble, window.channels)):
                channels = [
                    self._flagged(channel, window, stream, of_the_stream)
                    for channel in window.channels
                ]
                window = replace(window, channels=channels)
            windows.append(window)
        self._count(windows)
        message.windows = windows
        yield message

    def _count(self, windows: list[WindowResult]) -> None:
        for window in windows:
            for channel in window.channels:
                if channel.detections:
                    self.counters["detections"] += 1
                    break
        if windows[0].signatures:
            found = [each for w in windows for c in w.channels for each in c.detections]
            self.counters["ghosts"] += sum("ghost" in each.budget.flags for each in found)

    def _flagged(
        self,
        channel: ChannelResult,
        window: WindowResult,
        stream: Stream,
        of_the_stream: list[Term],
    ) -> ChannelResult:
        """Returns the channel with the terms added, before and after those of each fit."""
        is_ghost = channel.is_ghost
        on_every_record = [flagged(flag) for flag in window.flags]
        if not is_ghost and window.snapshots >= _FEWEST_SNAPSHOTS_TO_BLAME:
            on_every_record += self._faults_of(channel, stream)
        on_detections = [*of_the_stream, flagged("ghost")] if is_ghost else of_the_stream
        if not (on_every_record or on_detections):
            return channel
        detections = [
            replace(
                each,
                budget=each.budget.with_terms_around(tuple(on_every_record), tuple(on_detections)),
            )
            for each in channel.detections
        ]
        return replace(channel, detections=detections, budget=ErrorBudget(tuple(on_every_record)))

    def _faults_of(self, channel: ChannelResult, stream: Stream) -> list[Term]:
        if channel.has_carrier_at_0_hz:
            self._warn(CARRIER_AT_0_HZ)
            return [flagged("locked_tone")]
        if not any(channel.faults):
            return []
        advice = advice_on(channel.faults, stream.array.layout.kind)
        if not advice:  # the element heard the source a moment ago
            return [flagged("fading")]
        self.counters["bad_channel_records"] += 1
        for text in advice:
            self._warn(text)
        return [flagged("bad_channel")]


def _has_trouble(channel: ChannelResult) -> bool:
    return any(channel.faults) or channel.has_carrier_at_0_hz or channel.is_ghost
