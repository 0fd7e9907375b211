"""The same blocks in the caller's thread, for samples in memory.

Starting threads and sockets would cost more than a window does. And each chunk is done with
before the next is asked for, so the caller may fill one buffer again and again.
"""

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

from blocks.core.messages import Block, Chunk, Message
from blocks.core.source import Source
from pipeline.description.describer import Describer
from pipeline.running.recorder import claim_recording
from pipeline.running.run import Run, total_of
from pipeline.running.runner import Report
from pipeline.running.stages import BEARINGS, recipes


class Direct(Run):
    """Use as a `Pipeline` is used."""

    def __init__(
        self, source: Source, describer: Describer, tail: Sequence[str] = BEARINGS
    ) -> None:
        super().__init__(source, describer, tail)
        self._blocks = {each.name: each.make() for each in recipes(source, describer, tail)}

    def __enter__(self) -> Self:
        self._cleanup = contextlib.ExitStack()
        self._cleanup.enter_context(claim_recording(self._settings))
        for block in self._blocks.values():
            self._cleanup.callback(block.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def __iter__(self) -> Iterator[Message]:
        messages: Iterator[Message] = self._chunks()
        for name, block in self._blocks.items():
            messages = _through(name, block, messages)
        return messages

    def counters(self) -> Counter[str]:
        return total_of([self.source.counters, *(each.counters for each in self._blocks.values())])

    def _chunks(self) -> Iterator[Chunk]:
        quota = self.quota
        with contextlib.closing(self.source.read(self._describe)) as items:
            for item in items:
                if isinstance(item, Chunk):
                    chunk = quota.trim(item)
                    quota.spend(chunk.count, chunk.stream)
                    self.lag_hint.add(chunk, self.source.snapshots)
                    yield chunk
                    if quota.reached:
                        return


def _through(name: str, block: Block, messages: Iterable[Message]) -> Iterator[Message]:
    """Only the block's own errors are reworded: those of the caller's iterator pass."""
    for message in itertools.chain(messages, [None]):
        try:
            yield from block.finish() if message is None else block.process(message)
        except Exception as error:
            report = Report()
            report.fail(name, error)
            report.raise_failure()
