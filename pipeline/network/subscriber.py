"""A SUB socket that outlasts its publisher's restarts."""

import time
from collections.abc import Callable, Iterator

import zmq
from zmq.utils.monitor import recv_monitor_message

from blocks.core.errors import InputError
from pipeline.network.security import secure_client
from pipeline.network.sockets import POLL_MS
from pipeline.settings import Settings

MAX_MESSAGE_BYTES = 8 << 20
_HEARTBEAT_MS = 1000
_UNANSWERED_MS = 5000
_EVENTS = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_SUCCEEDED


def subscription(
    address: str,
    settings: Settings,
    depth: int,
    discard: Callable[[str], None],
    on_link: Callable[[bool], None] | None = None,
) -> Iterator[list[zmq.Frame] | None]:
    """Yields each message's frames, and None ten times a second without one.

    `on_link` is told when the link is up, and when it is lost. Heartbeats then find a peer that is
    frozen, or gone from behind a tunnel. They queue with the messages, so they are only for a
    reader that never pauses.
    """
    while True:
        with zmq.Context() as context, context.socket(zmq.SUB) as socket:
            socket.linger = 0
            socket.rcvhwm = depth
            socket.maxmsgsize = MAX_MESSAGE_BYTES
            # The kernel's probes find a dead peer even while this end is not reading.
            socket.tcp_keepalive = 1
            socket.tcp_keepalive_idle = 5
            socket.tcp_keepalive_intvl = 2
            if on_link:
                socket.heartbeat_ivl = _HEARTBEAT_MS
                socket.heartbeat_timeout = _UNANSWERED_MS
            socket.ipv6 = "[" in address
            secure_client(socket, settings)
            socket.subscribe(b"")
            with socket.get_monitor_socket(_EVENTS) as monitor:
                try:
                    socket.connect(address)
                except zmq.ZMQError as error:
                    raise InputError(
                        f"cannot connect to {address} ({error.strerror}): check the address"
                    ) from None
                yield from _until_abandoned(socket, monitor, discard, on_link)


def _until_abandoned(
    socket: zmq.Socket[bytes],
    monitor: zmq.Socket[bytes],
    discard: Callable[[str], None],
    on_link: Callable[[bool], None] | None,
) -> Iterator[list[zmq.Frame] | None]:
    """Yields a socket's messages until ZeroMQ gives the link up.

    ZeroMQ never reconnects after an oversized message or a refused key.
    """
    cut_at_s = None
    admitted = False
    while cut_at_s is None or time.monotonic() - cut_at_s < 0.3:
        while socket.poll(POLL_MS):
            yield socket.recv_multipart(copy=False)
        yield None
        while monitor.poll(0):
            event = recv_monitor_message(monitor)["event"]
            if on_link and event != zmq.EVENT_DISCONNECTED:
                on_link(event == zmq.EVENT_HANDSHAKE_SUCCEEDED)
            cut_at_s = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None
            admitted = admitted if cut_at_s else event == zmq.EVENT_HANDSHAKE_SUCCEEDED
    if admitted:
        discard(f"it is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB")
