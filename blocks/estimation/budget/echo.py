"""How far one still echo may have tilted a wavefront, given what it did to the gains and phases.

With an echo of complex ratio ρ, the elements hear a(θ + tilt) + ρ a(echo) in place of a(θ). That is
fitted from each of many starting directions of the echo, and so are three models with no echo.
Laplace's method gives each fit's evidence, and together they make a mixture over the tilt. An echo
from near the source bends the wavefront far less than it tilts it, which no multiple of the
distortion would allow for.

`plain.echo` has the same posterior by brute force. The priors are empirical: `echoes`.
"""

import math
from typing import NamedTuple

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
MODELS = np.array(
    [
        (1.0, 0, 0.0, 0.0, 0.0),  # no error
        (5e-4, 0, 1.0, 0.0, 0.0),  # uneven gains
        (1e-4, 0, 1.0, 1.0, 0.0),  # uneven gains and phases
        (0.015, 1, 0.12, 0.0, 0.0),  # one echo
        (3e-3, 1, 0.0, 0.0, 0.3),  # one echo, and weaker ones
    ]
)
"""Each has its prior odds, whether it has an echo, and what else it allows as rms shares: of the
gains' spread in the gains, of the phases' in the phases, and of the spread of both in both."""
_ODDS, _HAS_ECHO, _OF_GAINS, _OF_PHASES, _OF_BOTH = range(5)
LEVEL = 0.97
"""The share of the mixture that the half-width holds. It exceeds 95% by the echoes that leave no
trace at all."""
TILT_ERROR_SHARE = 0.25
"""Of a fitted tilt. The signs understate large gains, and so the echo."""
FURTHEST_RESOLUTIONS = 16
"""An echo is sought so far from the source. A further one tilts no more than it bends."""

_STARTS = (24, 96)  # for a direction of one coordinate, and of more
_LATTICE_STEPS = (0.754878, 0.569840)  # these spread any number of points evenly
_MOST_STEPS = 6
_CONVERGED_CHI_SQUARE = 0.1
_MOST_RATIO = 0.95  # a stronger echo would be the source
_LONGEST_DIRECTION = 1.3  # of a start, from which a fit can still reach the horizon
_BISECTIONS = 16
_LEAST_WEIGHT = 1e-4  # of a fit, against the best
# Above this significance, an error's noise is the sub-windows' scatter times the next.
_PLAIN_SIGMAS = 3.0
_UNEVEN_NOISE = 1.5

# The rows of the mixture, which has a column for each fit.
_WEIGHT, _MEAN, _VARIANCE = range(3)


class Wavefront(NamedTuple):
    """What was heard: each element's log gain and phase against a plane wave's, and their noise."""

    gains: Vector
    phases_rad: Vector
    gain_variance: float
    phase_variance: float


@kernel
def tilt_by_an_echo(
    diagnosis: Diagnosis, manifold: Manifold, direction: Vector, axis: int, response_error: float
) -> float:
    """Returns the half-width in that coordinate of a lone source's direction. The antennas' gains
    are known to within the rms `response_error`."""
    fit = diagnosis.fit
    elements = fit.unknowns.elements
    errors = element_errors(fit)
    gains, phases_rad = errors[:elements], errors[elements:]
    _keep_what_is_seen(gains, phases_rad, manifold, direction)
    heard = Wavefront(
        gains,
        phases_rad,
        _noise(diagnosis.gains, gains, fit.gram) + response_error**2,
        _noise(diagnosis.phases, phases_rad, fit.gram[elements:, elements:]),
    )
    widest = math.pi if manifold.is_angle else 2.0  # across a line's sines, or the sky's cosines
    reach = min(widest, FURTHEST_RESOLUTIONS * fit.unknowns.limits[SCALE, 2 * elements])
    # In the sky a tilt runs across the axes, and so to a corner of the box that they bound.
    return math.sqrt(len(direction)) * half_width_of_tilt(heard, manifold, direction, axis, reach)


