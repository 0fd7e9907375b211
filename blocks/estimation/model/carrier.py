"""The statistics of one source of any kurtosis κ, which cost far less than the general series.

    μ = duty × ((1 + κ) μ_Gaussian − κ μ_carrier)

This is exact for a Gaussian source (κ = 0) and for a constant envelope (κ = −1), offsets included.
Between them it interpolates. The two ends are taken at SNRs that correlate the signs about equally,
so that they differ only in shape.
"""

import math

import numpy as np

from blocks.core.arrays import ComplexMatrix, Cube, Floats, Vector
from blocks.estimation.model.gaussian import (
    BY_COVARIANCE,
    BY_DUTY,
    BY_EARLIER,
    BY_KURTOSIS,
    BY_LATER,
    BY_PHASE,
    gaussian,
)
from blocks.estimation.model.unknowns import HIGHEST_SNR
from blocks.kernels.jit import array_helper, helper, kernel
from blocks.kernels.normal import sign_mean

# The slope in `_advantage`. It is chosen to make the two ends' fundamentals about equal.
_ADVANTAGE_SLOPE = 1.1
# Fixed-point iterations for the Gaussian end's SNR, on which `_advantage` depends only weakly.
_MATCHING_ITERATIONS = 7
# Newton's method finds each comparator's threshold, in at most this many steps.
_MOST_THRESHOLD_STEPS = 12
# The longest such step, in noise sigmas. The method overshoots where the mean sign is flat.
_LONGEST_THRESHOLD_STEP = 2.0
# A step shorter than this is the last, and is made to first order, which errs by its square.
_LINEAR_THRESHOLD_STEP = 0.01
# The carrier's peak, in noise sigmas, above which it sets the threshold more than the noise does.
_SQUARE_WAVE_PEAK = 2.0


@kernel
def lone_source(
    incident: ComplexMatrix, kurtosis: float, duty: float, offsets: Vector
) -> tuple[Vector, Cube]:
    """Returns μ and its partials, as `gaussian` does. `incident` is [1, K], and the `offsets` are
    those that hold while the source is on."""
    matched = _gaussian_end(incident, kurtosis)
    mean, partials = gaussian(matched, offsets)
    _blend_with_carrier(mean, partials, matched, kurtosis, duty, offsets)
    return mean, partials


@helper
def _advantage(gaussian_snr: float) -> float:
    """Returns about how many times less SNR a carrier needs to correlate its signs as much."""
    return 1 + _ADVANTAGE_SLOPE * math.log(1 + gaussian_snr / 2)


@array_helper
def _gaussian_end(incident: ComplexMatrix, kurtosis: float) -> ComplexMatrix:
    """Returns the amplitudes of a Gaussian source that correlates the signs as this one does."""
    matched = np.empty(incident.shape, np.complex128)
    gain = 1.0
    gain_snr = 0.0  # at which that gain holds. Most often every element has the same.
    for k in range(incident.shape[1]):
        snr = (incident[0, k] * incident[0, k].conjugate()).real
        if kurtosis and abs(snr - gain_snr) > 1e-12 * snr:
            gain = 1.0
            gain_snr = snr
            for _ in range(_MATCHING_ITERATIONS):
                gain = _advantage(snr * gain) ** -kurtosis
        matched[0, k] = incident[0, k] * math.sqrt(gain)
    return matched


@kernel
def _blend_with_carrier(
    mean: Vector,
    partials: Cube,
    matched: ComplexMatrix,
    kurtosis: float,
    duty: float,
    offsets: Vector,
) -> None:
    """Changes the Gaussian end's μ and partials, in place, into the source's own.

    Given the carrier's phase the signs are independent. So μ_carrier is the product of two
    comparators' mean signs, averaged over that phase.
    """
    elements = matched.shape[1]
    by_element = np.empty((4, elements))  # one allocation, since each costs as much as a short loop
    peaks = by_element[0]  # of the carrier's end, in noise sigmas
    carrier_by_gaussian = by_element[1]  # the derivative of one end's log amplitude by the other's
    gaussian_by_source = by_element[2]  # that of the Gaussian end's by the source's own
    log_advantages = by_element[3]  # as amplitudes
    highest_peak = 0.0
    for k in range(elements):
        snr = (matched[0, k] * matched[0, k].conjugate()).real
        advantage = _advantage(snr)
        peaks[k] = math.sqrt(2 * min(snr / advantage, HIGHEST_SNR))
        highest_peak = max(highest_peak, peaks[k])
        carrier_by_gaussian[k] = 1 - _ADVANTAGE_SLOPE * snr / (2 + snr) / advantage
        gaussian_by_source[k] = 1 / (1 + kurtosis * (1 - carrier_by_gaussian[k]))
        log_advantages[k] = math.log(advantage) / 2
    # A comparator switches within about 1 / √SNR of phase, which the nodes must resolve.
    nodes = 4 * int(3.5 + 1.06 * highest_peak)
    waves = _mean_signs(matched, peaks, carrier_by_gaussian, offsets, nodes)

    gaussian_weight = duty * (1 + kurtosis)
    carrier_weight = -duty * kurtosis / (2 * nodes)
    for k in range(elements):
        for column in range(2 * k):
            v = k * (k - 1) + column
            l = column // 2
            product, by_phase, by_later, by_earlier, of_slopes = _sums_over_phase(waves, k, column)
            by_phase = gaussian_weight * partials[BY_PHASE, 0, v] + carrier_weight * by_phase
            by_later = gaussian_weight * partials[BY_LATER, 0, v] + carrier_weight * by_later
            by_later *= gaussian_by_source[k]
            by_earlier = gaussian_weight * partials[BY_EARLIER, 0, v] + carrier_weight * by_earlier
            by_earlier *= gaussian_by_source[l]
            # The kurtosis changes the blend, and also the amplitudes of both ends.
            by_kurtosis = duty * (mean[v] - product / (2 * nodes))
            by_kurtosis -= by_later * log_advantages[k] + by_earlier * log_advantages[l]
            mean[v] = gaussian_weight * mean[v] + carrier_weight * product
            partials[BY_PHASE, 0, v] = by_phase
            partials[BY_LATER, 0, v] = by_later
            partials[BY_EARLIER, 0, v] = by_earlier
            partials[BY_KURTOSIS, 0, v] = by_kurtosis
            partials[BY_DUTY, 0, v] = mean[v]
            partials[BY_COVARIANCE, 0, v] *= gaussian_weight
            partials[BY_COVARIANCE, 0, v] += carrier_weight * of_slopes


