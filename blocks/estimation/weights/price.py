"""Forms R_φ for any Gaussian input, from the fourth moments of its signs: the paper's (45) to (52).

The paper finds E[z_i z_a z_b z_c] from orthant probabilities. Here it follows from Price's theorem,
along the path on which input i begins independent of the others:

    E = (4/π²) Σ ∫ asin ρ_bc|ia(t) d asin(t ρ_ia)   for t from 0 to 1,

summed over the three choices of a. ρ_bc|ia is the partial correlation of the other two inputs.
Comparators 2k and 2k + 1 are element k's I and Q.
"""

import itertools
import math
from functools import cache, lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from scipy.linalg import lapack

from blocks.core.arrays import Array, ComplexMatrix, Floats, Matrix, Vector
from blocks.kernels.jit import helper, kernel
from blocks.kernels.normal import arcsine, arcsine_terms

_Quartets = Annotated[Array, "int32[:, ::1]"]

ARM_CHOICES = 8
"""The ways to choose I or Q for three elements. Bit 4 is the first's Q, 2 the next's, and 1 the
last's."""
# The quartets whose integrals are taken together. So many fit in the first-level cache.
_QUARTETS_AT_ONCE = 16
# Added to the diagonal of R_φ, so that the errors of integration leave it positive.
_RIDGE = 1e-6
_ARCSINE = arcsine_terms(7)
# The rows of a table of integrals: where the path ends; the covariance and the variances of b and
# c, given a; and the covariances of i with b and with c, given a.
_END, _BC, _BB, _CC, _IB, _IC = range(6)


class SignMoments(NamedTuple):
    """The second and fourth moments of the signs."""

    second: Floats
    """[2K, 2K]: E[z_i z_j], by the arcsine law."""
    quartets: Array
    """[quartet, 4]: every four elements that can form two pairs, each in falling order."""
    fourth: Floats
    """[quartet, ARM_CHOICES]: the mean product of the first element's I and one sign from each of
    the others. Turning the input by 90° relabels these as the products with its Q."""


def moments_of(correlation: Array) -> SignMoments:
    """Returns the moments for inputs with this complex correlation matrix, [K, K]."""
    rho, second, highest_correlation = _by_comparator(correlation)
    quartets = _quartets(len(correlation))
    nodes, weights = _nodes(_nodes_needed(highest_correlation))
    return SignMoments(second, quartets, _fourth_moments(rho, second, quartets, nodes, weights))


def covariance_root(correlation: Array) -> Floats:
    """Returns the lower Cholesky factor of R_φ, as [L, L], for one snapshot's folded statistics."""
    second, quartets, fourth = moments_of(correlation)
    covariance = _folded_covariance(fourth, second, quartets)
    root, _ = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
    return np.asarray(root)


