"""The pair covariances of a lone source, which cost far less than the general series.

They are exact for a Gaussian source and for a constant envelope, offsets included. A kurtosis
between the two is interpolated, from ends whose amplitudes correlate the signs about equally.
"""

import math

import numpy as np

from blocks.core.arrays import ComplexMatrix, Cube, Vector
from blocks.estimation.model.gaussian import (
    BY_DUTY,
    BY_EARLIER,
    BY_KURTOSIS,
    BY_LATER,
    BY_PHASE,
    gaussian,
)
from blocks.estimation.model.unknowns import HIGHEST_SNR
from blocks.kernels.jit import helper, kernel
from blocks.kernels.normal import sign_mean

_ADVANTAGE_SLOPE = 1.1  # makes the two ends' fundamentals about equal
_THRESHOLD_STEPS, _LONGEST_MOVE = 12, 2.0  # Newton's method overshoots where the mean sign is flat
_LINEAR_MOVE = 0.01  # the last move is made to first order, which errs by its square
_SQUARE_WAVE_PEAK = 2.0  # above it, the carrier sets the threshold's scale more than the noise does


@helper
def lone_source(
    incident: ComplexMatrix, kurtosis: float, duty: float, offsets: Vector
) -> tuple[Vector, Cube]:
    """Gives μ and its derivatives. The offsets are those that hold while the source is on."""
    matched = _gaussian_end(incident, kurtosis)
    mean, by = gaussian(matched, offsets)
    _move_towards_carrier(mean, by, matched, kurtosis, duty, offsets)
    return mean, by


@helper
def _advantage(gaussian_snr: float) -> float:
    """Gives about how much less SNR a constant envelope needs to correlate its signs as much."""
    return 1 + _ADVANTAGE_SLOPE * math.log(1 + gaussian_snr / 2)


@kernel
def _gaussian_end(incident: ComplexMatrix, kurtosis: float) -> ComplexMatrix:
    matched = np.empty(incident.shape, np.complex128)
    for k in range(incident.shape[1]):
        snr, gain = (incident[0, k] * incident[0, k].conjugate()).real, 1.0
        for _ in range(7 if kurtosis else 0):
            gain = _advantage(snr * gain) ** -kurtosis
        matched[0, k] = incident[0, k] * math.sqrt(gain)
    return matched


@kernel
def _move_towards_carrier(
    mean: Vector, by: Cube, matched: ComplexMatrix, kurtosis: float, duty: float, offsets: Vector
) -> None:
    """Changes the Gaussian end in place. Given the carrier's phase the signs are independent, so
    its covariances are the products of their means, averaged over that phase."""
    elements, highest = matched.shape[1], 0.0
    own = np.empty((4, elements))
    peaks, growths, chains, logs = own[0], own[1], own[2], own[3]
    for k in range(elements):
        snr = (matched[0, k] * matched[0, k].conjugate()).real
        advantage = _advantage(snr)
        peaks[k] = math.sqrt(2 * min(snr / advantage, HIGHEST_SNR))
        highest = max(highest, peaks[k])
        # These relate the log amplitudes of the two ends to the source's own, and to its kurtosis.
        growths[k] = 1 - _ADVANTAGE_SLOPE * snr / (2 + snr) / advantage
        chains[k], logs[k] = 1 / (1 + kurtosis * (1 - growths[k])), math.log(advantage) / 2
    # A comparator switches within about 1 / √SNR of phase, which the nodes must resolve.
    nodes = 4 * int(3.5 + 1.06 * highest)
    work = np.empty((3, nodes))
    cos, sin, densities = work[0], work[1], work[2]
    turn, step = 1 + 0j, math.cos(2 * math.pi / nodes) + 1j * math.sin(2 * math.pi / nodes)
    for n in range(nodes):
        cos[n], sin[n], turn = turn.real, turn.imag, turn * step
    each = np.empty((3, 2 * elements, nodes))
    signs, by_phase, by_amplitude = each[0], each[1], each[2]
    for i in range(2 * elements):
        phasor, peak = matched[0, i // 2] * (-1j if i % 2 else 1 + 0j), peaks[i // 2]
        scale = peak / math.sqrt((phasor * phasor.conjugate()).real + 1e-300)
        x, y = scale * phasor.real, scale * phasor.imag
        # Find the threshold that gives this comparator the mean sign that was seen.
        bias = sign_mean(offsets[i])[0]
        threshold = offsets[i] * math.sqrt(1 + peak * peak / 2)
        if peak > _SQUARE_WAVE_PEAK:
            threshold = peak * math.sin(math.pi / 2 * bias)
        move = pull = 0.0
        for _ in range(_THRESHOLD_STEPS):
            total, slope, pull = 0.0, 1e-9, 0.0
            for n in range(nodes):
                level = x * cos[n] - y * sin[n]
                signs[i, n], densities[n] = sign_mean(level + threshold)
                total += signs[i, n]
                slope += densities[n]
                pull += densities[n] * level
            move, pull = (bias * nodes - total) / slope, pull / slope
            if abs(move) < _LINEAR_MOVE:
                break
            threshold += min(_LONGEST_MOVE, max(-_LONGEST_MOVE, move))
        for n in range(nodes):
            signs[i, n] += move * densities[n] - bias
            by_phase[i, n] = -densities[n] * (x * sin[n] + y * cos[n])
            by_amplitude[i, n] = densities[n] * (x * cos[n] - y * sin[n] - pull) * growths[i // 2]

    share, weight = duty * (1 + kurtosis), -duty * kurtosis / (2 * nodes)
    for k in range(elements):
        for place in range(2 * k):
            v, l, crossed = k * (k - 1) + place, place // 2, place % 2
            p, q, sign = np.uint64(2 * k), np.uint64(2 * k + 1), 1.0 - 2 * crossed
            j, other = np.uint64(place), np.uint64(place ^ 1)
            flat = turning = later = earlier = 0.0
            for n in range(nodes):
                with_i, with_q = sign * signs[j, n], signs[other, n]
                flat += signs[p, n] * with_i + signs[q, n] * with_q
                turning += by_phase[p, n] * with_i + by_phase[q, n] * with_q
                later += by_amplitude[p, n] * with_i + by_amplitude[q, n] * with_q
                earlier += sign * signs[p, n] * by_amplitude[j, n]
                earlier += signs[q, n] * by_amplitude[other, n]
            later = (share * by[BY_LATER, 0, v] + weight * later) * chains[k]
            earlier = (share * by[BY_EARLIER, 0, v] + weight * earlier) * chains[l]
            shape = duty * (mean[v] - flat / (2 * nodes))
            by[BY_PHASE, 0, v] = share * by[BY_PHASE, 0, v] + weight * turning
            by[BY_LATER, 0, v], by[BY_EARLIER, 0, v] = later, earlier
            by[BY_KURTOSIS, 0, v] = shape - later * logs[k] - earlier * logs[l]
            mean[v] = by[BY_DUTY, 0, v] = share * mean[v] + weight * flat
