"""KrakenSDR, through the data and control ports of Kraken's C++ suite."""

import contextlib
import json
import math
import socket
import struct
import time
from collections.abc import Generator, Iterator
from functools import partial
from typing import Any, NamedTuple

from blocks.core.array_model import ArrayModel
from blocks.core.arrays import Array
from blocks.core.chunks import Samples
from blocks.core.format import Format
from blocks.core.layout import Layout
from blocks.core.source import Describe, Status
from blocks.core.stream import Stream
from hardware import kraken_rings
from hardware.kraken_tuning import AS_IT_IS, TunedKraken
from hardware.protocols.heimdall import LAYOUT
from hardware.reconnect import RadioLostError
from hardware.tcp import Address, Errand, connect, receive

DEFAULT_PORT = 8091
_DEFAULT_RATE_HZ = 2.4e6
_HIGHEST_GAIN_DB = 50.0
_HEADER = struct.Struct(">4s7I")
_CALIBRATED = 4
_MANUAL = 0x100
_STALE = 0x200
_INCOHERENT = 0x1C00
_MOST_CHANNELS = 32
_MOST_SAMPLES = 1 << 20
_LONGEST_LINE = 1 << 20
_STATUS_S = 1.5  # a status line comes twice a second
_ANSWER_S = 10.0
_SETTLING_S = 0.1  # of samples, for any that were queued before the retune
# It waits this long after a retune before it calibrates. Kraken's own scanner takes the shorter.
_USUAL_DELAY_MS = 3000
_SCAN_DELAY_MS = 500
# Any retune moves its phases, but it calibrates only after one of more than 1 kHz.
_NUDGE_HZ = 10_000
_MID_RANGE_HZ = 500e6
_NOISE_TAIL_S = 0.15  # the noise source is in the samples for up to 50 ms after its flag clears
# It turns 8-bit samples by its calibration and rounds them again, which undoes some of the turn.
_ERROR_AT_ONE_STEP_DEG = 12.0
_FEW_STEPS = 3.0
_ENOUGH_STEPS = 16.0
_QUIET_HOLDS_S = 2.0  # so that the windows that hold a quiet spell know of it
_NO_MANUAL_SCAN = (
    "is in manual Kerberos mode, where a person must recalibrate it after each retune: drop "
    "--scan, and add --frequency and --survey"
)


class _Packet(NamedTuple):
    waiting_for: str | None
    has_hopped: bool
    is_manual: bool
    """Whether it calibrates only when a person asks, as a KerberosSDR with no switches does."""
    frequency_hz: float
    gain_db: float
    buffers: Array

    def level_steps(self, channels: tuple[int, ...]) -> float:
        """The quietest's RMS, in steps of the ADC, rounded down to half an octave."""
        in_use = [channel for channel in channels if channel < len(self.buffers)] or slice(None)
        steps = float(self.buffers[in_use, :1024].std(axis=1).min())
        return float(2 ** (math.floor(2 * math.log2(min(max(0.5, steps), _ENOUGH_STEPS))) / 2))


