"""The discrete Fourier transform of `LANES` sequences at once, X[k] = Σₙ x[n] exp(−j 2π n k / N).

It is Stockham's form of the FFT, which needs no reordering. scipy's takes four sequences at once on
any CPU, and copies each in and out, which in a survey would cost more than all the rest.
"""

from typing import Annotated, NamedTuple

import numpy as np
from scipy import fft

from blocks.core.arrays import Array, Indices
from blocks.kernels.jit import helper, kernel
from blocks.kernels.lanes import load, new_rows, store, times_j, zeros

# A pass costs in proportion to its radix. Above this, Bluestein's convolution is the cheaper.
_LARGEST_RADIX = 100

Rows = Annotated[Array, "float32[:, ::1]"]
"""[n, 2 × LANES], as `lanes.py` lays them out."""
_Numbers = Annotated[Array, "complex64[::1]"]


class Plan(NamedTuple):
    """How to transform one length."""

    length: int
    radices: Indices
    """The factors of the length that the passes take, which Bluestein's method makes longer."""
    roots: _Numbers
    """exp(−j 2π n / N) for that length."""
    chirp: _Numbers
    """This and the next are empty, unless Bluestein's method is needed."""
    chirp_spectrum: _Numbers
    room: Rows
    """For the passes to work in."""

    @classmethod
    def of(cls, length: int) -> "Plan":
        chirp = chirp_spectrum = np.zeros(0)
        passes_length = length
        if max(factors_of(length), default=1) > _LARGEST_RADIX:
            passes_length = fft.next_fast_len(2 * length - 1, real=True)
            chirp = np.exp(-1j * np.pi * (np.arange(length) ** 2 % (2 * length)) / length)
            padding = np.zeros(passes_length - 2 * length + 1)
            chirp_spectrum = fft.fft(np.r_[chirp, padding, chirp[:0:-1]].conj()) / passes_length
        roots = np.exp(-2j * np.pi * np.arange(passes_length) / passes_length)
        numbers = (each.astype(np.complex64) for each in (roots, chirp, chirp_spectrum))
        radices = np.array(factors_of(passes_length), np.int64)
        return cls._make([length, radices, *numbers, new_rows(2 * passes_length + _LARGEST_RADIX)])


def factors_of(length: int) -> list[int]:
    """Returns its fours, and then its other prime factors."""
    factors = []
    for factor in (4, 2, *range(3, int(length**0.5) + 1, 2)):
        while length % factor == 0:
            factors.append(factor)
            length //= factor
    return [*factors, length] if length > 1 else factors


@kernel
def transform(plan: Plan, source: Rows, target: Rows) -> None:
    """Fills the first rows of `target` with the transform of those of `source`."""
    if not len(plan.chirp):
        _passes(plan, source, target)
        return
    # With nk = (n² + k² − (k − n)²) / 2, the transform is a convolution with a chirp.
    length = len(plan.roots)
    padded = plan.room[:length]
    spectrum = plan.room[length : 2 * length]
    for n in range(length):
        store(padded, n, load(source, n) * plan.chirp[n] if n < plan.length else zeros())
    convolved = padded if len(plan.radices) % 2 == 0 else spectrum
    _passes(plan, padded, convolved)
    for k in range(length):
        store(padded, k, load(convolved, k) * plan.chirp_spectrum[k])
    _passes(plan, padded, convolved)
    for k in range(plan.length):  # a transform that is read backwards is an inverse one
        store(target, k, load(convolved, -k % length) * plan.chirp[k])


@kernel
def _passes(plan: Plan, source: Rows, target: Rows) -> None:
    """Transforms the whole length of the plan's roots. Each pass writes to the other half of its
    room, from the second half on, and the last one to `target`."""
    length = len(plan.roots)
    room = plan.room
    stride = 1
    for index in range(len(plan.radices)):
        radix = plan.radices[index]
        result = target if index == len(plan.radices) - 1 else room[(index + 1) % 2 * length :]
        if radix == 4:
            _pass_of_fours(source, result, plan.roots, stride)
        elif radix == 2:
            _pass_of_twos(source, result, plan.roots, stride)
        else:
            _odd_pass(source, result, plan.roots, stride, radix, room[2 * length :])
        source = result
        stride *= radix
    if length == 1:
        store(target, 0, load(source, 0))


# Each pass takes `stride` interleaved sequences. It splits each into as many as its radix, by short
# transforms of entries that lie a length over that radix apart.


@helper
def _pass_of_twos(source: Array, target: Array, roots: Array, stride: int) -> None:
    apart = len(roots) // 2
    for first in range(0, apart, stride):
        for n in range(first, first + stride):
            a = load(source, n)
            b = load(source, n + apart)
            store(target, first + n, a + b)
            store(target, first + n + stride, (a - b) * roots[first])


@helper
def _pass_of_fours(source: Array, target: Array, roots: Array, stride: int) -> None:
    apart = len(roots) // 4
    for first in range(0, apart, stride):
        once = roots[np.uint64(first)]
        twice = roots[np.uint64(2 * first)]
        thrice = roots[np.uint64(3 * first)]
        for n in range(first, first + stride):
            a = load(source, n)
            b = load(source, n + apart)
            c = load(source, n + 2 * apart)
            d = load(source, n + 3 * apart)
            out = 3 * first + n
            store(target, out, (a + c) + (b + d))
            store(target, out + stride, ((a - c) - times_j(b - d)) * once)
            store(target, out + 2 * stride, ((a + c) - (b + d)) * twice)
            store(target, out + 3 * stride, ((a - c) + times_j(b - d)) * thrice)


@helper
def _odd_pass(
    source: Array, target: Array, roots: Array, stride: int, radix: int, folded: Array
) -> None:
    """Entries m and radix − m share a cosine, and their sines are opposite. So their sum and their
    difference go into `folded`, and give two outputs at once."""
    length = len(roots)
    apart = length // radix
    half = radix // 2
    for first in range(0, apart, stride):
        for n in range(first, first + stride):
            out = (radix - 1) * first + n
            zeroth = total = load(source, n)
            for m in range(1, half + 1):
                a = load(source, n + m * apart)
                b = load(source, n + (radix - m) * apart)
                store(folded, 2 * m - 1, a + b)
                store(folded, 2 * m, a - b)
                total += a + b
            store(target, out, total)
            for k in range(1, half + 1):
                even = zeroth
                odd = zeros()
                place = 0
                for m in range(1, half + 1):
                    place += k * apart
                    place -= length if place >= length else 0
                    root = roots[np.uint64(place)]
                    even += load(folded, 2 * m - 1) * root.real
                    odd += load(folded, 2 * m) * root.imag
                mirrored = radix - k
                store(target, out + k * stride, (even + times_j(odd)) * roots[np.uint64(k * first)])
                turn = roots[np.uint64(mirrored * first)]
                store(target, out + mirrored * stride, (even - times_j(odd)) * turn)
