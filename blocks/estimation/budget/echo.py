"""How far one still echo may have tilted a wavefront, given what it did to the gains and phases.

An echo of complex ratio ρ adds about ρ e_k to element k's log gain + j phase, where e is its
steering vector over the source's. Part of that is a tilt, which cannot be seen. The rest can, and
gives a Gaussian posterior of ρ for each direction of the echo. Those, and the chance that there is
no echo, make a mixture over the tilt. An echo from near the source bends the wavefront far less
than it tilts it, which no multiple of the distortion would allow for.

The priors are empirical: `echoes`.
"""

import math

import numpy as np

from blocks.core.arrays import Array, Floats, Vector
from blocks.estimation.budget.wavefront import element_errors, normalise, take_out
from blocks.estimation.model.manifold import Manifold, steer_into
from blocks.estimation.model.unknowns import SCALE
from blocks.estimation.selection.diagnosis import Diagnosis, FTest
from blocks.kernels.algebra import dot
from blocks.kernels.jit import array_helper, helper, kernel
from blocks.kernels.normal import sign_mean

RATIO_RMS = 0.4
"""That of ρ, which is 8 dB down."""
PRIOR_ODDS = (1.0, 0.05, 0.01, 0.3)
"""Of no error, uneven gains, uneven gains and phases, and an echo."""
UNMODELLED_SHARES = (0.35, 0.3, 0.3)
"""Of the gains, the phases and the tilt: what the echo's square and any weaker echoes add."""
LEVEL = 0.97
"""The share of the mixture that the half-width holds. It exceeds 95% by the echoes that leave no
trace at all."""
_FURTHEST_RESOLUTIONS = 12  # a further echo tilts no more than it bends
_BISECTIONS = 16

# This is an even lattice in a cube, with its points then drawn towards the middle.
_LATTICE = np.outer(np.arange(96) + 0.5, [1 / 96, 0.754878, 0.569840]) % 1 * 2 - 1
OFFSETS_RESOLUTIONS = _FURTHEST_RESOLUTIONS * _LATTICE * np.sqrt(np.abs(_LATTICE))
"""[point, coordinate]: the echo's directions from the source's."""

# The rows of the mixture, which has a column for each direction and then three for no echo.
_WEIGHT, _MEAN, _SIGMA = range(3)


@kernel
def tilt_by_an_echo(
    diagnosis: Diagnosis, manifold: Manifold, direction: Vector, by_phase: Vector
) -> float:
    """Returns the half-width. `by_phase` is the coordinate's derivative by each element's phase."""
    fit = diagnosis.fit
    elements = len(by_phase)
    axes = len(direction)
    steering = np.empty((2, elements), np.complex128)
    slopes = np.empty((axes, elements), np.complex128)
    steer_into(manifold, direction, steering[0], slopes)
    unseen = _level_and_tilts(slopes)
    # Each is [gains or phases, element]: as measured, and for ρ = 1 and ρ = j.
    shapes = np.empty((3, 2, elements))
    errors = element_errors(fit)
    for k in range(elements):
        shapes[0, 0, k] = errors[k]
        shapes[0, 1, k] = errors[elements + k]
    _keep_what_is_seen(shapes[0], unseen)

    points = len(OFFSETS_RESOLUTIONS)
    mixture = np.zeros((3, points + 3))
    powers = dot(shapes[0, 0], shapes[0, 0]), dot(shapes[0, 1], shapes[0, 1])
    freedoms = elements - 1.0, elements - 1.0 - axes
    spreads = powers[0] / freedoms[0], powers[1] / freedoms[1]
    noises = (
        _noise(diagnosis.gains, spreads[0], fit.gram[:elements]),
        _noise(diagnosis.phases, spreads[1], fit.gram[elements : 2 * elements, elements:]),
    )
    for kind in range(3):
        variances = noises[0] + (kind > 0) * spreads[0], noises[1] + (kind > 1) * spreads[1]
        log_likelihood = _log_likelihood(powers, freedoms, variances)
        mixture[_WEIGHT, points + kind] = math.log(PRIOR_ODDS[kind]) + log_likelihood
    mixture[_SIGMA, -1] = math.sqrt(spreads[1] * dot(by_phase, by_phase))

    variances = (
        noises[0] + UNMODELLED_SHARES[0] ** 2 * spreads[0],
        noises[1] + UNMODELLED_SHARES[1] ** 2 * spreads[1],
    )
    of_any_echo = math.log(PRIOR_ODDS[3] / points) + _log_likelihood(powers, freedoms, variances)
    resolution = fit.unknowns.limits[SCALE, 2 * elements]
    scale = min(resolution, math.pi / _FURTHEST_RESOLUTIONS)
    echo_direction = np.empty(axes)
    for point in range(points):
        for axis in range(axes):
            echo_direction[axis] = direction[axis] + scale * OFFSETS_RESOLUTIONS[point, axis]
        steer_into(manifold, echo_direction, steering[1], slopes)
        for k in range(elements):
            relative = steering[1, k] * steering[0, k].conjugate() * abs(steering[0, k]) ** -2
            shapes[1, 0, k] = shapes[2, 1, k] = relative.real
            shapes[1, 1, k] = relative.imag
            shapes[2, 0, k] = -relative.imag
        tilts = dot(shapes[1, 1], by_phase), dot(shapes[2, 1], by_phase)
        _keep_what_is_seen(shapes[1], unseen)
        _keep_what_is_seen(shapes[2], unseen)
        evidence, mixture[_MEAN, point], mixture[_SIGMA, point] = _tilt(shapes, variances, tilts)
        mixture[_WEIGHT, point] = of_any_echo + evidence
    return _half_width(mixture)


