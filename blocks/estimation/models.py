"""The pair covariances that a source should give, with comparator offsets.

An element's coherence is √(SNR / (1 + SNR)) for a Gaussian source. `plain.models` has the formulas.
"""

import math
from typing import NamedTuple

import numpy as np

from blocks.estimation.normal import decay, sign_mean
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Floats

LOWEST_COHERENCE, HIGHEST_COHERENCE = 0.003, 0.99999  # −50 dB and 47 dB
_HIGHEST_SNR_DB = 40.0  # above it, too few signs differ to tell
_ADVANTAGE_SLOPE = 1.1  # makes the two models' fundamentals about equal
_LONGEST_STRIDE = 4  # the factor by which a step may change 1 − coherence, where asin is steep
_SERIES_EXPONENT = 0.003  # below it, exp(−x) is 1 − x to 5e-6
_THRESHOLD_STEPS, _LONGEST_MOVE = 12, 2.0  # Newton's method overshoots where the mean sign is flat
_LINEAR_MOVE = 0.01  # the last move is made to first order, which errs by its square
_SQUARE_WAVE_PEAK = 2.0  # above it, the carrier sets the threshold's scale more than the noise does

_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(10)
_NODES = 1 - ((1 - _ROOTS) / 2) ** 2  # crowded towards 1, where the integrand turns sharply
_NODE_WEIGHTS = _ROOT_WEIGHTS * (1 - _ROOTS) / 2


class Model(NamedTuple):
    """Each has a value for every one of `Pairs.covariances`."""

    mean: Floats
    by_phase: Floats
    """The derivative by the later element's phase, which is minus that by the earlier's."""
    by_later: Floats
    """By the later element's coherence."""
    by_earlier: Floats


def coherence_of(snr_db: float) -> float:
    return math.sqrt(1 / (1 + 10 ** (-snr_db / 10)))


@helper
def snr_of(coherence: float) -> float:
    return coherence**2 / (1 - coherence**2)


@helper
def snr_db_of(coherence: float, flatness: float = 0.0) -> float:
    snr = snr_of(coherence)
    return min(_HIGHEST_SNR_DB, 10 * math.log10(snr / _flat_advantage(snr) ** flatness))


@helper
def _flat_advantage(snr: float) -> float:
    """About how much less SNR a constant envelope needs to correlate its signs as strongly.

    With that taken out, the two models differ only in shape, and a fit can pass between them.
    """
    return 1 + _ADVANTAGE_SLOPE * math.log1p(snr / 2)


@helper
def moved_coherence(coherence: float, step: float) -> float:
    """A step cut short enough for the linearisation to hold, and kept in range."""
    lowest = max(coherence / 2, 1 - _LONGEST_STRIDE * (1 - coherence))
    moved = min(max(coherence + step, lowest), 1 - (1 - coherence) / _LONGEST_STRIDE)
    return min(max(moved, LOWEST_COHERENCE), HIGHEST_COHERENCE)


@helper
def _empty_model(elements: int) -> Model:
    terms = np.zeros((4, elements * (elements - 1)))
    return Model(terms[0], terms[1], terms[2], terms[3])


@helper
def arcsine_law(rho: float, offsets: Floats, k: int, l: int, crossed: int) -> tuple[float, float]:
    """One of a pair's covariances, for Gaussian input of that correlation, and its slope."""
    angle, secant = math.asin(rho), 1 / math.sqrt(1 - rho * rho)
    mean = slope = 0.0
    for arm in range(2):
        a, b = offsets[2 * k + arm], offsets[2 * l + (arm ^ crossed)]
        squares, product = (a * a + b * b) / 2, -a * b if crossed > arm else a * b
        at_end = (squares - product * rho) * secant**2
        if max(squares, at_end) < _SERIES_EXPONENT:
            mean += angle - squares * rho * secant + product * (secant - 1)
            slope += 1 - at_end
            continue
        reach = rho * secant / (1 + secant)  # tan(t / 2) at the end
        for node in range(len(_NODES)):
            half = reach * _NODES[node]
            lift = 1 + half * half
            exponent = (squares * lift - 2 * product * half) * lift / (2 - lift) ** 2
            mean += 2 * reach * _NODE_WEIGHTS[node] * decay(exponent) / lift
        slope += decay(at_end)
    return mean / math.pi, slope * secant / math.pi


