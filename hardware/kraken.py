"""KrakenSDR and KerberosSDR, through Heimdall's IQ server and its control port."""

import contextlib
import logging
import socket
import struct
import time
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.messages import Samples
from blocks.core.source import LIVE_CHUNK_BYTES, Describe, Status
from blocks.core.stream import Stream
from hardware.kraken_tuning import AS_IT_IS, TunedKraken
from hardware.protocols import heimdall
from hardware.protocols.heimdall import FrameHeader
from hardware.reconnect import RadioLostError
from hardware.tcp import Address, Errand, Receiver, connect

log = logging.getLogger("onebit_doa")

DEFAULT_PORT = 5000
_BUFFERED_FRAMES = 2  # the server holds them from its last client, or from before a retune
_LEAVING_S, _ANSWER_S = 1.2, 10.0
_COMMAND_BYTES = 128


class _Download:
    """One request is always outstanding."""

    def __init__(self, link: socket.socket) -> None:
        self._link, self._receiver = link, Receiver(link)
        self._ask(b"streaming")

    def next_frame(self) -> Generator[None, None, tuple[FrameHeader, Array]]:
        frame = yield from self._rest_of_frame()
        self._ask(b"IQDownload")
        return frame

    def leave(self) -> None:
        """Closing with a frame on its way would kill a server on this host, by SIGPIPE."""
        deadline_s = time.monotonic() + _LEAVING_S
        with contextlib.suppress(OSError, InputError):
            for _ in self._rest_of_frame():
                if time.monotonic() > deadline_s:
                    break
            self._link.sendall(b"q")

    def _ask(self, request: bytes) -> None:
        self._link.sendall(request)
        self._header: FrameHeader | None = None
        self._receiver.expect(heimdall.HEADER_BYTES)

    def _rest_of_frame(self) -> Generator[None, None, tuple[FrameHeader, Array]]:
        if self._header is None:
            self._header = heimdall.parse_header((yield from self._receiver.resume()).tobytes())
            self._receiver.expect(self._header.payload_bytes)
        return self._header, (yield from self._receiver.resume())


class Kraken(TunedKraken):
    buffer_kinds = (("float32", False),)
    takes_rate = False

    def __init__(
        self,
        address: Address,
        channels: int | None,
        frequency_hz: float | None,
        gain_db: float | None,
    ) -> None:
        super().__init__(address, frequency_hz, gain_db)
        self._channels, self._told_of_gain = channels, False
        self._frames_to_settle = 0

    def expected(self) -> Stream | None:
        if not self._channels:
            return None
        return Stream(0, self._channels, None, self.frequency_hz, layout=heimdall.LAYOUT)

    def session(self, describe: Describe) -> Iterator[Samples | Status | None]:
        try:
            with connect(self.address) as link:
                download = _Download(link)
                self.connected()
                try:
                    yield from self._chunks(download, describe)
                finally:
                    download.leave()
        except OSError as error:
            raise RadioLostError(
                f"waiting for {self.name} ({error.strerror or error}); Heimdall must be running "
                "with out_data_iface_type=eth and no other client"
            ) from None

    def _chunks(self, download: _Download, describe: Describe) -> Iterator[Samples | Status | None]:
        stream, last = None, None
        for _ in range(_BUFFERED_FRAMES):
            yield from self._next_frame(download)
        while True:
            frame, payload = yield from self._next_frame(download)
            if waiting_for := self._waiting_for(frame):
                yield Status("waiting", f"waiting for {self.name} {waiting_for}")
                continue
            if stream is None or last is None or last.stream() != frame.stream():
                if last and last.frequency_hz != frame.frequency_hz:
                    log.info("%s was retuned to %.6g MHz", self.name, frame.frequency_hz / 1e6)
                stream = self.restarted(describe(frame.stream()), frame.start_unix_ns)
            elif (lost := frame.lost_since(last)) is None:
                stream = self.restarted(stream, frame.start_unix_ns)
            else:
                self.position += lost
            last, buffers = frame, payload.view(np.float32).reshape(frame.channels, -1, 1, 2)
            whole = Samples(frame.marking(stream), self.position, list(buffers))
            self.position += frame.samples
            step = LIVE_CHUNK_BYTES // (8 * frame.channels) // 64 * 64
            for first in range(0, frame.samples, step):
                yield whole.cut(first, first + step)

    def _next_frame(self, download: _Download) -> Generator[None, None, tuple[FrameHeader, Array]]:
        try:
            return (yield from download.next_frame())
        except InputError as error:
            self.counters["malformed_messages"] += 1
            raise RadioLostError(f"waiting for {self.name}: {error}") from None

    def _waiting_for(self, frame: FrameHeader) -> str | None:
        """Commands are sent from here, since the control port listens only after a data frame."""
        if frame.waiting_for:
            self._frames_to_settle = 0
            return frame.waiting_for
        frequency_hz, gain_db = self.take_orders(frame.frequency_hz)
        if frequency_hz is not None or gain_db is not None:
            commands = _commands(frequency_hz, gain_db, frame.channels)
            self.errand = Errand(
                self.control_address, _ANSWER_S, partial(_send, commands), AS_IT_IS
            )
        if frequency_hz is not None:
            self._frames_to_settle = _BUFFERED_FRAMES + 1
        elif self._frames_to_settle and self.is_as_asked(frame.frequency_hz):
            self._frames_to_settle -= 1  # the dummy frames that mark a retune can be missed
        if self.gain_db is None and not frame.gain_tenths_db and not self._told_of_gain:
            self._told_of_gain = True
            log.warning("%s is at 0 dB of gain, as Heimdall always starts: add --gain", self.name)
        return (
            "to retune"
            if self.is_retuning(frame.frequency_hz, not self._frames_to_settle)
            else None
        )


def _commands(frequency_hz: float | None, gain_db: float | None, channels: int) -> list[bytes]:
    commands = [b"INIT"]
    if frequency_hz is not None:
        commands.append(b"FREQ" + struct.pack("<Q", round(frequency_hz)))
    if gain_db is not None:
        tenths = min(heimdall.GAINS_TENTHS_DB, key=lambda legal: abs(legal - 10 * gain_db))
        if tenths != 10 * gain_db:
            log.info("using %g dB, the tuner's nearest gain", tenths / 10)
        commands.append(b"GAIN" + struct.pack("<I", tenths) * channels)
    return commands


def _send(commands: list[bytes], link: socket.socket) -> None:
    try:
        with link.makefile("rb") as answers:
            for command in commands:
                link.sendall(command.ljust(_COMMAND_BYTES, b"\0"))
                if not answers.read(_COMMAND_BYTES).startswith(b"FNSD"):
                    raise ValueError("its answer is not Heimdall's")
    finally:
        with contextlib.suppress(OSError):
            link.sendall(b"EXIT".ljust(_COMMAND_BYTES, b"\0"))
