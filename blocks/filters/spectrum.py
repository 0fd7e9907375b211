"""The band's power against frequency, from one chunk, for displays."""

import msgspec
import numpy as np
from scipy import fft

from blocks.core.arrays import Array, Floats
from blocks.core.chunks import Bits, Chunk
from blocks.filters.turns import baseband_of

_MOST_BINS = 1024
_FEWEST_BINS = 16
_FEWEST_PIECES = 4
_MOST_VALUES = 1 << 17  # a quarter of a millisecond's work, and smooth to about 0.4 dB
_FLOOR = 1e-30


class Spectrum(msgspec.Struct):
    offsets_hz: list[float] | None
    """From the centre frequency. Without a sample rate, the levels span it evenly."""
    levels_db: list[float]
    """Of the input's own units, as the elements' mean."""
    frequency_hz: float | None
    """Of the centre."""


def spectrum_of(chunk: Chunk) -> Spectrum | None:
    """Returns None if the chunk is too short, or holds no finite power."""
    stream = chunk.stream
    band = chunk.stream.format.band
    if isinstance(chunk, Bits) and chunk.levels is not None and band:
        first = len(band.listed_hz) if band.raster_count else 0
        order = first + np.argsort(band.offsets_hz[first:])
        return _in_db(band.offsets_hz[order], chunk.levels.mean(axis=1)[order], chunk)
    if chunk.count < _FEWEST_BINS * _FEWEST_PIECES:
        return None
    chunk = chunk.cut(0, min(chunk.count, _MOST_VALUES // stream.format.inputs))
    values = baseband_of(chunk)[:, list(stream.pending.channel_map) or slice(None)]
    powers = _powers(values)
    cycles = np.arange(len(powers)) / len(powers) - 0.5
    if stream.format.sample_rate_hz is None:
        return _in_db(None, powers, chunk)
    if not (due := stream.pending.band) or due.real_at_hz is None:
        return _in_db(cycles * stream.format.sample_rate_hz, powers, chunk)
    zone = np.floor(2 * due.real_at_hz / stream.format.sample_rate_hz) / 2
    bins = np.arange(len(powers) // 2) + round(zone * len(powers))
    offsets_hz = bins / len(powers) * stream.format.sample_rate_hz - due.real_at_hz
    return _in_db(offsets_hz, powers.take(bins + len(powers) // 2, mode="wrap"), chunk)


def _powers(values: Array) -> Floats:
    """Welch's method, from −½ cycle a sample upwards."""
    bins = min(_MOST_BINS, 1 << (len(values) // _FEWEST_PIECES).bit_length() - 1)
    pieces = values[: len(values) // bins * bins].reshape(-1, bins, values.shape[1])
    window = np.blackman(bins).astype(np.float32)
    with np.errstate(all="ignore"):
        spectra = fft.fft(pieces * (window / window.sum())[:, None], axis=1)
        return np.asarray(fft.fftshift((np.abs(spectra) ** 2).mean(axis=(0, 2), dtype=float)))


def _in_db(offsets_hz: Floats | None, powers: Floats, chunk: Chunk) -> Spectrum | None:
    if not np.isfinite(powers).all():
        return None
    levels_db = (10 * np.log10(np.maximum(powers, _FLOOR, dtype=float))).round(1).tolist()
    offsets = None if offsets_hz is None else offsets_hz.tolist()
    return Spectrum(offsets, levels_db, chunk.stream.frequency_at(0.0))
