"""Compiles kernels into their cache before they are needed, with a second process to help.

Each process takes the same steps, but from opposite ends, so they meet in the middle.
"""

import gc
import logging
import subprocess
from collections.abc import Callable
from typing import Any

from numba.core import event

from blocks.accumulator import Accumulator
from blocks.aligner import Aligner
from blocks.channeliser import Channeliser
from blocks.core.format import Format
from blocks.core.stream import Stream
from blocks.core.warn import WarnOnce
from blocks.emitters import Emitters
from blocks.estimation.compiled import DRIVING_KERNELS, STEP_KERNELS
from blocks.limiter import Limiter
from hardware.busy_band import BusyBand
from hardware.scene import Renderer, Scene
from pipeline.graph.worker import start_module

_COLLECT_EVERY = 200_000  # objects; at the usual 700, collecting is a tenth of compiling
_COMPILING = "compiling kernels for this machine and input; they are kept for later runs"
_SAMPLE_TYPES = ("float32", "int16", "int8", "uint8", "float64")


def _render() -> None:
    stream = Stream(Format(0, 2, 1e6))
    scene = Scene(second_bearing=0, comparator_hysteresis=1)
    Renderer(scene, stream.geometry, 1e6, BusyBand(1, 0, stream)).render(0, 1)


def _stages() -> list[list[Callable[[], None]]]:
    """Returns the steps that any bearing needs, and then the rest, with the most needed first."""
    limiters = [Limiter([(kind, mixed)]) for kind in _SAMPLE_TYPES for mixed in (False, True)]
    first = [limiters[0].warm_up, Accumulator().warm_up, Emitters().warm_up]
    first += [kernel.precompile for kernel in STEP_KERNELS]
    rest = [kernel.precompile for kernel in DRIVING_KERNELS]
    rest += [_render, *(block.warm_up for block in (*limiters[1:], Aligner(), Channeliser()))]
    return [first, rest]


def compile_everything() -> None:
    for stage in _stages():
        for step in stage:
            step()


class FirstRun(event.Listener):  # type: ignore[misc]
    """Starts the helper at the first compilation. Call `close` before the process ends."""

    def __init__(self) -> None:
        self._say = WarnOnce()
        self._depth = 0
        self._usual_thresholds = gc.get_threshold()
        self._helper: subprocess.Popen[bytes] | None = None
        event.register("numba:compile", self)

    def on_start(self, compilation: Any) -> None:
        self._depth += 1  # numba's lock is held
        gc.set_threshold(_COLLECT_EVERY)
        self._say(_COMPILING, logging.INFO)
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
        event.unregister("numba:compile", self)
        if self._helper:
            self._helper.kill()  # a file that it leaves half-written fails its checksum
            self._helper.wait()


if __name__ == "__main__":
    gc.disable()
    for stage in _stages():
        for step in reversed(stage):
            step()
