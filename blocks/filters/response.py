"""What a channel is: its filter, and the outputs that an input gives."""

import math

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.band import Band
from blocks.core.integers import ceil_div
from blocks.core.stream import Stream

STOPPED_WIDTHS = 0.75
"""From a channel's centre to its stopband."""
KEPT_WIDTHS = 0.85
"""From its centre to where the stopband's first ripples have died away."""
_STOPBAND_DB = 90.0
_CHEBYSHEV_DEGREE = 64  # the response spans about 35 radians of its longest lag, so this is exact


def _half_length(width_cycles: float) -> int:
    """Returns half the taps, by Kaiser's formula for a transition of half the channel's width."""
    return math.ceil((_STOPBAND_DB - 8) / (2.285 * math.pi * width_cycles) / 2)


def half_length(band: Band) -> int:
    """Returns half the length of the longest filter."""
    return _half_length(min((band.bandwidth_hz, *band.listed_widths_hz)) / band.input_rate_hz)


def outputs_of(inputs: range, band: Band) -> range:
    """Returns the outputs whose whole filter lies within these unbroken inputs."""
    first = ceil_div(inputs.start + half_length(band), band.decimation)
    stop = (inputs.stop - 1 - half_length(band)) // band.decimation + 1
    return range(first, max(first, stop))


def low_pass(width_cycles: float, peak_lag: float = 0.0) -> Floats:
    """Returns a Kaiser filter: flat over the middle half, and −6 dB at the channel's edges.

    `peak_lag` moves it by a fraction of a sample.
    """
    half = _half_length(width_cycles)
    lags = np.arange(-half, half + 1) - peak_lag
    window = np.i0(0.1102 * (_STOPBAND_DB - 8.7) * np.sqrt((1 - (lags / half) ** 2).clip(0)))
    taps = np.where(abs(lags) <= half, np.sinc(width_cycles * lags) * window, 0)
    return np.asarray(taps / taps.sum())


def delays_by_channel(stream: Stream) -> tuple[float, ...]:
    """Returns the fractions of a sample that the filter is to remove, in the radio's order."""
    delays = np.zeros(stream.format.inputs)
    delays[list(stream.pending.channel_map) or slice(None)] = stream.delays_due or 0
    return tuple(delays.tolist())


def gains_at(width_cycles: float, cycles: Floats) -> Floats:
    """Returns the response of `low_pass`, and 0 well into its stopband.

    It is interpolated, as a bank asks at up to half a million places.
    """
    taps = low_pass(width_cycles)[_half_length(width_cycles) :]
    lags_rad = 2 * np.pi * np.arange(len(taps))
    reach = KEPT_WIDTHS * width_cycles

    def exact(places: Floats) -> Floats:
        return np.array([2 * (taps * np.cos(lags_rad * place)).sum() - taps[0] for place in places])

    curve = np.polynomial.Chebyshev.interpolate(exact, _CHEBYSHEV_DEGREE, [-reach, reach])
    return np.where(np.abs(cycles) <= reach, curve(cycles.clip(-reach, reach)), 0)
