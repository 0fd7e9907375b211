"""Direct filters over I and Q."""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import bulk_kernel

_TILE = 2048  # values, so that every tap finds them in the first cache


@bulk_kernel
def correlate(values: Array, taps: Array) -> Array:
    """`np.correlate` of I and of Q, which alternate in `values` as float32."""
    out = np.zeros(len(values) - 2 * (len(taps) - 1), np.float32)
    for first in range(0, len(out), _TILE):
        target = out[first : first + _TILE]
        for lag in range(len(taps)):
            tap, span = taps[lag], values[first + 2 * lag :]
            for n in range(len(target)):
                target[n] += tap * span[n]
    return out


@bulk_kernel
def decimate(values: Array, for_i: Array, for_q: Array, stride: int, out: Array) -> None:
    """Output m is the floats from m × `stride` on, weighed once for its I and once for its Q."""
    for m in range(len(out)):
        span = values[m * stride : m * stride + len(for_i)]
        in_phase = quadrature = np.float32(0)
        for n in range(len(span)):
            in_phase += span[n] * for_i[n]
            quadrature += span[n] * for_q[n]
        out[m] = complex(in_phase, quadrature)
