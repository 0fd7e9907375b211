"""Opens and tunes a SoapySDR device, with each driver's habits."""

import contextlib
import logging
import os
import re
import tempfile
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import msgspec

from blocks.core.array_model import ArrayModel
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.geometry import MAX_ELEMENTS
from blocks.core.scan import MAX_TUNINGS
from blocks.core.source import new_stream_id
from blocks.core.stream import Stream
from blocks.core.words import counted
from hardware.soapy_binding import load_binding, native_format

log = logging.getLogger("onebit_doa")

DTYPES = {"CS8": "int8", "CU8": "uint8", "CS16": "int16", "CF32": "float32"}
DRIVER_ERRORS = (RuntimeError, ValueError)
_LEAD_NS = 150_000_000
_HOP_LEAD_NS = 5_000_000
_ADRIFT = (
    "the phases of {} may change at every hop, so the scan's bearings are flagged uncalibrated: "
    "stay on one frequency and calibrate there, for bearings that hold"
)
_SECOND_BOARD = re.compile(r"(?:^|,)\s*(?:addr|serial|name|resource)1\s*=")


class SoapyOptions(msgspec.Struct, frozen=True):
    sample_rate: float | None = None
    frequency: float | None = None
    gain: float | None = None
    antenna: str | None = None
    bandwidth: float | None = None
    clock_source: str | None = None
    time_source: str | None = None
    channels: tuple[int, ...] | None = None
    stream_args: str | None = None


def name_of(args: str) -> str:
    return f"the SoapySDR device {args!r}" if args else "a SoapySDR device"


def quietly(action: Callable[..., object], *args: object) -> None:
    """For steps that a device may not support, or may no longer be there for."""
    with contextlib.suppress(*DRIVER_ERRORS):
        action(*args)


