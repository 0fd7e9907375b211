"""The channeliser's passes over one block: its spectrum, and each channel's outputs from that.

A *strip* is `LANES` neighbouring columns, which are transformed together. The last strip may reach
beyond its matrix. So arrays have room to spare at their ends, and strips are stored from the last
to the first, which overwrites whatever spilled into the next row.
"""

from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array
from blocks.core.chunks import CELL_SNAPSHOTS
from blocks.core.integers import ceil_div
from blocks.kernels.borrowing import borrowed
from blocks.kernels.fourier import Plan, factors_of, transform
from blocks.kernels.jit import bulk_kernel
from blocks.kernels.lanes import (
    LANES,
    as_rows,
    load,
    load_numbers,
    new_rows,
    part_by_part,
    store,
    store_numbers,
    transpose,
    zeros,
)


class LongTransform(NamedTuple):
    """A sequence as a matrix, whose columns are transformed, and then its rows: one step of Cooley
    and Tukey's method."""

    down: Plan
    across: Plan
    twiddles: Array
    """[strip, row]: the factors between the two."""
    turned: Array
    """[strip of rows, column]: room for the transposed matrix."""
    room: Array
    """[2, row or column]."""

    @classmethod
    def of(cls, length: int) -> "LongTransform":
        heights = {1}
        for factor in factors_of(length):
            parts = (1, 2, 4) if factor == 4 else (1, factor)
            heights = {height * part for height in heights for part in parts}
        height = min(heights, key=lambda each: _cost(each, length // each))
        width = length // height
        columns = np.arange(whole_strips(width)).reshape(-1, 1, LANES)
        twiddles = np.exp(-2j * np.pi * (np.arange(height)[:, None] * columns % length) / length)
        return cls(
            down=Plan.of(height),
            across=Plan.of(width),
            twiddles=as_rows(twiddles),
            turned=new_rows(ceil_div(height, LANES), whole_strips(width)),
            room=new_rows(2, whole_strips(max(height, width))),
        )


def whole_strips(count: int) -> int:
    """Returns the count, rounded up to whole strips."""
    return ceil_div(count, LANES) * LANES


def _cost(height: int, width: int) -> float:
    """Returns the matrix's size with its spare lanes. A long side outgrows the nearest cache."""
    return whole_strips(height) * whole_strips(width) * (1 + max(height, width) / 2000)


@bulk_kernel
def fill_spectra(long: LongTransform, samples: Array, first: int, spectra: Array) -> None:
    """Fills `spectra` [element, bin] with the transforms of `samples` [element, time], from the
    time `first` on. Both are complex64, with `LANES` entries to spare."""
    long = borrowed(long)
    height = long.down.length
    width = long.across.length
    strip = long.room[0]
    result = long.room[1]
    for k in range(len(samples)):
        origin = k * samples.shape[1] + first
        for column in range(0, width, LANES):
            for row in range(height):
                store(strip, row, load_numbers(samples, origin + row * width + column))
            transform(long.down, strip, result)
            for row in range(height):
                twiddle = load(long.twiddles, column // LANES * height + row)
                store(result, row, load(result, row) * twiddle)
            for row in range(0, height, LANES):
                transpose(result, row, long.turned, row // LANES * long.turned.shape[1] + column)
        for index in range(len(long.turned) - 1, -1, -1):
            transform(long.across, long.turned[index], result)
            origin = k * spectra.shape[1] + index * LANES
            for column in range(width):
                store_numbers(spectra, origin + column * height, load(result, column))


class Folding(NamedTuple):
    """Each channel's filter, aliased as decimation aliases it, and the transform back to time."""

    first_bins: Array
    """[channel, strip of the aliased spectrum, alias]: where that piece lies in the whole one."""
    gains: Array
    """The same, as rows that hold the filter's response in both their parts."""
    back: Plan
    room: Array
    """[3, bin or time]."""

    @classmethod
    def of(cls, first_bins: Array, gains: Array, outputs: int, inputs: int) -> "Folding":
        """`gains` [channel, bin] hold from each channel's entry in `first_bins` on. A block has so
        many `inputs`, and so many `outputs` for each channel."""
        channels, bins = gains.shape
        aliases = ceil_div(bins + LANES - 1, outputs)
        lowest = (np.arange(0, outputs, LANES) - first_bins[:, None] + LANES - 1) % outputs
        in_filter = lowest[..., None] - (LANES - 1) + outputs * np.arange(aliases)
        padded = np.pad(gains / outputs, ((0, 0), (LANES, (aliases + 1) * outputs)))
        places = LANES + in_filter[..., None] + np.arange(LANES)
        pieces = padded[np.arange(channels)[:, None, None, None], places]
        return cls(
            first_bins=(first_bins[:, None, None] + in_filter) % inputs,
            gains=as_rows(pieces * (1 + 1j)),
            back=Plan.of(outputs),
            room=new_rows(3, whole_strips(outputs)),
        )


@bulk_kernel
def fill_channels(
    folding: Folding,
    spectra: Array,
    first: int,
    into_cell: int,
    turns: Array,
    out: Array,
    powers: Array,
) -> None:
    """Fills `out` with the block's outputs from the time `first` on, rotated by the `turns`.

    `spectra` is [element, bin], with its first `LANES` bins repeated at its end. `out` is
    [time × channel × element], with `LANES` to spare. `powers` is filled with the sums of I² and of
    Q², as rows [cell, strip], where the first output lies `into_cell` snapshots into its cell.
    """
    folding = borrowed(folding)
    channels, bin_strips, aliases = folding.first_bins.shape
    elements = len(spectra)
    columns = channels * elements
    outputs = folding.back.length
    by_column = folding.room[0]
    folded = folding.room[1]
    result = folding.room[2]
    for column in range((columns - 1) // LANES * LANES, -1, -LANES):
        for bin_strip in range(bin_strips):
            channel, k = divmod(column, elements)
            for lane in range(min(LANES, columns - column)):
                piece = (channel * bin_strips + bin_strip) * aliases
                total = zeros()
                for alias in range(aliases):
                    first_bin = folding.first_bins[np.uint64(channel), bin_strip, alias]
                    bins = load_numbers(spectra, k * spectra.shape[1] + first_bin)
                    total += part_by_part(bins, load(folding.gains, piece + alias))
                store(by_column, lane, total)
                channel, k = (channel, k + 1) if k + 1 < elements else (channel + 1, 0)
            transpose(by_column, 0, folded, bin_strip * LANES)
        transform(folding.back, folded, result)

        power = zeros()
        cell = 0
        for time in range(len(turns)):
            # A transform that is read backwards is an inverse one.
            value = load(result, outputs - first - time)
            store_numbers(out, time * columns + column, value * turns[time])
            power += part_by_part(value, value)
            if (into_cell + time + 1) % CELL_SNAPSHOTS == 0 or time + 1 == len(turns):
                store(powers, cell * powers.shape[1] + column // LANES, power)
                power = zeros()
                cell += 1


@bulk_kernel
def spread_signs(words: Array, first: int, values: Array, offset: int, count: int) -> None:
    """Puts ±1 ± j into `values` [element, time], for `count` times from `offset` on. They are those
    of `words` [comparator, word], from the snapshot `first` on."""
    for k in range(len(values)):
        done = 0
        while done < count:
            word, bit = divmod(first + done, 64)
            in_phase = words[2 * k, word] >> np.uint64(bit)
            quadrature = words[2 * k + 1, word] >> np.uint64(bit)
            target = values[k, offset + done : offset + min(count, done + 64 - bit)]
            for shift in range(len(target)):
                real = np.float32(1 if in_phase >> np.uint64(shift) & np.uint64(1) else -1)
                imaginary = np.float32(1 if quadrature >> np.uint64(shift) & np.uint64(1) else -1)
                target[shift] = complex(real, imaginary)
            done += 64 - bit
