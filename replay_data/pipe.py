"""Raw samples from standard input or a FIFO. They are read once, and the writer is made to wait."""

import contextlib
import logging
import os
import select
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from blocks.core.chunks import Chunk
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.stream import Stream
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints
from replay_data.mapping import File
from replay_data.packed import from_packed
from replay_data.plausible import LOOKED_AT, check_channel_layout, check_sample_type
from replay_data.raw import EXTENSIONS, SAMPLE_TYPES, from_raw

log = logging.getLogger("onebit_doa")

STANDARD_INPUT = Path("-")
_MOST_BYTES = 1 << 20


def is_pipe(path: Path) -> bool:
    return path == STANDARD_INPUT or path.is_fifo()


def open_pipe(path: Path, hints: Hints, has_header: Callable[[bytes], bool]) -> Capture:
    kind = hints.sample_type or {"bits": "bits", **EXTENSIONS}.get(path.suffix.lower()[1:])
    if kind is None or hints.channels is None:
        raise InputError(
            "a pipe carries raw samples and no description: add --sample-type and --elements"
        )
    if hints.channel_layout == "sequential":
        raise InputError("a pipe cannot be read one channel after another: save it to a file")
    if path == STANDARD_INPUT and os.isatty(0):
        raise InputError("standard input is a terminal: pipe the samples into it")
    with contextlib.suppress(OSError):
        File(
            Path("/dev/stdin") if path == STANDARD_INPUT else path
        )  # it may be a file, to be spared
    channels = hints.channels
    packed = kind == "bits"
    unit_bytes = channels * (1 if packed else hints.parts * np.dtype(SAMPLE_TYPES[kind]).itemsize)

    def chunks(since: int, _: bool) -> Iterator[Chunk | None]:
        held = b""
        position = 0
        for data in _arriving(path):
            held += data
            if len(held) < unit_bytes:
                yield None
                continue
            if not position and has_header(held):
                raise InputError(
                    f"{path} carries a file format, and only raw samples can be piped: save it to "
                    "a file"
                )
            whole = len(held) - len(held) % unit_bytes
            blob = Blob.of(held[:whole])
            held = held[whole:]
            capture = (
                from_packed(blob, hints) if packed else from_raw(blob, kind, channels, hints.parts)
            )
            if not (position or packed or hints.real):
                first = capture.segments[0]
                check_sample_type(path, blob, np.dtype(SAMPLE_TYPES[kind]), SAMPLE_TYPES)
                check_channel_layout(
                    path, "interleaved", first.buffers[0](0, min(first.length, LOOKED_AT)), None
                )
            for chunk in filter(None, capture.chunks(0, False)):
                chunk.start += position
                yield chunk
            position += capture.segments[0].length
        if held:
            log.warning(
                "%s ends in mid-sample: it is cut, or its type or channel count is wrong", path
            )

    sample_type = "1-bit" if packed else np.dtype(SAMPLE_TYPES[kind]).name
    return Capture(
        f"piped {kind}", Stream(Format(0, channels)), 0, None, chunks, sample_type, hints.real
    )


def _arriving(path: Path) -> Iterator[bytes]:
    """Empty ten times a second while nothing comes, so that the run can be stopped."""
    with contextlib.ExitStack() as cleanup:
        descriptor = (
            os.dup(0) if path == STANDARD_INPUT else os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        )
        cleanup.callback(os.close, descriptor)
        poller = select.poll()
        poller.register(descriptor, select.POLLIN)
        while True:
            pieces: list[bytes] = []
            while sum(map(len, pieces)) < _MOST_BYTES and poller.poll(0 if pieces else 100):
                pieces.append(os.read(descriptor, _MOST_BYTES))
                if not pieces[-1]:
                    yield b"".join(pieces)
                    return
            if not pieces and path != STANDARD_INPUT and _is_replaced(path, descriptor):
                return
            yield b"".join(pieces)


def _is_replaced(path: Path, descriptor: int) -> bool:
    """A writer's script may make its FIFO anew, and then nothing more comes through ours."""
    try:
        return path.is_fifo() and not os.path.samestat(path.stat(), os.fstat(descriptor))
    except OSError:
        return False