class Kraken2(TunedKraken):
    buffer_kinds = (("uint8", False),)
    tuning_range_hz = (24e6, 6668e6)
    """With Kraken's downconverter. Without one, the suite itself refuses the top of that."""

    def __init__(
        self,
        address: Address,
        rate_hz: float | None,
        frequency_hz: float | None,
        gain_db: float | None,
    ) -> None:
        """`rate_hz` serves only if the control port does not tell."""
        super().__init__(address, frequency_hz, gain_db)
        self._rate_hz = rate_hz or _DEFAULT_RATE_HZ
        self._rate_is_given = rate_hz is not None
        self._snapshots_to_settle = self._snapshots_of_noise = 0
        self._delay_ms = _USUAL_DELAY_MS
        self._hops_when_calibrated = 0
        """The count of its scanner's hops, when it last calibrated."""
        self._ring: int | None = None
        """With a downconverter: the antennas that are in use, and the frequency they are for."""
        self._ring_hz = 0.0

    def session(self, describe: Describe) -> Iterator[Samples | Status | None]:
        otherwise = (
            "" if self._rate_is_given else f"taking the rate to be {self._rate_hz / 1e6:g} MS/s"
        )
        try:
            with connect(self.address) as link:
                self.connected()
                self.errand = Errand(self.control_address, _STATUS_S, self._learn_status, otherwise)
                yield from self._chunks(link, describe)
        except OSError as error:
            raise RadioLostError(
                f"waiting for {self.name} ({error.strerror or error}); the server of Kraken's "
                "suite must be running"
            ) from None
        finally:
            self._restore_delay()

    def _chunks(self, link: socket.socket, describe: Describe) -> Iterator[Samples | Status | None]:
        asking_status = self.errand
        stream = None
        last = None
        held_steps = _ENOUGH_STEPS
        held_until = 0.0
        self._snapshots_of_noise = round(_NOISE_TAIL_S * self._rate_hz)  # it may just have cleared
        while True:
            packet = yield from self._next_packet(link)
            if asking_status and not asking_status.done:
                continue
            if packet.is_manual and self.is_scanning:  # before a hop has spoilt its calibration
                last = None
                yield Status("refusing", f"{self.name} {_NO_MANUAL_SCAN}")
                continue
            if waiting_for := self._waiting_for(packet):
                last = None  # packets have no numbers, so what is lost has no known size
                yield Status("waiting", f"waiting for {self.name} {waiting_for}")
                continue
            channels, count = packet.buffers.shape[:2]
            if self._snapshots_of_noise + count > 0:  # it began within the noise source's tail
                continue
            steps = packet.level_steps(stream.pending.channel_map if stream else ())
            if stream is None or last != (channels, packet.frequency_hz):
                began_ns = time.time_ns() - round(count / self._rate_hz * 1e9)
                stream = self.restarted(describe(self._native(packet, steps)), began_ns)
                last = (channels, packet.frequency_hz)
                held_steps = steps
            elif steps < held_steps or (steps > held_steps and self.position > held_until):
                described = describe(self._native(packet, steps))
                held_steps = steps
                stream = described.with_format(
                    id=stream.format.id, start_unix_ns=stream.format.start_unix_ns
                )
            if steps == held_steps:
                held_until = self.position + _QUIET_HOLDS_S * self._rate_hz
            self.position += count
            chunk = Samples(stream, self.position - count, list(packet.buffers))
            yield from self.handing_over([chunk], partial(self._give_orders, packet))

    def _native(self, packet: _Packet, steps: float) -> Stream:
        exact_hz = self.frequency_hz if self.is_as_asked(packet.frequency_hz) else None
        if steps < _FEW_STEPS:
            self.warn_of_gain(
                f"fills only {steps:.1f} steps of its ADC, which spoils its calibration and widens "
                "every interval: raise --gain"
            )
        return Stream(
            Format(
                0,
                len(packet.buffers),
                self._rate_hz,
                exact_hz or packet.frequency_hz,
                requantised_deg=_ERROR_AT_ONE_STEP_DEG / steps if steps < _ENOUGH_STEPS else 0.0,
            ),
            array=ArrayModel(
                layout=self._layout_at(exact_hz or packet.frequency_hz, len(packet.buffers))
            ),
        )

    def _layout_at(self, frequency_hz: float, channels: int) -> Layout:
        if self._ring is None:
            return LAYOUT
        if not math.isclose(frequency_hz, self._ring_hz, rel_tol=1e-6):
            self._ring = kraken_rings.ring_for(frequency_hz)
            self._ring_hz = frequency_hz
        return kraken_rings.layout_of(self._ring, channels)

    def _next_packet(self, link: socket.socket) -> Generator[None, None, _Packet]:
        header = yield from receive(link, _HEADER.size)
        magic, channels, count, state, noise_on, hops, _, retuning = _HEADER.unpack(header.data)
        if magic != b"MCHQ" or not (0 < channels <= _MOST_CHANNELS and count <= _MOST_SAMPLES):
            self.counters["malformed_messages"] += 1
            raise RadioLostError(
                f"waiting for {self.name}: it does not send the packets of Kraken's suite (for "
                "Heimdall, use kraken:HOST)"
            )
        body = yield from receive(link, channels * (8 + 2 * count))
        frequencies_hz, gains_db = body[: 8 * channels].view("<f4").reshape(-1, 2).T
        agreed = (frequencies_hz == frequencies_hz[0]).all() and 0 < frequencies_hz[0] < 1e15
        if noise_on:
            self._snapshots_of_noise = round(_NOISE_TAIL_S * self._rate_hz)
            self._hops_when_calibrated = hops
        else:
            self._snapshots_of_noise -= count
        has_hopped = hops not in (0, self._hops_when_calibrated)
        is_manual = bool(state & _MANUAL)
        is_uncalibrated = state & 0xFF != _CALIBRATED
        reasons = {
            "to calibrate, which its scanner never does: stop any scan, and then give or change "
            "--frequency": has_hopped,
            "to be put in its coherent mode": state & _INCOHERENT,
            "to finish retuning": retuning or not agreed,
            "to switch its noise source off": noise_on,
            "to be calibrated by hand, as its Kerberos mode needs: take off the antennas, press "
            "Full Recalibration on its page, and put them back": is_manual
            and (is_uncalibrated or state & _STALE),
            "to finish calibrating": is_uncalibrated or state & _STALE,
            "to send samples": not count,
        }
        waiting_for = next((reason for reason, holds in reasons.items() if holds), None)
        buffers = body[8 * channels :].reshape(channels, count, 1, 2)
        tuning = float(frequencies_hz[0]), float(gains_db[0])
        return _Packet(waiting_for, has_hopped, is_manual, *tuning, buffers)

    def _waiting_for(self, packet: _Packet) -> str | None:
        if self._snapshots_to_settle > 0 and self.is_as_asked(packet.frequency_hz):
            self._snapshots_to_settle -= packet.buffers.shape[1]
        self._give_orders(packet)
        retuning = self.is_retuning(packet.frequency_hz, self._snapshots_to_settle <= 0)
        return packet.waiting_for or ("to finish retuning" if retuning else None)

    def _give_orders(self, packet: _Packet) -> None:
        frequency_hz, gain_db = self.take_orders(0 if packet.has_hopped else packet.frequency_hz)
        commands: list[dict[str, object]] = []
        if frequency_hz is not None:
            delay_ms = _SCAN_DELAY_MS if self.is_scanning else _USUAL_DELAY_MS
            if delay_ms != self._delay_ms:
                commands.append(_delay(delay_ms))
            self._delay_ms = delay_ms
            if packet.has_hopped or abs(frequency_hz - packet.frequency_hz) < _NUDGE_HZ / 2:
                nudge_hz = math.copysign(_NUDGE_HZ, _MID_RANGE_HZ - frequency_hz)
                commands.append(_tune(frequency_hz + nudge_hz))
            commands.append(_tune(frequency_hz))
            self._snapshots_to_settle = round(_SETTLING_S * self._rate_hz)
        if gain_db is not None:
            gain_db = min(_HIGHEST_GAIN_DB, max(0.0, gain_db))
            if not math.isclose(gain_db, packet.gain_db, abs_tol=0.05):  # it costs a calibration
                commands.append({"command": "set_gain", "gain": gain_db})
        if commands:
            self.errand = Errand(
                self.control_address, _ANSWER_S, partial(_send, commands), AS_IT_IS
            )

    def _restore_delay(self) -> None:
        """The suite outlives us, and may have other clients."""
        if self._delay_ms != _USUAL_DELAY_MS:
            self._delay_ms = _USUAL_DELAY_MS
            with contextlib.suppress(OSError, ValueError), connect(self.control_address) as link:
                _send([_delay(_USUAL_DELAY_MS)], link)

    def _learn_status(self, link: socket.socket) -> None:
        for line in _lines(link, _STATUS_S):
            settings = line.get("settings")
            rate_hz = settings.get("sample_rate") if isinstance(settings, dict) else None
            if isinstance(rate_hz, int | float) and 1 <= rate_hz < 1e12:
                self._rate_hz = float(rate_hz)
                match line:
                    case {
                        "settings": {"center_freq": int() | float() as tuned_hz},
                        "downconverter": {"array": 0 | 1 | 2 as ring},
                    }:
                        self._ring = ring
                        self._ring_hz = tuned_hz
                    case _:
                        self._ring = None
                return


def _lines(link: socket.socket, timeout_s: float) -> Iterator[dict[str, Any]]:
    """Replies and status lines, until the time is up."""
    deadline_s = time.monotonic() + timeout_s
    with link.makefile("rb") as lines:
        while time.monotonic() < deadline_s:
            if not (line := lines.readline(_LONGEST_LINE)):
                raise ConnectionError("the connection was cut")
            if line.strip() and isinstance(found := json.loads(line), dict):
                yield found
    raise TimeoutError("no answer came")


def _tune(frequency_hz: float) -> dict[str, object]:
    return {"command": "set_frequency", "frequency": round(frequency_hz)}


def _delay(delay_ms: int) -> dict[str, object]:
    return {"command": "set_stability_delay", "delay_ms": delay_ms}


def _send(commands: list[dict[str, object]], link: socket.socket) -> None:
    replies = (
        line for line in _lines(link, _ANSWER_S) if line.get("status") in ("success", "error")
    )
    for command in commands:
        link.sendall(json.dumps(command).encode() + b"\n")
        if (reply := next(replies))["status"] == "error" and "delay_ms" not in command:
            raise ValueError(f"it refused {command['command']}: {reply.get('message')}")
