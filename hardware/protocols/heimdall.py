"""The header of a KrakenSDR frame (Heimdall, version 7), which its server and its files share."""

import struct
from typing import NamedTuple

from blocks.core.array_model import ArrayModel
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.layout import Layout
from blocks.core.stream import Stream

HEADER_BYTES = 1024
SYNC = struct.pack("<I", 0x2BF7B95A)
MAX_PAYLOAD_BYTES = 256 << 20
LAYOUT = Layout(left_to_right=True)

GAINS_TENTHS_DB: tuple[int, ...] = (
    0,
    9,
    14,
    27,
    37,
    77,
    87,
    125,
    144,
    157,
    166,
    197,
    207,
    229,
    254,
)
GAINS_TENTHS_DB += (280, 297, 328, 338, 364, 372, 386, 402, 421, 434, 439, 445, 480, 496)
"""The tuner's own. Heimdall acknowledges any other, and ignores it."""

_VERSION = 7
_JITTER_S = 0.1  # of a frame's time: one dummy frame puts the counter three times as far out
_FIELDS = struct.Struct("<4xI20xI8xQ8xQI4xQ4xI12xIII124xII4xI768xI")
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
    overdriven: int
    """A bit for each channel whose ADC reached the end of its range."""
    gain_tenths_db: int
    """Of channel 0."""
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

    def lost_since(self, last: "FrameHeader") -> int | None:
        """The snapshots between two usable frames; None if they do not compare.

        The counter counts dummy and calibration frames too, which are shorter: the clock rules.
        """
        missed = (self.counter - last.counter - 1) % 2**32
        if self.stream() != last.stream() or missed >= 2**31:
            return None
        by_counter = missed * self.samples if self.samples == last.samples or not missed else None
        if not missed or self.start_unix_ns is None or last.start_unix_ns is None:
            return by_counter
        by_clock = (
            round((self.start_unix_ns - last.start_unix_ns) * self.sample_rate_hz / 1e9)
            - last.samples
        )
        if by_counter and abs(by_clock - by_counter) < _JITTER_S * self.sample_rate_hz:
            return by_counter
        return by_clock if by_clock > 0 else None

    def marking(self, stream: Stream) -> Stream:
        """Returns it marked, if this frame clipped. Heimdall's own filter and corrections hide that
        from the samples, which it scales to ±1."""
        return stream.with_telemetry(clip_level=1.0) if self.overdriven else stream

    def stream(self) -> Stream:
        return Stream(
            Format(0, self.channels, float(self.sample_rate_hz), float(self.frequency_hz) or None),
            array=ArrayModel(layout=LAYOUT),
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
