"""A stage in a process of its own. It lives exactly as long as its standard input is open."""

import contextlib
import os
import queue
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Any

import msgspec

from pipeline.console import show_messages
from pipeline.graph.links import Context, Routes
from pipeline.graph.report import Report
from pipeline.graph.stage import Order, run_stage
from pipeline.memory import use_one_steady_heap

_GRACE_S = 0.4


def start_module(name: str, *arguments: str, **streams: Any) -> subprocess.Popen[bytes]:
    """Starts one of this installation's modules, in a session of its own that Ctrl-C misses."""
    root = Path(__file__).parents[__name__.count(".")]
    folders = [str(root), *filter(None, sys.path[1:])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    command = [sys.executable, "-P", "-m", name, *arguments]
    return subprocess.Popen(command, env=environment, start_new_session=True, **streams)


class StageProcess:
    def __init__(self, order: Order) -> None:
        self.name = order.stage.name
        self.report = Report()
        self._aborted = False
        self._process = start_module(
            __name__, self.name, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self._tell(msgspec.json.encode(order))
        threading.Thread(target=self._listen, daemon=True).start()

    def _tell(self, line: bytes) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.write(line + b"\n")
            self._process.stdin.flush()

    def _listen(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as lines, contextlib.suppress(msgspec.DecodeError):
            for line in lines:
                self.report = msgspec.json.decode(line, type=Report)
        if not self._aborted and self.report.failure is None:
            self.report.failure = (
                f"the {self.name}'s process died with status {self._process.wait()}"
            )

    def connect(self, routes: Routes) -> None:
        self._tell(msgspec.json.encode(routes))

    def abort(self) -> None:
        assert self._process.stdin is not None
        self._aborted = True
        with contextlib.suppress(BrokenPipeError):
            self._process.stdin.close()

    def join(self, timeout_s: float) -> bool:
        try:
            self._process.wait(timeout_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        return True


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd sends it to all, and the parent drains
    show_messages()
    use_one_steady_heap()
    order = msgspec.json.decode(sys.stdin.readline(), type=Order)
    routes: queue.SimpleQueue[Routes | None] = queue.SimpleQueue()
    abort = threading.Event()

    def obey() -> None:
        for line in sys.stdin:
            routes.put(msgspec.json.decode(line, type=Routes))
        abort.set()
        routes.put(None)
        threading.Timer(_GRACE_S, os._exit, [1]).start()

    def tell(report: Report) -> None:
        with contextlib.suppress(BrokenPipeError):
            os.write(1, msgspec.json.encode(report) + b"\n")

    threading.Thread(target=obey, daemon=True).start()
    run_stage(order, Context(), routes.get, abort, tell)
    os._exit(0)


if __name__ == "__main__":
    main()
