"""What radios that are reached over TCP share: patient reading, and commands on the side."""

import logging
import socket
import threading
import time
from collections.abc import Callable, Generator

import numpy as np

from blocks.core.arrays import Array

log = logging.getLogger("onebit_doa")

Address = tuple[str, int]

_SILENCE_S = 10.0
_CONNECT_S = 1.0


def connect(address: Address, timeout_s: float = 0.1) -> socket.socket:
    link = socket.create_connection(address, timeout=_CONNECT_S)
    link.settimeout(timeout_s)
    return link


def receive(link: socket.socket, size: int) -> Generator[None, None, Array]:
    """Yields while it waits, so that its reader can be stopped."""
    buffer = np.empty(size, np.uint8)
    filled = 0
    heard_s = time.monotonic()
    while filled < size:
        try:
            received = link.recv_into(buffer[filled:].data)
        except TimeoutError:
            if time.monotonic() - heard_s > _SILENCE_S:
                raise TimeoutError(f"silent for {_SILENCE_S:g} s") from None
        else:
            if not received:
                raise ConnectionError("the connection was cut")
            filled = filled + received
            heard_s = time.monotonic()
        yield None
    return buffer


class Errand:
    """A talk with a control port, in a thread, since the samples must be read meanwhile."""

    def __init__(
        self,
        address: Address,
        timeout_s: float,
        talk: Callable[[socket.socket], None],
        otherwise: str,
    ) -> None:
        """`otherwise` ends the warning if it fails."""
        self.done = self.failed = False
        self._otherwise = otherwise
        self._address = address
        try:
            link = connect(address, timeout_s)
        except (OSError, OverflowError) as error:
            self._fail(error)
        else:
            threading.Thread(
                target=self._run, args=(link, talk), name="control", daemon=True
            ).start()

    def _run(self, link: socket.socket, talk: Callable[[socket.socket], None]) -> None:
        try:
            with link:
                talk(link)
            self.done = True
        except (OSError, ValueError) as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        reason = getattr(error, "strerror", None) or error
        if self._otherwise:
            log.warning(
                "the control port at %s:%d failed (%s): %s", *self._address, reason, self._otherwise
            )
        self.failed = self.done = True
