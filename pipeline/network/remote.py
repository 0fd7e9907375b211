"""Bits from another host: the `bits:ADDRESS` source."""

import logging
import time
from collections.abc import Iterator

import msgspec
import zmq
from zmq.utils.monitor import recv_monitor_message

from blocks.accumulator import schedule_for
from blocks.core.errors import InputError
from blocks.core.messages import Bits, End
from blocks.core.source import Describe, Reading, Source, Status
from blocks.core.stream import Stream
from pipeline.network.links import POLL_MS
from pipeline.network.security import check_address, secure_client
from pipeline.network.wire import Codec, WireError
from pipeline.settings import Settings

log = logging.getLogger("onebit_doa")

MAX_MESSAGE_BYTES = 8 << 20
_SILENCE_S = 2.0


class RemoteBits(Source):
    # Waiting here costs nothing: a live edge drops for itself, and a replaying one waits too.
    live, paced, packed = False, True, True

    def __init__(self, address: str, settings: Settings, outlive_edge: bool) -> None:
        super().__init__()
        check_address(address)
        self._address, self._settings, self._outlive_edge = address, settings, outlive_edge

    def read(self, describe: Describe) -> Reading:
        codec, native, stream = Codec(), None, None
        heard_s = time.monotonic()
        for frames in self._messages():
            if frames is None:
                silent = time.monotonic() - heard_s > _SILENCE_S
                hint = "; if it is running, check both ends' CURVE keys"
                yield (
                    Status("waiting", f"waiting for bits from {self._address}{hint}")
                    if silent
                    else None
                )
                continue
            try:
                message = codec.decode(frames)
                if isinstance(message, End):
                    if self._outlive_edge:
                        continue
                    return
                if not isinstance(message, Bits):
                    raise WireError("it does not hold bits")
                if message.stream != native:
                    _check(message.stream)
            except (WireError, InputError) as error:
                self._discard(str(error))
                yield None
                continue
            if message.stream != native or stream is None:
                native, stream = message.stream, describe(message.stream)
            heard_s = time.monotonic()
            yield msgspec.structs.replace(message, stream=stream)

    def _discard(self, reason: str) -> None:
        if not self.counters["malformed_messages"]:
            log.warning(
                "dropped a message from %s (%s); any more are only counted", self._address, reason
            )
        self.counters["malformed_messages"] += 1

    def _messages(self) -> Iterator[list[zmq.Frame] | None]:
        while True:
            with zmq.Context() as context, context.socket(zmq.SUB) as socket:
                socket.linger, socket.rcvhwm, socket.maxmsgsize = 0, 16, MAX_MESSAGE_BYTES
                # The kernel's probes find a dead peer even while this end is not reading.
                socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = (
                    1,
                    5,
                    2,
                )
                socket.ipv6 = "[" in self._address
                secure_client(socket, self._settings)
                socket.subscribe(b"")
                events = (
                    zmq.EVENT_DISCONNECTED
                    | zmq.EVENT_CONNECT_RETRIED
                    | zmq.EVENT_HANDSHAKE_SUCCEEDED
                )
                with socket.get_monitor_socket(events) as monitor:
                    try:
                        socket.connect(self._address)
                    except zmq.ZMQError as error:
                        raise InputError(
                            f"cannot connect to {self._address} "
                            f"({error.strerror}): check the address"
                        ) from None
                    yield from self._until_abandoned(socket, monitor)

    def _until_abandoned(
        self, socket: zmq.Socket[bytes], monitor: zmq.Socket[bytes]
    ) -> Iterator[list[zmq.Frame] | None]:
        """ZeroMQ never reconnects after an oversized message or a refused key."""
        cut_at_s, admitted = None, False
        while cut_at_s is None or time.monotonic() - cut_at_s < 0.3:
            while socket.poll(POLL_MS):
                yield socket.recv_multipart(copy=False)
            yield None
            while monitor.poll(0):
                event = recv_monitor_message(monitor)["event"]
                cut_at_s = time.monotonic() if event == zmq.EVENT_DISCONNECTED else None
                admitted = admitted if cut_at_s else event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if admitted:
            self._discard(f"it is over the limit of {MAX_MESSAGE_BYTES >> 20} MiB")


def _check(stream: Stream) -> None:
    if stream.due_band or stream.channel_map or stream.conjugation == "due":
        raise WireError("its filter or channel map has not been applied")
    first, last = stream.geometry.search_range(stream.analysis.sector_deg)
    if not first < last:
        raise WireError("its sector is empty")
    schedule_for(stream.analysis, stream.channels, stream.bank_shape)
