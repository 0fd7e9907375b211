"""The one runner: it puts any blocks between two sockets, in a thread or in a process."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable, Sequence

import msgspec

from blocks.core.messages import End
from pipeline.network.links import Context, Inlet, Outlet
from pipeline.running.chain import Chain
from pipeline.running.report import REPORT_EVERY_S, Report
from pipeline.running.stages import Recipe


class Plan(msgspec.Struct):
    name: str
    listen: str
    depth: int
    warm: bool


def run_block(
    recipes: Sequence[Recipe],
    plan: Plan,
    context: Context,
    next_address: Callable[[], str | None],
    abort: threading.Event,
    tell: Callable[[Report], None],
) -> None:
    report = Report()
    try:
        with contextlib.ExitStack() as sockets:
            with contextlib.closing(Chain(recipes)) as chain:
                if plan.warm:
                    chain.warm_up()
                inlet = sockets.enter_context(
                    contextlib.closing(Inlet(context, plan.listen, plan.depth))
                )
                report.address = inlet.address
                tell(report)
                if (address := next_address()) is None:
                    return
                outlet = sockets.enter_context(contextlib.closing(Outlet(context, address, abort)))
                _pump(chain, inlet, outlet, abort, report, tell)
            report.counters, report.busy_s = dict(chain.counters), dict(chain.busy_s)
            tell(report)
            outlet.send(End())
            abort.wait()  # closing now could lose what is still on its way
    except Exception as error:
        report.fail(plan.name, error)
        tell(report)


def _pump(
    chain: Chain,
    inlet: Inlet,
    outlet: Outlet,
    abort: threading.Event,
    report: Report,
    tell: Callable[[Report], None],
) -> None:
    report_due_s, has_ended = 0.0, False
    while not (has_ended or abort.is_set()):
        if (message := inlet.receive()) is None:
            chain.tick()
        else:
            has_ended = isinstance(message, End)
            for output in chain.finish() if has_ended else chain.process(message):
                outlet.send(output)
                if abort.is_set():
                    return
        if time.monotonic() > report_due_s:
            report_due_s = time.monotonic() + REPORT_EVERY_S
            report.counters, report.busy_s = dict(chain.counters), dict(chain.busy_s)
            tell(report)


class ThreadStage:
    def __init__(self, recipes: Sequence[Recipe], plan: Plan, context: Context) -> None:
        self.name, self.report = plan.name, Report()
        self._abort = threading.Event()
        self._next: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        arguments = (recipes, plan, context, self._next.get, self._abort, self._hear)
        self._thread = threading.Thread(
            target=run_block, args=arguments, name=plan.name, daemon=True
        )
        self._thread.start()

    def _hear(self, report: Report) -> None:
        self.report = report

    def connect(self, address: str) -> None:
        self._next.put(address)

    def abort(self) -> None:
        self._abort.set()
        self._next.put(None)

    def join(self, timeout_s: float) -> bool:
        """Whether it has ended."""
        self._thread.join(timeout_s)
        return not self._thread.is_alive()
