"""What the synthetic array sees. Every value is a function of the seed and the sample index."""

import math
from functools import cache
from typing import Literal

import msgspec
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import Geometry, wrap_180, wrap_360
from blocks.estimation.model.manifold import steering_vectors
from blocks.kernels.jit import bulk_kernel, helper
from hardware.busy_band import BusyBand

Waveform = Literal["gaussian", "tone", "fm", "qpsk"]

_STEER_EVERY = 512
_STEPS_IN_A_FADE = 50
_SCATTERERS = 12
_CARRIER_CYCLES = 0.0381966  # per sample, far from any small fraction
_SYMBOL_SAMPLES = 4
_FILTER_SPAN = 6


class Scene(msgspec.Struct, frozen=True):
    seed: int = 0
    true_bearing: float = 20.0
    true_elevation: float = 0.0
    true_snr_db: float = 0.0
    waveform: Waveform = "gaussian"
    sweep_rate: float = 0.0
    """Degrees a second. In front of a linear array the source turns round at ±70°."""
    on_off: tuple[float, float] | None = None
    """Seconds on, then seconds off."""
    busy_band: int = 0
    """Emitters across the band, in place of the one source."""
    second_bearing: float | None = None
    second_elevation: float = 0.0
    second_db: float = -6.0
    echo_bearing: float | None = None
    echo_db: float = -6.0
    fading: float | None = None
    """The scatterers' greatest Doppler shift, in hertz."""
    fading_db: float = -6.0
    fading_spread: float = 20.0
    comparator_offset: float = 0.0
    comparator_hysteresis: float = 0.0
    gain_error_db: float = 0.0
    phase_error: float = 0.0
    oversampling: int = 1

    def bearing_at(self, time_s: float, linear: bool) -> float:
        bearing = self.true_bearing + self.sweep_rate * time_s
        if not linear:
            return wrap_360(bearing)
        if not self.sweep_rate:
            return bearing
        turn = max(70.0, abs(wrap_180(self.true_bearing)))
        return turn - abs((bearing + turn) % (4 * turn) - 2 * turn)

    def is_on(self, time_s: float) -> bool:
        return self.on_off is None or time_s % sum(self.on_off) < self.on_off[0]


@cache
def _quantiles() -> Array:
    """65,536 equally likely normal values: a lookup is several times faster than a ziggurat."""
    values = ndtri((np.arange(1 << 16) + 0.5) / (1 << 16))
    return np.asarray(values / values.std(), np.float32)


@helper
def _scramble(counter: np.uint64) -> np.uint64:
    """SplitMix64."""
    x = counter * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> np.uint64(31)