@array_helper
def _level_and_tilts(slopes: Array) -> Floats:
    """Returns them as orthonormal rows over the elements."""
    units = np.empty((1 + len(slopes), slopes.shape[1]))
    for row in range(len(units)):
        for k in range(units.shape[1]):
            units[row, k] = slopes[row - 1, k].imag if row else 1.0
        for earlier in range(row):
            take_out(units[row], units[earlier])
        normalise(units[row], least=1e-9)
    return units


@helper
def _keep_what_is_seen(shape: Floats, unseen: Floats) -> None:
    """Takes out the source's own amplitude, phase and direction."""
    take_out(shape[0], unseen[0])
    for row in range(len(unseen)):
        take_out(shape[1], unseen[row])


@helper
def _noise(test: FTest, spread: float, gram: Floats) -> float:
    """Returns the variance of one element's measured error. `gram` is the part for those errors.

    Noise that is uneven among them makes their spread less significant than it seems. It then is
    the variance that gives a χ² of the test's significance, by Wilson and Hilferty's rule.
    """
    information = 1e-30
    for k in range(len(gram)):
        information += gram[k, k] / len(gram)
    step = math.sqrt(2 / (9 * test.dimensions))
    ratio = max(1.0, 1 + step * (test.sigmas - step)) ** 3
    return max(test.expected / test.dimensions / information, spread / ratio)


@helper
def _log_likelihood(
    powers: tuple[float, float], freedoms: tuple[float, float], variances: tuple[float, float]
) -> float:
    """Returns that of the gains and the phases, if they are independent with those variances."""
    total = 0.0
    for part in range(2):
        total -= (powers[part] / variances[part] + freedoms[part] * math.log(variances[part])) / 2
    return total


@helper
def _tilt(
    shapes: Floats, variances: tuple[float, float], tilts: tuple[float, float]
) -> tuple[float, float, float]:
    """Returns the log Bayes factor for an echo of these shapes, and its tilt's mean and sigma."""
    precision = 2 / RATIO_RMS**2
    xx = precision + _product(shapes[1], shapes[1], variances)
    yy = precision + _product(shapes[2], shapes[2], variances)
    xy = _product(shapes[1], shapes[2], variances)
    with_x = _product(shapes[0], shapes[1], variances)
    with_y = _product(shapes[0], shapes[2], variances)
    determinant = xx * yy - xy * xy
    x = (yy * with_x - xy * with_y) / determinant
    y = (xx * with_y - xy * with_x) / determinant
    evidence = (x * with_x + y * with_y - math.log(determinant / precision**2)) / 2
    by_x, by_y = tilts
    mean = x * by_x + y * by_y
    variance = (yy * by_x * by_x - 2 * xy * by_x * by_y + xx * by_y * by_y) / determinant
    return evidence, mean, math.sqrt(abs(variance) + (UNMODELLED_SHARES[2] * mean) ** 2)


@helper
def _product(one: Floats, other: Floats, variances: tuple[float, float]) -> float:
    return dot(one[0], other[0]) / variances[0] + dot(one[1], other[1]) / variances[1]


@helper
def _half_width(mixture: Floats) -> float:
    """Returns that which holds `LEVEL` of the mixture. Its weights come as logarithms."""
    weights = mixture[_WEIGHT]
    highest = -math.inf
    for n in range(len(weights)):
        highest = max(highest, weights[n])
    total = low = high = 0.0
    for n in range(len(weights)):
        weights[n] = math.exp(weights[n] - highest)
        total += weights[n]
        high = max(high, abs(mixture[_MEAN, n]) + 3 * mixture[_SIGMA, n])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inside = 0.0
        for n in range(len(weights)):
            per_sigma = 1 / (mixture[_SIGMA, n] + 1e-12)
            below, _ = sign_mean((middle - mixture[_MEAN, n]) * per_sigma)
            above, _ = sign_mean((middle + mixture[_MEAN, n]) * per_sigma)
            inside += weights[n] * (below + above) / 2
        if inside > LEVEL * total:
            high = middle
        else:
            low = middle
    return low