@kernel
def half_width_of_tilt(
    heard: Wavefront, manifold: Manifold, direction: Vector, axis: int, reach: float
) -> float:
    """Returns the same for a wavefront with no level or tilt, and an echo within `reach`."""
    elements = len(heard.gains)
    axes = len(direction)
    gain_spread = dot(heard.gains, heard.gains) / (elements - 1)
    phase_spread = dot(heard.phases_rad, heard.phases_rad) / (elements - 1 - axes)
    phase_spread = max(0.0, phase_spread - heard.phase_variance)
    values = np.empty(elements, np.complex128)
    steer_into(manifold, direction, values, np.empty((axes, elements), np.complex128))
    for k in range(elements):
        values[k] *= np.exp(heard.gains[k] + 1j * heard.phases_rad[k])

    starts = _STARTS[0] if axes == 1 else _STARTS[1]
    mixture = np.empty((3, len(MODELS) * starts))
    prior = np.zeros((2, 2 + 2 * axes))
    fits = 0
    for model in MODELS:
        in_both = model[_OF_BOTH] ** 2 * (gain_spread + phase_spread) / 2
        variances = (
            heard.gain_variance + model[_OF_GAINS] ** 2 * gain_spread + in_both,
            heard.phase_variance + model[_OF_PHASES] ** 2 * phase_spread + in_both,
        )
        count = starts if model[_HAS_ECHO] else 1
        first = fits
        for start in range(count):
            _fill_prior(prior, start, count, reach)
            if count > 1 and not (manifold.is_angle or _is_a_direction(direction, prior[0, axes:])):
                continue
            mixture[_WEIGHT, fits], mixture[_MEAN, fits], mixture[_VARIANCE, fits] = _fit(
                values, variances, manifold, direction, prior, axis
            )
            fits += 1
        for n in range(first, fits):
            mixture[_WEIGHT, n] += math.log(model[_ODDS] / (fits - first))
    for n in range(fits - 1, -1, -1):  # the first has only the noise, which is another term
        variance = max(1e-24, mixture[_VARIANCE, n] - mixture[_VARIANCE, 0])
        mixture[_VARIANCE, n] = variance + (TILT_ERROR_SHARE * mixture[_MEAN, n]) ** 2
    return _half_width(mixture[:, :fits])


@array_helper
def _keep_what_is_seen(
    gains: Floats, phases_rad: Floats, manifold: Manifold, direction: Floats
) -> None:
    """Takes out the source's own amplitude, phase and direction."""
    slopes = np.empty((len(direction), len(gains)), np.complex128)
    steer_into(manifold, direction, np.empty(len(gains), np.complex128), slopes)
    units = np.empty((1 + len(slopes), len(gains)))
    for row in range(len(units)):
        for k in range(len(gains)):
            units[row, k] = slopes[row - 1, k].imag if row else 1.0
        for earlier in range(row):
            take_out(units[row], units[earlier])
        normalise(units[row], least=1e-9)
        take_out(phases_rad, units[row])
    take_out(gains, units[0])


@helper
def _noise(test: FTest, errors: Floats, gram: Floats) -> float:
    """Returns the variance of one element's measured error. `gram` begins with those errors.

    Noise that is uneven among them makes their power less significant than it seems. Near the
    noise, it is the variance that gives a χ² of the test's significance, by Wilson and Hilferty.
    """
    elements = len(errors)
    information = 1e-30
    for k in range(elements):
        information += gram[k, k] / elements
    if test.sigmas > _PLAIN_SIGMAS:
        return _UNEVEN_NOISE * test.expected / information / test.dimensions
    step = math.sqrt(2 / (9 * test.dimensions))
    ratio = max(1.0, 1 + step * (test.sigmas - step)) ** 3
    return max(test.expected / information, dot(errors, errors) / ratio) / test.dimensions


@helper
def _fill_prior(prior: Floats, start: int, count: int, reach: float) -> None:
    """Fills the means and then the precisions of the tilt, the echo's offset, and ρ.

    The offsets are an even lattice of `count` points, drawn towards the source. With a count of 1
    there is no echo.
    """
    axes = len(prior[0]) // 2 - 1
    for axis in range(axes):
        step = _LATTICE_STEPS[axis - 1] if axis else 1 / count
        place = (start + 0.5) * step % 1 * 2 - 1
        prior[0, axes + axis] = reach * place * math.sqrt(abs(place))
        spacing = 3 * reach * math.sqrt(abs(place) + 1 / count) / count ** (1 / axes)
        prior[1, axes + axis] = (2 / spacing) ** 2
    prior[1, -2] = prior[1, -1] = 2 / RATIO_RMS**2 if count > 1 else 1e16


@helper
def _is_a_direction(direction: Floats, offset: Floats) -> bool:
    """Returns whether these cosines, once offset, lie within the unit circle or near it."""
    square = 0.0
    for axis in range(len(direction)):
        square += (direction[axis] + offset[axis]) ** 2
    return square < _LONGEST_DIRECTION**2


