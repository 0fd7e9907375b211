"""Independent trials, which lie along the first axis of one array."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from blocks.core.arrays import Array

log = logging.getLogger("onebit_doa")


def are_trials(samples: Array) -> bool:
    """Returns whether it is [trial, element, snapshot], and not one matrix with a spare axis of
    length 1, or with one for I and Q."""
    if samples.ndim != 3 or 1 in samples.shape[1:]:
        return False
    return samples.shape[2] != 2 or samples.dtype.kind == "c"


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Every trial has blocks of its own, and each would give the same advice in this thread."""
    given: set[str] = set()
    thread = threading.get_ident()

    def is_news(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
        is_new = record.getMessage() not in given
        given.add(record.getMessage())
        return is_new

    log.addFilter(is_news)
    try:
        yield
    finally:
        log.removeFilter(is_news)
