"""The two ends of a ZeroMQ link between blocks. Each belongs to the thread that made it."""

import threading

import zmq

from blocks.messages import Message
from pipeline.wire import Codec

Context = zmq.Context[zmq.Socket[bytes]]
POLL_MS = 100


class Inlet:
    def __init__(self, context: Context, address: str, depth: int) -> None:
        """`depth` is in messages. Their makers bound their sizes, which bounds the queue."""
        self._codec = Codec()
        self._socket = context.socket(zmq.PULL)
        self._socket.linger, self._socket.rcvhwm, self._socket.rcvtimeo = 0, depth, POLL_MS
        self._socket.bind(address)
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def receive(self) -> Message | None:
        """None if nothing came for a while."""
        try:
            frames = [self._socket.recv(copy=False)]
        except zmq.Again:
            return None
        while frames[-1].more:
            frames.append(self._socket.recv(copy=False))
        return self._codec.decode(frames)

    def close(self) -> None:
        self._socket.close()


class Outlet:
    def __init__(self, context: Context, address: str, abort: threading.Event) -> None:
        self._codec, self._abort = Codec(), abort
        self._socket = context.socket(zmq.PUSH)
        self._socket.linger, self._socket.sndtimeo = 0, POLL_MS
        # In one process the two ends' queues add up; across processes they only relay.
        self._socket.sndhwm = 1 if address.startswith("inproc") else 4
        self._socket.connect(address)

    def send(self, message: Message) -> None:
        """Waits for room, unless the pipeline is aborted."""
        while not self._abort.is_set() and not self.offer(message, 0):
            pass

    def offer(self, message: Message, flags: int = zmq.NOBLOCK) -> bool:
        return send_frames(self._socket, self._codec.encode(message), flags)

    def close(self) -> None:
        self._socket.close()


def send_frames(socket: zmq.Socket[bytes], frames: list[bytes], flags: int) -> bool:
    """Whether there was room. Large frames are not copied."""
    more = int(flags) | int(zmq.SNDMORE)
    try:
        for frame in frames[:-1]:
            socket.send(frame, more, copy=False)
        socket.send(frames[-1], flags, copy=False)
    except zmq.Again:  # only ever for the first frame
        return False
    return True
