"""Several channels of one SoapySDR device."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
import numpy as np

from blocks.core.errors import InputError
from blocks.core.messages import Samples
from blocks.core.source import Describe, Status, live_chunk_size
from blocks.core.stream import MAX_ELEMENTS, Stream
from hardware.reconnect import Radio, RadioLostError
from hardware.soapy_binding import load_binding, native_format
from hardware.timeline import Timeline

log = logging.getLogger("onebit_doa")

_DTYPES = {"CS8": "int8", "CU8": "uint8", "CS16": "int16", "CF32": "float32"}
_LEAD_NS = 150_000_000
_SILENCE_S = 2.0
_ERRORS_BEFORE_REOPENING = 8
_LONGEST_READ = 1 << 16


class Tuning(msgspec.Struct, frozen=True):
    sample_rate: float | None = None
    frequency: float | None = None
    gain: float | None = None
    antenna: str | None = None
    bandwidth: float | None = None
    clock_source: str | None = None
    time_source: str | None = None
    channels: tuple[int, ...] | None = None
    stream_args: str | None = None


class Soapy(Radio):
    lane_kinds = tuple((dtype, False) for dtype in _DTYPES.values())
    knows_tuning = True

    def __init__(self, args: str, tuning: Tuning, channels: int | None, patient: bool) -> None:
        """`patient` waits for a device that is not there yet, where others are refused."""
        super().__init__()
        self._sdr = load_binding()
        self._args, self._tuning, self._patient = args, tuning, patient
        self._count = len(tuning.channels) if tuning.channels else channels
        self._name = f"the SoapySDR device {args!r}" if args else "a SoapySDR device"

    def expected(self) -> Stream | None:
        tuning = self._tuning
        return Stream(0, self._count, tuning.sample_rate, tuning.frequency) if self._count else None

    def reopened(self) -> None:
        log.warning("%s was reopened: its calibration may no longer hold", self._name)

    def session(self, describe: Describe) -> Iterator[Samples | Status | None]:
        sdr = self._sdr
        with contextlib.ExitStack() as cleanup:
            try:
                device = sdr.Device(self._args)
                cleanup.callback(_quietly, device.close)
                channels = self._choose_channels(device)
                stream = describe(self._tune(device, channels))
                offered = device.getStreamFormats(sdr.SOAPY_SDR_RX, channels[0]) or _DTYPES
                wishes = (native_format(device, channels[0]), "CS16", "CS8", "CU8")
                kind = next(
                    (wish for wish in wishes if wish in offered and wish in _DTYPES), "CF32"
                )
                handle = device.setupStream(
                    sdr.SOAPY_SDR_RX, kind, channels, self._stream_args(device)
                )
                cleanup.callback(_quietly, device.closeStream, handle)
                self._activate(device, handle)
                cleanup.callback(_quietly, device.deactivateStream, handle)
                self._patient = True
                yield from self._chunks(device, handle, stream, np.dtype(_DTYPES[kind]))
            except InputError:
                raise
            except (RuntimeError, ValueError) as error:  # whatever the driver threw
                reason = " ".join(str(error).split())
                if self._patient:
                    raise RadioLostError(f"waiting for {self._name} ({reason})") from None
                raise InputError(
                    f"cannot open {self._name} ({reason}): check its settings, and that "
                    "`onebit-doa devices` lists it"
                ) from None

    def _choose_channels(self, device: Any) -> list[int]:
        available = device.getNumChannels(self._sdr.SOAPY_SDR_RX)
        channels = list(self._tuning.channels or range(self._count or min(available, MAX_ELEMENTS)))
        if available < 2 or max(channels) >= available:
            raise InputError(
                f"{self._name} has {available} receive channel{'s' * (available != 1)}, and "
                f"{max(2, max(channels, default=0) + 1)} are needed: "
                + (
                    "use a coherent multi-channel radio"
                    if available < 2
                    else "change --elements or --channels"
                )
            )
        if "multi" in device.getDriverKey().lower() or "driver=multi" in self._args:
            log.warning(
                "SoapyMultiSDR does not synchronise its devices: bearings mean nothing unless "
                "they share a clock, start together and are calibrated"
            )
        return channels

    def _tune(self, device: Any, channels: list[int]) -> Stream:
        rx, tuning = self._sdr.SOAPY_SDR_RX, self._tuning
        if tuning.clock_source:
            device.setClockSource(tuning.clock_source)
        if tuning.time_source:
            device.setTimeSource(tuning.time_source)
        for channel in channels:
            if device.hasGainMode(rx, channel):
                device.setGainMode(rx, channel, False)
            for setter, value in (
                (device.setSampleRate, tuning.sample_rate),
                (device.setAntenna, tuning.antenna),
                (device.setBandwidth, tuning.bandwidth),
                (device.setGain, tuning.gain),
            ):
                if value is not None:
                    setter(rx, channel, value)
        if tuning.frequency is not None:
            timed = device.hasHardwareTime()
            if timed:  # synthesisers that retune on the same tick keep their relative phase
                _quietly(device.setCommandTime, device.getHardwareTime() + _LEAD_NS)
            for channel in channels:
                device.setFrequency(rx, channel, tuning.frequency)
            if timed:
                _quietly(device.setCommandTime, 0)
                time.sleep(_LEAD_NS / 1e9)
        rate_hz = self._read_back(device.getSampleRate, channels, tuning.sample_rate, "sample rate")
        if rate_hz is None:
            raise InputError(f"{self._name} reports no sample rate: add --sample-rate")
        frequency_hz = self._read_back(device.getFrequency, channels, tuning.frequency, "frequency")
        return Stream(0, len(channels), rate_hz, frequency_hz)

    def _read_back(
        self,
        getter: Callable[[int, int], float],
        channels: list[int],
        asked: float | None,
        name: str,
    ) -> float | None:
        values = [getter(self._sdr.SOAPY_SDR_RX, channel) for channel in channels]
        if max(values) - min(values) > 1e-9 * max(values):
            raise InputError(f"the channels differ in {name}: set --{name.replace(' ', '-')}")
        if asked and abs(values[0] - asked) > 1e-6 * asked:
            log.warning(
                "the device set its %s to %.10g Hz, not %.10g; using that", name, values[0], asked
            )
        return values[0] if values[0] > 0 else None

    def _stream_args(self, device: Any) -> dict[str, str]:
        driver = device.getDriverKey().lower()
        needed = {"meta": "meta"} if "bladerf" in driver else {}
        if driver in ("lime", "ft601", "fx3") or "limesdr" in device.getHardwareKey().lower():
            needed = {"alignPhase": "true"}
        return needed | dict(self._sdr.KwargsFromString(self._tuning.stream_args or ""))

    def _activate(self, device: Any, handle: Any) -> None:
        if device.hasHardwareTime():
            start_ns = device.getHardwareTime() + _LEAD_NS
            if device.activateStream(handle, self._sdr.SOAPY_SDR_HAS_TIME, start_ns) == 0:
                return
        if code := device.activateStream(handle):
            raise RuntimeError(f"it would not start: {self._sdr.errToStr(code)}")

    def _chunks(
        self, device: Any, handle: Any, stream: Stream, dtype: np.dtype[Any]
    ) -> Iterator[Samples | None]:
        sdr, pair_bytes = self._sdr, 2 * dtype.itemsize
        timeline = Timeline(stream.sample_rate_hz or 0)
        longest = min(_LONGEST_READ, device.getStreamMTU(handle) or _LONGEST_READ)
        done = since_gap = errors = 0
        heard_s, stale_time, started = time.monotonic(), False, False
        while True:
            wanted = live_chunk_size(stream, since_gap, pair_bytes * stream.channels)
            # The spare room is for the reads that confirm a jump in time.
            buffer = np.empty((stream.channels, wanted + 4 * min(longest, wanted), 1, 2), dtype)
            base = buffer.__array_interface__["data"][0]
            addresses = range(base, base + buffer.nbytes, buffer.strides[0])
            filled = 0
            while filled < wanted or (not timeline.settled and filled < buffer.shape[1]):
                size = (
                    wanted - filled
                    if filled < wanted
                    else min(longest, wanted, buffer.shape[1] - filled)
                )
                pointers = [address + filled * pair_bytes for address in addresses]
                result = device.readStream__(handle, pointers, size, 0, 100_000)
                if (count := result.ret) > 0:
                    flags = result.flags
                    timed = flags & sdr.SOAPY_SDR_HAS_TIME and not stale_time
                    timeline.read(done + filled, result.timeNs if timed else None)
                    stale_time = bool(flags & sdr.SOAPY_SDR_MORE_FRAGMENTS)
                    filled, errors, heard_s = filled + count, 0, time.monotonic()
                    continue
                if count == sdr.SOAPY_SDR_OVERFLOW:
                    self.counters["overflows"] += 1
                    stale_time = False
                elif count not in (0, sdr.SOAPY_SDR_TIMEOUT):
                    errors += 1
                    if not done + filled and errors == 1:  # the timed start came too late
                        device.deactivateStream(handle)
                        self._activate(device, handle)
                if count not in (0, sdr.SOAPY_SDR_TIMEOUT) and done + filled:
                    timeline.overflow()
                if errors >= _ERRORS_BEFORE_REOPENING or time.monotonic() - heard_s > _SILENCE_S:
                    raise RuntimeError(
                        f"reading gave {sdr.errToStr(count or sdr.SOAPY_SDR_TIMEOUT)}"
                    )
                yield None
            timeline.give_up()

            if not started:
                began_ns = time.time_ns() - round(filled / (stream.sample_rate_hz or 1) * 1e9)
                stream, started = self.restarted(stream, began_ns), True
            first = 0
            for position, lost in [*timeline.breaks, (done + filled, 0)]:
                if (stop := position - done) > first:
                    yield Samples(stream, self.position, list(buffer[:, first:stop]))
                    self.position, since_gap = (
                        self.position + stop - first,
                        since_gap + stop - first,
                    )
                    first = stop
                if lost != 0:
                    self.position, since_gap = self.position + (lost or 0), 0
                    stream = stream if lost else self.restarted(stream)
            timeline.breaks.clear()
            done += filled


def _quietly(action: Callable[..., object], *args: object) -> None:
    """For steps that a device may not support, or may no longer be there for."""
    with contextlib.suppress(RuntimeError, ValueError):
        action(*args)