@bulk_kernel
def _fill_noise(out: Array, counter: int, quantiles: Array) -> None:
    low = np.uint64(0xFFFF)
    for n in range(len(out) // 4):
        bits = _scramble(np.uint64(counter + n))
        out[4 * n] = quantiles[bits & low]
        out[4 * n + 1] = quantiles[bits >> np.uint64(16) & low]
        out[4 * n + 2] = quantiles[bits >> np.uint64(32) & low]
        out[4 * n + 3] = quantiles[bits >> np.uint64(48)]


@bulk_kernel
def _add_steered(out: Array, source: Array, gains: Array, every: int, skip: int) -> None:
    """Add the source to one element, under a gain that changes `every` so many samples."""
    for cell in range(len(gains)):
        first = max(0, cell * every - skip)
        stop = (cell + 1) * every - skip
        target = out[first:stop]
        span = source[first:stop]
        gain = gains[cell]
        for n in range(len(span)):
            target[n] += gain * span[n]


@bulk_kernel
def _compare(values: Array, half_gap: float, states: Array) -> None:
    """Comparators with hysteresis, in place, on [time, I/Q]."""
    for n in range(len(values)):
        for part in range(2):
            states[part] = 1.0 if values[n, part] + half_gap * states[part] >= 0 else -1.0
            values[n, part] = states[part]


class Renderer:
    """Turns a scene into samples with unit noise in I and Q, as in the paper."""

    def __init__(
        self, scene: Scene, geometry: Geometry, rate_hz: float, band: BusyBand | None = None
    ) -> None:
        self._scene = scene
        self._geometry = geometry
        self._rate_hz = rate_hz
        self._band = band
        elements = geometry.elements
        rng = np.random.default_rng(scene.seed)
        self._keys = rng.integers(1 << 62, size=elements + 2).tolist()
        gains_db, phases_deg, *offsets = rng.uniform(-1, 1, (4, elements))
        self._gains = 10 ** ((scene.true_snr_db + scene.gain_error_db * gains_db) / 20) * np.exp(
            1j * np.radians(scene.phase_error * phases_deg)
        )
        self._offsets = scene.comparator_offset * (offsets[0] + 1j * offsets[1])
        self._echo_turn, self._carrier_turn = rng.random(2)
        self._comparators = np.ones((elements, 2))
        self._scatterers = rng.uniform(-1, 1, (_SCATTERERS, 3)).tolist()
        fade_samples = rate_hz / max(scene.fading or 0, 1e-9)
        self._steer_every = min(_STEER_EVERY, math.ceil(fade_samples / _STEPS_IN_A_FADE))

    def render(self, start: int, count: int) -> list[Array]:
        """One complex64 array for each element."""
        scene = self._scene
        every = self._steer_every
        cells = np.arange(start // every, (start + count - 1) // every + 1)
        times_s = ((cells + 0.5) * every / self._rate_hz).tolist()
        changing = scene.sweep_rate or scene.on_off
        bearings = [
            scene.bearing_at(t, self._geometry.is_linear)
            for t in times_s[: None if changing else 1]
        ]
        paths = self._steering(bearings, scene.true_elevation)
        if scene.echo_bearing is not None:
            echo = 10 ** (scene.echo_db / 20) * np.exp(2j * np.pi * self._echo_turn)
            paths = paths + echo * self._steering([scene.echo_bearing], scene.true_elevation)
        if scene.fading is not None:
            paths = paths + self._scatter(np.array(bearings), np.array(times_s), scene.fading)
        if scene.on_off:
            paths = paths * [scene.is_on(time_s) for time_s in times_s]
        emitters = [] if self._band else [(self._waveform(start, count), paths)]
        if scene.second_bearing is not None:
            paths = self._steering([scene.second_bearing], scene.second_elevation)
            emitters.append((self._noise(-2, start, count), 10 ** (scene.second_db / 20) * paths))

        rows = [self._noise(element, start, count) for element in range(len(self._gains))]
        if self._band:
            crowd = self._band.render(start, count)
            for row, heard, gain in zip(rows, crowd, self._gains.tolist(), strict=True):
                row += gain * heard
        for source, paths in emitters:
            gains = np.empty((len(rows), len(cells)), np.complex64)
            gains[:] = paths
            for row, element_gains in zip(rows, gains, strict=True):
                _add_steered(row, source, element_gains, every, start % every)
        for row, offset, states in zip(rows, self._offsets, self._comparators, strict=True):
            if offset:
                row += np.complex64(offset)
            if scene.comparator_hysteresis:
                _compare(
                    row.view(np.float32).reshape(-1, 2), scene.comparator_hysteresis / 2, states
                )
        return rows

    def _scatter(self, bearings_deg: Floats, times_s: Floats, doppler_hz: float) -> Array:
        """Clarke's model: each scatterer's Doppler shift is that of a random way of moving."""
        scene = self._scene
        paths = sum(
            self._steering(bearings_deg + side * scene.fading_spread, scene.true_elevation)
            * np.exp(2j * np.pi * (doppler_hz * math.cos(math.pi * way) * times_s + turn))
            for side, way, turn in self._scatterers
        )
        return np.asarray(paths * 10 ** (scene.fading_db / 20) / math.sqrt(_SCATTERERS))

    def _steering(self, bearings_deg: ArrayLike, elevation_deg: float) -> Array:
        responses = steering_vectors(self._geometry, bearings_deg, elevation_deg)
        return np.asarray((self._gains * responses).T)

    def _white(self, key: int, start: int, count: int) -> Array:
        values = np.empty((start % 2 + count + 1) // 2 * 4, np.float32)
        _fill_noise(values, self._keys[key] + start // 2, _quantiles())
        return values.view(np.complex64)[start % 2 :][:count]

    def _noise(self, key: int, start: int, count: int) -> Array:
        factor = self._scene.oversampling
        if factor == 1:
            return self._white(key, start, count)
        slow = self._white(key, start // factor, count // factor + 2 * _FILTER_SPAN + 2)
        return _interpolate(slow, factor)[start % factor :][:count]

    def _waveform(self, start: int, count: int) -> Array:
        kind = self._scene.waveform
        factor = self._scene.oversampling
        if kind == "gaussian":
            return self._noise(-1, start, count)
        time: Floats = np.arange(start, start + count) / factor
        turns = _CARRIER_CYCLES * time + self._carrier_turn
        if kind == "fm":
            turns += 2.3 * np.sin(0.0171 * time) + 3.1 * np.sin(0.00643 * time)
        elif kind == "qpsk":
            symbols = np.arange(start, start + count) // (_SYMBOL_SAMPLES * factor)
            draws = self._white(-1, int(symbols[0]), int(symbols[-1] - symbols[0]) + 1)
            turns += ((draws.real > 0) / 2 + (draws.imag > 0) / 4)[symbols - symbols[0]]
        angles = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
        return np.asarray(math.sqrt(2) * (np.cos(angles) + 1j * np.sin(angles)), np.complex64)


def _interpolate(slow: Array, factor: int) -> Array:
    """Band-limited interpolation that keeps the variance, less the filter's length."""
    lags = np.arange(2 * _FILTER_SPAN)[:, None] - (_FILTER_SPAN - 1) - np.arange(factor) / factor
    taps = np.sinc(lags) * np.cos(np.pi * lags / (2 * _FILTER_SPAN)) ** 2
    taps = (taps / np.linalg.norm(taps, axis=0)).astype(np.float32)
    count = len(slow) - len(taps) + 1
    fast = np.zeros((factor, count), np.complex64)
    for lag, row in enumerate(taps):
        fast += row[:, None] * slow[lag : lag + count]
    return fast.T.ravel()
