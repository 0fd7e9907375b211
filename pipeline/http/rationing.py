"""Work for HTTP clients that would otherwise hold up other clients, or the pipeline."""

import asyncio
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_SHARE_OF_A_CORE = 0.1
_SHARE_OF_ALL = 0.25
_BURST_S = 5.0


class RationedWorker:
    """Its clients take turns in one thread, which rests enough to leave the pipeline the GIL."""

    def __init__(self, peers: Sequence["RationedWorker"]) -> None:
        """It has less while many of its `peers` are over their rations too."""
        self._peers = peers
        self._thread = ThreadPoolExecutor(1, "http-worker")
        self._turn = asyncio.Lock()
        self._rested_at_s = 0.0

    @property
    def _owed_s(self) -> float:
        return self._rested_at_s - time.monotonic()

    async def do(self, work: Callable[[], T], burst_s: float = _BURST_S) -> T:
        """It begins once no more than `burst_s` of rest is owed."""
        async with self._turn:
            await asyncio.sleep(max(0.0, self._owed_s - burst_s))
            return await asyncio.get_running_loop().run_in_executor(self._thread, self._timed, work)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)

    def _timed(self, work: Callable[[], T]) -> T:
        began_s = time.monotonic()
        began_cpu_s = time.thread_time()
        try:
            return work()
        finally:
            cpu_s = time.thread_time() - began_cpu_s
            eager = sum(each._owed_s > _BURST_S / 2 for each in self._peers)
            share = min(_SHARE_OF_A_CORE, _SHARE_OF_ALL / max(1, eager))
            self._rested_at_s = max(self._rested_at_s, began_s) + cpu_s / share
