"""The statistics of Gaussian sources: the paper's arcsine law (37), with comparator offsets."""

import math

import numpy as np

from blocks.core.arrays import Array, ComplexMatrix, Cube, Floats, Vector
from blocks.kernels.jit import helper, kernel
from blocks.kernels.normal import arcsine, arcsine_terms, decay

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

# The exponent below which a series serves for the integral: three terms give exp(−x) to 5e-6.
_SERIES_EXPONENT = 0.03
_ARCSINE = arcsine_terms(15)
# Gauss-Legendre nodes on (0, 1), crowded towards 1, where the integrand turns sharply.
_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(10)
_NODES = 1 - ((1 - _ROOTS) / 2) ** 2
_NODE_WEIGHTS = _ROOT_WEIGHTS * (1 - _ROOTS) / 2

# The rows of a table that has a column for each statistic. The first four are the offsets in its
# two products of signs, and the next is one over the product of its two inputs' sigmas.
_LATER_I, _WITH_I, _LATER_Q, _WITH_Q, _PER_SIGMAS, _RHO, _SLOPE = range(7)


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
    table = np.empty((7, statistics))
    shares = np.empty((sources + 1, elements))
    # Each step runs through all the statistics, so that it vectorises.
    _fill_correlations(incident, offsets, shares, table, partials)
    _fill_arcsine_law(table, mean)
    for d in range(sources):
        _fill_partials(table, partials, d)
    return mean, partials


@helper
def _fill_correlations(
    incident: Array, offsets: Floats, shares: Floats, table: Floats, partials: Floats
) -> None:
    """Fills the table up to _RHO. It leaves in `partials` what `_fill_partials` makes them of: each
    source's complex term in ρ, and its shares of the two elements' powers."""
    sources, elements = incident.shape
    per_sigma = shares[sources]
    for k in range(elements):
        power = 1.0
        for d in range(sources):
            shares[d, k] = (incident[d, k] * incident[d, k].conjugate()).real
            power += shares[d, k]
        per_sigma[k] = 1 / math.sqrt(power)
        for d in range(sources):
            shares[d, k] /= power

        for l in range(k):
            real = np.uint64(k * (k - 1) + 2 * l)
            imaginary = real + np.uint64(1)
            scale = per_sigma[k] * per_sigma[l]
            rho = 0j
            for d in range(sources):
                term = scale * incident[d, k] * incident[d, l].conjugate()
                rho += term
                partials[BY_KURTOSIS, d, real] = partials[BY_PHASE, d, imaginary] = term.real
                partials[BY_KURTOSIS, d, imaginary] = term.imag
                partials[BY_PHASE, d, real] = -term.imag
                partials[BY_LATER, d, real] = partials[BY_LATER, d, imaginary] = shares[d, k]
                partials[BY_EARLIER, d, real] = partials[BY_EARLIER, d, imaginary] = shares[d, l]
            table[_RHO, real] = rho.real
            table[_RHO, imaginary] = rho.imag
            table[_PER_SIGMAS, real] = table[_PER_SIGMAS, imaginary] = scale
            table[_LATER_I, real] = table[_LATER_I, imaginary] = offsets[2 * k]
            table[_LATER_Q, real] = table[_LATER_Q, imaginary] = offsets[2 * k + 1]
            table[_WITH_I, real] = table[_WITH_Q, imaginary] = offsets[2 * l]
            table[_WITH_Q, real] = offsets[2 * l + 1]
            table[_WITH_I, imaginary] = -offsets[2 * l + 1]  # IQ enters with a minus sign


@helper
def _fill_partials(table: Floats, partials: Floats, d: int) -> None:
    """Finishes source d's partials."""
    for v in range(table.shape[1]):
        rho = table[_RHO, v]
        slope = table[_SLOPE, v]
        term = partials[BY_KURTOSIS, d, v]
        later_share = partials[BY_LATER, d, v]
        earlier_share = partials[BY_EARLIER, d, v]
        partials[BY_PHASE, d, v] *= slope
        partials[BY_LATER, d, v] = slope * (term - rho * later_share)
        partials[BY_EARLIER, d, v] = slope * (term - rho * earlier_share)
        # To first order, kurtosis acts as a quarter of the second derivative by power.
        partials[BY_KURTOSIS, d, v] = slope * _curvature(rho, term, later_share, earlier_share) / 4
        partials[BY_DUTY, d, v] = 0.0
        partials[BY_COVARIANCE, d, v] = slope * table[_PER_SIGMAS, v]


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
def _fill_arcsine_law(table: Floats, mean: Floats) -> None:
    """Fills each statistic's mean, and in the table its derivative by ρ. It is the mean over two
    products of signs, with offsets a and b, of

        (2/π) ∫ exp(−(a² + b² − 2ab sin t) / (2 cos² t)) dt   from 0 to asin ρ.
    """
    for v in range(len(mean)):
        rho = table[_RHO, v]
        secant = 1 / math.sqrt(1 - rho * rho)
        of_i, slope_of_i = _by_series(rho, secant, table[_LATER_I, v], table[_WITH_I, v])
        of_q, slope_of_q = _by_series(rho, secant, table[_LATER_Q, v], table[_WITH_Q, v])
        mean[v] = (2 * arcsine(rho, _ARCSINE) + of_i + of_q) / math.pi
        table[_SLOPE, v] = (slope_of_i + slope_of_q) * secant / math.pi
    for v in range(len(mean)):
        if math.isnan(mean[v]):
            rho = table[_RHO, v]
            secant = 1 / math.sqrt(1 - rho * rho)
            of_i, slope_of_i = _by_quadrature(rho, secant, table[_LATER_I, v], table[_WITH_I, v])
            of_q, slope_of_q = _by_quadrature(rho, secant, table[_LATER_Q, v], table[_WITH_Q, v])
            mean[v] = (of_i + of_q) / math.pi
            table[_SLOPE, v] = (slope_of_i + slope_of_q) * secant / math.pi


@helper
def _by_series(rho: float, secant: float, a: float, b: float) -> tuple[float, float]:
    """Returns one such integral less asin ρ, or NaN if the series does not serve, and the last
    value of its integrand."""
    squares = (a * a + b * b) / 2
    product = a * b
    tangent = rho * secant
    last_exponent = (squares - product * rho) * secant * secant
    of_exponent = squares * tangent - product * (secant - 1)
    of_its_square = (
        squares * squares * tangent
        + (squares * squares + product * product) * tangent * tangent * tangent / 3
        - 2 * squares * product * (secant * secant * secant - 1) / 3
    )
    serves = (squares < _SERIES_EXPONENT) & (last_exponent < _SERIES_EXPONENT)
    integral = of_its_square / 2 - of_exponent if serves else math.nan
    return integral, 1 - last_exponent * (1 - last_exponent / 2)


@helper
def _by_quadrature(rho: float, secant: float, a: float, b: float) -> tuple[float, float]:
    """Returns one such integral, and the last value of its integrand."""
    squares = (a * a + b * b) / 2
    product = a * b
    # The variable of integration is u = tan(t / 2), which needs no sines.
    last_u = rho * secant / (1 + secant)
    integral = 0.0
    for node in range(len(_NODES)):
        u = last_u * _NODES[node]
        norm = 1 + u * u
        exponent = (squares * norm - 2 * product * u) * norm / ((2 - norm) * (2 - norm))
        integral += 2 * last_u * _NODE_WEIGHTS[node] * decay(exponent) / norm
    return integral, decay((squares - product * rho) * secant * secant)
