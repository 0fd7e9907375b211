"""Messages and progress, on standard error."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

log = logging.getLogger("onebit_doa")


def printable(text: str) -> str:
    """Returns one line, with whatever could steer a terminal written out as an escape."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


class _Display(Progress):
    """Bars, under a panel of text. One display holds both, since two would tangle."""

    panel = ""

    def get_renderables(self) -> Iterable[RenderableType]:
        if self.panel:
            yield Text(self.panel.rstrip("\n"), no_wrap=True, overflow="crop")
        yield from super().get_renderables()

    def stop_if_idle(self) -> None:
        if not (self.tasks or self.panel) and self.live.is_started:
            self.stop()


@cache
def _bars() -> _Display:
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    # Results on the same terminal must pass through the bar's console, or the two would tangle.
    return _Display(
        *columns,
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        label = {logging.WARNING: "warning: ", logging.ERROR: "error: "}.get(record.levelno, "")
        with contextlib.suppress(OSError):
            print(label + printable(record.getMessage()), file=sys.stderr, flush=True)


def show_messages() -> None:
    """For commands. The Python API leaves logging to its caller, and draws no bars."""
    log.handlers = [_Handler()]
    log.propagate = False
    log.setLevel(logging.INFO)


def in_a_command() -> bool:
    return any(isinstance(handler, _Handler) for handler in log.handlers)


def clear_progress() -> None:
    """Give the terminal its cursor back, even if a thread is still in the middle of a bar."""
    if _bars.cache_info().currsize and _bars().live.is_started:
        _bars().stop()


@contextlib.contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances a bar."""
    if not in_a_command() or not sys.stderr.isatty():
        yield lambda _: None
        return
    bars = _bars()
    task = bars.add_task(printable(description), total=total)
    bars.start()
    try:
        yield lambda amount: bars.advance(task, amount)
    finally:
        bars.remove_task(task)
        bars.stop_if_idle()


@contextlib.contextmanager
def panel() -> Iterator[Callable[[str], None]]:
    """Yields a function that shows text in place of the last. It goes at the end."""

    def show(text: str) -> None:
        if in_a_command() and sys.stderr.isatty():
            _bars().panel = text
            _bars().start()

    try:
        yield show
    finally:
        if _bars.cache_info().currsize:
            _bars().panel = ""
            _bars().stop_if_idle()
