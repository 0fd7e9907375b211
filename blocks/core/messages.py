"""What passes between blocks, in the order of the pipeline.

    Samples → Bits → Windows → Detections → Bearings

The first two are in `chunks.py`.
"""

from collections.abc import Set

import msgspec

from blocks.core.arrays import Array
from blocks.core.channel_plan import ChannelPlan
from blocks.core.chunks import Bits, Samples
from blocks.core.detection import ChannelResult, Detection, WindowResult
from blocks.core.emission import EmissionUpdate
from blocks.core.record import Bearing
from blocks.core.stream import Stream


class Windows(msgspec.Struct, tag=True):
    """The sums of one or more windows, each of which is split into sub-windows."""

    stream: Stream
    starts: list[int]
    edges: Array
    """Where each sub-window begins within a window, and lastly the window's length."""
    counts: Array
    """[window, channel, sub-window, entry], with the entries of `kernels.counts`."""
    flags: list[str]
    """Flags such as `gap`, for the records of the first window only."""
    excerpt: Bits
    """Signs that reach back from each window's end, as `core.excerpt` says."""
    arrived_s: float = 0.0
    plans: list[ChannelPlan] | None = None
    """Each window's, if the channel chooser has made one."""

    @property
    def snapshots(self) -> int:
        return int(self.edges.item(-1))

    @property
    def spans(self) -> dict[int, int]:
        """Each window's length, by its first sample."""
        return dict.fromkeys(self.starts, self.snapshots)


class Detections(msgspec.Struct, tag=True):
    """What the CMLE found in one or more windows."""

    stream: Stream
    windows: list[WindowResult]
    arrived_s: float = 0.0

    @property
    def spans(self) -> dict[int, int]:
        """Each window's length, by its first sample."""
        return {window.start: window.snapshots for window in self.windows}


class Sighting(msgspec.Struct, gc=False):
    """A record, and what it was written from."""

    record: Bearing
    detection: Detection | None
    """Its budget is the whole of the record's."""
    channel: ChannelResult
    is_confirmed: bool = False
    """Whether its emitter has had an emission, and so is no false alarm and no ghost."""


class Bearings(msgspec.Struct):
    """What the emitters block made of one or more windows."""

    stream: Stream
    sightings: list[Sighting]
    """In order of time. A survey may have none."""
    spans: dict[int, int]
    """Each window's length, by its first sample, whether or not it has a record."""
    on_air: Set[int] = frozenset()
    """The emitters that have been heard in about the last second of listening to them."""
    emissions: list[EmissionUpdate] = []
    """Those that have just begun or ended."""
    arrived_s: float = 0.0

    @property
    def records(self) -> list[Bearing]:
        return [sighting.record for sighting in self.sightings]


class End(msgspec.Struct, tag=True):
    """The stream is over."""


PortableMessage = Samples | Bits | Windows | Detections | End
"""Those that can pass to another process."""
Message = PortableMessage | Bearings
