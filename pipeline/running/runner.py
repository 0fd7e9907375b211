"""The one runner: it puts any block between two sockets, in a thread or in a process."""

import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable, Iterable

import msgspec

from blocks.core.errors import OUT_OF_MEMORY, InputError, RunError
from blocks.core.messages import Block, End, Message
from pipeline.network.links import Context, Inlet, Outlet

log = logging.getLogger("onebit_doa")

_REPORT_EVERY_S = 0.1


class Report(msgspec.Struct):
    """What a running block tells the pipeline."""

    address: str | None = None
    """Where it listens, once it is warm."""
    counters: dict[str, int] = {}
    busy_s: float = 0.0
    failure: str | None = None
    bad_input: bool = False

    def fail(self, name: str, error: BaseException) -> None:
        log.debug("the %s failed", name, exc_info=error)
        error = RunError(OUT_OF_MEMORY) if isinstance(error, MemoryError) else error
        self.bad_input = isinstance(error, InputError)
        plain = isinstance(error, InputError | RunError)
        self.failure = (
            str(error) if plain else f"the {name} crashed: {type(error).__name__}: {error}"
        )

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise (InputError if self.bad_input else RunError)(self.failure)


class Plan(msgspec.Struct):
    name: str
    listen: str
    depth: int
    warm: bool


def run_block(
    make_block: Callable[[], Block],
    plan: Plan,
    context: Context,
    next_address: Callable[[], str | None],
    abort: threading.Event,
    tell: Callable[[Report], None],
) -> None:
    report = Report()
    try:
        with contextlib.ExitStack() as sockets:
            with contextlib.closing(make_block()) as block:
                if plan.warm:
                    block.warm_up()
                inlet = sockets.enter_context(
                    contextlib.closing(Inlet(context, plan.listen, plan.depth))
                )
                report.address = inlet.address
                tell(report)
                if (address := next_address()) is None:
                    return
                outlet = sockets.enter_context(contextlib.closing(Outlet(context, address, abort)))
                _pump(block, inlet, outlet, abort, report, tell)
            report.counters = dict(block.counters)
            tell(report)
            outlet.send(End())
            abort.wait()  # closing now could lose what is still on its way
    except Exception as error:
        report.fail(plan.name, error)
        tell(report)


def _pump(
    block: Block,
    inlet: Inlet,
    outlet: Outlet,
    abort: threading.Event,
    report: Report,
    tell: Callable[[Report], None],
) -> None:
    def pass_on(produce: Callable[..., Iterable[Message]], *inputs: Message) -> None:
        began_s = time.perf_counter()
        for output in produce(*inputs):
            report.busy_s += time.perf_counter() - began_s
            outlet.send(output)
            if abort.is_set():
                return
            began_s = time.perf_counter()
        report.busy_s += time.perf_counter() - began_s

    report_due_s = 0.0
    while not abort.is_set():
        message = inlet.receive()
        if isinstance(message, End):
            pass_on(block.finish)
            return
        if message is None:
            block.tick()
        else:
            pass_on(block.process, message)
        if time.monotonic() > report_due_s:
            report.counters, report_due_s = dict(block.counters), time.monotonic() + _REPORT_EVERY_S
            tell(report)


class ThreadStage:
    def __init__(self, make_block: Callable[[], Block], plan: Plan, context: Context) -> None:
        self.name, self.report = plan.name, Report()
        self._abort = threading.Event()
        self._next: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        arguments = (make_block, plan, context, self._next.get, self._abort, self._hear)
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
