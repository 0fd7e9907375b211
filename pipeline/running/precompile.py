"""On a first run, a second process compiles the later half of the kernels into numba's cache."""

import gc
import logging
import subprocess
from typing import Any

from numba.core import event

from blocks.estimation import solver
from pipeline.running.worker import start_module

log = logging.getLogger("onebit_doa")

_COLLECT_EVERY = 200_000  # objects; at the usual 700, collecting is a tenth of compiling


class FirstRun(event.Listener):  # type: ignore[misc]
    """Hears of each compilation. Call `close` before the process ends."""

    def __init__(self) -> None:
        self._told, self._depth, self._usual_thresholds = False, 0, gc.get_threshold()
        self._helper: subprocess.Popen[bytes] | None = None
        event.register("numba:compile", self)

    def on_start(self, compilation: Any) -> None:
        self._depth += 1  # numba's lock is held
        gc.set_threshold(_COLLECT_EVERY)
        if not self._told:
            self._told = True
            log.info("compiling kernels for this machine and input; they are kept for later runs")
        if self._helper is None and compilation.data["dispatcher"].stats.cache_path:
            self._helper = start_module(
                __name__,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )

    def on_end(self, compilation: Any) -> None:
        self._depth -= 1
        if not self._depth:
            gc.set_threshold(*self._usual_thresholds)

    def close(self) -> None:
        if self._helper:
            self._helper.kill()  # numba writes its cache atomically
            self._helper.wait()


if __name__ == "__main__":
    gc.set_threshold(_COLLECT_EVERY)
    solver.warm_up_general_fit()
