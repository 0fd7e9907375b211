"""R_φ of the folded pair covariances, for any Gaussian input.

Four signs' mean product follows from Price's theorem, along the path on which the first of them
begins independent: three terms, each the arcsine law of two signs given the other two.
"""

import itertools
import math
from functools import cache, lru_cache
from typing import Annotated

import numpy as np
from scipy.linalg import lapack

from blocks.core.arrays import Array, ComplexMatrix, Floats, Matrix, Vector
from blocks.kernels.jit import helper, kernel

_Quartets = Annotated[Array, "int32[:, ::1]"]

_BATCH = 16  # quartets whose terms are integrated together, in the first-level cache
_RIDGE = 1e-6  # so that R_φ stays positive
# acos(x) / √(1 − x) is smooth, so a polynomial gives asin to 1e-7 in a loop that vectorises.
_A0, _A1, _A2, _A3, _A4, _A5, _A6, _A7 = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.arccos(x) / np.sqrt(1 - x), 7, (0, 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.real.tolist()
)


def root_of(correlation: Array) -> Floats:
    """Gives the Cholesky factor of R_φ for one snapshot, from the elements' correlations."""
    rho, second, closest = _by_comparator(correlation)
    # The integrand turns within about √(1 − ρ) of the path's end.
    count = 4 if closest < 0.75 else 8 if closest < 0.96 else 16 if closest < 0.998 else 48
    quartets = _quartets(len(correlation))
    fourth = _fourth_moments(rho, second, quartets, *_nodes(count))
    return np.asarray(lapack.dpotrf(_folded(fourth, second, quartets).T, lower=1, overwrite_a=1)[0])


@kernel
def _by_comparator(correlation: ComplexMatrix) -> tuple[Floats, Floats, float]:
    """Gives the inputs' correlations, the signs', and the highest between two elements."""
    size, closest = 2 * len(correlation), 0.0
    rho, second = np.empty((size, size)), np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            own = correlation[i // 2, j // 2]
            value = own.real if i % 2 == j % 2 else own.imag if i % 2 else -own.imag
            rho[i, j] = rho[j, i] = value = min(1.0, max(-1.0, value))
            second[i, j] = second[j, i] = 2 / math.pi * math.asin(value)
            closest = max(closest, (own.real**2 + own.imag**2) * (i // 2 != j // 2))
    return rho, second, math.sqrt(closest)


@cache
def _nodes(count: int) -> tuple[Floats, Floats]:
    roots, weights = np.polynomial.legendre.leggauss(count)
    return 1 - ((1 - roots) / 2) ** 2, weights * (1 - roots) / 2


@helper
def _asin(x: float) -> float:
    size = min(1.0, abs(x))
    smooth = _A3 + size * (_A4 + size * (_A5 + size * (_A6 + size * _A7)))
    smooth = _A0 + size * (_A1 + size * (_A2 + size * smooth))
    return math.copysign(math.pi / 2 - math.sqrt(1 - size) * smooth, x)


@lru_cache(maxsize=4)
def _quartets(elements: int) -> Array:
    """Gives the elements of any two pairs, each in falling order."""
    sets = itertools.combinations_with_replacement(range(elements - 1, -1, -1), 4)
    k, l, m, n = every = np.fromiter(sets, np.dtype((np.int32, 4))).T
    return np.ascontiguousarray(every.T[(k > m) & (l > n)])


@kernel
def _fourth_moments(
    rho: Matrix, second: Matrix, quartets: _Quartets, nodes: Vector, weights: Vector
) -> Floats:
    """Gives [quartet, arms], where the bits of `arms` choose I or Q of the last three elements.

    Turning the input by 90° only relabels comparators, so the first is always an I.
    """
    fourth = np.empty((len(quartets), 8))
    ends = np.empty(rho.shape)  # the path runs in tan(asin(ρ) / 2)
    for i in range(len(rho)):
        for j in range(len(rho)):
            ends[i, j] = rho[i, j] / (1 + math.sqrt(abs(1 - rho[i, j] * rho[i, j])))
    terms, sums = np.empty((6, 24 * _BATCH)), np.empty(24 * _BATCH)
    for first in range(0, len(quartets), _BATCH):
        batch, count = quartets[first : first + _BATCH], 0
        for q in range(len(batch)):
            for arms in range(8):
                i, a = 2 * batch[q, 0], 2 * batch[q, 1] + arms // 4
                b, c = 2 * batch[q, 2] + arms // 2 % 2, 2 * batch[q, 3] + arms % 2
                if a in (i, b) or b == c:  # a sign that comes twice cancels
                    left = second[b, c] if a == i else second[i, c] if a == b else second[i, a]
                    fourth[first + q, arms] = left
                    continue
                fourth[first + q, arms] = math.nan
                for _ in range(3):
                    scale = 1 + ends[i, a] ** 2
                    terms[0, count], sums[count] = ends[i, a], 0.0
                    terms[1, count] = rho[b, c] - rho[b, a] * rho[c, a]
                    terms[2, count], terms[3, count] = 1 - rho[b, a] ** 2, 1 - rho[c, a] ** 2
                    terms[4, count] = scale * (rho[i, b] - rho[i, a] * rho[a, b])
                    terms[5, count] = scale * (rho[i, c] - rho[i, a] * rho[a, c])
                    a, b, c, count = b, c, a, count + 1
        for n in range(len(nodes)):
            along, weight = nodes[n] ** 2, 8 / math.pi**2 * weights[n]
            for t in range(count):
                half = along * terms[0, t] ** 2
                rest, by_b, by_c = (1 - half) ** 2, terms[4, t], terms[5, t]
                joint = rest * terms[1, t] - along * by_b * by_c
                own_b = rest * terms[2, t] - along * by_b**2
                own_c = rest * terms[3, t] - along * by_c**2
                partial = joint / math.sqrt(max(own_b * own_c, 1e-300))
                sums[t] += weight * terms[0, t] / (1 + half) * _asin(partial)
        count = 0
        for q in range(first, first + len(batch)):
            for arms in range(8):
                if math.isnan(fourth[q, arms]):
                    fourth[q, arms] = sums[count] + sums[count + 1] + sums[count + 2]
                    count += 3
    return fourth


@kernel
def _folded(fourth: Matrix, second: Matrix, quartets: _Quartets) -> Floats:
    values = len(second) // 2 * (len(second) // 2 - 1)
    covariance = np.empty((values, values))
    for q in range(len(quartets)):
        k = quartets[q, 0]
        for mate in range(1, 4):  # the first element is paired with each of the others in turn
            third, last = 1 + (mate == 1), 3 - (mate == 3)
            l, m, n = quartets[q, mate], quartets[q, third], quartets[q, last]
            for both in range(4 if l < k and n < m else 0):
                own, other = both // 2, both % 2
                with_i = fourth[q, (own * 8 >> mate) + (other * 8 >> last)]
                with_q = fourth[q, (own * 8 >> mate) + (8 >> third) + ((1 - other) * 8 >> last)]
                mean = (with_i * (1 - 2 * other) + with_q) * (0.5 - own)
                mean -= second[2 * k + own, 2 * l] * second[2 * m + other, 2 * n]
                v, w = k * (k - 1) + 2 * l + own, m * (m - 1) + 2 * n + other
                covariance[v, w] = covariance[w, v] = mean + _RIDGE * (v == w)
    return covariance
