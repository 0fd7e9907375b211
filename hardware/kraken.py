"""KrakenSDR and KerberosSDR, through Heimdall's IQ server and its control port."""

import logging
import socket
import struct
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from blocks.core.array_model import ArrayModel
from blocks.core.arrays import Array
from blocks.core.chunks import Samples
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.source import Describe, Status, in_live_pieces
from blocks.core.stream import Stream
from hardware.kraken_tuning import AS_IT_IS, TunedKraken
from hardware.linger import lingering
from hardware.protocols import heimdall
from hardware.protocols.heimdall import FrameHeader
from hardware.reconnect import RadioLostError
from hardware.tcp import Address, Errand, connect, receive

log = logging.getLogger("onebit_doa")

DEFAULT_PORT = 5000
_BUFFERED_FRAMES = 2  # the server holds them from its last client, or from before a retune
_ANSWER_S = 10.0
_COMMAND_BYTES = 128
_USEFUL_GAIN_DB = (
    29.7  # one of the tuner's steps. Heimdall starts at 0 dB, where it is nearly deaf.
)


class Kraken(TunedKraken):
    buffer_kinds = (("float32", False),)
    takes_rate = False
    tuning_range_hz = (24e6, 1766e6)  # the R820T2's. From 2³² Hz on, Heimdall's controller crashes.

    def __init__(
        self,
        address: Address,
        channels: int | None,
        frequency_hz: float | None,
        gain_db: float | None,
    ) -> None:
        super().__init__(address, frequency_hz, gain_db)
        self._channels = channels
        self._frames_to_settle = 0
        self._may_choose_gain = False

    def expected(self) -> Stream | None:
        if not self._channels:
            return None
        return Stream(
            Format(0, self._channels, None, self.frequency_hz),
            array=ArrayModel(layout=heimdall.LAYOUT),
        )

    def session(self, describe: Describe) -> Iterator[Samples | Status | None]:
        try:
            with connect(self.address) as link, lingering(link):
                link.sendall(b"streaming")
                self.connected()
                self._may_choose_gain = True
                yield from self._chunks(link, describe)
        except OSError as error:
            raise RadioLostError(
                f"waiting for {self.name} ({error.strerror or error}); Heimdall must be running "
                "with out_data_iface_type=eth and no other client"
            ) from None

    def _chunks(self, link: socket.socket, describe: Describe) -> Iterator[Samples | Status | None]:
        stream = None
        last = None
        for _ in range(_BUFFERED_FRAMES):
            yield from self._next_frame(link)
        while True:
            frame, payload = yield from self._next_frame(link)
            if waiting_for := self._waiting_for(frame):
                yield Status("waiting", f"waiting for {self.name} {waiting_for}")
                continue
            if stream is None or last is None or last.stream() != frame.stream():
                if last and last.frequency_hz != frame.frequency_hz and not self.is_scanning:
                    log.info("%s was retuned to %.6g MHz", self.name, frame.frequency_hz / 1e6)
                stream = self.restarted(describe(frame.stream()), frame.start_unix_ns)
            elif (lost := frame.lost_since(last)) is None:
                stream = self.restarted(stream, frame.start_unix_ns)
            else:
                self.position += lost
            last = frame
            buffers = payload.view(np.float32).reshape(frame.channels, -1, 1, 2)
            whole = Samples(frame.marking(stream), self.position, list(buffers))
            self.position += frame.samples
            # A scan cuts it up itself, once it has seen whether to hop.
            chunks = [whole] if self.is_scanning else in_live_pieces(whole)
            yield from self.handing_over(chunks, partial(self._give_orders, frame))

    def _next_frame(self, link: socket.socket) -> Generator[None, None, tuple[FrameHeader, Array]]:
        """Reads the frame that was asked for, and asks for the next."""
        try:
            frame = heimdall.parse_header(
                (yield from receive(link, heimdall.HEADER_BYTES)).tobytes()
            )
        except InputError as error:
            self.counters["malformed_messages"] += 1
            raise RadioLostError(f"waiting for {self.name}: {error}") from None
        payload = yield from receive(link, frame.payload_bytes)
        link.sendall(b"IQDownload")
        return frame, payload

    def _waiting_for(self, frame: FrameHeader) -> str | None:
        if frame.waiting_for:
            self._frames_to_settle = 0
            return frame.waiting_for
        self._give_orders(frame)
        if self._frames_to_settle and self.is_as_asked(frame.frequency_hz):
            self._frames_to_settle -= 1  # the dummy frames that mark a retune can be missed
        return (
            "to retune"
            if self.is_retuning(frame.frequency_hz, not self._frames_to_settle)
            else None
        )

    def _give_orders(self, frame: FrameHeader) -> None:
        """The control port listens only after a data frame."""
        frequency_hz, gain_db = self.take_orders(frame.frequency_hz)
        if self._may_choose_gain and not self.is_busy:
            self._may_choose_gain = False
            if self.gain_db is None and not frame.gain_tenths_db:
                gain_db = _USEFUL_GAIN_DB
                log.info(
                    "%s is at 0 dB of gain: setting %g dB, since no --gain was given",
                    self.name,
                    gain_db,
                )
        if frequency_hz is not None or gain_db is not None:
            # INIT does nothing, and a hop should not wait a frame for its answer.
            commands = [] if self.is_scanning else [b"INIT"]
            commands += _commands(frequency_hz, gain_db, frame.channels)
            self.errand = Errand(
                self.control_address, _ANSWER_S, partial(_send, commands), AS_IT_IS
            )
        if frequency_hz is not None:
            self._frames_to_settle = _BUFFERED_FRAMES + 1


def _commands(frequency_hz: float | None, gain_db: float | None, channels: int) -> list[bytes]:
    commands = []
    if frequency_hz is not None:
        commands.append(b"FREQ" + struct.pack("<Q", round(frequency_hz)))
    if gain_db is not None:
        tenths = min(heimdall.GAINS_TENTHS_DB, key=lambda legal: abs(legal - 10 * gain_db))
        if tenths != 10 * gain_db:
            log.info("using %g dB, the tuner's nearest gain", tenths / 10)
        commands.append(b"GAIN" + struct.pack("<I", tenths) * channels)
    return commands


def _send(commands: list[bytes], link: socket.socket) -> None:
    with lingering(link), link.makefile("rb") as answers:
        for command in commands:
            link.sendall(command.ljust(_COMMAND_BYTES, b"\0"))
            if not answers.read(_COMMAND_BYTES).startswith(b"FNSD"):
                raise ValueError("its answer is not Heimdall's")
        link.sendall(b"EXIT".ljust(_COMMAND_BYTES, b"\0"))