@kernel
def _by_comparator(correlation: ComplexMatrix) -> tuple[Floats, Floats, float]:
    """Returns the comparators' inputs' correlations and their signs', each [2K, 2K], and the
    highest magnitude of correlation between two elements."""
    comparators = 2 * len(correlation)
    rho = np.empty((comparators, comparators))
    second = np.empty((comparators, comparators))
    highest_square = 0.0
    for i in range(comparators):
        for j in range(i + 1):
            of_elements = correlation[i // 2, j // 2]
            if i % 2 == j % 2:
                value = of_elements.real
            elif i % 2:
                value = of_elements.imag
            else:
                value = -of_elements.imag
            value = min(1.0, max(-1.0, value))
            rho[i, j] = rho[j, i] = value
            second[i, j] = second[j, i] = 2 / math.pi * math.asin(value)
            if i // 2 != j // 2:
                highest_square = max(highest_square, of_elements.real**2 + of_elements.imag**2)
    return rho, second, math.sqrt(highest_square)


def _nodes_needed(highest_correlation: float) -> int:
    """Returns enough nodes for the integrand, which turns within √(1 − ρ) of the path's end."""
    for limit, count in ((0.75, 4), (0.96, 8), (0.998, 16)):
        if highest_correlation < limit:
            return count
    return 48


@cache
def _nodes(count: int) -> tuple[Floats, Floats]:
    """Returns Gauss-Legendre nodes on (0, 1), crowded towards 1, and their weights."""
    roots, weights = np.polynomial.legendre.leggauss(count)
    return 1 - ((1 - roots) / 2) ** 2, weights * (1 - roots) / 2


@lru_cache(maxsize=4)
def _quartets(elements: int) -> Array:
    falling = itertools.combinations_with_replacement(range(elements - 1, -1, -1), 4)
    quartets = np.fromiter(falling, np.dtype((np.int32, 4)))
    k, l, m, n = quartets.T
    return np.ascontiguousarray(quartets[(k > m) & (l > n)])  # no element comes three times


@kernel
def _fourth_moments(
    rho: Matrix, second: Matrix, quartets: _Quartets, nodes: Vector, weights: Vector
) -> Floats:
    """Returns `SignMoments.fourth`. The integrals are listed first, so that they vectorise."""
    fourth = np.empty((len(quartets), ARM_CHOICES))
    path_ends = np.empty(rho.shape)  # the variable of integration is tan(asin(t ρ) / 2)
    for i in range(len(rho)):
        for j in range(len(rho)):
            path_ends[i, j] = rho[i, j] / (1 + math.sqrt(abs(1 - rho[i, j] * rho[i, j])))
    integrals = np.empty((6, 3 * ARM_CHOICES * _QUARTETS_AT_ONCE))
    sums = np.empty(integrals.shape[1])

    for first in range(0, len(quartets), _QUARTETS_AT_ONCE):
        stop = min(len(quartets), first + _QUARTETS_AT_ONCE)
        count = 0
        for q in range(first, stop):
            for arms in range(ARM_CHOICES):
                i = 2 * quartets[q, 0]
                a = 2 * quartets[q, 1] + arms // 4
                b = 2 * quartets[q, 2] + arms // 2 % 2
                c = 2 * quartets[q, 3] + arms % 2
                # A sign that comes twice cancels, as in the paper's (49).
                if a == i:
                    fourth[q, arms] = second[b, c]
                elif a == b:
                    fourth[q, arms] = second[i, c]
                elif b == c:
                    fourth[q, arms] = second[i, a]
                else:
                    fourth[q, arms] = math.nan
                    for _ in range(3):
                        scale = 1 + path_ends[i, a] ** 2
                        integrals[_END, count] = path_ends[i, a]
                        integrals[_BC, count] = rho[b, c] - rho[b, a] * rho[c, a]
                        integrals[_BB, count] = 1 - rho[b, a] ** 2
                        integrals[_CC, count] = 1 - rho[c, a] ** 2
                        integrals[_IB, count] = scale * (rho[i, b] - rho[i, a] * rho[a, b])
                        integrals[_IC, count] = scale * (rho[i, c] - rho[i, a] * rho[a, c])
                        count += 1
                        a, b, c = b, c, a
        _integrate(integrals, count, nodes, weights, sums)
        count = 0
        for q in range(first, stop):
            for arms in range(ARM_CHOICES):
                if math.isnan(fourth[q, arms]):
                    fourth[q, arms] = sums[count] + sums[count + 1] + sums[count + 2]
                    count += 3
    return fourth


@helper
def _integrate(integrals: Floats, count: int, nodes: Floats, weights: Floats, sums: Floats) -> None:
    """Fills `sums` with the first `count` of the integrals."""
    for t in range(count):
        sums[t] = 0.0
    for n in range(len(nodes)):
        progress = nodes[n] ** 2
        weight = 8 / math.pi**2 * weights[n]
        for t in range(count):
            tangent_squared = progress * integrals[_END, t] ** 2
            remaining = (1 - tangent_squared) ** 2
            with_b = integrals[_IB, t]
            with_c = integrals[_IC, t]
            covariance = remaining * integrals[_BC, t] - progress * with_b * with_c
            variance_b = remaining * integrals[_BB, t] - progress * with_b**2
            variance_c = remaining * integrals[_CC, t] - progress * with_c**2
            partial = covariance / math.sqrt(max(variance_b * variance_c, 1e-300))
            sums[t] += (
                weight * integrals[_END, t] / (1 + tangent_squared) * arcsine(partial, _ARCSINE)
            )


@kernel
def _folded_covariance(fourth: Matrix, second: Matrix, quartets: _Quartets) -> Floats:
    """Returns R_φ = E[φφᵀ] − μμᵀ (18) of the folded statistics, as [L, L]."""
    elements = len(second) // 2
    covariance = np.empty((elements * (elements - 1), elements * (elements - 1)))
    for q in range(len(quartets)):
        # The first element k is paired with each of the others in turn, which leaves m and n.
        for at_l, at_m, at_n in ((1, 2, 3), (2, 1, 3), (3, 1, 2)):
            k = quartets[q, 0]
            l = quartets[q, at_l]
            m = quartets[q, at_m]
            n = quartets[q, at_n]
            if k == l or m == n:
                continue
            # Each of these is 0 for its pair's real statistic, and 1 for the imaginary.
            for of_kl in range(2):
                for of_mn in range(2):
                    arm_l = of_kl * ARM_CHOICES >> at_l
                    q_of_m = ARM_CHOICES >> at_m
                    with_i = fourth[q, arm_l + (of_mn * ARM_CHOICES >> at_n)]
                    with_q = fourth[q, arm_l + q_of_m + ((1 - of_mn) * ARM_CHOICES >> at_n)]
                    moment = (with_i * (1 - 2 * of_mn) + with_q) * (0.5 - of_kl)
                    moment -= second[2 * k + of_kl, 2 * l] * second[2 * m + of_mn, 2 * n]
                    v = k * (k - 1) + 2 * l + of_kl
                    w = m * (m - 1) + 2 * n + of_mn
                    covariance[v, w] = covariance[w, v] = moment + _RIDGE if v == w else moment
    return covariance
