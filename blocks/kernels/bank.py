"""The channeliser's passes on either side of its inverse transforms."""

import numpy as np

from blocks.kernels.jit import bulk_kernel
from blocks.theory.geometry import Array


@bulk_kernel
def fold(spectra: Array, first_bins: Array, gains: Array, folded: Array) -> None:
    """Weigh each channel's bins, and alias them as decimation does.

    `spectra` is [block, bin, comparator], and `folded` [block, bin, channel × comparator].
    """
    blocks, length, width = spectra.shape
    outputs = folded.shape[1]
    for block in range(blocks):
        for channel in range(len(first_bins)):
            source, target = first_bins[channel], first_bins[channel] % outputs
            for gain in gains[channel]:
                for n in range(width):  # unsigned indices skip the test for wrapping round
                    place = np.uint64(target), np.uint64(channel * width + n)
                    folded[block][place] += gain * spectra[block, np.uint64(source), n]
                source = source + 1 if source + 1 < length else 0
                target = target + 1 if target + 1 < outputs else 0


@bulk_kernel
def turn_and_measure(
    cut: Array, margin: int, kept: int, skipped: int, turns: Array, out: Array, levels: Array
) -> None:
    """Copy what each block keeps after its margin, but for the `skipped` first, with their turns.

    Both hold I and Q as floats. `levels` is given each cell's mean power, as [channel, cell].
    """
    width = out.shape[1] // 2
    elements, powers = width // len(levels), np.empty(width, np.float32)
    for cell in range(levels.shape[1]):
        first = max(0, 64 * cell - skipped % 64)
        stop = min(len(out), 64 * (cell + 1) - skipped % 64)
        powers[:] = 0
        for time in range(first, stop):
            block, place = divmod(time + skipped, kept)
            values, target, turn = cut[block, margin + place], out[time], turns[time]
            for n in range(width):
                x, y = values[2 * n], values[2 * n + 1]
                target[2 * n] = x * turn.real - y * turn.imag
                target[2 * n + 1] = x * turn.imag + y * turn.real
                powers[n] += x * x + y * y
        for channel in range(len(levels)):
            total = 0.0
            for k in range(elements):
                total += powers[channel * elements + k]
            levels[channel, cell] = total / (elements * (stop - first))
