"""A band full of voice, pulsed and wide emitters, as a function of the seed and the sample index.

Some voices share a channel: one answers the other, and begins before that has finished. Each
emitter is drawn at a low rate in overlapping blocks, and one inverse transform raises them all.
"""

import cmath
import math
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import wrap_180
from blocks.core.record import Bearing
from blocks.core.stream import Stream
from blocks.estimation.model.manifold import steering_vectors
from blocks.kernels.jit import bulk_kernel

_Kind = Literal["voice", "pulsed", "wide"]

# 192 channels: 12.5 kHz at 2.4 MS/s.
_BLOCK = 12288
_CHANNEL_BINS = 64
_STEP = _BLOCK // 2
_USED_CHANNELS = 172
_SPARE_CHANNELS = 3
_CHANNELS: dict[_Kind, int] = {"voice": 1, "pulsed": 1, "wide": 14}
_DEVIATIONS: dict[_Kind, float] = {"voice": 0.1, "pulsed": 0.0, "wide": 2.4}  # rms, in channels
_SNRS_DB: dict[_Kind, tuple[float, float]] = {
    "voice": (0, 40),
    "pulsed": (20, 30),
    "wide": (20, 30),
}
_VOICES_TO_A_REPLY = 6
# A reply's start and length, as shares of the first talker's period, of which that takes 0.7.
_REPLY_FROM = 0.55
_REPLY_LASTS = 0.4
_REPLY_DB = 4.0  # the most by which it is stronger or weaker
_REPLY_APART_DEG = 30.0
_TONES = 6  # in the modulation
_HIGHEST_TONE = 0.15  # in channels
_PULSE_S = 0.04
_EDGE_S = 0.002
_FOR_EVER_S = 1e9


class Transmitter(NamedTuple):
    kind: _Kind
    centre_bin: int
    """Even, so that the carrier's phase is the same at the start of every block."""
    bearing_deg: float
    gains: Array
    tones: Floats
    """[cycles a sample, peak turn in radians, phase] of each."""
    period_s: float
    on_s: float
    late_s: float


