"""Lets a block share a large chunk's work with a helper that the pipeline lends it."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

T = TypeVar("T")


def share(work: Callable[[T], None], pieces: deque[T], helper: Executor | None) -> None:
    """Whoever is free takes the next piece, until `pieces` is empty."""

    def drain() -> None:
        while (piece := _take(pieces)) is not None:
            work(piece)

    others = helper.submit(drain) if helper else None
    drain()
    if others and not others.cancel():
        others.result()


def _take(pieces: deque[T]) -> T | None:
    try:
        return pieces.popleft()
    except IndexError:
        return None
