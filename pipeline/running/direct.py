"""The same blocks in the caller's thread, for samples in memory.

Starting threads and sockets would cost more than a window does. And each chunk is done with
before the next is asked for, so the caller may fill one buffer again and again.
"""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Self

from blocks.core.messages import Chunk, Message
from blocks.core.source import Source
from pipeline.description.describer import Describer
from pipeline.running.chain import Chain
from pipeline.running.recording_files import claim_recording
from pipeline.running.report import total_of
from pipeline.running.run import Run
from pipeline.running.stages import BEARINGS, recipes


class Direct(Run):
    """Use as a `Pipeline` is used."""

    def __init__(
        self, source: Source, describer: Describer, tail: Sequence[str] = BEARINGS
    ) -> None:
        super().__init__(source, describer, tail)
        self._chain = Chain(recipes(source, describer, tail))

    def __enter__(self) -> Self:
        self._cleanup = contextlib.ExitStack()
        self._cleanup.enter_context(claim_recording(self._settings))
        self._cleanup.callback(self._chain.close)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def __iter__(self) -> Iterator[Message]:
        for chunk in self._chunks():
            yield from self._chain.process(chunk)
        yield from self._chain.finish()

    def counters(self) -> Counter[str]:
        return total_of([self.source.counters, self._chain.counters])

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
