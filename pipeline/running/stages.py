"""Which blocks a run needs, and how each is made."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import msgspec

from blocks.accumulator import Accumulator
from blocks.channeliser import Channeliser
from blocks.cmle import Cmle
from blocks.core.messages import Block
from blocks.core.source import LaneKind, Source
from blocks.limiter import Limiter
from blocks.tracker import Tracker
from pipeline.running.recorder import Recorder
from pipeline.running.tables import table_for
from pipeline.settings import Settings

BITS, WINDOWS, BEARINGS = (), ("accumulator",), ("accumulator", "cmle", "tracker")
"""What follows the limiter, by what the pipeline is to deliver."""


class Recipe(msgspec.Struct):
    """All that is needed to make a block, in another process too."""

    name: str
    settings: Settings
    lane_kinds: list[LaneKind]

    def make(self) -> Block:
        match self.name:
            case "channeliser":
                return Channeliser()
            case "limiter":
                return Limiter(self.lane_kinds, ThreadPoolExecutor(1, "limiter"))
            case "recorder":
                return Recorder(self.settings)
            case "accumulator":
                return Accumulator(ThreadPoolExecutor(1, "accumulator"))
            case "cmle":
                return Cmle(table_for, self.settings.survey)
            case _:
                return Tracker()


def recipes(source: Source, settings: Settings, tail: Sequence[str]) -> list[Recipe]:
    filtered = settings.channel_bandwidth is not None
    names = ["channeliser"] if filtered else []
    if filtered or not source.packed or settings.channel_map or settings.conjugate:
        names.append("limiter")
    if settings.record:
        names.append("recorder")
    lane_kinds = [("float32", True)] if filtered else list(source.lane_kinds)
    return [Recipe(name, settings, lane_kinds) for name in (*names, *tail)]
