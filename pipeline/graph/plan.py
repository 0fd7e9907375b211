"""Which blocks a run needs, how they are joined, and which of them share a thread."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, Literal

import msgspec

from blocks.accumulator import Accumulator
from blocks.aligner import Aligner
from blocks.channel_chooser import ChannelChooser
from blocks.channeliser import Channeliser
from blocks.cmle import Cmle
from blocks.core.block import Block
from blocks.core.source import BufferKind, Source
from blocks.flagger import Flagger
from blocks.ghost_finder import GhostFinder
from blocks.lag_finder import LagFinder
from blocks.limiter import Limiter
from blocks.merger import Merger
from blocks.power_meter import PowerMeter
from blocks.squelch import Squelch
from pipeline.blas import one_blas_thread
from pipeline.description.describer import Describer
from pipeline.graph.chain import Node
from pipeline.graph.table_builder import TableBuilder
from pipeline.recording.recorder import Recorder
from pipeline.settings import Settings

Goal = Literal["bits", "detections", "bearings"]
"""The messages that a pipeline is to deliver."""

SOURCE = "source"
_ESTIMATING = (
    "table_builder",
    "channel_chooser",
    "ghost_finder",
    "cmle",
    "merger",
    "power_meter",
    "squelch",
    "flagger",
)
"""These always share a thread. They hold the interpreter's lock, so more would gain nothing."""
_FOR_CHANNELS = ("channel_chooser", "ghost_finder", "merger", "power_meter")

# The queue before a stage, in messages.
_LIVE_DEPTH = 64  # which must ride out a pause of the whole process
_REPLAY_DEPTH = 2
_INNER_DEPTH = 4
_SIGNS_DEPTH = 256  # a survey's windows are bursts of work, which must not hold up the channeliser
_LIGHT_RATE_HZ = 1e7  # up to this, waking a thread costs more than the limiter's work


class _LateThread(Executor):
    """One helping thread. Most runs never need it, so nothing is made until one does."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._pool: ThreadPoolExecutor | None = None

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        self._pool = self._pool or ThreadPoolExecutor(1, self._name)
        return self._pool.submit(work, *arguments, **keywords)


class Recipe(msgspec.Struct):
    """All that is needed to make a run's blocks, in another process too."""

    settings: Settings
    buffer_kinds: list[BufferKind]
    holds_signs: bool
    is_endless: bool
    is_under_way: bool
    """Whether the source has served an earlier pipeline."""
    has_retunes: bool

    def make(self, name: str) -> Block:
        match name:
            case "lag_finder":
                return LagFinder()
            case "aligner":
                return Aligner(self.holds_signs)
            case "channeliser":
                return Channeliser()
            case "limiter":
                return Limiter(self.buffer_kinds, _LateThread("limiter"))
            case "recorder":
                return Recorder(self.settings, self.is_endless)
            case "accumulator":
                return Accumulator(_LateThread("accumulator"))
            case "table_builder":
                return TableBuilder(holds_first_windows=not self.is_under_way)
            case "channel_chooser":
                return ChannelChooser()
            case "ghost_finder":
                return GhostFinder(self.has_retunes)
            case "cmle":
                return Cmle(one_blas_thread)
            case "merger":
                return Merger()
            case "power_meter":
                return PowerMeter()
            case "squelch":
                return Squelch()
            case "flagger":
                return Flagger()
        raise ValueError(f"there is no block named {name}")


class Stage(msgspec.Struct):
    """The blocks of one thread or process."""

    inputs_of: dict[str, list[str]]
    """Each block's inputs, by its name. Only the first block has any from outside the stage."""
    depth: int = _INNER_DEPTH

    @property
    def name(self) -> str:
        return "cmle" if "cmle" in self.inputs_of else next(iter(self.inputs_of))

    @property
    def inputs(self) -> list[str]:
        return next(iter(self.inputs_of.values()))

    def nodes(self, recipe: Recipe) -> list[Node]:
        return [Node(name, recipe.make(name), inputs) for name, inputs in self.inputs_of.items()]