class BusyBand:
    def __init__(self, count: int, seed: int, stream: Stream, retuned_hz: float = 0.0) -> None:
        """The radio has been retuned by so much since the band was laid out. Beyond its first
        tuning the band repeats, so that there is something to hear anywhere."""
        rng = np.random.default_rng([seed, count])
        self._rate_hz = stream.format.sample_rate_hz or 1.0
        kinds: list[_Kind] = [
            "wide" if n % 16 == 2 and n < 32 else "pulsed" if n % 6 == 1 else "voice"
            for n in range(count)
        ]
        rng.shuffle(kinds)
        widths = np.array([_CHANNELS[kind] + _SPARE_CHANNELS - 1 for kind in kinds], float)
        self._centre_hz = stream.format.frequency_hz if stream.format.scan else None
        firsts, lengths = _stretches(stream)
        room = max(_USED_CHANNELS, lengths.sum())
        gaps = rng.dirichlet(np.full(count + 1, 3)) * (room - widths.sum())
        along = np.cumsum(widths + gaps[:-1]) - widths / 2 - (room - lengths.sum()) / 2
        stretch = np.searchsorted(np.cumsum(lengths)[:-1], along)
        centres = along + (firsts - np.cumsum(lengths) + lengths)[stretch]
        bins = centres * _CHANNEL_BINS
        if not stream.format.scan:
            bins = (bins - retuned_hz / self._rate_hz * _BLOCK + _BLOCK / 2) % _BLOCK - _BLOCK / 2
        self._emitters = [
            _drawn(kind, 2 * round(centre_bin / 2), stream, rng)
            for kind, centre_bin in zip(kinds, bins.tolist(), strict=True)
        ]
        voices = [n for n, kind in enumerate(kinds) if kind == "voice"]
        for first, reply in zip(
            voices[::_VOICES_TO_A_REPLY],
            voices[_VOICES_TO_A_REPLY - 1 :: _VOICES_TO_A_REPLY],
            strict=False,
        ):
            self._emitters[reply] = _answering(self._emitters[first], stream, rng)

    def render(self, start: int, count: int) -> Array:
        """[element, time] of complex64."""
        blocks = np.arange(start // _STEP - 1, (start + count - 1) // _STEP + 1)
        spectra = np.zeros((len(self._emitters[0].gains), len(blocks), _BLOCK), np.complex64)
        for emitter in self._emitters:
            if 2 * abs(emitter.centre_bin) + _CHANNELS[emitter.kind] * _CHANNEL_BINS > _BLOCK:
                continue  # it is for another tuning of a scan
            own = fft.fft(self._slow(emitter, blocks), norm="forward", overwrite_x=True)
            _place(own, emitter.centre_bin, emitter.gains, spectra)
        raised = fft.ifft(spectra, norm="forward", overwrite_x=True)
        joined = (raised[:, :-1, _STEP:] + raised[:, 1:, :_STEP]).reshape(len(raised), -1)
        return np.asarray(joined[:, start % _STEP :][:, :count])

    def bearing_of(self, record: Bearing) -> float | None:
        """Of the emitter in a record's channels that is nearest to its bearing, if there is one."""
        offset_hz = record.offset_hz or 0
        if self._centre_hz and record.frequency_hz:
            offset_hz = record.frequency_hz - self._centre_hz
        at = offset_hz / self._rate_hz * _BLOCK
        reach = (record.bandwidth_hz or 0) / self._rate_hz * _BLOCK / 2
        there = [
            each.bearing_deg
            for each in self._emitters
            if abs(each.centre_bin - at) <= reach + _CHANNELS[each.kind] * _CHANNEL_BINS / 2
        ]
        return min(
            there, key=lambda deg: abs(wrap_180(deg - (record.bearing_deg or 0))), default=None
        )

    def _slow(self, emitter: Transmitter, blocks: Array) -> Array:
        """[block, time], under a window that adds up to 1 with its neighbours'."""
        out = np.empty(
            (len(blocks), _CHANNEL_BINS * (32 if emitter.kind == "wide" else 4)), np.complex64
        )
        keying = np.array([emitter.period_s, emitter.on_s, emitter.late_s, _EDGE_S]) * self._rate_hz
        _modulate(blocks * _STEP, emitter.tones, keying, out)
        return out


def _stretches(stream: Stream) -> tuple[Floats, Floats]:
    """Returns where emitters may lie: each stretch's first channel from the centre, and its length.
    In a scan they keep their frequencies, across all that it covers."""
    if not (stream.format.scan and stream.format.frequency_hz and stream.format.sample_rate_hz):
        return np.array([-_USED_CHANNELS / 2]), np.array([float(_USED_CHANNELS)])
    channel_hz = stream.format.sample_rate_hz * _CHANNEL_BINS / _BLOCK
    lows, highs = (
        np.array(stream.format.scan.spans_hz).T - stream.format.frequency_hz
    ) / channel_hz
    margins = np.minimum((_BLOCK / _CHANNEL_BINS - _USED_CHANNELS) / 2, (highs - lows) / 4)
    return lows + margins, highs - lows - 2 * margins


@bulk_kernel
def _modulate(starts: Array, tones: Floats, keying: Floats, out: Array) -> None:
    """`keying` is the period, the time on, the head start and the edges' length, in samples."""
    size = out.shape[1]
    (period, on, late, edge) = keying
    step = _BLOCK / size
    phasors = np.empty(len(tones), np.complex128)
    turns = np.empty(len(tones), np.complex128)
    for block in range(len(starts)):
        for t in range(len(tones)):
            phasors[t] = cmath.rect(
                tones[t, 1], math.tau * (tones[t, 0] * starts[block] + tones[t, 2])
            )
            turns[t] = cmath.rect(1.0, math.tau * tones[t, 0] * step)
        since = (starts[block] + late) % period
        window = 1 + 0j
        window_turn = cmath.rect(1.0, math.pi / size)
        for n in range(size):
            angle = 0.0
            for t in range(len(tones)):
                angle += phasors[t].imag
                phasors[t] *= turns[t]
            ramp = min(1.0, max(0.0, min(since, on - since) / edge))
            out[block, n] = cmath.rect(ramp**2 * (3 - 2 * ramp) * window.imag**2, angle)
            since += step
            if since >= period:
                since -= period
            window = window * window_turn


@bulk_kernel
def _place(own: Array, centre_bin: int, gains: Array, spectra: Array) -> None:
    size = own.shape[1]
    for element in range(len(gains)):
        for block in range(len(own)):
            for n in range(size):
                place = (centre_bin + (n if 2 * n < size else n - size)) % _BLOCK
                spectra[element, block, place] += gains[element] * own[block, n]


def _answering(first: Transmitter, stream: Stream, rng: np.random.Generator) -> Transmitter:
    """Returns a second talker in the first one's channel."""
    reply = first
    while abs(wrap_180(reply.bearing_deg - first.bearing_deg)) < _REPLY_APART_DEG:
        reply = _drawn("voice", first.centre_bin, stream, rng)
    scale = np.linalg.norm(first.gains) / np.linalg.norm(reply.gains)
    return reply._replace(
        gains=reply.gains * np.float32(scale * 10 ** (rng.uniform(-_REPLY_DB, _REPLY_DB) / 20)),
        period_s=first.period_s,
        on_s=_REPLY_LASTS * first.period_s,
        late_s=first.late_s + (1 - _REPLY_FROM) * first.period_s,
    )


def _drawn(kind: _Kind, centre_bin: int, stream: Stream, rng: np.random.Generator) -> Transmitter:
    channel_cycles = _CHANNEL_BINS / _BLOCK
    geometry = stream.geometry_at(centre_bin / _BLOCK * (stream.format.sample_rate_hz or 1.0))
    bearing_deg = round(rng.uniform(*((-65, 65) if geometry.is_linear else (0, 360))), 1)
    amplitude = np.sqrt(
        2 * channel_cycles * _CHANNELS[kind] * 10 ** (rng.uniform(*_SNRS_DB[kind]) / 10)
    )
    gains = amplitude * steering_vectors(geometry, bearing_deg)[0]
    highest = _HIGHEST_TONE * _CHANNELS[kind] ** 0.7
    tones = rng.uniform(0.2 * highest, highest, _TONES)
    peaks_rad = _DEVIATIONS[kind] * np.sqrt(2 / _TONES) / tones
    period_s = rng.uniform(0.6, 1.3) if kind == "pulsed" else rng.uniform(6, 16)
    on_s = _PULSE_S if kind == "pulsed" else 0.7 * period_s
    late_s = rng.uniform(0, period_s)
    if kind == "wide":
        period_s = _FOR_EVER_S
        on_s = _FOR_EVER_S
        late_s = 1.0
    modulation = np.c_[tones * channel_cycles, peaks_rad, rng.random(_TONES)]
    return Transmitter(
        kind,
        centre_bin,
        bearing_deg,
        gains.astype(np.complex64),
        modulation,
        period_s,
        on_s,
        late_s,
    )
