"""A real filter over I and Q."""

import numpy as np

from blocks.kernels.jit import bulk_kernel
from blocks.theory.geometry import Array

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
