"""A FIFO as a station's source, which outlives each program that writes to it."""

import contextlib
import os
from pathlib import Path

from blocks.core.chunks import Chunk
from blocks.core.source import Describe, Reading, Source, Status, new_stream_id
from blocks.core.stream import Stream
from replay_data.source import Replay


class Fifo(Source):
    """Reads `replay` again for each writer. Between two there is a gap of unknown size."""

    live = False

    def __init__(self, path: Path, replay: Replay) -> None:
        super().__init__()
        self._path = path
        self._replay = replay
        self.real = replay.real
        self.packed = replay.packed
        self.paced = replay.paced
        self.files = replay.files

    def expected(self) -> Stream:
        return self._replay.expected()

    def holds_signs(self) -> bool:
        return self._replay.holds_signs()

    def read(self, describe: Describe) -> Reading:
        position = 0
        with contextlib.ExitStack() as cleanup:
            # With no reader between two of ours, the next writer would be killed by SIGPIPE.
            cleanup.callback(os.close, os.open(self._path, os.O_RDONLY | os.O_NONBLOCK))
            while True:
                first = position
                own_id = new_stream_id()
                for item in self._replay.read(describe):
                    if isinstance(item, Chunk):
                        item.stream = item.stream.with_format(id=own_id)
                        item.start += first
                        position = item.start + item.count
                    yield item
                yield Status("waiting", f"{self._path} was closed: waiting for its next writer")
