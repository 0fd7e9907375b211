"""The pair covariances that several independent sources should give.

A source's *flatness* runs from 0, Gaussian, to 1, a constant envelope. Between them it is Rician,
which is near to shaped symbols. It is on for a share of the time, its *duty*.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import j0, j1

from blocks.estimation.models import arcsine_law
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Array, Floats

BY_PHASE, BY_LATER, BY_EARLIER, BY_FLATNESS, BY_DUTY = range(5)
LEAST_FLATNESS = 0.0025  # the derivative divides by its root
TAIL_SIGMAS = 4.4
HIGHEST_LEVEL = 52.0  # noise sigmas, or 30 dB of carrier. The series' cost grows as its square.
_HIGHEST_FREQUENCY = 4.2  # beyond it, the noise has damped a harmonic below 1e-5
_STEPS_PER_UNIT = 128
_ARGUMENTS = np.arange(1, 2 * HIGHEST_LEVEL * _HIGHEST_FREQUENCY * _STEPS_PER_UNIT)
_J0 = np.append(1, j0(_ARGUMENTS / _STEPS_PER_UNIT)).astype(np.float32)
_JINC = np.append(1, 2 * _STEPS_PER_UNIT * j1(_ARGUMENTS / _STEPS_PER_UNIT) / _ARGUMENTS).astype(
    np.float32
)


class Mixture(NamedTuple):
    mean: Floats
    """[value]."""
    derivatives: Floats
    """[BY_…, source, value]. Amplitudes and duties are in logarithms."""
    sensitivity: Floats
    """[value]: the derivative by the covariance that a faint new source would add."""


@kernel
def gaussian_mixture(heard: Array, offsets: Floats) -> Mixture:
    """`heard` is [source, element]: the complex amplitude against the element's noise."""
    sources, elements = heard.shape
    values = elements * (elements - 1)
    mean, by, sensitivity = np.empty(values), np.zeros((5, sources, values)), np.empty(values)
    sizes = np.empty(elements)
    xs, ys = np.empty((elements, sources)), np.empty((elements, sources))
    for k in range(elements):
        power = 1.0
        for d in range(sources):
            power += heard[d, k].real ** 2 + heard[d, k].imag ** 2
        sizes[k] = math.sqrt(power)
        for d in range(sources):
            xs[k, d], ys[k, d] = heard[d, k].real / sizes[k], heard[d, k].imag / sizes[k]
        for place in range(2 * k):
            v, l, crossed = k * (k - 1) + place, place // 2, place % 2
            rho = 0.0
            for d in range(sources):
                rho += _pair(xs[k, d], ys[k, d], xs[l, d], ys[l, d], crossed)[0]
            mean[v], slope = arcsine_law(rho, offsets, k, l, crossed)
            sensitivity[v] = slope / (sizes[k] * sizes[l])
            for d in range(sources):
                own, turning = _pair(xs[k, d], ys[k, d], xs[l, d], ys[l, d], crossed)
                later, earlier = xs[k, d] ** 2 + ys[k, d] ** 2, xs[l, d] ** 2 + ys[l, d] ** 2
                by[BY_PHASE, d, v] = slope * turning
                by[BY_LATER, d, v] = slope * (own - rho * later)
                by[BY_EARLIER, d, v] = slope * (own - rho * earlier)
                # Flatness is, to first order, minus a quarter of the second derivative by power.
                share = (later + earlier) / 2
                bend = rho * (share**2 + (later**2 + earlier**2) / 2) - 2 * own * share
                bend += rho * (own - rho * share) ** 2 / (1 - rho**2)
                by[BY_FLATNESS, d, v] = -slope * bend / 4
    return Mixture(mean, by, sensitivity)


@helper
def _pair(x: float, y: float, x0: float, y0: float, crossed: int) -> tuple[float, float]:
    """One part of (x + jy)(x0 − jy0), and its derivative by the phase of the first."""
    real, imag = x * x0 + y * y0, y * x0 - x * y0
    return (imag, real) if crossed else (real, -imag)


def highest_level(amplitudes: Floats, flatness: Floats) -> float:
    """That a comparator's input reaches, from each source's largest amplitude."""
    steady = np.sqrt(flatness)
    spread = math.sqrt(1 + amplitudes**2 @ (1 - steady))
    return float(amplitudes @ np.sqrt(2 * steady)) + TAIL_SIGMAS * spread


