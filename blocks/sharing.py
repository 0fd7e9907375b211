"""Lets a block share a large chunk's work with a helper that the pipeline lends it."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def share(work: Callable[[T], R], pieces: Iterable[T], helper: Executor | None) -> list[R]:
    """The results, in no order. Whoever is free takes the next piece."""
    remaining = iter(list(pieces))
    others = helper.submit(list, map(work, remaining)) if helper else None
    own = list(map(work, remaining))
    return own if others is None or others.cancel() else own + others.result()
