"""A lingering close that holds however this process ends, by SIGKILL too.

Heimdall's servers die if a client closes before their answer has been read. So a small process
shares the socket. Once this one has done with it, that half-closes it and reads it to the end.
This file is that process's program, and so imports only the standard library.
"""

import contextlib
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator

_WAIT_S = 1.0  # where we are a container's first process, the other would end with us
# A server that goes on for longer is not Heimdall.
_LONGEST_S = 60
_MOST_BYTES = 260 << 20


@contextlib.contextmanager
def lingering(link: socket.socket) -> Iterator[None]:
    process = subprocess.Popen(
        [sys.executable, "-I", "-S", __file__, str(link.fileno())],
        pass_fds=[link.fileno()],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield
    finally:
        waiter = threading.Thread(target=process.communicate, args=(b".",), daemon=True)
        waiter.start()
        waiter.join(_WAIT_S)


def _drain(link: socket.socket) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd sends it to all, and then waits for all
    os.read(0, 1)
    signal.alarm(_LONGEST_S)
    link.setblocking(True)
    link.shutdown(socket.SHUT_WR)
    left = _MOST_BYTES
    while left > 0 and (received := link.recv(1 << 20)):
        left -= len(received)


if __name__ == "__main__":
    _drain(socket.socket(fileno=int(sys.argv[1])))
