"""What all our ZeroMQ sockets share."""

import zmq

POLL_MS = 100
"""No socket waits longer at a time, so that its thread can be stopped."""
# Arithmetic on the enums is slow.
NOBLOCK = int(zmq.NOBLOCK)
_MORE = int(zmq.SNDMORE)


def send_frames(socket: zmq.Socket[bytes], frames: list[bytes], flags: int) -> bool:
    """Returns whether there was room. Frames are copied, for the socket's thread to write out."""
    try:
        for frame in frames[:-1]:
            socket.send(frame, flags | _MORE)
        socket.send(frames[-1], flags)
    except zmq.Again:  # only ever for the first frame
        return False
    return True
