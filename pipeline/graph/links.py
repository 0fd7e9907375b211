"""The two ends of a ZeroMQ link between blocks. Each belongs to the thread that made it.

Over inproc, a message waits on a shelf while a token goes through the socket, which does the
queueing and the waking. Encoding it would cost more than a short hop's work, and pyzmq's own
zero-copy frames are freed by a helper thread, which under load falls hundreds of MB behind.
"""

import os
import secrets
import sys
import threading
from collections import deque

import zmq
from msgspec.structs import replace

from blocks.core.messages import End, Message, PortableMessage
from pipeline.network.codec import Codec
from pipeline.network.sockets import NOBLOCK, POLL_MS, send_frames

Routes = dict[str, list[str]]
"""The addresses that take each block's output, by the block's name."""


def private_ipc_address() -> str:
    """Returns a new address for a link between processes.

    Linux's abstract names leave no file behind, however the run ends.
    """
    return f"ipc://@onebit-{secrets.token_hex(8)}" if sys.platform == "linux" else "ipc://*"


class Context:
    """What the links of one process share."""

    def __init__(self) -> None:
        self.sockets = zmq.Context()
        self._shelves: dict[str, deque[Message]] = {}

    def shelf(self, address: str) -> deque[Message] | None:
        return self._shelves.setdefault(address, deque()) if address.startswith("inproc") else None


class Inlet:
    def __init__(self, context: Context, address: str, depth: int) -> None:
        """`depth` is in messages. Their makers bound their sizes, which bounds the queue."""
        self._codec = Codec(PortableMessage)
        self._shelf = context.shelf(address)
        self._socket = context.sockets.socket(zmq.PULL)
        self._socket.linger = 0
        self._socket.rcvhwm = depth
        self._socket.rcvtimeo = POLL_MS
        if address.startswith("ipc://@"):  # which has no permissions of its own
            self._socket.set(zmq.IPC_FILTER_UID, os.geteuid())
        try:
            self._socket.bind(address)
        except zmq.ZMQError:
            self._socket.close()  # an open socket would hang the context's end
            raise
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def receive(self) -> Message | None:
        """Returns the next message, or None if none came for a while."""
        try:
            if self._shelf is not None:
                self._socket.recv()
                return self._shelf.popleft()
            frames = [self._socket.recv(copy=False)]
        except zmq.Again:
            return None
        while frames[-1].more:
            frames.append(self._socket.recv(copy=False))
        message: Message = self._codec.decode(frames)
        return message

    def close(self) -> None:
        self._socket.close()


class Outlet:
    def __init__(self, context: Context, address: str, abort: threading.Event) -> None:
        self._codec = Codec(PortableMessage)
        self._shelf = context.shelf(address)
        self._abort = abort
        self._socket = context.sockets.socket(zmq.PUSH)
        self._socket.linger = 0
        self._socket.sndtimeo = POLL_MS
        # In one process the two ends' queues add up; across processes they only relay.
        self._socket.sndhwm = 1 if address.startswith("inproc") else 4
        self._socket.connect(address)

    def send(self, message: Message) -> None:
        """Waits for room, unless the pipeline is aborted."""
        while not self._abort.is_set() and not self.offer(message, 0):
            pass

    def offer(self, message: Message, flags: int = NOBLOCK) -> bool:
        if self._shelf is None:
            return send_frames(self._socket, self._codec.encode(message), flags)
        self._shelf.append(message)
        if not (sent := send_frames(self._socket, [b""], flags)):
            self._shelf.pop()
        return sent

    def close(self) -> None:
        self._socket.close()


class Outlets:
    """All the links that leave one thread. A block's second link, and any more, is a tap."""

    def __init__(self, context: Context, routes: Routes, abort: threading.Event) -> None:
        self._of_block = {
            name: [Outlet(context, address, abort) for address in addresses]
            for name, addresses in routes.items()
        }

    def send(self, block: str, message: Message) -> None:
        main, *taps = self._of_block[block]
        for tap in taps:
            tap.send(replace(message))
        main.send(message)

    def offer(self, block: str, message: Message) -> bool:
        """Sends it unless the first link is full, and returns whether it did."""
        main, *taps = self._of_block[block]
        if not main.offer(replace(message) if taps else message):
            return False
        for tap in taps:
            tap.send(replace(message))
        return True

    def end(self) -> None:
        for block in self._of_block:
            self.send(block, End())

    def close(self) -> None:
        for outlets in self._of_block.values():
            for outlet in outlets:
                outlet.close()
