"""Which blocks a run needs, and how each is made."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import msgspec

from blocks.accumulator import Accumulator
from blocks.aligner import Aligner
from blocks.channeliser import Channeliser
from blocks.cmle import Cmle
from blocks.core.messages import Block
from blocks.core.source import BufferKind, Source
from blocks.lag_finder import LagFinder
from blocks.limiter import Limiter
from blocks.tracker import Tracker
from pipeline.blas import one_blas_thread
from pipeline.description.describer import Describer
from pipeline.running.recorder import Recorder
from pipeline.settings import Settings

BITS, BEARINGS = (), ("accumulator", "cmle", "tracker")
"""What follows the limiter, by what the pipeline is to deliver."""


class Recipe(msgspec.Struct):
    """All that is needed to make a block, in another process too."""

    name: str
    settings: Settings
    buffer_kinds: list[BufferKind]
    holds_signs: bool
    is_endless: bool

    def make(self) -> Block:
        match self.name:
            case "lag_finder":
                return LagFinder()
            case "aligner":
                return Aligner(self.holds_signs)
            case "channeliser":
                return Channeliser()
            case "limiter":
                return Limiter(self.buffer_kinds, ThreadPoolExecutor(1, "limiter"))
            case "recorder":
                return Recorder(self.settings, self.is_endless)
            case "accumulator":
                return Accumulator(ThreadPoolExecutor(1, "accumulator"))
            case "cmle":
                settings = self.settings
                return Cmle(
                    one_blas_thread,
                    counts_sources=not settings.is_papers_case,
                    has_viewer=bool(settings.http),
                    explains=settings.explain,
                )
            case _:
                return Tracker()


def recipes(source: Source, describer: Describer, tail: Sequence[str]) -> list[Recipe]:
    if (settings := describer.settings).alert:  # no block needs its secrets
        settings = dataclasses.replace(settings, alert=())
    aligned, cut = settings.align or describer.has_delays, settings.channel_bandwidth is not None
    wanted = {
        "lag_finder": settings.align,
        "aligner": aligned,
        "channeliser": cut,
        "limiter": cut or not source.packed or settings.channel_map or settings.conjugate,
        "recorder": settings.record,
    }
    buffer_kinds = (
        [("float32", True)] if cut else [*source.buffer_kinds, *[("float32", False)] * aligned]
    )
    holds_signs = aligned and source.holds_signs()
    names = [*(name for name in wanted if wanted[name]), *tail]
    is_endless = source.snapshots is None
    return [Recipe(name, settings, buffer_kinds, holds_signs, is_endless) for name in names]


def warm_up_every_block() -> None:
    """For a station whose settings may change: a later compilation would stop its bearings."""
    kinds = [("float32", False), ("float32", True)]
    for block in (
        Aligner(),
        Channeliser(),
        Limiter(kinds),
        Cmle(counts_sources=True),
    ):
        block.warm_up()
