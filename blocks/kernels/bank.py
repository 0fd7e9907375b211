"""The channeliser's passes on either side of its inverse transforms."""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import bulk_kernel


@bulk_kernel
def fold(spectra: Array, first_bins: Array, gains: Array, folded: Array) -> None:
    """Weigh each channel's bins, and alias them as decimation does.

    `spectra` is [block, bin, comparator], and `folded` [block, bin, channel × comparator].
    """
    blocks, length, width = spectra.shape
    outputs, (channels, bins) = folded.shape[1], gains.shape
    lowest = np.empty(channels, np.int64)  # of each channel's bins that alias to the output
    for block in range(blocks):
        spectrum = spectra[block]
        for channel in range(channels):
            lowest[channel] = -first_bins[channel] % outputs
        for output in range(outputs):  # in the order of memory, which is what takes the time
            row = folded[block, output]
            for n in range(len(row)):
                row[n] = 0
            for channel in range(channels):
                own = lowest[channel]
                lowest[channel] = own + 1 if own + 1 < outputs else 0
                while own < bins:
                    source, gain = first_bins[channel] + own, gains[channel, np.uint64(own)]
                    place = np.uint64(source - length if source >= length else source)
                    for n in range(width):  # unsigned indices skip the test for wrapping round
                        row[np.uint64(channel * width + n)] += gain * spectrum[place, n]
                    own += outputs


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


@bulk_kernel
def spread_signs(words: Array, first: int, values: Array) -> None:
    """Fill [time, row] with ±1 from [row, word], from the snapshot `first` on."""
    rows = len(words)
    column = np.empty(rows, np.uint64)
    time = 0
    while time < len(values):
        word, bit = divmod(first + time, 64)
        for row in range(rows):
            column[row] = words[row, word] >> np.uint64(bit)
        for shift in range(min(64 - bit, len(values) - time)):
            for row in range(rows):
                is_set = column[row] >> np.uint64(shift) & np.uint64(1)
                values[np.uint64(time + shift), np.uint64(row)] = 2.0 * is_set - 1.0
        time += 64 - bit
