"""One block or several in one thread, with the verbs of one."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator, Sequence

from blocks.core.messages import Message
from pipeline.running.report import Report, total_of
from pipeline.running.stages import Recipe


class Chain:
    def __init__(self, recipes: Sequence[Recipe]) -> None:
        self._blocks = [(each.name, each.make()) for each in recipes]
        self.busy_s = {name: 0.0 for name, _ in self._blocks}

    @property
    def counters(self) -> Counter[str]:
        return total_of(block.counters for _, block in self._blocks)

    def process(self, message: Message) -> Iterator[Message]:
        return self._from(0, message) if self._blocks else iter([message])

    def finish(self) -> Iterator[Message]:
        for place in range(len(self._blocks)):
            yield from self._from(place, None)

    def warm_up(self) -> None:
        for _, block in self._blocks:
            block.warm_up()

    def tick(self) -> None:
        for _, block in self._blocks:
            block.tick()

    def close(self) -> None:
        with contextlib.ExitStack() as cleanup:
            for _, block in self._blocks:
                cleanup.callback(block.close)

    def _from(self, place: int, message: Message | None) -> Iterator[Message]:
        """Through that block and those after it. None finishes that block."""
        name, block = self._blocks[place]
        began_s = time.perf_counter()
        try:
            for output in block.finish() if message is None else block.process(message):
                self.busy_s[name] += time.perf_counter() - began_s
                if place + 1 < len(self._blocks):
                    yield from self._from(place + 1, output)
                else:
                    yield output
                began_s = time.perf_counter()
        except Exception as error:
            report = Report()
            report.fail(name, error)
            report.raise_failure()
        self.busy_s[name] += time.perf_counter() - began_s
