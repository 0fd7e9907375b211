"""Chooses the channels of a survey that are worth a bearing.  Windows → Windows.

It tests every channel for a source, and groups those that hear one wavefront. The strong channels
of each group go into the window's plan. Listed channels are always in it, and a raster beside them
is grouped only so that its ghosts can be predicted. Any other stream passes untouched.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from blocks.core.band import Band
from blocks.core.block import Block
from blocks.core.channel_plan import ChannelChoice, ChannelPlan
from blocks.core.channel_signatures import ChannelSignatures
from blocks.core.excerpt import levels_of
from blocks.core.messages import Message, Windows
from blocks.core.stream import Stream
from blocks.estimation.selection.window import Batch
from blocks.survey.grouping import EDGE_SHARE, Group, anchors_of_strong_channels, find_groups
from blocks.survey.interference import neighbours_of


class ChannelChooser(Block):
    def process(self, message: Message) -> Iterator[Windows]:
        assert isinstance(message, Windows)
        band = message.stream.format.band
        if band and band.raster_count:
            batch = Batch.of(message)
            message.plans = [_plan(message, band, batch, n) for n in range(len(message.starts))]
        yield message


def _plan(message: Windows, band: Band, batch: Batch, window_number: int) -> ChannelPlan:
    false_alarm = message.stream.analysis.false_alarm
    in_a_channel = false_alarm / band.raster_count
    rows = slice(window_number * band.count, (window_number + 1) * band.count)
    levels, _ = levels_of(message.excerpt, message.starts[window_number], message.snapshots)
    signatures = ChannelSignatures.of(
        batch.covariances[rows],
        batch.deviations[rows],
        batch.detected(rows, in_a_channel),
        levels.mean(axis=1, dtype=float),
    )
    listed = len(band.listed_hz)  # the raster's channels come after these
    groups = find_groups(signatures.from_channel(listed))
    anchors = [
        ChannelChoice(
            channel=listed + anchor,
            group=range(listed + channels.start, listed + channels.stop),
            anchor=listed + anchor,
            false_alarm=in_a_channel,
        )
        for anchor, channels in groups
    ]
    if listed:
        choices = [ChannelChoice.alone(channel, false_alarm) for channel in range(listed)]
    else:
        choices = _strong_channels(signatures, groups, anchors, message.stream)
    return ChannelPlan(choices, signatures, anchors)


def _strong_channels(
    signatures: ChannelSignatures, groups: list[Group], anchors: list[ChannelChoice], stream: Stream
) -> list[ChannelChoice]:
    """Returns a survey's choices. A sound's weak channels count too."""
    least_share = 0.0 if stream.array.is_for_sound else EDGE_SHARE
    anchor_of = anchors_of_strong_channels(signatures, groups, least_share)
    by_anchor = {choice.anchor: choice for choice in anchors}
    return [
        replace(
            by_anchor[anchor],
            channel=channel,
            interferers=tuple(neighbours_of(signatures, channel, anchor_of)),
            is_like_its_anchor=channel == anchor or bool(signatures.alike(channel, anchor)),
        )
        for channel, anchor in sorted(anchor_of.items())
    ]
