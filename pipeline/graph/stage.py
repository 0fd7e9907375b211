"""Runs one stage's chain between ZeroMQ sockets. `worker.py` does so in a process of its own."""

import contextlib
import itertools
import queue
import threading
import time
from collections.abc import Callable, Iterator

import msgspec

from blocks.core.messages import End, Message
from pipeline.graph.chain import Chain
from pipeline.graph.links import Context, Inlet, Outlets, Routes
from pipeline.graph.plan import Recipe, Stage
from pipeline.graph.report import REPORT_EVERY_S, Report


class Order(msgspec.Struct):
    """What a thread or a process is to run."""

    stage: Stage
    recipe: Recipe
    listen_at: str
    outputs: list[str]
    """The blocks whose messages leave the stage."""
    warms_up: bool


def receive_all(inlet: Inlet, links: int) -> Iterator[Message | None]:
    """Yields its messages until each of its links has ended, and None whenever it waits."""
    while links:
        message = inlet.receive()
        if isinstance(message, End):
            links -= 1
        else:
            yield message


def run_stage(
    order: Order,
    context: Context,
    wait_for_routes: Callable[[], Routes | None],
    abort: threading.Event,
    tell: Callable[[Report], None],
) -> None:
    """It tells where it listens, and is then told where to send."""
    report = Report()

    def tell_of(chain: Chain) -> None:
        report.counters = dict(chain.counters)
        report.busy_s = dict(chain.busy_s)
        tell(report)

    try:
        with contextlib.ExitStack() as sockets:
            chain = Chain(order.stage.nodes(order.recipe), order.outputs)
            with contextlib.closing(chain):
                if order.warms_up:
                    chain.warm_up()
                inlet = Inlet(context, order.listen_at, order.stage.depth)
                sockets.callback(inlet.close)
                report.address = inlet.address
                tell(report)
                routes = wait_for_routes()
                if routes is None:
                    return
                outlets = Outlets(context, routes, abort)
                sockets.callback(outlets.close)
                messages = receive_all(inlet, len(order.stage.inputs))
                _pump(messages, chain, outlets, abort, tell_of)
            tell_of(chain)
            outlets.end()
            abort.wait()  # closing now could lose what is still on its way
    except Exception as error:
        report.fail(order.stage.name, error)
        tell(report)


def _pump(
    messages: Iterator[Message | None],
    chain: Chain,
    outlets: Outlets,
    abort: threading.Event,
    tell_of: Callable[[Chain], None],
) -> None:
    report_due_s = 0.0
    heard_at_s = time.monotonic()
    for message in messages:
        if message is None:
            outputs = chain.idle(time.monotonic() - heard_at_s)
        else:
            outputs = chain.process(message)
            heard_at_s = time.monotonic()
        is_report_due = time.monotonic() > report_due_s
        if is_report_due and message is not None:  # a later block may have had no message
            outputs = itertools.chain(outputs, chain.idle(0.0))
        for name, output in outputs:
            outlets.send(name, output)
            if abort.is_set():
                return
        if abort.is_set():
            return
        if is_report_due:
            report_due_s = time.monotonic() + REPORT_EVERY_S
            tell_of(chain)
    for name, output in chain.finish():
        outlets.send(name, output)


class StageThread:
    def __init__(self, order: Order, context: Context) -> None:
        self.report = Report()
        self._abort = threading.Event()
        self._routes: queue.SimpleQueue[Routes | None] = queue.SimpleQueue()
        self._thread = threading.Thread(
            target=run_stage,
            args=(order, context, self._routes.get, self._abort, self._hear),
            name=order.stage.name,
            daemon=True,
        )
        self._thread.start()

    def _hear(self, report: Report) -> None:
        self.report = report

    def connect(self, routes: Routes) -> None:
        self._routes.put(routes)

    def abort(self) -> None:
        self._abort.set()
        self._routes.put(None)

    def join(self, timeout_s: float) -> bool:
        """Returns whether it has ended."""
        self._thread.join(timeout_s)
        return not self._thread.is_alive()
