"""Several channels of one SoapySDR device."""

import contextlib
import logging
import time
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from blocks.core.chunks import Samples
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.source import Describe, Status, live_chunk_size
from blocks.core.stream import Stream
from hardware.reconnect import Radio, RadioLostError
from hardware.soapy_binding import load_binding
from hardware.soapy_device import DRIVER_ERRORS, DTYPES, Device, SoapyOptions, name_of, quietly
from hardware.timeline import Timeline

log = logging.getLogger("onebit_doa")

_SILENCE_S = 2.0
_READ_S = 0.1
_ERRORS_BEFORE_REOPENING = 8
_LONGEST_READ = 1 << 16


class Soapy(Radio):
    buffer_kinds = tuple((dtype, False) for dtype in DTYPES.values())
    knows_tuning = tunable = True

    def __init__(
        self, args: str, tuning: SoapyOptions, channels: int | None, patient: bool
    ) -> None:
        """`patient` waits for a device that is not there yet, where others are refused."""
        super().__init__()
        self._sdr = load_binding()
        self._args = args
        self._tuning = tuning
        self._patient = patient
        self._name = name_of(args)
        self._count = len(tuning.channels) if tuning.channels else channels
        self._frequency_hz = tuning.frequency
        self._gain_db = tuning.gain
        self._is_scanning = False

    def expected(self) -> Stream | None:
        rate_hz = self._tuning.sample_rate
        return Stream(Format(0, self._count, rate_hz, self._frequency_hz)) if self._count else None

    def retune(
        self, frequency_hz: float | None, gain_db: float | None, is_hop: bool = False
    ) -> None:
        self._is_scanning = is_hop
        self._frequency_hz = frequency_hz or self._frequency_hz
        self._gain_db = self._gain_db if gain_db is None else gain_db

    def reopened(self) -> None:
        log.warning("%s was reopened: its calibration may no longer hold", self._name)

    def session(self, describe: Describe) -> Iterator[Samples | Status | None]:
        try:
            with contextlib.closing(Device(self._args, self._tuning)) as device:
                device.set_up(self._count)
                device.set_gain(self._gain_db)
                native = device.tune(self._frequency_hz, self._is_scanning)
                while True:
                    asked_hz = self._frequency_hz
                    yield from self._until_retuned(device, describe(native), native)
                    try:
                        native = device.tune(self._frequency_hz, self._is_scanning)
                    except DRIVER_ERRORS as error:
                        self._frequency_hz = asked_hz
                        native = device.tune(native.format.frequency_hz)
                        yield self._refusal("frequency", error)
        except InputError:
            raise
        except DRIVER_ERRORS as error:  # whatever the driver threw
            reason = " ".join(str(error).split())
            if self._patient:
                raise RadioLostError(f"waiting for {self._name} ({reason})") from None
            raise InputError(
                f"cannot open {self._name} ({reason}): check its settings, and that "
                "`onebit-doa devices` lists it"
            ) from None

    def _refusal(self, what: str, error: Exception) -> Status:
        return Status(
            "refusing", f"{self._name} refused that {what} ({' '.join(str(error).split())})"
        )

    def _until_retuned(
        self, device: Device, stream: Stream, native: Stream
    ) -> Generator[Samples | Status | None, None, None]:
        """Each tuning has a stream of its own, so that no buffer holds samples from before it."""
        frequency_hz = self._frequency_hz
        gain_db = self._gain_db
        with contextlib.ExitStack() as cleanup:
            handle, dtype = device.open_stream()
            cleanup.callback(quietly, device.raw.closeStream, handle)
            device.activate(handle, self._is_scanning)
            cleanup.callback(quietly, device.raw.deactivateStream, handle)
            self._patient = True
            for item in self._chunks(device, handle, stream, np.dtype(dtype)):
                yield item
                if gain_db != self._gain_db:
                    try:
                        device.set_gain(self._gain_db)
                    except DRIVER_ERRORS as error:
                        self._gain_db = gain_db
                        yield self._refusal("gain", error)
                    gain_db = self._gain_db
                if self._frequency_hz not in (frequency_hz, native.format.frequency_hz):
                    return

    def _chunks(
        self, device: Device, handle: Any, stream: Stream, dtype: np.dtype[Any]
    ) -> Iterator[Samples | None]:
        sdr = self._sdr
        pair_bytes = 2 * dtype.itemsize
        timeline = Timeline(stream.format.sample_rate_hz or 0)
        longest = min(_LONGEST_READ, device.raw.getStreamMTU(handle) or _LONGEST_READ)
        done = since_gap = errors = 0
        silent_s = 0.0
        stale_time = False
        started = False
        while True:
            wanted = live_chunk_size(stream, since_gap, pair_bytes * stream.format.inputs)
            # The spare room is for the reads that confirm a jump in time.
            buffer = np.empty(
                (stream.format.inputs, wanted + 4 * min(longest, wanted), 1, 2), dtype
            )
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
                asked_s = time.monotonic()
                result = device.raw.readStream(handle, pointers, size, 0, round(_READ_S * 1e6))
                if (count := result.ret) > 0:
                    flags = result.flags
                    timed = flags & sdr.SOAPY_SDR_HAS_TIME and not stale_time
                    timeline.read(done + filled, result.timeNs if timed else None)
                    stale_time = bool(flags & sdr.SOAPY_SDR_MORE_FRAGMENTS)
                    filled = filled + count
                    errors = 0
                    silent_s = 0.0
                    continue
                # A pause of our own is no silence of the radio's, and reopening costs its phases.
                silent_s += min(time.monotonic() - asked_s, _SILENCE_S / 4)
                if count == sdr.SOAPY_SDR_OVERFLOW:
                    self.counters["overflows"] += 1
                    stale_time = False
                elif count not in (0, sdr.SOAPY_SDR_TIMEOUT):
                    errors += 1
                    if not done + filled and errors == 1:  # the timed start came too late
                        device.activate_again(handle)
                if count not in (0, sdr.SOAPY_SDR_TIMEOUT) and done + filled:
                    timeline.overflow()
                if errors >= _ERRORS_BEFORE_REOPENING or silent_s > _SILENCE_S:
                    raise RuntimeError(
                        f"reading gave {sdr.errToStr(count or sdr.SOAPY_SDR_TIMEOUT)}"
                    )
                yield None
            timeline.give_up()

            if not started:
                began_ns = time.time_ns() - round(
                    filled / (stream.format.sample_rate_hz or 1) * 1e9
                )
                stream = self.restarted(stream, began_ns)
                started = True
            first = 0
            for position, lost in [*timeline.breaks, (done + filled, 0)]:
                if (stop := position - done) > first:
                    yield Samples(stream, self.position, list(buffer[:, first:stop]))
                    self.position = self.position + stop - first
                    since_gap = since_gap + stop - first
                    first = stop
                if lost != 0:
                    self.position = self.position + (lost or 0)
                    since_gap = 0
                    stream = stream if lost else self.restarted(stream)
            timeline.breaks.clear()
            done += filled
