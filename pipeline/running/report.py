"""What a running block tells the pipeline."""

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
        log.debug("the %s failed", name, exc_info=error)
        error = RunError(OUT_OF_MEMORY) if isinstance(error, MemoryError) else error
        self.bad_input = isinstance(error, InputError)
        plain = isinstance(error, InputError | RunError)
        self.failure = (
            str(error) if plain else f"the {name} crashed: {type(error).__name__}: {error}"
        )

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise (InputError if self.bad_input else RunError)(self.failure)


def total_of(counters: Iterable[Mapping[str, int]]) -> Counter[str]:
    total: Counter[str] = Counter()
    for each in counters:
        for name, count in list(each.items()):  # another thread may add to it
            total[name] += count
    return total
