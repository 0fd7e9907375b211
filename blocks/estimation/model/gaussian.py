"""The pair covariances of Gaussian sources, by the arcsine law with comparator offsets."""

import math

import numpy as np

from blocks.core.arrays import ComplexMatrix, Cube, Floats, Vector
from blocks.kernels.jit import helper, kernel
from blocks.kernels.normal import decay

BY_PHASE, BY_LATER, BY_EARLIER, BY_KURTOSIS, BY_DUTY, BY_COVARIANCE = range(6)
"""The derivatives that every kernel of the model gives, as [derivative, source, value].

The first is by the phase at the pair's later element, which is minus that by the earlier's. The
next two are by the log amplitude at each of them. The last is by the covariance that a faint new
source would add to the inputs.
"""

_SERIES_EXPONENT = 0.003  # below it, exp(−x) is 1 − x to 5e-6
_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(10)
_NODES = 1 - ((1 - _ROOTS) / 2) ** 2  # crowded towards 1, where the integrand turns sharply
_NODE_WEIGHTS = _ROOT_WEIGHTS * (1 - _ROOTS) / 2


@helper
def _arcsine_law(rho: float, offsets: Floats, k: int, l: int, crossed: int) -> tuple[float, float]:
    """Gives one of a pair's covariances, for inputs of that correlation, and its slope."""
    angle, secant = math.asin(rho), 1 / math.sqrt(1 - rho * rho)
    mean = slope = 0.0
    for arm in range(2):
        a, b = offsets[2 * k + arm], offsets[2 * l + (arm ^ crossed)]
        squares, product = (a * a + b * b) / 2, -a * b if crossed > arm else a * b
        at_end = (squares - product * rho) * secant * secant
        if squares < _SERIES_EXPONENT and at_end < _SERIES_EXPONENT:
            mean += angle - squares * rho * secant + product * (secant - 1)
            slope += 1 - at_end
            continue
        reach = rho * secant / (1 + secant)  # tan(t / 2) at the end
        for node in range(len(_NODES)):
            half = reach * _NODES[node]
            lift = 1 + half * half
            exponent = (squares * lift - 2 * product * half) * lift / ((2 - lift) * (2 - lift))
            mean += 2 * reach * _NODE_WEIGHTS[node] * decay(exponent) / lift
        slope += decay(at_end)
    return mean / math.pi, slope * secant / math.pi


@kernel
def gaussian(incident: ComplexMatrix, offsets: Vector) -> tuple[Vector, Cube]:
    """Gives μ and its derivatives, from each [source, element]'s amplitude against the noise."""
    sources, elements = incident.shape
    values = elements * (elements - 1)
    mean, by = np.empty(values), np.empty((6, sources, values))
    scales, shares = np.empty(elements), np.empty((sources, elements))
    for k in range(elements):
        power = 1.0
        for d in range(sources):
            shares[d, k] = (incident[d, k] * incident[d, k].conjugate()).real
            power += shares[d, k]
        scales[k] = 1 / math.sqrt(power)
        for d in range(sources):
            shares[d, k] /= power
        for place in range(2 * k):
            v, l, crossed = k * (k - 1) + place, place // 2, place % 2
            scale, rho = scales[k] * scales[l] * (-1j if crossed else 1 + 0j), 0.0
            for d in range(sources):
                rho += (scale * incident[d, k] * incident[d, l].conjugate()).real
            mean[v], slope = _arcsine_law(rho, offsets, k, l, crossed)
            for d in range(sources):
                own = scale * incident[d, k] * incident[d, l].conjugate()
                later, earlier = shares[d, k], shares[d, l]
                by[BY_PHASE, d, v] = -slope * own.imag
                by[BY_LATER, d, v] = slope * (own.real - rho * later)
                by[BY_EARLIER, d, v] = slope * (own.real - rho * earlier)
                # To first order, kurtosis acts as a quarter of the second derivative by power.
                share = (later + earlier) / 2
                excess = own.real - rho * share
                curve = rho * (share * share + (later * later + earlier * earlier) / 2)
                curve += rho * excess * excess / (1 - rho * rho) - 2 * own.real * share
                by[BY_KURTOSIS, d, v] = slope * curve / 4
                by[BY_DUTY, d, v] = 0.0
                by[BY_COVARIANCE, d, v] = slope * scales[k] * scales[l]
    return mean, by