class Device:
    def __init__(self, args: str, tuning: SoapyOptions) -> None:
        self._sdr = load_binding()
        self._args = args
        self._tuning = tuning
        self._name = name_of(args)
        self._rx = self._sdr.SOAPY_SDR_RX
        # UHD 4.0 to 4.4 throws with no HOME, as under systemd's DynamicUser.
        os.environ.setdefault("HOME", os.environ.get("STATE_DIRECTORY") or tempfile.gettempdir())
        # Its setters reach only the first of several boards, and these arguments reach them all.
        sources = {"clock_source": tuning.clock_source, "time_source": tuning.time_source}
        more = [f"{key}={value}" for key, value in sources.items() if value and key not in args]
        self.raw = self._sdr.Device(",".join(filter(None, [args, *more])))
        self._keys = f"{self.raw.getDriverKey()} {self.raw.getHardwareKey()}".lower()
        self._channels: list[int] = []
        self._say = lru_cache(MAX_TUNINGS)(log.warning)  # once, though a scan comes back
        self._tuning_id = new_stream_id()
        self._hop_lead_ns = _HOP_LEAD_NS

    @property
    def keeps_phases(self) -> bool:
        """Whether they return with each frequency. A B210's channels share one oscillator."""
        return any(key in self._keys for key in ("b200", "b210"))

    def close(self) -> None:
        """SoapySDR 0.7 has no `close`, and lets go with the last reference."""
        raw = self.raw
        self.raw = None
        if hasattr(raw, "close"):
            quietly(raw.close)

    def set_up(self, count: int | None) -> None:
        device = self.raw
        tuning = self._tuning
        self._channels = self._choose_channels(count)
        if tuning.clock_source:
            device.setClockSource(tuning.clock_source)
        if tuning.time_source:
            device.setTimeSource(tuning.time_source)
        for channel in self._channels:
            if device.hasGainMode(self._rx, channel):
                device.setGainMode(self._rx, channel, False)
            for setter, value in (
                (device.setSampleRate, tuning.sample_rate),
                (device.setAntenna, tuning.antenna),
                (device.setBandwidth, tuning.bandwidth),
            ):
                if value is not None:
                    setter(self._rx, channel, value)
        self._check_rate()
        self._share_time()

    def set_gain(self, gain_db: float | None) -> None:
        for channel in [] if gain_db is None else self._channels:
            self.raw.setGain(self._rx, channel, gain_db)

    def tune(self, frequency_hz: float | None, is_hop: bool = False) -> Stream:
        """Its phases may then be new, which the stream's `tuning_id` says."""
        device = self.raw
        if frequency_hz is not None:
            timed = self._takes_timed_commands() and not is_hop
            if timed:  # synthesisers that retune on the same tick keep their relative phase
                quietly(device.setCommandTime, device.getHardwareTime() + _LEAD_NS)
            try:
                for channel in self._channels:
                    device.setFrequency(self._rx, channel, frequency_hz)
            finally:
                if timed:
                    quietly(device.setCommandTime, 0)
                    time.sleep(_LEAD_NS / 1e9)
        rate_hz = self._read_back(device.getSampleRate, self._tuning.sample_rate, "sample rate")
        frequency_hz = self._read_back(device.getFrequency, frequency_hz, "frequency")
        if is_hop and not self.keeps_phases:
            self._say(_ADRIFT.format(self._name))
        if not (is_hop and self.keeps_phases):
            self._tuning_id = new_stream_id()
        return Stream(
            Format(0, len(self._channels), rate_hz, frequency_hz, tuning_id=self._tuning_id),
            array=ArrayModel(uncalibrated=is_hop and not self.keeps_phases),
        )

    def open_stream(self) -> tuple[Any, str]:
        """Its handle, and the type of its samples."""
        device = self.raw
        first = self._channels[0]
        offered = device.getStreamFormats(self._rx, first) or DTYPES
        wishes = (native_format(device, first), "CS16", "CS8", "CU8")
        kind = next((wish for wish in wishes if wish in offered and wish in DTYPES), "CF32")
        is_lime = any(key in self._keys for key in ("lime", "ft601", "fx3"))
        args = {"alignPhase": "true"} if is_lime else {}
        args |= dict(self._sdr.KwargsFromString(self._tuning.stream_args or ""))
        return device.setupStream(self._rx, kind, self._channels, args), DTYPES[kind]

    def activate_again(self, handle: Any) -> None:
        """After a timed start that came too late. Later hops then allow more time."""
        self._hop_lead_ns = min(2 * self._hop_lead_ns, _LEAD_NS)
        self.raw.deactivateStream(handle)
        self.activate(handle)

    def activate(self, handle: Any, is_hop: bool = False) -> None:
        if self._takes_timed_commands():
            start_ns = self.raw.getHardwareTime() + (self._hop_lead_ns if is_hop else _LEAD_NS)
            if self.raw.activateStream(handle, self._sdr.SOAPY_SDR_HAS_TIME, start_ns) == 0:
                return
        if code := self.raw.activateStream(handle):
            raise RuntimeError(f"it would not start: {self._sdr.errToStr(code)}")

    def _takes_timed_commands(self) -> bool:
        """A bladeRF has a clock, but runs two channels with no timestamps."""
        return bool(self.raw.hasHardwareTime()) and "bladerf" not in self._keys

    def _choose_channels(self, count: int | None) -> list[int]:
        available = self.raw.getNumChannels(self._rx)
        channels = list(self._tuning.channels or range(count or min(available, MAX_ELEMENTS)))
        if "sdrplay" in self._keys or "rspduo" in self._keys:
            raise InputError(
                "SoapySDR gives an RSPduo only one channel for each stream, and two streams do not "
                "start together: read both tuners with GNU Radio, and use gnuradio:ADDRESS"
            )
        if available < 2 or max(channels) >= available:
            remedy = (
                "use a coherent multi-channel radio"
                if available < 2
                else "change --elements or --channels"
            )
            raise InputError(
                f"{self._name} has {counted(available, 'receive channel')}, and "
                f"{max(2, max(channels, default=0) + 1)} are needed: {remedy}"
            )
        if "multi" in self.raw.getDriverKey().lower() or "driver=multi" in self._args:
            log.warning(
                "SoapyMultiSDR does not synchronise its devices: bearings mean nothing unless "
                "they share a clock, start together and are calibrated"
            )
        return channels

    def _check_rate(self) -> None:
        """A LimeSDR's clock throws until a rate has been set."""
        try:
            has_rate = self.raw.getSampleRate(self._rx, self._channels[0]) > 0
            if has_rate and self._takes_timed_commands():
                self.raw.getHardwareTime()
        except DRIVER_ERRORS:
            if self._tuning.sample_rate:
                raise
            has_rate = False
        if not has_rate:
            raise InputError(f"{self._name} has no sample rate until one is set: add --sample-rate")

    def _share_time(self) -> None:
        several = bool(_SECOND_BOARD.search(self._args))
        has_pulse = (self._tuning.time_source or "").lower() not in ("", "internal", "none")
        has_pulse |= "time_source" in self._args
        if several and not has_pulse:
            log.warning(
                "several boards need one clock and one pulse a second: add --clock-source external "
                "--time-source external"
            )
        if several:
            self.raw.setHardwareTime(0, "UNKNOWN_PPS")
        elif has_pulse and self.raw.hasHardwareTime():
            quietly(self.raw.setHardwareTime, 0, "UNKNOWN_PPS")

    def _read_back(
        self, getter: Callable[[int, int], float], asked: float | None, name: str
    ) -> float | None:
        values = [getter(self._rx, channel) for channel in self._channels]
        if max(values) - min(values) > 1e-9 * max(values):
            raise InputError(f"the channels differ in {name}: set --{name.replace(' ', '-')}")
        if asked and abs(values[0] - asked) > 1e-6 * asked:
            self._say(
                f"the device set its {name} to {values[0]:.10g} Hz, not {asked:.10g}; using that"
            )
        return values[0] if values[0] > 0 else None