class Plan:
    """The blocks between a source and the pipeline's caller."""

    def __init__(self, source: Source, describer: Describer, goal: Goal, is_threaded: bool) -> None:
        self._source = source
        self._settings = settings = describer.settings
        is_aligned = settings.align or describer.has_delays
        is_cut = settings.channel_bandwidth is not None
        self.inputs_of: dict[str, list[str]] = {}
        """Each block's inputs, by its name, and in the order of the stream."""
        self.last = SOURCE
        """The block whose output the caller takes."""
        if settings.align:
            self._append("lag_finder")
        if is_aligned:
            self._append("aligner")
        if is_cut:
            self._append("channeliser")
        if is_cut or not source.packed or settings.channel_map or settings.conjugate:
            self._append("limiter")
        if settings.record:
            self.inputs_of["recorder"] = [self.last]
        if goal != "bits":
            may_have_channels = is_cut or source.packed  # signs may have been cut before
            needless = [] if may_have_channels else list(_FOR_CHANNELS)
            if not (is_threaded and (source.live or source.paced)):
                needless.append("table_builder")
            for name in ("accumulator", *_ESTIMATING):
                if name not in needless:
                    self._append(name)

        buffer_kinds = [("float32", True)] if is_cut else list(source.buffer_kinds)
        if is_aligned and not is_cut:
            buffer_kinds.append(("float32", False))
        if settings.alert:  # no block needs its secrets
            settings = dataclasses.replace(settings, alert=())
        holds_signs = is_aligned and source.holds_signs()
        self.recipe = Recipe(
            settings,
            buffer_kinds,
            holds_signs,
            source.snapshots is None,
            source.under_way,
            source.has_retunes,
        )

    @property
    def leaves(self) -> list[str]:
        """The blocks that must end before the run has: the last, and those at the end of a tap."""
        taken = {name for inputs in self.inputs_of.values() for name in inputs}
        return list(dict.fromkeys([self.last, *(n for n in self.inputs_of if n not in taken)]))

    def stages(self) -> list[Stage]:
        stages: list[Stage] = []
        stage_of: dict[str, Stage] = {}
        for name, inputs in self.inputs_of.items():
            if len(inputs) == 1 and self._shares_a_thread(inputs[0], name):
                stage = stage_of[inputs[0]]
                stage.inputs_of[name] = inputs
            else:
                stage = Stage({name: inputs}, self.depth_after(inputs[0]))
                stages.append(stage)
            stage_of[name] = stage
        return stages

    def depth_after(self, name: str) -> int:
        if name == SOURCE:
            return _LIVE_DEPTH if self._source.live else _REPLAY_DEPTH
        is_cut_live = "channeliser" in self.inputs_of and self._is_light
        return _SIGNS_DEPTH if name == "limiter" and is_cut_live else _INNER_DEPTH

    def _append(self, name: str) -> None:
        self.inputs_of[name] = [self.last]
        self.last = name

    @property
    def _is_light(self) -> bool:
        settings = self._settings
        if settings.processes or settings.transport:
            return False
        return self._source.live and (settings.sample_rate or 0) <= _LIGHT_RATE_HZ

    def _shares_a_thread(self, before: str, name: str) -> bool:
        if before in _ESTIMATING and name in _ESTIMATING:
            return True
        if not self._is_light:
            return False
        if before == "accumulator":
            return True
        if "channeliser" in self.inputs_of:
            return (before, name) == ("channeliser", "limiter")
        return (before, name) == ("limiter", "accumulator")


def warm_up_every_block() -> None:
    """For a station whose settings may change: a later compilation would stop its bearings."""
    kinds = [("float32", False), ("float32", True)]
    for block in (Aligner(), Channeliser(), Limiter(kinds), Cmle()):
        block.warm_up()
