"""The band's power against frequency, from one chunk, for displays."""

import msgspec
import numpy as np
from scipy import fft

from blocks.core.arrays import Array, Floats
from blocks.core.chunks import Bits, Chunk
from blocks.filters.turns import baseband_of

_MOST_BINS = 1024  # of a spectrum
_FEWEST_BINS = 16  # a chunk that is too short for so many gives none
_FEWEST_SEGMENTS = 4  # that are averaged: a short chunk gets fewer bins instead
_MOST_VALUES = 1 << 17  # a quarter of a millisecond's work, and smooth to about 0.4 dB
_LEAST_POWER = 1e-30  # keeps the level of silence finite


class Spectrum(msgspec.Struct):
    """Levels in order of rising frequency."""

    offsets_hz: list[float] | None
    """From the centre frequency. Without a sample rate, the levels span it evenly."""
    levels_db: list[float]
    """Of the input's own units, as the elements' mean."""
    frequency_hz: float | None
    """Of the centre."""


def spectrum_of(chunk: Chunk) -> Spectrum | None:
    """Returns the chunk's spectrum, or None if it is too short or holds no finite power."""
    stream = chunk.stream
    band = stream.format.band
    if isinstance(chunk, Bits) and chunk.levels is not None and band:
        # Its channels' levels are the spectrum: those of the raster, if there is one.
        first = len(band.listed_hz) if band.raster_count else 0
        order = first + np.argsort(band.offsets_hz[first:])
        return _in_db(band.offsets_hz[order], chunk.levels.mean(axis=1)[order], chunk)
    if chunk.count < _FEWEST_BINS * _FEWEST_SEGMENTS:
        return None

    chunk = chunk.cut(0, min(chunk.count, _MOST_VALUES // stream.format.inputs))
    values = baseband_of(chunk)
    if stream.pending.channel_map:
        values = values[:, list(stream.pending.channel_map)]
    powers = _welch_powers(values)
    rate_hz = stream.format.sample_rate_hz
    if rate_hz is None:
        return _in_db(None, powers, chunk)
    pending_band = stream.pending.band
    if pending_band and pending_band.real_at_hz is not None:
        offsets_hz, zone_powers = _nyquist_zone(powers, rate_hz, pending_band.real_at_hz)
        return _in_db(offsets_hz, zone_powers, chunk)
    cycles = np.arange(len(powers)) / len(powers) - 0.5
    return _in_db(cycles * rate_hz, powers, chunk)


def _welch_powers(values: Array) -> Floats:
    """Returns the mean power of [time, element] in each bin, from −½ cycle a sample upwards.

    It is Welch's method, with Blackman windows that do not overlap.
    """
    longest_segment = len(values) // _FEWEST_SEGMENTS
    bins = min(_MOST_BINS, 1 << (longest_segment.bit_length() - 1))  # a power of two
    segments = values[: len(values) // bins * bins].reshape(-1, bins, values.shape[1])
    window = np.blackman(bins).astype(np.float32)
    with np.errstate(all="ignore"):
        spectra = fft.fft(segments * (window / window.sum())[:, None], axis=1)
        return np.asarray(fft.fftshift((np.abs(spectra) ** 2).mean(axis=(0, 2), dtype=float)))


def _nyquist_zone(powers: Floats, rate_hz: float, centre_hz: float) -> tuple[Floats, Floats]:
    """Returns the offsets and the powers of real samples, in the half of the sample rate that
    holds their centre. The other half is its mirror image."""
    count = len(powers)
    zone_start_cycles = np.floor(2 * centre_hz / rate_hz) / 2
    bins = np.arange(count // 2) + round(zone_start_cycles * count)  # counted from 0 Hz
    return bins / count * rate_hz - centre_hz, powers.take(bins + count // 2, mode="wrap")


def _in_db(offsets_hz: Floats | None, powers: Floats, chunk: Chunk) -> Spectrum | None:
    """Returns the powers as a spectrum, to a tenth of a decibel, or None if one is not finite."""
    if not np.isfinite(powers).all():
        return None
    levels_db = 10 * np.log10(np.maximum(powers, _LEAST_POWER, dtype=float))
    return Spectrum(
        offsets_hz=None if offsets_hz is None else offsets_hz.tolist(),
        levels_db=levels_db.round(1).tolist(),
        frequency_hz=chunk.stream.frequency_at(0.0),
    )
