"""The socket that a run publishes on."""

import contextlib
from pathlib import Path

import zmq

from pipeline.network.security import AllowList, listening, read_key
from pipeline.network.wire import MAGIC
from pipeline.settings import Settings

_RECORDS_DEPTH = 10_000
_BITS_DEPTH = 256


class Port:
    """It may outlive a pipeline, since a subscriber misses what is sent while it reconnects."""

    socket: zmq.Socket[bytes]

    def __init__(self) -> None:
        self._cleanup = contextlib.ExitStack()
        self._terms: object = None
        self._topics: set[bytes] = set()

    @property
    def has_subscriber(self) -> bool:
        """Returns whether any wants bits."""
        return bool(self._topics)

    def follow(self, settings: Settings) -> None:
        """New keys bind it anew, so that a client who is no longer allowed is cut off."""
        if (terms := _terms_of(settings)) == self._terms:
            return
        self.close()
        if address := settings.publish_bits or settings.publish:
            depth = _BITS_DEPTH if settings.publish_bits else _RECORDS_DEPTH
            self.socket = self._cleanup.enter_context(listening(address, settings, depth))
        self._terms = terms

    def take_subscriptions(self) -> None:
        """ZeroMQ tells of each topic's first subscriber and of its last."""
        for _ in range(100):
            if not int(self.socket.get(zmq.EVENTS)) & 1:
                return
            message = self.socket.recv()
            if message[:1] == b"\0":
                self._topics.discard(message[1:])
            elif message[:1] == b"\1" and MAGIC.startswith(message[1 : 1 + len(MAGIC)]):
                self._topics.add(message[1:])

    def close(self) -> None:
        self._terms = None
        self._topics = set()
        self._cleanup.close()


def _terms_of(settings: Settings) -> object:
    own = settings.curve_key
    clients = settings.curve_clients
    keys = own and clients and (read_key(own, "secret"), AllowList(Path(clients)).keys)
    return settings.publish, settings.publish_bits, keys
