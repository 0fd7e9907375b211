"""FIR filters in direct form, over samples whose I and Q alternate as float32."""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import bulk_kernel

# The outputs that are worked on together, so that every tap finds them in the first-level cache.
_TILE = 2048


@bulk_kernel
def correlate(values: Array, taps: Array) -> Array:
    """Returns `np.correlate` of I and of Q with real taps: out[n] = Σ taps[m] values[n + 2m]."""
    out = np.zeros(len(values) - 2 * (len(taps) - 1), np.float32)
    for first in range(0, len(out), _TILE):
        target = out[first : first + _TILE]
        for lag in range(len(taps)):
            tap = taps[lag]
            lagged = values[first + 2 * lag :]
            for n in range(len(target)):
                target[n] += tap * lagged[n]
    return out


@bulk_kernel
def decimate(values: Array, for_i: Array, for_q: Array, stride: int, out: Array) -> None:
    """Fills out[m] with Σₙ (for_i[n] + j for_q[n]) values[m × stride + n]."""
    for m in range(len(out)):
        span = values[m * stride : m * stride + len(for_i)]
        in_phase = quadrature = np.float32(0)
        for n in range(len(span)):
            in_phase += span[n] * for_i[n]
            quadrature += span[n] * for_q[n]
        out[m] = complex(in_phase, quadrature)