@array_helper
def _fit(
    values: Array,
    variances: tuple[float, float],
    manifold: Manifold,
    direction: Floats,
    prior: Floats,
    axis: int,
) -> tuple[float, float, float]:
    """Returns a model's log evidence, and the mean and variance of its tilt, by Gauss and Newton's
    method. `variances` are of the gains and the phases about that model."""
    unknowns = prior[0].copy()
    size = len(unknowns)
    rows = np.empty((size + 1, len(values)), np.complex128)
    room = np.empty((2, len(values)), np.complex128)
    gram = np.empty((size + 1, size + 1))
    chi_square = log_determinant = 0.0
    for _ in range(_MOST_STEPS):
        _fill_rows(rows, room, values, manifold, direction, unknowns)
        for i in range(size + 1):
            for j in range(i + 1):
                gram[i, j] = gram[j, i] = _product(rows[i], rows[j], variances)
        for i in range(size):
            gram[i, i] += prior[1, i] + 1e-9
            gram[size, i] = gram[i, size] = gram[i, size] + prior[1, i] * (
                prior[0, i] - unknowns[i]
            )
            gram[size, size] += prior[1, i] * (prior[0, i] - unknowns[i]) ** 2
        chi_square = gram[size, size]
        log_determinant = _sweep(gram, size)
        for i in range(size):
            unknowns[i] += gram[i, size]
        excess = max(1.0, math.hypot(unknowns[-2], unknowns[-1]) / _MOST_RATIO)
        unknowns[-2] /= excess
        unknowns[-1] /= excess
        if chi_square - gram[size, size] < _CONVERGED_CHI_SQUARE:
            break
    log_determinant += (len(values) - 1) * math.log(variances[0] * variances[1])
    for i in range(len(direction), size):
        log_determinant -= math.log(prior[1, i])
    return -(chi_square + log_determinant) / 2, unknowns[axis], gram[axis, axis]


@array_helper
def _fill_rows(
    rows: Array, room: Array, values: Array, manifold: Manifold, direction: Floats, unknowns: Floats
) -> None:
    """Fills the derivatives of the model's logarithm and then its residual, each less its mean."""
    axes = len(direction)
    for path in range(2):
        own = slice(path * axes, (path + 1) * axes)
        towards = direction.copy()
        for axis in range(axes):
            towards[axis] += unknowns[path * axes + axis]
        steer_into(manifold, towards, room[path], rows[own])
    ratio = unknowns[-2] + 1j * unknowns[-1]
    for k in range(len(values)):
        inverse = 1 / (room[0, k] + ratio * room[1, k] + 1e-12)
        for axis in range(axes):
            rows[axis, k] *= room[0, k] * inverse
            rows[axes + axis, k] *= ratio * room[1, k] * inverse
        rows[-3, k] = room[1, k] * inverse
        rows[-2, k] = 1j * rows[-3, k]
        miss = values[k] * inverse
        rows[-1, k] = math.log(abs(miss)) + 1j * math.atan2(miss.imag, miss.real)
    for row in rows:
        mean = 0j
        for k in range(len(row)):
            mean += row[k] / len(row)
        for k in range(len(row)):
            row[k] -= mean


@helper
def _product(one: Array, other: Array, variances: tuple[float, float]) -> float:
    of_gains = of_phases = 0.0
    for k in range(len(one)):
        of_gains += one[k].real * other[k].real
        of_phases += one[k].imag * other[k].imag
    return of_gains / variances[0] + of_phases / variances[1]


@helper
def _sweep(gram: Floats, size: int) -> float:
    """Inverts the first `size` rows and columns in place, and returns their log determinant.

    That leaves the least-squares step in the last column, and the χ² after it in the corner.
    """
    determinant = 1.0
    for i in range(size):
        pivot = max(gram[i, i], 1e-12)
        determinant *= pivot
        gram[i, i] = 1.0
        for j in range(size + 1):
            gram[i, j] /= pivot
        for other in range(size + 1):
            if other != i:
                factor = gram[other, i]
                gram[other, i] = 0.0
                for j in range(size + 1):
                    gram[other, j] -= factor * gram[i, j]
    return math.log(determinant)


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
        if weights[n] > _LEAST_WEIGHT:
            high = max(high, abs(mixture[_MEAN, n]) + 3 * math.sqrt(mixture[_VARIANCE, n]))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inside = 0.0
        for n in range(len(weights)):
            if weights[n] > _LEAST_WEIGHT:
                per_sigma = 1 / math.sqrt(mixture[_VARIANCE, n])
                below, _ = sign_mean((middle - mixture[_MEAN, n]) * per_sigma)
                above, _ = sign_mean((middle + mixture[_MEAN, n]) * per_sigma)
                inside += weights[n] * (below + above) / 2
        if inside > LEVEL * total:
            high = middle
        else:
            low = middle
    return low
