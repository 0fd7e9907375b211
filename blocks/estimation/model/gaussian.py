"""The statistics of Gaussian sources: the paper's arcsine law (37), with comparator offsets."""

import math

import numpy as np

from blocks.core.arrays import ComplexMatrix, Cube, Floats, Vector
from blocks.kernels.jit import helper, kernel
from blocks.kernels.normal import decay

# Every kernel of the model returns μ as [L], and `partials` as [kind, source, L]. These are the
# kinds: the derivatives of each statistic by something of one source's.
BY_PHASE = 0
"""By its phase at the pair's later element, which is minus that by its phase at the earlier."""
BY_LATER = 1
"""By its log amplitude at the pair's later element."""
BY_EARLIER = 2
"""By its log amplitude at the pair's earlier element."""
BY_KURTOSIS = 3
BY_DUTY = 4
"""By the logarithm of its duty."""
BY_COVARIANCE = 5
"""By the covariance that a faint new source would add to the pair's inputs."""
KINDS_OF_PARTIAL = 6

# The exponent below which a series serves for the integral: exp(−x) is then 1 − x to 5e-6.
_SERIES_EXPONENT = 0.003
# Gauss-Legendre nodes on (0, 1), crowded towards 1, where the integrand turns sharply.
_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(10)
_NODES = 1 - ((1 - _ROOTS) / 2) ** 2
_NODE_WEIGHTS = _ROOT_WEIGHTS * (1 - _ROOTS) / 2


@kernel
def gaussian(incident: ComplexMatrix, offsets: Vector) -> tuple[Vector, Cube]:
    """Returns μ and its partials. `incident` is each source's complex amplitude h against the
    noise, as [source, K]. Elements k and l have the correlation

        ρ_kl = Σ_d h_dk h_dl* / √((1 + Σ_d |h_dk|²) (1 + Σ_d |h_dl|²)).
    """
    sources, elements = incident.shape
    statistics = elements * (elements - 1)
    mean = np.empty(statistics)
    partials = np.empty((KINDS_OF_PARTIAL, sources, statistics))
    per_sigma = np.empty(elements)
    shares = np.empty((sources, elements))  # of each element's power
    for k in range(elements):
        power = 1.0
        for d in range(sources):
            shares[d, k] = (incident[d, k] * incident[d, k].conjugate()).real
            power += shares[d, k]
        per_sigma[k] = 1 / math.sqrt(power)
        for d in range(sources):
            shares[d, k] /= power

        for column in range(2 * k):
            v = k * (k - 1) + column
            l = column // 2
            is_imaginary = column % 2
            scale = per_sigma[k] * per_sigma[l] * (-1j if is_imaginary else 1 + 0j)
            rho = 0.0
            for d in range(sources):
                rho += (scale * incident[d, k] * incident[d, l].conjugate()).real
            mean[v], slope = _arcsine_law(rho, offsets, k, l, is_imaginary)
            for d in range(sources):
                term = scale * incident[d, k] * incident[d, l].conjugate()
                curvature = _curvature(rho, term.real, shares[d, k], shares[d, l])
                partials[BY_PHASE, d, v] = -slope * term.imag
                partials[BY_LATER, d, v] = slope * (term.real - rho * shares[d, k])
                partials[BY_EARLIER, d, v] = slope * (term.real - rho * shares[d, l])
                # To first order, kurtosis acts as a quarter of the second derivative by power.
                partials[BY_KURTOSIS, d, v] = slope * curvature / 4
                partials[BY_DUTY, d, v] = 0.0
                partials[BY_COVARIANCE, d, v] = slope * per_sigma[k] * per_sigma[l]
    return mean, partials


@helper
def _curvature(rho: float, term: float, later_share: float, earlier_share: float) -> float:
    """Returns the second derivative of asin ρ by one source's relative power, over d asin ρ / dρ.

    That source adds `term` to ρ, and has those shares of the two elements' powers.
    """
    share = (later_share + earlier_share) / 2
    mean_square_share = (later_share * later_share + earlier_share * earlier_share) / 2
    first_derivative = term - rho * share
    second_derivative = rho * (share * share + mean_square_share) - 2 * term * share
    return second_derivative + rho * first_derivative * first_derivative / (1 - rho * rho)


@helper
def _arcsine_law(
    rho: float, offsets: Floats, k: int, l: int, is_imaginary: int
) -> tuple[float, float]:
    """Returns one statistic of elements k and l, whose inputs have the correlation ρ, and its
    derivative by ρ. It is the mean over two products of signs, with offsets a and b, of

        (2/π) ∫ exp(−(a² + b² − 2ab sin t) / (2 cos² t)) dt   from 0 to asin ρ.
    """
    angle = math.asin(rho)
    secant = 1 / math.sqrt(1 - rho * rho)
    mean = slope = 0.0
    for arm in range(2):
        a = offsets[2 * k + arm]
        b = offsets[2 * l + (arm ^ is_imaginary)]
        squares = (a * a + b * b) / 2
        product = -a * b if is_imaginary and arm == 0 else a * b  # IQ enters with a minus sign
        last_exponent = (squares - product * rho) * secant * secant
        if squares < _SERIES_EXPONENT and last_exponent < _SERIES_EXPONENT:
            mean += angle - squares * rho * secant + product * (secant - 1)
            slope += 1 - last_exponent
            continue
        # The variable of integration is u = tan(t / 2), which needs no sines.
        last_u = rho * secant / (1 + secant)
        for node in range(len(_NODES)):
            u = last_u * _NODES[node]
            norm = 1 + u * u
            exponent = (squares * norm - 2 * product * u) * norm / ((2 - norm) * (2 - norm))
            mean += 2 * last_u * _NODE_WEIGHTS[node] * decay(exponent) / norm
        slope += decay(last_exponent)
    return mean / math.pi, slope * secant / math.pi
