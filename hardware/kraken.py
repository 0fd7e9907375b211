"""KrakenSDR and KerberosSDR, through Heimdall's IQ server."""

import contextlib
import logging
import socket
import time
from collections.abc import Generator, Iterator

import numpy as np

from blocks.core.errors import InputError
from blocks.core.messages import Samples
from blocks.core.source import LIVE_CHUNK_BYTES, Describe, Status
from blocks.core.stream import Stream
from blocks.theory.geometry import Array
from hardware.protocols import heimdall
from hardware.reconnect import Radio, RadioLostError

log = logging.getLogger("onebit_doa")

DEFAULT_PORT = 5000
_SILENCE_S = 10.0


class Kraken(Radio):
    lane_kinds = (("float32", False),)
    knows_tuning, takes_tuning = True, False

    def __init__(self, host: str, port: int, channels: int | None) -> None:
        super().__init__()
        self._address, self._channels = (host, port), channels
        self._name = f"the KrakenSDR at {host}:{port}"

    def expected(self) -> Stream | None:
        return Stream(0, self._channels, layout=heimdall.LAYOUT) if self._channels else None

    def session(self, describe: Describe) -> Iterator[Samples | Status | None]:
        try:
            with socket.create_connection(self._address, timeout=1.0) as link:
                link.settimeout(0.1)
                try:
                    yield from self._frames(link, describe)
                finally:
                    with contextlib.suppress(OSError):
                        link.sendall(b"q")
        except OSError as error:
            raise RadioLostError(
                f"waiting for {self._name} ({error.strerror or error}); Heimdall must be running "
                "with out_data_iface_type=eth and no other client"
            ) from None

    def _frames(self, link: socket.socket, describe: Describe) -> Iterator[Samples | Status | None]:
        link.sendall(b"streaming")
        stream, last = None, None
        while True:
            header = yield from _receive(link, heimdall.HEADER_BYTES)
            try:
                frame = heimdall.parse_header(header.tobytes())
            except InputError as error:
                self.counters["malformed_messages"] += 1
                raise RadioLostError(f"waiting for {self._name}: {error}") from None
            payload = yield from _receive(link, frame.payload_bytes)
            link.sendall(b"IQDownload")
            if frame.waiting_for:
                yield Status("waiting", f"waiting for {self._name} {frame.waiting_for}")
                continue
            missed = (frame.counter - last.counter - 1) % 2**32 if last else 0
            if stream is None or last is None or last.stream() != frame.stream():
                if last and last.frequency_hz != frame.frequency_hz:
                    log.info("%s was retuned to %.6g MHz", self._name, frame.frequency_hz / 1e6)
                stream = self.restarted(describe(frame.stream()), frame.start_unix_ns)
            elif missed >= 2**31 or (missed and last.samples != frame.samples):
                stream = self.restarted(stream, frame.start_unix_ns)
            else:
                self.position += missed * frame.samples
            last = frame
            whole = Samples(
                stream,
                self.position,
                list(payload.view(np.float32).reshape(frame.channels, -1, 1, 2)),
            )
            self.position += frame.samples
            step = LIVE_CHUNK_BYTES // (8 * frame.channels) // 64 * 64
            for first in range(0, frame.samples, step):
                yield whole.cut(first, first + step)


def _receive(link: socket.socket, size: int) -> Generator[None, None, Array]:
    buffer = np.empty(size, np.uint8)
    filled, heard_s = 0, time.monotonic()
    while filled < size:
        try:
            received = link.recv_into(buffer[filled:].data)
        except TimeoutError:
            if time.monotonic() - heard_s > _SILENCE_S:
                raise TimeoutError(f"silent for {_SILENCE_S:g} s") from None
        else:
            if not received:
                raise ConnectionError("the connection was cut")
            filled, heard_s = filled + received, time.monotonic()
        yield None
    return buffer
