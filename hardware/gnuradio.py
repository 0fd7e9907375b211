"""GNU Radio's ZMQ PUB and PUSH sinks, carrying complex vectors of one item per element."""

import itertools
import logging
from collections.abc import Iterator

import numpy as np
import zmq

from blocks.core.chunks import Samples
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.source import LIVE_CHUNK_BYTES, Describe, Status
from blocks.core.stream import Stream
from hardware.protocols.gnuradio_tags import split_tags
from hardware.reconnect import Radio, RadioLostError

log = logging.getLogger("onebit_doa")

MAX_MESSAGE_BYTES = 16 << 20
_SILENCE_MS = 2000
_POLL_MS = 100
_FRAMES_TO_CHECK = 4

_Frame = tuple[int | None, memoryview]


class GnuRadio(Radio):
    buffer_kinds = (("float32", True),)

    def __init__(self, address: str, channels: int) -> None:
        super().__init__()
        self._address = address
        self._channels = channels
        self._told_of_tags = False

    def expected(self) -> Stream:
        return Stream(Format(0, self._channels))

    def session(self, describe: Describe) -> Iterator[Samples | Status | None]:
        stream = describe(self.expected())
        item_bytes = 8 * self._channels
        next_offset = None
        started = False
        for frames in self._checked(self._batches()):
            pending: list[memoryview] = []
            for offset, items in frames:
                if len(items) % item_bytes:
                    self.counters["malformed_messages"] += 1
                    started = started and offset is not None
                    continue
                lost = 0 if offset is None or next_offset is None else offset - next_offset
                if lost or not started:
                    yield from self._emit(stream, pending)
                    self.position += max(lost, 0)
                    stream = stream if started and lost > 0 else self.restarted(stream)
                started = True
                next_offset = None if offset is None else offset + len(items) // item_bytes
                pending.append(items)
            yield from self._emit(stream, pending)
            yield None

    def _emit(self, stream: Stream, pending: list[memoryview]) -> Iterator[Samples]:
        buffer = np.frombuffer(b"".join(pending), np.float32).reshape(-1, self._channels, 2)
        pending.clear()
        step = LIVE_CHUNK_BYTES // (8 * self._channels)
        for first in range(0, len(buffer), step):
            chunk = Samples(stream, self.position, [buffer[first : first + step]])
            self.position += chunk.count
            yield chunk

    def _batches(self) -> Iterator[list[_Frame]]:
        """What has arrived. Both socket types connect, and only the one that matches hears."""
        with (
            zmq.Context() as context,
            context.socket(zmq.SUB) as sub,
            context.socket(zmq.PULL) as pull,
        ):
            sub.subscribe(b"")
            poller = zmq.Poller()
            for link in (sub, pull):
                link.linger = 0
                link.rcvhwm = 256
                link.maxmsgsize = MAX_MESSAGE_BYTES
                link.ipv6 = "[" in self._address
                try:
                    link.connect(self._address)
                except zmq.ZMQError:
                    raise InputError(
                        f"{self._address!r} is not a ZeroMQ address: write it as tcp://HOST:PORT"
                    ) from None
                poller.register(link, zmq.POLLIN)
            silent_ms = 0  # by the polls, so that a pause of our own does not count
            while silent_ms < _SILENCE_MS:
                frames: list[_Frame] = []
                size = 0
                for link, _ in poller.poll(_POLL_MS):
                    while size < LIVE_CHUNK_BYTES // 2 and link.get(zmq.EVENTS) & zmq.POLLIN:
                        message = link.recv_multipart()[-1]  # a key, if any, comes first
                        size += len(message) + 1024
                        try:
                            frames.append(split_tags(memoryview(message), 8 * self._channels))
                        except ValueError:
                            self.counters["malformed_messages"] += 1
                yield frames
                silent_ms = 0 if size else silent_ms + _POLL_MS
        raise RadioLostError(f"waiting for a GNU Radio ZMQ PUB or PUSH sink at {self._address}")

    def _checked(self, batches: Iterator[list[_Frame]]) -> Iterator[list[_Frame]]:
        """Holds back the first frames until they have shown how many channels they carry."""
        held: list[_Frame] = []
        for frames in batches:
            held += frames
            if len(held) >= _FRAMES_TO_CHECK or (held and not frames):
                break
            yield []
        self._check_channels(held)
        yield held
        for frames in batches:
            self._check_sizes(frames)
            yield frames

    def _check_channels(self, frames: list[_Frame]) -> None:
        counts = {
            len(items) / 8 / (following - offset)
            for (offset, items), (following, _) in itertools.pairwise(frames)
            if offset is not None and following is not None and following > offset
        }
        # Loss can only lower a count, and would not lower them all alike.
        most = max(counts, default=self._channels)
        steady = len(counts) == 1 and len(frames) >= _FRAMES_TO_CHECK
        if most % 1 == 0 and (most > self._channels or (steady and 0 < most < self._channels)):
            raise InputError(
                f"the flowgraph sends {most:g} channels, not {self._channels}: "
                f"use --elements {most:g}, or change the sink's vector length"
            )
        self._check_sizes(frames)
        if frames and frames[0][0] is None and not self._told_of_tags:
            self._told_of_tags = True
            log.info(
                "the sink passes no tags, so lost samples cannot be seen: set Pass Tags to Yes"
            )

    def _check_sizes(self, frames: list[_Frame]) -> None:
        misfits = [len(items) for _, items in frames if len(items) % (8 * self._channels)]
        if len(misfits) >= 2 and not any(size % 8 for size in misfits):
            raise InputError(
                f"a message of {misfits[0] // 8} complex values is not a whole number of "
                f"{self._channels} channels: set --elements to the sink's vector length"
            )