@kernel
def shaped_mixture(heard: Array, flatness: Floats, duties: Floats, level: float) -> Mixture:
    """With no offsets. `heard` holds while a source is on, and no input passes `level`.

    Up to that level the sign is a square wave, so E[z z'] is a double Fourier series of the
    inputs' characteristic function, to which each source gives one factor.
    """
    sources, elements = heard.shape
    values = elements * (elements - 1)
    mean, by, sensitivity = np.empty(values), np.empty((5, sources, values)), np.empty(values)
    uu, vv, uv, weights = _harmonics(level)
    terms = len(weights)
    factors, by_power = np.empty((sources, terms)), np.empty((sources, terms))
    by_flatness, others = np.empty((sources, terms)), np.empty(terms)
    for k in range(elements):
        for place in range(2 * k):
            v, l, crossed = k * (k - 1) + place, place // 2, place % 2
            for d in range(sources):
                a, b, steady, duty = heard[d, k], heard[d, l], math.sqrt(flatness[d]), duties[d]
                later, earlier = (a.real**2 + a.imag**2) / 2, (b.real**2 + b.imag**2) / 2
                own = _pair(a.real, a.imag, b.real, b.imag, crossed)[0]
                for n in range(terms):
                    power = abs(uu[n] * later + vv[n] * earlier + uv[n] * own)
                    fading = duty * _decay((1 - steady) * power)
                    bessel, jinc = _bessels(2 * math.sqrt(steady * power))
                    factors[d, n] = 1 - duty + fading * bessel
                    by_power[d, n] = -fading * (bessel + steady * (jinc - bessel))
                    by_flatness[d, n] = power * fading * (bessel - jinc) / (2 * steady)
            for d in range(sources):
                for n in range(terms):
                    others[n] = weights[n]
                for other in range(sources):
                    for n in range(terms if other != d else 0):
                        others[n] *= factors[other, n]
                total = added = absent = by_uu = by_vv = by_uv = flatter = 0.0
                for n in range(terms):
                    total += others[n] * factors[d, n]
                    added -= others[n] * factors[d, n] * uv[n]
                    absent += others[n]
                    by_uu += others[n] * by_power[d, n] * uu[n]
                    by_vv += others[n] * by_power[d, n] * vv[n]
                    by_uv += others[n] * by_power[d, n] * uv[n]
                    flatter += others[n] * by_flatness[d, n]
                a, b = heard[d, k], heard[d, l]
                own, turning = _pair(a.real, a.imag, b.real, b.imag, crossed)
                mean[v], sensitivity[v], by[BY_PHASE, d, v] = total, added, by_uv * turning
                by[BY_LATER, d, v] = by_uu * (a.real**2 + a.imag**2) + by_uv * own
                by[BY_EARLIER, d, v] = by_vv * (b.real**2 + b.imag**2) + by_uv * own
                by[BY_FLATNESS, d, v], by[BY_DUTY, d, v] = flatter, total - absent
    return Mixture(mean, by, sensitivity)


def mixture_in_turns(heard: Array, flatness: Floats, duties: Floats, level: float) -> Mixture:
    """The same for sources of which no two are ever on together."""
    each = (slice(d, d + 1) for d in range(len(heard)))
    alone = [shaped_mixture(heard[d], flatness[d], duties[d], level) for d in each]
    means, derivatives, sensitivities = zip(*alone, strict=True)
    return Mixture(np.sum(means, 0), np.concatenate(derivatives, 1), np.mean(sensitivities, 0))


@helper
def _harmonics(level: float) -> tuple[Floats, Floats, Floats, Floats]:
    """u², v² and uv of the two comparators' frequencies, and each term's weight with the noise."""
    step = 2 * math.pi / level
    count, terms = int(_HIGHEST_FREQUENCY / step) + 1, 0
    table = np.empty((4, 2 * count * count))
    for m in range(count):
        for n in range(-count, count):
            u, v = (m + 0.5) * step, (n + 0.5) * step
            if u * u + v * v < _HIGHEST_FREQUENCY**2:
                table[0, terms], table[1, terms], table[2, terms] = u * u, v * v, u * v
                table[3, terms] = -8 / level**2 * math.exp(-(u * u + v * v) / 2) / (u * v)
                terms += 1
    return table[0, :terms], table[1, :terms], table[2, :terms], table[3, :terms]


@helper
def _decay(x: float) -> float:
    """exp(−x) to 1e-7, in a form that vectorises."""
    y = min(x, 24.0) / 64
    value = 1 - y * (1 - y / 2 * (1 - y / 3 * (1 - y / 4)))
    for _ in range(6):
        value *= value
    return value


@helper
def _bessels(x: float) -> tuple[float, float]:
    """J₀(x) and 2 J₁(x) / x, to 1e-5."""
    at = min(x * _STEPS_PER_UNIT, len(_J0) - 2.0)
    below = np.uint32(at)
    above, share = below + np.uint32(1), at - below
    return (
        _J0[below] + share * (_J0[above] - _J0[below]),
        _JINC[below] + share * (_JINC[above] - _JINC[below]),
    )
