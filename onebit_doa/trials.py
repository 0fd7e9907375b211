"""Independent trials, which lie along the first axis of one array."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.geometry import MAX_ELEMENTS

log = logging.getLogger("onebit_doa")


def are_trials(samples: Array) -> bool:
    """Returns whether it is [trial, element, snapshot], and not one matrix with a spare axis of
    length 1, or with one for I and Q."""
    if samples.ndim != 3 or 1 in samples.shape:
        return False
    return samples.shape[2] != 2 or samples.dtype.kind == "c"


def check_trials(trials: Array, is_recorded: bool) -> None:
    if not len(trials):
        raise InputError("there are no trials: give an array of trials × elements × snapshots")
    rows_an_element = 1 if trials.dtype.kind == "c" else 2
    if trials.shape[1] > rows_an_element * MAX_ELEMENTS:
        raise InputError(
            f"an array of shape {trials.shape} has too many elements on its second axis: "
            "transpose it to trials × elements × snapshots"
        )
    if is_recorded:
        raise InputError("trials cannot be recorded as one stream: drop --record")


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
