"""A detection, which is one source in one window, and the channel and window that hold it."""

import itertools

import msgspec

from blocks.core.arrays import Array
from blocks.core.budget import ErrorBudget
from blocks.core.channel_plan import ChannelChoice
from blocks.core.channel_signatures import ChannelSignatures

SampleSpan = tuple[int, int]
"""The index of a first snapshot, and of the one after the last."""


class Passband(msgspec.Struct, frozen=True, gc=False):
    """One channel, or a run of neighbouring ones."""

    offset_hz: float
    """Of its middle, from the centre of the radio's band."""
    frequency_hz: float | None
    """Of its middle, if the radio's frequency is known."""
    bandwidth_hz: float

    @property
    def centre_hz(self) -> float:
        """Its frequency, or its offset where that is not known."""
        return self.offset_hz if self.frequency_hz is None else self.frequency_hz


class Detection(msgspec.Struct, frozen=True, gc=False, eq=False, kw_only=True):
    """One source in one window. Angles are degrees clockwise from boresight."""

    passband: Passband | None
    """None if the stream was not cut into channels."""
    bearing_deg: float
    elevation_deg: float | None
    pcrlb_deg: float
    budget: ErrorBudget
    deg_per_phase_rad: float
    """The change of bearing that moves the phases by one radian across the array."""
    is_outside_sector: bool = False
    """Only a survey keeps such a source, so that it is not taken for part of another."""
    signature: Array
    """[element]: the source's complex value at each element, as measured, with any common phase.
    Each squared magnitude is about SNR / (1 + SNR). An element that was left out has 0."""
    snr_db: float
    """At one element, while the source is on."""
    power_db: float | None = None
    """Before the limiter, in the input's own units. Signs alone do not give it."""
    duty: float = 1.0
    """The share of the time for which it is on, if it is keyed faster than `pulses` can show."""
    pulses: tuple[SampleSpan, ...] = ()
    """When in the window it was on. Empty if it was on throughout."""
    aliases: "tuple[Detection, ...]" = ()
    """In a survey, if several bearings give its phases: what it would be at each of them alone."""

    def overlaps(self, other: "Detection") -> bool:
        """Returns whether these two of one window were ever on together."""
        pairs = itertools.product(self.pulses, other.pulses)
        return not (self.pulses and other.pulses) or any(
            begin < other_end and other_begin < end
            for (begin, end), (other_begin, other_end) in pairs
        )


class ChannelResult(msgspec.Struct, frozen=True, gc=False, eq=False, kw_only=True):
    """What was found in one channel of one window, or in one emitter's run of channels."""

    choice: ChannelChoice
    passband: Passband | None
    detections: list[Detection]
    """The strongest comes first. There may be none."""
    budget: ErrorBudget = ErrorBudget()
    """The flags of the channel itself, for its record if it has no detection."""
    span: range
    """The snapshots of the window, counted from its start, in which the sources were measured."""
    is_steady: bool
    """Whether they were equally strong throughout that span."""
    faults: list[int]
    """Each element's, as `estimation.statistics.faults` numbers them."""
    sign_biases: Array
    """[comparator]: the mean sign of each element's I and then its Q."""
    has_carrier_at_0_hz: bool = False

    @property
    def strongest(self) -> Detection:
        return self.detections[0]

    def has_company(self, detection: Detection) -> bool:
        """Returns whether another of its detections was on at the same time as that one."""
        # A track may hold a widened copy of its detection, which still shares the signature.
        return any(
            other.signature is not detection.signature and other.overlaps(detection)
            for other in self.detections
        )

    @property
    def is_ghost(self) -> bool:
        """Whether it holds the receiver's own product of stronger emitters."""
        if self.choice.may_be_image and self.detections:
            return self.choice.is_ghost or "poor_fit" in self.strongest.budget.flags
        return self.choice.is_ghost


class WindowResult(msgspec.Struct, gc=False):
    """What was found in one window."""

    start: int
    snapshots: int
    channels: list[ChannelResult]
    """In order of frequency, or as they were listed. A survey may have none."""
    flags: list[str] = []
    """What the accumulator says of the window, such as that it follows a gap."""
    signatures: ChannelSignatures | None = None
    """Of every channel, if there is a raster."""
    levels: Array | None = None
    """[channel, cell]: the mean power before the limiter, over the end of the window."""
    first_cell: int = 0
    """The number of the first of those cells. Cell n is the 64 snapshots from the index 64 n."""