@kernel
def gaussian(phases: Floats, coherences: Floats, offsets: Floats) -> Model:
    """The paper's source."""
    elements = len(phases)
    model = _empty_model(elements)
    xs, ys = np.zeros(elements), np.zeros(elements)
    value = 0
    for k in range(elements):
        xs[k], ys[k] = coherences[k] * math.cos(phases[k]), coherences[k] * math.sin(phases[k])
        for l in range(k):
            real, imag = xs[k] * xs[l] + ys[k] * ys[l], ys[k] * xs[l] - xs[k] * ys[l]
            for crossed in range(2):
                rho, turning = (imag, real) if crossed else (real, -imag)
                model.mean[value], slope = arcsine_law(rho, offsets, k, l, crossed)
                model.by_phase[value] = slope * turning
                model.by_later[value] = slope * rho / coherences[k]
                model.by_earlier[value] = slope * rho / coherences[l]
                value += 1
    return model


@helper
def _fold_products(later: Floats, earlier: Floats, values: Floats) -> None:
    """Fill `values` with the pairs' products of two [comparator, node], averaged over the nodes."""
    nodes, value = later.shape[1], 0
    for i in range(0, len(later), 2):
        for j in range(0, i, 2):
            real = imag = 0.0
            for n in range(nodes):
                real += later[i, n] * earlier[j, n] + later[i + 1, n] * earlier[j + 1, n]
                imag += later[i + 1, n] * earlier[j, n] - later[i, n] * earlier[j + 1, n]
            values[value], values[value + 1] = real / (2 * nodes), imag / (2 * nodes)
            value += 2


@kernel
def constant_envelope(
    phases: Floats, coherences: Floats, offsets: Floats, derivatives: bool
) -> Model:
    """A carrier, FM or FSK: the product of the mean signs, averaged over the carrier's phase."""
    elements = len(phases)
    highest = 0.0
    for k in range(elements):
        highest = max(highest, coherences[k])
    highest = highest**2 / (1 - highest**2)
    # A comparator switches within about 1 / √SNR of phase, which the nodes must resolve.
    nodes = 4 * int(3.5 + 1.5 * math.sqrt(highest / _flat_advantage(highest)))
    cos, sin = np.zeros(nodes), np.zeros(nodes)
    turn_x, turn_y, x, y = math.cos(2 * math.pi / nodes), math.sin(2 * math.pi / nodes), 1.0, 0.0
    for n in range(nodes):
        cos[n], sin[n] = x, y
        x, y = x * turn_x - y * turn_y, x * turn_y + y * turn_x
    signs, densities = np.zeros((2 * elements, nodes)), np.zeros(nodes)
    by_phase, by_coherence = np.zeros((2 * elements, nodes)), np.zeros((2 * elements, nodes))
    for i in range(2 * elements):
        coherence, phase = coherences[i // 2], phases[i // 2] - i % 2 * math.pi / 2
        gaussian_snr = coherence**2 / (1 - coherence**2)
        snr = gaussian_snr / _flat_advantage(gaussian_snr)
        peak = math.sqrt(2 * snr)
        # The derivative of ln(peak) by the coherence
        growth = (1 + gaussian_snr) / coherence * (1 - _ADVANTAGE_SLOPE * snr / (2 + gaussian_snr))
        x, y = peak * math.cos(phase), peak * math.sin(phase)
        # Find the threshold that gives this comparator the mean sign that was seen.
        bias = sign_mean(offsets[i])[0]
        threshold = offsets[i] * math.sqrt(1 + snr)
        if peak > _SQUARE_WAVE_PEAK:
            threshold = peak * math.sin(math.pi / 2 * bias)
        mean = slope = pull = 0.0
        for _ in range(_THRESHOLD_STEPS):
            mean = slope = pull = 0.0
            for n in range(nodes):
                level = x * cos[n] - y * sin[n]
                signs[i, n], densities[n] = sign_mean(level + threshold)
                mean += signs[i, n] / nodes
                slope += densities[n] / nodes
                pull += densities[n] * level / nodes
            move = (bias - mean) / max(slope, 1e-9)
            if abs(move) < _LINEAR_MOVE:
                break
            threshold += min(_LONGEST_MOVE, max(-_LONGEST_MOVE, move))
        shift, pull = (bias - mean) / max(slope, 1e-9), pull / max(slope, 1e-9)
        for n in range(nodes):
            signs[i, n] += shift * densities[n] - bias
            by_phase[i, n] = -densities[n] * (x * sin[n] + y * cos[n])
            by_coherence[i, n] = densities[n] * (x * cos[n] - y * sin[n] - pull) * growth

    model = _empty_model(elements)
    _fold_products(signs, signs, model.mean)
    if derivatives:
        _fold_products(by_phase, signs, model.by_phase)
        _fold_products(by_coherence, signs, model.by_later)
        _fold_products(signs, by_coherence, model.by_earlier)
    return model
