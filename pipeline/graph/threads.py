"""The threads or processes of a pipeline, and the ZeroMQ links that join them."""

import contextlib
import queue
import threading
import time
from collections import defaultdict
from collections.abc import Iterator

from blocks.core.errors import InputError
from blocks.core.messages import Message
from pipeline.graph.feed import Feed
from pipeline.graph.links import Context, Inlet, Outlets, Routes, private_ipc_address
from pipeline.graph.plan import SOURCE, Plan
from pipeline.graph.report import REPORT_EVERY_S, Report
from pipeline.graph.stage import Order, StageThread, receive_all
from pipeline.graph.worker import StageProcess
from pipeline.settings import Settings

_JOIN_S = 0.3
_abandoned: list[Context] = []
"""Contexts with a thread still in the compiler or a driver. Dropping one would wait for it."""


def transport_of(settings: Settings) -> str:
    transport = settings.transport or ("ipc" if settings.processes else "inproc")
    if settings.processes and transport == "inproc":
        raise InputError("inproc cannot join processes: use --transport ipc or tcp")
    return transport


class Threads:
    """Call `close` once it has been made, even if `start` fails."""

    def __init__(self, feed: Feed, plan: Plan, settings: Settings) -> None:
        self._plan = plan
        self._settings = settings
        self._stages = plan.stages()
        self._context = Context()
        self._feed_thread = _FeedThread(feed, self._context)
        self._runners: list[StageThread | StageProcess] = []
        self._inlet: Inlet | None = None
        self._is_paced = feed.source.live or feed.source.paced
        self.is_connected = False

    @property
    def is_prepared(self) -> bool:
        """Whether the stream has been checked, where that can be done before the source is read."""
        return self._feed_thread.is_prepared

    @property
    def reports(self) -> list[Report]:
        return [self._feed_thread.report, *(runner.report for runner in self._runners)]

    def start(self) -> None:
        leaving = {*self._plan.leaves, *(name for stage in self._stages for name in stage.inputs)}
        for stage in self._stages:
            outputs = [name for name in stage.inputs_of if name in leaving]
            address = self._address(stage.name)
            order = Order(stage, self._plan.recipe, address, outputs, self._is_paced)
            if self._settings.processes:
                self._runners.append(StageProcess(order))
            else:
                self._runners.append(StageThread(order, self._context))
        depth = self._plan.depth_after(self._plan.last)
        self._inlet = Inlet(self._context, self._address("caller"), depth)

    def try_to_connect(self) -> None:
        """Tells each where to send, once all are warm and listening."""
        assert self._inlet is not None
        addresses = [runner.report.address for runner in self._runners]
        if not all(addresses):
            time.sleep(0.002)
            return
        routes: Routes = defaultdict(list)
        for leaf in self._plan.leaves:
            routes[leaf].append(self._inlet.address)
        for stage, address in zip(self._stages, addresses, strict=True):
            for name in stage.inputs:
                routes[name].append(address or "")
        self._feed_thread.connect({SOURCE: routes[SOURCE]})
        for stage, runner in zip(self._stages, self._runners, strict=True):
            runner.connect({name: routes[name] for name in stage.inputs_of if name in routes})
        self.is_connected = True

    def messages(self) -> Iterator[Message | None]:
        """Yields what reaches the caller, and None ten times a second while nothing does.

        If the source has failed, it raises that after the last of what the source gave.
        """
        assert self._inlet is not None
        yield from receive_all(self._inlet, len(self._plan.leaves))
        self._feed_thread.last_report.raise_failure()

    def close(self) -> None:
        if self._inlet:
            self._inlet.close()
        parts = [self._feed_thread, *self._runners]
        for part in parts:
            part.abort()
        deadline_s = time.monotonic() + _JOIN_S
        have_ended = [part.join(max(0.01, deadline_s - time.monotonic())) for part in parts]
        if all(have_ended):
            self._context.sockets.term()
        else:
            _abandoned.append(self._context)

    def _address(self, name: str) -> str:
        match transport_of(self._settings):
            case "ipc":
                return private_ipc_address()
            case "tcp":
                return "tcp://127.0.0.1:*"
        return f"inproc://{name}"


class _FeedThread:
    """Sends a feed's chunks into the first links. Live ones are dropped if there is no room."""

    def __init__(self, feed: Feed, context: Context) -> None:
        self.report = Report()
        self.last_report = Report()
        """It holds any failure that ended the stream."""
        self.is_prepared = False
        self._feed = feed
        self._context = context
        self._abort = threading.Event()
        self._routes: queue.SimpleQueue[Routes | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name=SOURCE, daemon=True)
        self._thread.start()

    def connect(self, routes: Routes) -> None:
        self._routes.put(routes)

    def abort(self) -> None:
        self._abort.set()
        self._feed.stopping.set()
        self._routes.put(None)

    def join(self, timeout_s: float) -> bool:
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        try:
            self._feed.prepare()
            self.is_prepared = True
            routes = self._routes.get()
            if routes is None or self._abort.is_set():
                return
            with contextlib.closing(Outlets(self._context, routes, self._abort)) as outlets:
                try:
                    self._pump(outlets)
                except Exception as error:
                    self.last_report.fail(SOURCE, error)
                outlets.end()
                self._abort.wait()
        except Exception as error:
            self.report.fail(SOURCE, error)

    def _pump(self, outlets: Outlets) -> None:
        began_s = time.thread_time()
        report_due_s = 0.0
        with contextlib.closing(self._feed.chunks()) as chunks:
            for chunk in chunks:
                if chunk.arrived_s > report_due_s:  # asking can cost the thread its turn
                    report_due_s = chunk.arrived_s + REPORT_EVERY_S
                    self.report.busy_s = {SOURCE: time.thread_time() - began_s}
                if not self._feed.source.live:
                    outlets.send(SOURCE, chunk)
                elif not outlets.offer(SOURCE, chunk):
                    self._feed.note_drop()
