"""ZeroMQ publishers: of records for observers, and of bits for another host."""

import time
from collections.abc import Callable

import msgspec
import zmq

from blocks.core.chunks import Bits
from blocks.core.messages import Bearings, End, Message
from blocks.core.record import as_written
from pipeline.network.port import Port
from pipeline.network.sockets import POLL_MS, send_frames
from pipeline.network.wire import Wire
from pipeline.sinks import Sink

_PIECE_BYTES = 256 << 10
_FINAL_LINGER_MS = 30_000


class RecordPublisher(Sink):
    """One JSON record a message. A slow subscriber loses records, and slows nothing."""

    def __init__(self, port: Port) -> None:
        self._port = port
        self._tick_due_s = 0.0

    def tick(self) -> None:
        """Subscriptions are only to be cleared away, which need not be done for each record."""
        if time.monotonic() > self._tick_due_s:
            self._tick_due_s = time.monotonic() + POLL_MS / 1000
            self._port.take_subscriptions()

    def write(self, message: Message) -> None:
        assert isinstance(message, Bearings)
        for record in as_written(message.records, message.stream):
            self._port.socket.send(msgspec.json.encode(record))


class BitsPublisher(Sink):
    """Live bits are dropped for a slow or absent subscriber. Replayed ones wait for it."""

    def __init__(self, port: Port, live: bool, stopping: Callable[[], bool]) -> None:
        self._port = port
        self._socket = port.socket
        self._wire = Wire()
        self._live = live
        self._stopping = stopping
        self._socket.sndtimeo = POLL_MS
        self._socket.set(zmq.XPUB_NODROP, not live)

    def tick(self) -> None:
        self._port.take_subscriptions()

    def write(self, message: Message) -> None:
        assert isinstance(message, Bits)
        step = max(1, _PIECE_BYTES // message.words[..., 0].nbytes) * 64
        for first in range(0, message.count, step):
            self._send(
                message
                if message.count <= step
                else message.cut(first, min(message.count, first + step))
            )

    def finish(self) -> None:
        self._send(End())
        if not self._live:
            self._socket.linger = _FINAL_LINGER_MS

    def _send(self, message: Bits | End) -> None:
        while not self._stopping() or self._live:
            if not (self._live or self._port.has_subscriber):
                self._socket.poll(POLL_MS)
                self.tick()
            elif send_frames(self._socket, self._wire.encode(message), 0):
                return
