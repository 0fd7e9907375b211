"""A pipeline: a source and its blocks, for live use, replay, Python and calibration alike."""

import atexit
import contextlib
import logging
import time
from collections import Counter
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Self

from msgspec.structs import replace

from blocks.core.errors import InputError, RunError
from blocks.core.messages import Message
from blocks.core.source import Source
from blocks.core.stream import Stream
from blocks.emitters import Emitters
from pipeline.description.describer import Describer
from pipeline.graph.chain import Chain, Node, Output
from pipeline.graph.feed import Feed
from pipeline.graph.plan import Goal, Plan
from pipeline.graph.report import total_of
from pipeline.graph.threads import Threads, transport_of
from pipeline.recording.recording_files import check_recording, claim_recording

log = logging.getLogger("onebit_doa")

_DRAIN_S = 1.25  # a station must stop within 2 s
_HUNG_S = 15.0  # a source that says nothing for so long is stuck in its driver
_WINDOWS_TO_JUDGE_LAGS = 4
_MOST_UNUSED_SHARE = 0.1  # of the snapshots, that may fall in no window without a warning


class Pipeline:
    """Making one checks the settings, and opens nothing. Use it in a `with` block, and iterate over
    it for its messages, which are None ten times a second while it waits.

    The emitters block always runs in the caller's thread, so that it can outlive the pipeline.
    """

    def __init__(
        self,
        source: Source,
        describer: Describer,
        goal: Goal = "bearings",
        emitters: Emitters | None = None,
        is_threaded: bool = True,
    ) -> None:
        """For samples in memory, threads and sockets would cost more than a window does. Without
        them, each chunk is done with before the next is asked for, so its buffer may be reused."""
        self.source = source
        self.describer = describer
        self.emitters = emitters or Emitters()
        self._settings = settings = describer.settings
        self._goal = goal
        self._is_threaded = is_threaded
        is_aligned = settings.align or describer.has_delays
        self.feed = Feed(source, self._describe, settings, goal != "bits" and not is_aligned)
        check_recording(settings, self.inputs if settings.record else ())
        if is_threaded:
            transport_of(settings)
            describer.check(source)
        self._threads: Threads | None = None
        self._chain = Chain([], ())
        self._passes_through = False
        """Whether what the caller takes comes from outside its own chain."""
        self._is_describing = False
        self._ready_at_s = time.monotonic()
        self._stop_by_s: float | None = None

    @property
    def inputs(self) -> list[Path]:
        """Every file that the run reads."""
        return [*self._settings.files_read, *self.source.files]

    def __enter__(self) -> Self:
        plan = Plan(self.source, self.describer, self._goal, self._is_threaded)
        with contextlib.ExitStack() as cleanup:
            cleanup.enter_context(claim_recording(self._settings))
            self.feed.open()
            cleanup.callback(self.feed.close)
            if self._is_threaded:
                self._threads = Threads(self.feed, plan, self._settings)
                cleanup.callback(self._threads.close)
                self._threads.start()
            self._make_own_chain(plan)
            cleanup.callback(self._chain.close)
            self._cleanup = cleanup.pop_all()
        if self._is_threaded:  # an iterator may be left open at the end of a script
            atexit.register(self._cleanup.close)
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_threaded:
            atexit.unregister(self._cleanup.close)
        self._cleanup.close()

    def __iter__(self) -> Iterator[Message | None]:
        heard_at_s: float | None = None
        arrivals = self._from_threads(self._threads) if self._threads else self.feed.chunks()
        with contextlib.closing(arrivals):
            for message in arrivals:
                if message is None:
                    yield from _messages(self._chain.idle(self._waited_s(heard_at_s)))
                    yield None
                    continue
                heard_at_s = time.monotonic()
                if self._passes_through:
                    yield replace(message)
                yield from _messages(self._chain.process(message))
        yield from _messages(self._chain.finish())

    def stop(self) -> None:
        """Ends the input, and gives what is on its way a moment. Safe in a signal handler."""
        self._stop_by_s = self._stop_by_s or time.monotonic() + _DRAIN_S
        self.feed.stopping.set()

    @property
    def is_stopping(self) -> bool:
        return self._stop_by_s is not None

    @property
    def is_ready(self) -> bool:
        """Whether the kernels are warm."""
        threads = self._threads
        if threads is None or self._is_describing:
            return False
        return threads.is_connected and threads.is_prepared

    @property
    def is_seeking_source(self) -> bool:
        """Whether the source is being opened or reopened, and is not hung."""
        is_alive = time.monotonic() - self.feed.alive_at_s < _HUNG_S
        return self._is_describing or (is_alive and self.feed.status.state != "streaming")

    def counters(self) -> Counter[str]:
        reported = [report.counters for report in self._threads.reports] if self._threads else []
        return total_of([self.source.counters, self.feed.counters, *reported, self._chain.counters])

    def busy_s(self) -> dict[str, float]:
        busy_s: dict[str, float] = {}
        for report in self._threads.reports if self._threads else []:
            busy_s |= report.busy_s
        return busy_s | self._chain.busy_s

    def check_outcome(self) -> None:
        """After the run: raises if it could not do what was asked, though nothing crashed."""
        self.source.check()
        counters = self.counters()
        if counters["recording_errors"]:
            raise RunError(f"{self._settings.record} is incomplete: make room on its disk")
        if self._goal == "bits" or self.is_stopping:
            return
        if not counters["windows"]:
            raise InputError(
                "the input has no usable samples: leave out any all-NaN channel with "
                "--channel-map, or give more samples than a channel's filter spans"
            )
        self._hint_at_lags(counters)
        unused = counters["snapshots"] - counters["windowed_snapshots"]
        if unused > _MOST_UNUSED_SHARE * counters["snapshots"]:
            remedy = "shorten --window or --hop"
            if not counters["gaps"]:
                remedy += ", or use --window all"
            total = counters["snapshots"]
            log.warning("%s", f"{unused:,} of {total:,} snapshots fell in no window: {remedy}")

    def _make_own_chain(self, plan: Plan) -> None:
        """Makes the blocks that run in the caller's thread."""
        nodes = []
        if not self._is_threaded:
            nodes = [Node(name, plan.recipe.make(name), of) for name, of in plan.inputs_of.items()]
        last = plan.last
        if self._goal == "bearings":
            self.emitters.explains = self._settings.explain
            nodes.append(Node("emitters", self.emitters, [last]))
            last = "emitters"
        self._chain = Chain(nodes, [last])
        self._passes_through = all(node.name != last for node in nodes)

    def _from_threads(self, threads: Threads) -> Generator[Message | None, None, None]:
        if self.source.live or self.source.paced:
            self._chain.warm_up()
        while not threads.is_connected:
            self._raise_any_failure(threads)
            if self.is_stopping:
                return
            threads.try_to_connect()
            yield None
        for message in threads.messages():
            self._raise_any_failure(threads)
            self.source.check()
            if self.feed.lag_hint.is_full and self.counters()["windows"] >= _WINDOWS_TO_JUDGE_LAGS:
                self._hint_at_lags(self.counters())
            yield message
            if self._stop_by_s is not None and time.monotonic() > self._stop_by_s:
                return

    def _raise_any_failure(self, threads: Threads) -> None:
        for report in threads.reports:
            report.raise_failure()

    def _waited_s(self, heard_at_s: float | None) -> float:
        """Returns how long no message has come. The first may take a whole window, however long,
        so until then only a silent source counts."""
        if heard_at_s is not None:
            return time.monotonic() - heard_at_s
        if not self.is_ready:
            self._ready_at_s = time.monotonic()
        return time.monotonic() - (self.feed.flow.last_s if self.feed.flow else self._ready_at_s)

    def _hint_at_lags(self, counters: Counter[str]) -> None:
        is_mostly_unheard = 4 * counters["detections"] < counters["windows"]
        self.feed.lag_hint.give(is_mostly_unheard or counters["bad_channel_records"] > 0)

    def _describe(self, native: Stream) -> Stream:
        stream = self.describer.describe(native, self.source)
        takes_bearings = self._goal != "bits"
        is_tuned = stream.format.sample_rate_hz or not self.source.knows_tuning
        if is_tuned and (takes_bearings or not self.source.under_way):
            self.describer.announce(stream)
        if takes_bearings:
            self._is_describing = True
            try:
                self.describer.warn_about(stream)
            finally:
                self._is_describing = False
        return stream


def _messages(outputs: Iterator[Output]) -> Iterator[Message]:
    return (message for _, message in outputs)
