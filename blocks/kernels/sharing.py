"""Lets a block share a large chunk's work with a second thread that the pipeline lends it."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

T = TypeVar("T")


def share(work: Callable[[T], None], pieces: deque[T], helper: Executor | None) -> None:
    """Calls `work` on each piece, and empties `pieces`. The thread that is free takes the next."""

    def drain() -> None:
        while True:
            try:
                piece = pieces.popleft()
            except IndexError:
                return
            work(piece)

    if helper is None:
        drain()
        return
    lent = helper.submit(drain)
    drain()
    if not lent.cancel():  # it has begun, and may still be on its last piece
        lent.result()
