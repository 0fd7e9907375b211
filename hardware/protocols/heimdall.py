"""The header of a KrakenSDR frame (Heimdall, version 7), which its server and its files share."""

import struct
from typing import NamedTuple

from blocks.core.errors import InputError
from blocks.core.stream import Layout, Stream

HEADER_BYTES = 1024
SYNC = struct.pack("<I", 0x2BF7B95A)
MAX_PAYLOAD_BYTES = 256 << 20
LAYOUT = Layout(left_to_right=True)

_VERSION = 7
_FIELDS = struct.Struct("<4xI20xI8xQ8xQI4xQ4xI12xI132xII4xI768xI")
_WAITING_FOR = {
    1: "to finish retuning",
    2: "to leave its ramp test",
    3: "to finish calibrating",
    4: "to be triggered",
}


class FrameHeader(NamedTuple):
    kind: int
    channels: int
    frequency_hz: int
    sample_rate_hz: int
    samples: int
    end_unix_ms: int
    counter: int
    bits: int
    delays_aligned: int
    phases_calibrated: int
    noise_source_on: int
    version: int

    @property
    def payload_bytes(self) -> int:
        return self.channels * self.samples * self.bits // 4

    @property
    def waiting_for(self) -> str | None:
        """Why the frame can give no bearing, if it cannot."""
        if self.kind or not self.samples:
            return _WAITING_FOR.get(self.kind, "to send data frames")
        if self.noise_source_on:
            return "to switch its noise source off"
        if not self.delays_aligned:
            return "to synchronise its channels' delays"
        return None if self.phases_calibrated else "to synchronise its channels' phases"

    @property
    def start_unix_ns(self) -> int | None:
        if not 0 < self.end_unix_ms < 1 << 43:
            return None
        return self.end_unix_ms * 10**6 - round(self.samples / self.sample_rate_hz * 1e9)

    def stream(self) -> Stream:
        return Stream(
            0,
            self.channels,
            float(self.sample_rate_hz),
            float(self.frequency_hz) or None,
            layout=LAYOUT,
        )


def parse_header(header: bytes) -> FrameHeader:
    if len(header) < HEADER_BYTES or not header.startswith(SYNC):
        raise InputError("no KrakenSDR frame starts here (its sync word is missing)")
    frame = FrameHeader(*_FIELDS.unpack_from(header))
    if frame.version != _VERSION:
        raise InputError(f"the frame's header is version {frame.version}; only {_VERSION} is known")
    if frame.channels > 32 or frame.payload_bytes > MAX_PAYLOAD_BYTES:
        raise InputError(
            f"the frame claims {frame.channels} channels of {frame.samples} samples; "
            f"the limits are 32 channels and {MAX_PAYLOAD_BYTES >> 20} MiB"
        )
    sane = 0 < frame.sample_rate_hz < 1e12 and frame.frequency_hz < 1e15 and frame.channels
    if not frame.waiting_for and (frame.bits != 32 or not sane):
        raise InputError("the frame is not complex64 samples at a stated rate and frequency")
    return frame
