"""A source and its blocks, joined and supervised."""

import atexit
import contextlib
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Self

from blocks.core.errors import InputError
from blocks.core.messages import End, Message
from blocks.core.source import Source
from pipeline.description.describer import Describer
from pipeline.network.links import Context, Inlet, private_ipc_address
from pipeline.running.feed import Feed
from pipeline.running.recording_files import claim_recording
from pipeline.running.report import total_of
from pipeline.running.run import Run
from pipeline.running.runner import Plan, ThreadStage
from pipeline.running.stages import BEARINGS, Recipe, recipes
from pipeline.running.worker import ProcessStage

_DRAIN_S, _JOIN_S = 1.25, 0.3
_LIVE_DEPTH, _REPLAY_DEPTH, _INNER_DEPTH = 64, 2, 4
# A survey's windows are bursts of work, which must not hold up the channeliser. Signs are small.
_SIGNS_DEPTH = 256
_JUDGED_WINDOWS = 4
_LIGHT_RATE_HZ, _CUTTING = 1e7, ["channeliser", "limiter"]
_abandoned: list[Context] = []
"""Contexts with a thread still in the compiler or a driver. Dropping one would wait for it."""


class Pipeline(Run):
    """Use in a `with` block, and iterate over it: messages, and None ten times a second if idle."""

    def __init__(
        self, source: Source, describer: Describer, tail: Sequence[str] = BEARINGS
    ) -> None:
        super().__init__(source, describer, tail)
        settings = describer.settings
        self._transport = settings.transport or ("ipc" if settings.processes else "inproc")
        if settings.processes and self._transport == "inproc":
            raise InputError("inproc cannot join processes: use --transport ipc or tcp")
        describer.check(source)
        self._stages: list[ThreadStage | ProcessStage] = []
        self._connected = False
        self._stop_at_s: float | None = None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as self._cleanup:
            self._cleanup.enter_context(claim_recording(self._settings))
            self._context = Context()
            self._cleanup.callback(self._shut_down)
            self.feed = Feed(self, self._describe, self._settings, self._context)
            depth = _LIVE_DEPTH if self.source.live else _REPLAY_DEPTH
            for group in self._groups():
                plan = Plan(
                    group[0].name,
                    self._address(group[0].name),
                    depth,
                    self.source.live or self.source.paced,
                )
                own_process = self._settings.processes
                self._stages.append(
                    ProcessStage(group[0], plan)
                    if own_process
                    else ThreadStage(group, plan, self._context)
                )
                is_cut = [each.name for each in group] == _CUTTING
                depth = _SIGNS_DEPTH if is_cut else _INNER_DEPTH
            self._inlet = Inlet(self._context, self._address("sink"), depth)
            self._cleanup.callback(self._inlet.close)
            self._cleanup = self._cleanup.pop_all()
        atexit.register(self._cleanup.close)  # an iterator may be left open at the end of a script
        return self

    def __exit__(self, *_: object) -> None:
        atexit.unregister(self._cleanup.close)
        self._cleanup.close()

    def __iter__(self) -> Iterator[Message | None]:
        while not self.overdue:
            for part in (self.feed, *self._stages):
                part.report.raise_failure()
            if not self._connected:
                if self.stopping:
                    return
                self._connect()
                yield None
            elif isinstance(message := self._inlet.receive(), End):
                return
            else:
                self.source.check()
                if (
                    self.lag_hint.is_full
                    and (counters := self.counters())["windows"] >= _JUDGED_WINDOWS
                ):
                    self._hint_at_lags(counters)
                yield message

    def stop(self) -> None:
        """End the input, and give what is on its way a moment. Safe in a signal handler."""
        self._stop_at_s = self._stop_at_s or time.monotonic() + _DRAIN_S
        if hasattr(self, "feed"):
            self.feed.stopping.set()

    @property
    def stopping(self) -> bool:
        return self._stop_at_s is not None

    @property
    def overdue(self) -> bool:
        return self._stop_at_s is not None and time.monotonic() > self._stop_at_s

    @property
    def ready(self) -> bool:
        """Whether the kernels are warm."""
        return self._connected and self.feed.prepared and not self._preparing

    @property
    def seeking_source(self) -> bool:
        """Whether the source is being opened or reopened, and is not hung."""
        trying = (
            self.feed.status.state != "streaming" and time.monotonic() - self.feed.alive_at_s < 15
        )
        return trying or self._preparing

    def counters(self) -> Counter[str]:
        dropped = [self.feed.counters] if hasattr(self, "feed") else []
        stages = [each.report.counters for each in self._stages]
        return total_of([self.source.counters, *dropped, *stages])

    def busy_s(self) -> dict[str, float]:
        parts = (self.feed, *self._stages)
        return {name: busy_s for part in parts for name, busy_s in part.report.busy_s.items()}

    def _groups(self) -> list[list[Recipe]]:
        """The blocks of each thread. Waking one costs more than a light block's work, and blocks
        that hold the interpreter's lock gain nothing from threads of their own."""
        settings, groups = self._settings, list[list[Recipe]]()
        is_light = self.source.live and (settings.sample_rate or 0) <= _LIGHT_RATE_HZ
        joined = [["cmle", "tracker"]]
        if is_light:
            with_limiter = _CUTTING if settings.channel_bandwidth else ["limiter", "accumulator"]
            joined += [with_limiter, ["accumulator", "cmle"]]
        for recipe in recipes(self.source, self.describer, self._tail):
            is_joined = groups and [groups[-1][-1].name, recipe.name] in joined
            if is_joined and not (settings.processes or settings.transport):
                groups[-1].append(recipe)
            else:
                groups.append([recipe])
        return groups

    def _address(self, name: str) -> str:
        if self._transport == "ipc":
            return private_ipc_address()
        return "tcp://127.0.0.1:*" if self._transport == "tcp" else f"inproc://{name}"

    def _connect(self) -> None:
        addresses = [stage.report.address for stage in self._stages]
        if not all(addresses):
            time.sleep(0.002)
            return
        for part, address in zip(
            (self.feed, *self._stages), (*addresses, self._inlet.address), strict=True
        ):
            part.connect(address or "")
        self._connected = True

    def _shut_down(self) -> None:
        parts = (self.feed, *self._stages)
        for part in parts:
            part.abort()
        deadline_s = time.monotonic() + _JOIN_S
        ended = [part.join(max(0.01, deadline_s - time.monotonic())) for part in parts]
        if all(ended):
            self._context.sockets.term()
        else:
            _abandoned.append(self._context)
