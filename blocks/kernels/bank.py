"""The channeliser's passes on either side of its inverse transforms."""

import numpy as np

from blocks.core.arrays import Array
from blocks.kernels.jit import bulk_kernel


@bulk_kernel
def fold(spectra: Array, first_bins: Array, gains: Array, folded: Array) -> None:
    """Fills `folded` with each channel's filtered spectrum, aliased as decimation aliases it.

    `spectra` is [block, bin, comparator], and `folded` is [block, bin, channel × comparator].
    `gains` is [channel, bin]: each filter's response, from that channel's entry in `first_bins` on.
    """
    blocks, length, comparators = spectra.shape
    channels, filter_bins = gains.shape
    outputs = folded.shape[1]
    lowest = np.empty(channels, np.int64)  # of each filter's bins that alias to the present output
    for block in range(blocks):
        spectrum = spectra[block]
        for channel in range(channels):
            lowest[channel] = -first_bins[channel] % outputs
        for output in range(outputs):  # in the order of memory, which is what takes the time
            row = folded[block, output]
            for n in range(len(row)):
                row[n] = 0
            for channel in range(channels):
                filter_bin = lowest[channel]
                lowest[channel] = filter_bin + 1 if filter_bin + 1 < outputs else 0
                while filter_bin < filter_bins:
                    gain = gains[channel, np.uint64(filter_bin)]
                    unwrapped = first_bins[channel] + filter_bin
                    source = np.uint64(unwrapped - length if unwrapped >= length else unwrapped)
                    for n in range(comparators):
                        row[np.uint64(channel * comparators + n)] += gain * spectrum[source, n]
                    filter_bin += outputs


@bulk_kernel
def turn_and_measure(
    cut: Array, margin: int, kept: int, skipped: int, turns: Array, out: Array, levels: Array
) -> None:
    """Joins the blocks of overlap-save into `out`, rotates each snapshot, and measures its power.

    `cut` is [block, time, value] and `out` is [time, value], where the values are every channel's
    elements' I and Q. Each block gives `kept` snapshots after its `margin`, and the first `skipped`
    of them all are dropped. `turns` has a unit phasor for each snapshot of `out`. `levels` is
    filled with the mean power in each cell of 64 snapshots, as [channel, cell].
    """
    inputs = out.shape[1] // 2
    elements = inputs // len(levels)
    powers = np.empty(inputs, np.float32)
    for cell in range(levels.shape[1]):
        first = max(0, 64 * cell - skipped % 64)
        stop = min(len(out), 64 * (cell + 1) - skipped % 64)
        powers[:] = 0
        for time in range(first, stop):
            block, time_in_block = divmod(time + skipped, kept)
            source = cut[block, margin + time_in_block]
            target = out[time]
            phasor = turns[time]
            for n in range(inputs):
                x = source[2 * n]
                y = source[2 * n + 1]
                target[2 * n] = x * phasor.real - y * phasor.imag
                target[2 * n + 1] = x * phasor.imag + y * phasor.real
                powers[n] += x * x + y * y
        for channel in range(len(levels)):
            total = 0.0
            for k in range(elements):
                total += powers[channel * elements + k]
            levels[channel, cell] = total / (elements * (stop - first))


@bulk_kernel
def spread_signs(words: Array, first: int, values: Array) -> None:
    """Fills `values` [time, row] with ±1 from `words` [row, word], from the snapshot `first` on."""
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
