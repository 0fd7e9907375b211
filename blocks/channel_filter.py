"""Mixes, filters and decimates every element identically.  Samples → Samples.

Output m is the linear-phase filter centred on input m × decimation, so times and gaps carry over.
"""

import math
from collections.abc import Iterator

import numpy as np

from blocks.core.errors import InputError
from blocks.core.messages import Block, Message, Samples
from blocks.core.stream import Stream
from blocks.kernels.jit import bulk_kernel
from blocks.limiter import finite_pieces
from blocks.theory.geometry import Array

MAX_DECIMATION = 50_000
ALREADY_ONE_BIT = (
    "the input is already 1-bit, and limiting has mixed its channels beyond any filter: "
    "drop --channel-bandwidth, or filter before recording"
)
_STOPBAND_DB = 90.0
# A carrier left at 0 Hz would pass for a comparator offset, so the channel is parked beside it.
_PARKING_CYCLES = 0.0955


@bulk_kernel
def _filter(values: Array, real_taps: Array, imag_taps: Array, stride: int, out: Array) -> None:
    """`values` is one channel's interleaved I and Q, and the taps are laid out to match."""
    for m in range(len(out)):
        span = values[m * stride : m * stride + len(real_taps)]
        real = imag = np.float32(0)
        for n in range(len(span)):
            real += span[n] * real_taps[n]
            imag += span[n] * imag_taps[n]
        out[m] = complex(real, imag)


def _half_length(rate_hz: float, bandwidth_hz: float) -> int:
    transition_rad = math.pi * bandwidth_hz / rate_hz
    return math.ceil((_STOPBAND_DB - 8) / (2.285 * transition_rad) / 2)


def outputs_of(inputs: range, stream: Stream) -> range:
    """The outputs whose whole filter lies within these unbroken inputs."""
    assert stream.channel is not None and stream.sample_rate_hz is not None
    half, step = _half_length(stream.sample_rate_hz, stream.channel.bandwidth_hz), stream.decimation
    first = -(-(inputs.start + half) // step)
    return range(first, max(first, (inputs.stop - 1 - half) // step + 1))


def design_taps(rate_hz: float, offset_hz: float, bandwidth_hz: float) -> Array:
    """A Kaiser band-pass: flat over the middle half, −6 dB at the edges, stopped beyond 1.5 ×."""
    half = _half_length(rate_hz, bandwidth_hz)
    lags = np.arange(-half, half + 1)
    taps = np.sinc(bandwidth_hz / rate_hz * lags) * np.kaiser(
        len(lags), 0.1102 * (_STOPBAND_DB - 8.7)
    )
    return np.asarray(taps / taps.sum() * np.exp(-2j * np.pi * offset_hz / rate_hz * lags))


class ChannelFilter(Block):
    def __init__(self) -> None:
        super().__init__()
        self._key: object = None
        self._history = np.empty((0, 0), np.complex64)
        self._history_start = 0

    def warm_up(self) -> None:
        taps = np.zeros(2, np.float32)
        _filter(taps, taps, taps, 2, np.empty(1, np.complex64))

    def process(self, message: Message) -> Iterator[Samples]:
        assert isinstance(message, Samples)
        if self._key is None and message.count >= 64:
            levels = np.unique(message.lanes[0][:4096])
            if len(levels) == 2 and levels[0] == -levels[1]:
                raise InputError(ALREADY_ONE_BIT)
        self._configure(message.stream)
        for piece in finite_pieces(message):
            yield from self._decimate(piece)

    def _configure(self, stream: Stream) -> None:
        channel, rate_hz = stream.channel, stream.sample_rate_hz
        assert channel is not None and rate_hz is not None
        if (key := (stream.id, stream.channels, channel, rate_hz)) == self._key:
            return
        self._key, self._history = key, np.empty((stream.channels, 0), np.complex64)
        taps = design_taps(rate_hz, channel.offset_hz, channel.bandwidth_hz).astype(np.complex64)
        self._half = len(taps) // 2
        self._taps = taps.conj().view(np.float32), (1j * taps.conj()).view(np.float32)
        self._cycles_per_output = _PARKING_CYCLES - channel.offset_hz / rate_hz * stream.decimation
        if abs(channel.offset_hz) < 0.75 * channel.bandwidth_hz:
            self._cycles_per_output = 0.0  # the radio's own DC is in band, and must stay an offset

    def _decimate(self, samples: Samples) -> Iterator[Samples]:
        if samples.start != self._history_start + self._history.shape[1]:
            self._history, self._history_start = self._history[:, :0], samples.start
        values = np.concatenate([self._history, samples.to_complex()], axis=1)
        begin, step = self._history_start, samples.stream.decimation
        outputs = outputs_of(range(begin, begin + values.shape[1]), samples.stream)
        first, stop = outputs.start, outputs.stop
        out = np.empty((len(values), stop - first), np.complex64)
        skip = first * step - self._half - begin
        for row, target in zip(values, out, strict=True):
            _filter(row[skip:].view(np.float32), *self._taps, 2 * step, target)
        used = min(stop * step - self._half - begin, values.shape[1])
        self._history, self._history_start = values[:, used:], begin + used
        if stop > first:
            turns = np.arange(first, stop) * self._cycles_per_output % 1
            mixed = (out * np.exp(2j * np.pi * turns)).astype(np.complex64)
            lanes = list(mixed.view(np.float32).reshape(len(mixed), -1, 1, 2))
            yield Samples(samples.stream.filtered(), first, lanes, samples.arrived_s)
