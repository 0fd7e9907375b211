"""What a running stage tells the pipeline."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping

import msgspec

from blocks.core.errors import OUT_OF_MEMORY, InputError, RunError

log = logging.getLogger("onebit_doa")

REPORT_EVERY_S = 0.1


class Report(msgspec.Struct):
    address: str | None = None
    """Where it listens, once it is warm."""
    counters: dict[str, int] = {}
    busy_s: dict[str, float] = {}
    """By block."""
    failure: str | None = None
    bad_input: bool = False

    def fail(self, name: str, error: BaseException) -> None:
        error = as_user_error(name, error)
        self.bad_input = isinstance(error, InputError)
        self.failure = str(error)

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise (InputError if self.bad_input else RunError)(self.failure)


def as_user_error(name: str, error: BaseException) -> InputError | RunError:
    """Returns the error of the block of that name, as the one line that users are to see."""
    if isinstance(error, InputError | RunError):
        return error
    log.debug("the %s failed", name, exc_info=error)
    if isinstance(error, MemoryError):
        return RunError(OUT_OF_MEMORY)
    return RunError(f"the {name} crashed: {type(error).__name__}: {error}")


def total_of(counters: Iterable[Mapping[str, int]]) -> Counter[str]:
    total: Counter[str] = Counter()
    for each in filter(None, counters):
        for name, count in list(each.items()):  # another thread may add to it
            total[name] = total.get(name, 0) + count
    return total
