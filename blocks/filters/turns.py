"""The turn that a channel's samples are given before the limiter, and undoing it.

All elements are turned alike, so no bearing feels it. A spectrum does, so whatever hands samples
to a user calls `baseband_of`.
"""

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.core.band import Band
from blocks.core.chunks import Bits, Chunk
from blocks.filters.response import STOPPED_WIDTHS

# A carrier left at 0 Hz would pass for a comparator offset, so a lone channel is parked beside it.
_PARKING_CYCLES = 0.0955


def turns_of(band: Band, outputs: range) -> Floats:
    """Returns the cycles by which the channeliser turns each of these outputs.

    A bank's turns are random, so that no signal can lock to the sample clock.
    """
    indices = np.arange(outputs.start, outputs.stop, dtype=np.uint64)
    if band.is_bank:
        return np.asarray(_scrambled(indices) / 2.0**64)
    centre = float(band.sampled_cycles[0])
    if abs(centre) * band.input_rate_hz < STOPPED_WIDTHS * band.bandwidth_hz:
        return np.zeros(len(indices))  # the radio's own DC is in band, and must stay an offset
    return np.asarray(indices * (_PARKING_CYCLES - centre * band.decimation) % 1)


def centre_phasors(band: Band, channel: int, outputs: range) -> Array:
    """Returns what a unit carrier at the channel's centre becomes in each of these outputs.

    The filter mixes nothing down, so the centre aliases to some frequency and is then turned.
    """
    aliased_cycles = band.sampled_cycles[channel] * band.decimation % 1
    cycles = turns_of(band, outputs) + aliased_cycles * np.arange(outputs.start, outputs.stop) % 1
    return np.asarray(np.exp(2j * np.pi * cycles), np.complex64)


def baseband_of(chunk: Chunk, channel: int = 0) -> Array:
    """Returns the samples as [time, element], with the channel's centre at 0 Hz.

    Those of a whole band come as they are.
    """
    stream = chunk.stream
    inputs = stream.format.inputs
    if isinstance(chunk, Bits):
        values = chunk.values(channel)
    else:
        values = chunk.values()[:, channel * inputs : (channel + 1) * inputs]
    band = stream.format.band
    if band is None:
        return values
    centre = centre_phasors(band, channel, range(chunk.start, chunk.start + chunk.count))
    if stream.pending.conjugation:  # `values` has conjugated the turn too
        centre = centre.conj()
    return np.asarray(values * centre.conj()[:, None])


def _scrambled(x: Array) -> Array:
    """Returns SplitMix64's finishing function of x. Stored banks rest on it, so it never
    changes."""
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(x ^ x >> np.uint64(31))
