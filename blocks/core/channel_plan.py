"""What the channel chooser tells the CMLE: in which channels of a window to take a bearing."""

import msgspec

from blocks.core.arrays import Array
from blocks.core.channel_signatures import ChannelSignatures


class Interferer(msgspec.Struct, frozen=True, gc=False):
    """Another signal that may be in the channel, such as a neighbour's skirt."""

    phases_rad: Array
    """[pair]: the phase of its covariances against the channel's."""
    share: float
    """Its share of the channel's power, at most."""
    is_product: bool = False
    """Whether it is the receiver's own product of stronger emitters."""


class ChannelChoice(msgspec.Struct, frozen=True, gc=False):
    """A channel in which a bearing is to be taken."""

    channel: int
    group: range
    """The run of channels that hear the same wavefront. A listed channel is alone."""
    anchor: int
    """The strongest channel of that group."""
    false_alarm: float
    interferers: tuple[Interferer, ...] = ()
    is_ghost: bool = False
    may_be_image: bool = False
    """Whether it is a mixer's image, and so a ghost, unless it turns out to be a plane wave."""
    is_like_its_anchor: bool = True
    """False if it may be a mixture of its group's emitter and a neighbour."""

    @classmethod
    def alone(cls, channel: int, false_alarm: float) -> "ChannelChoice":
        return cls(channel, range(channel, channel + 1), channel, false_alarm)


class ChannelPlan(msgspec.Struct, frozen=True, gc=False):
    """The choices of one window, in order of frequency."""

    choices: list[ChannelChoice]
    signatures: ChannelSignatures | None = None
    """Of every channel, if there is a raster."""
    anchors: list[ChannelChoice] = []
    """One for each group of the raster's channels."""