@array_helper
def _mean_signs(
    matched: ComplexMatrix, peaks: Floats, carrier_by_gaussian: Floats, offsets: Floats, nodes: int
) -> Floats:
    """Returns [4, comparator, node], at evenly spaced phases of the carrier: each comparator's mean
    sign less its bias, and the derivatives of that by the phase, by the Gaussian end's log
    amplitude and by the input. Each threshold gives its comparator the bias that was seen."""
    by_node = np.empty((2, nodes))
    cos = by_node[0]
    sin = by_node[1]
    phasor = 1 + 0j
    rotation = math.cos(2 * math.pi / nodes) + 1j * math.sin(2 * math.pi / nodes)
    for n in range(nodes):
        cos[n] = phasor.real
        sin[n] = phasor.imag
        phasor *= rotation

    waves = np.empty((4, len(offsets), nodes))
    for i in range(len(offsets)):
        slopes = waves[3, i]
        k = i // 2
        peak = peaks[k]
        phasor = matched[0, k] * (-1j if i % 2 else 1 + 0j)
        scale = peak / math.sqrt((phasor * phasor.conjugate()).real + 1e-300)
        x = scale * phasor.real
        y = scale * phasor.imag

        bias = sign_mean(offsets[i])[0]
        if peak > _SQUARE_WAVE_PEAK:
            threshold = peak * math.sin(math.pi / 2 * bias)
        else:
            threshold = offsets[i] * math.sqrt(1 + peak * peak / 2)
        step = 0.0
        mean_level = 0.0  # weighted by slope: the threshold moves against it as the carrier grows
        for _ in range(_MOST_THRESHOLD_STEPS):
            total = 0.0
            total_slope = 1e-9
            mean_level = 0.0
            for n in range(nodes):
                level = x * cos[n] - y * sin[n]
                waves[0, i, n], slopes[n] = sign_mean(level + threshold)
                total += waves[0, i, n]
                total_slope += slopes[n]
                mean_level += slopes[n] * level
            mean_level /= total_slope
            step = (bias * nodes - total) / total_slope
            if abs(step) < _LINEAR_THRESHOLD_STEP:
                break
            threshold += min(_LONGEST_THRESHOLD_STEP, max(-_LONGEST_THRESHOLD_STEP, step))

        for n in range(nodes):
            level = x * cos[n] - y * sin[n]
            waves[0, i, n] += step * slopes[n] - bias
            waves[1, i, n] = -slopes[n] * (x * sin[n] + y * cos[n])
            waves[2, i, n] = slopes[n] * (level - mean_level) * carrier_by_gaussian[k]
    return waves


@helper
def _sums_over_phase(
    waves: Floats, k: int, column: int
) -> tuple[float, float, float, float, float]:
    """Returns one statistic's two products of mean signs, summed over the nodes, and that sum's
    derivatives by the phase, the later amplitude, the earlier amplitude and the inputs'
    covariance. By Price's theorem, the last is the sum of the products of their slopes."""
    # Unsigned indices skip the test for wrapping round.
    i = np.uint64(2 * k)
    q = np.uint64(2 * k + 1)
    with_i = np.uint64(column)
    with_q = np.uint64(column ^ 1)
    sign = -1.0 if column % 2 else 1.0
    product = by_phase = by_later = by_earlier = of_slopes = 0.0
    for n in range(waves.shape[2]):
        first = sign * waves[0, with_i, n]
        second = waves[0, with_q, n]
        product += waves[0, i, n] * first + waves[0, q, n] * second
        by_phase += waves[1, i, n] * first + waves[1, q, n] * second
        by_later += waves[2, i, n] * first + waves[2, q, n] * second
        by_earlier += sign * waves[0, i, n] * waves[2, with_i, n]
        by_earlier += waves[0, q, n] * waves[2, with_q, n]
        of_slopes += waves[3, i, n] * waves[3, with_i, n] + waves[3, q, n] * waves[3, with_q, n]
    return product, by_phase, by_later, by_earlier, of_slopes
