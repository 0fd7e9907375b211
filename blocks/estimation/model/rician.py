"""The pair covariances of several independent sources, each with its own kurtosis and duty.

While it is on, a source is a carrier with √(−kurtosis) of the power, plus Gaussian noise with the
rest. Up to the highest level that an input reaches, the sign is a square wave. So E[z z'] is a
double Fourier series of the inputs' characteristic function, to which each source gives a factor.
"""

import math

import numpy as np
from scipy.special import j0, j1

from blocks.core.arrays import ComplexMatrix, Cube, Floats, Vector
from blocks.estimation.model.gaussian import (
    BY_COVARIANCE,
    BY_DUTY,
    BY_EARLIER,
    BY_KURTOSIS,
    BY_LATER,
    BY_PHASE,
)
from blocks.kernels.jit import kernel
from blocks.kernels.normal import decay

TAIL_SIGMAS = 4.4
HIGHEST_LEVEL = 52.0  # noise sigmas, or 30 dB of carrier. The series' cost grows as its square.
_HIGHEST_FREQUENCY = 4.2  # beyond it, the noise has damped a harmonic below 1e-5
_LEAST_CARRIER = 0.05  # the derivative by kurtosis divides by it
_STEPS_PER_UNIT = 128  # interpolation between them is good to 1e-5
_ARGUMENTS = np.arange(1e-6, 2 * HIGHEST_LEVEL * _HIGHEST_FREQUENCY, 1 / _STEPS_PER_UNIT)
_J0, _JINC = j0(_ARGUMENTS).astype(np.float32), (2 * j1(_ARGUMENTS) / _ARGUMENTS).astype(np.float32)


def highest_level(amplitudes: Floats, kurtoses: Floats) -> float:
    """Gives the level that a comparator's input reaches, from each source's largest amplitude."""
    carriers = np.sqrt(-kurtoses)
    spread = math.sqrt(1 + amplitudes**2 @ (1 - carriers))
    return float(amplitudes @ np.sqrt(2 * carriers)) + TAIL_SIGMAS * spread


@kernel
def rician(
    incident: ComplexMatrix, kurtoses: Vector, duties: Vector, level: float
) -> tuple[Vector, Cube]:
    """Gives μ and its derivatives, with no offsets. No input may pass `level`."""
    sources, elements = incident.shape
    values = elements * (elements - 1)
    mean, by = np.empty(values), np.empty((6, sources, values))
    step = 2 * math.pi / level
    count, terms = int(_HIGHEST_FREQUENCY / step) + 1, 0
    # A term has a frequency for each of the two comparators, and a weight that holds the noise.
    table = np.empty((5, 2 * count * count))
    uu, vv, uv, weights, others = table[0], table[1], table[2], table[3], table[4]
    for m in range(count):
        for n in range(-count, count):
            u, w = (m + 0.5) * step, (n + 0.5) * step
            if u * u + w * w < _HIGHEST_FREQUENCY**2:
                uu[terms], vv[terms], uv[terms] = u * u, w * w, u * w
                weights[terms] = -8 * math.exp(-(u * u + w * w) / 2) / (u * w * level * level)
                terms += 1
    each = np.empty((3, sources, terms))
    factors, by_power, by_kurtosis = each[0], each[1], each[2]
    for k in range(elements):
        for place in range(2 * k):
            v, l, turn = k * (k - 1) + place, place // 2, -1j if place % 2 else 1 + 0j
            for d in range(sources):
                a, b, duty = incident[d, k], incident[d, l], duties[d]
                later, earlier = (a * a.conjugate()).real / 2, (b * b.conjugate()).real / 2
                own = (turn * a * b.conjugate()).real
                carrier = max(_LEAST_CARRIER, math.sqrt(abs(kurtoses[d])))
                for n in range(terms):
                    power = abs(uu[n] * later + vv[n] * earlier + uv[n] * own)
                    fading = duty * decay((1 - carrier) * power)
                    at = min(2 * _STEPS_PER_UNIT * math.sqrt(carrier * power), len(_J0) - 2.0)
                    below, above = np.uint32(at), np.uint32(at + 1)
                    bessel = _J0[below] + (at - below) * (_J0[above] - _J0[below])
                    jinc = _JINC[below] + (at - below) * (_JINC[above] - _JINC[below])
                    factors[d, n] = 1 - duty + fading * bessel
                    by_power[d, n] = -fading * (bessel + carrier * (jinc - bessel))
                    by_kurtosis[d, n] = power * fading * (jinc - bessel) / (2 * carrier)
            for d in range(sources):
                for n in range(terms):
                    others[n] = weights[n]
                for other in range(sources):
                    for n in range(terms if other != d else 0):
                        others[n] *= factors[other, n]
                total = added = absent = by_uu = by_vv = by_uv = peakier = 0.0
                for n in range(terms):
                    total += others[n] * factors[d, n]
                    added -= others[n] * factors[d, n] * uv[n]
                    absent += others[n]
                    by_uu += others[n] * by_power[d, n] * uu[n]
                    by_vv += others[n] * by_power[d, n] * vv[n]
                    by_uv += others[n] * by_power[d, n] * uv[n]
                    peakier += others[n] * by_kurtosis[d, n]
                a, b = incident[d, k], incident[d, l]
                pair = by_uv * turn * a * b.conjugate()
                mean[v], by[BY_COVARIANCE, d, v], by[BY_PHASE, d, v] = total, added, -pair.imag
                by[BY_LATER, d, v] = by_uu * (a * a.conjugate()).real + pair.real
                by[BY_EARLIER, d, v] = by_vv * (b * b.conjugate()).real + pair.real
                by[BY_KURTOSIS, d, v], by[BY_DUTY, d, v] = peakier, total - absent
    return mean, by
