"""The pair covariances that a source should give, with comparator offsets.

An element's coherence is √(SNR / (1 + SNR)) for a Gaussian source. A model is [term, value], with
values as in `pairs`: the covariance, then its derivatives by the pair's phase difference and by
each coherence.
"""

import math

import numpy as np

from blocks.estimation.normal import sign_mean
from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Floats

MEAN, BY_PHASE, BY_LATER, BY_EARLIER = range(4)
LOWEST_COHERENCE, HIGHEST_COHERENCE = 0.003, 0.99999  # −50 dB and 47 dB
_HIGHEST_SNR_DB = 40.0

_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(10)
_NODES = 1 - ((1 - _ROOTS) / 2) ** 2  # crowded towards 1, where the integrand turns sharply
_NODE_WEIGHTS = _ROOT_WEIGHTS * (1 - _ROOTS) / 2


def coherence_of(snr_db: float) -> float:
    return math.sqrt(1 / (1 + 10 ** (-snr_db / 10)))


def snr_db_of(coherence: float, flatness: float = 0.0) -> float:
    snr = coherence**2 / (1 - coherence**2)
    return min(_HIGHEST_SNR_DB, 10 * math.log10(snr / _flat_advantage(snr) ** flatness))


@helper
def _flat_advantage(snr: float) -> float:
    """About how much less SNR a constant envelope needs to correlate its signs as strongly.

    With that taken out, the two models differ only in shape, and a fit can pass between them.
    """
    return 1 + 1.1 * math.log1p(snr / 2)


@helper
def moved_coherence(coherence: float, step: float) -> float:
    """A step cut short enough for the linearisation to hold, and kept in range."""
    moved = min(
        max(coherence + step, coherence / 2, 1 - 4 * (1 - coherence)), 1 - (1 - coherence) / 4
    )
    return min(max(moved, LOWEST_COHERENCE), HIGHEST_COHERENCE)


@kernel
def gaussian(phases: Floats, coherences: Floats, offsets: Floats) -> Floats:
    """The paper's source. Offsets a and b turn the arcsine law, for correlation ρ, into

    (2/π) ∫ exp(−(a² + b² − 2ab sin t) / (2 cos² t)) dt   from 0 to asin ρ.
    """
    elements = len(phases)
    model = np.zeros((4, elements * (elements - 1)))
    xs, ys = np.zeros(elements), np.zeros(elements)
    value = 0
    for k in range(elements):
        xs[k], ys[k] = coherences[k] * math.cos(phases[k]), coherences[k] * math.sin(phases[k])
        for l in range(k):
            real, imag = xs[k] * xs[l] + ys[k] * ys[l], ys[k] * xs[l] - xs[k] * ys[l]
            for crossed in range(2):
                rho, turning = (imag, real) if crossed else (real, -imag)
                angle, secant = math.asin(rho), 1 / math.sqrt(1 - rho * rho)
                mean = slope = 0.0
                for part in range(2):
                    a, b = offsets[2 * k + part], offsets[2 * l + (part ^ crossed)]
                    squares, product = (a * a + b * b) / 2, -a * b if crossed > part else a * b
                    at_end = (squares - product * rho) * secant**2
                    if max(squares, at_end) < 0.003:
                        mean += angle - squares * rho * secant + product * (secant - 1)
                        slope += 1 - at_end
                        continue
                    reach = rho * secant / (1 + secant)  # tan(t / 2) at the end
                    for node in range(len(_NODES)):
                        half = reach * _NODES[node]
                        lift = 1 + half * half
                        exponent = (squares * lift - 2 * product * half) * lift / (2 - lift) ** 2
                        mean += 2 * reach * _NODE_WEIGHTS[node] * math.exp(-exponent) / lift
                    slope += math.exp(-at_end)
                slope *= secant / math.pi
                model[MEAN, value] = mean / math.pi
                model[BY_PHASE, value] = slope * turning
                model[BY_LATER, value] = slope * rho / coherences[k]
                model[BY_EARLIER, value] = slope * rho / coherences[l]
                value += 1
    return model


@kernel
def constant_envelope(phases: Floats, coherences: Floats, offsets: Floats, terms: int) -> Floats:
    """A carrier, FM or FSK: the product of the mean signs, averaged over the carrier's phase.

    Only the first `terms` terms are filled.
    """
    elements = len(phases)
    highest = 0.0
    for k in range(elements):
        highest = max(highest, coherences[k])
    highest = highest**2 / (1 - highest**2)
    nodes = 4 * int(3.5 + 1.5 * math.sqrt(highest / _flat_advantage(highest)))
    cos, sin = np.zeros(nodes), np.zeros(nodes)
    turn_x, turn_y, x, y = math.cos(2 * math.pi / nodes), math.sin(2 * math.pi / nodes), 1.0, 0.0
    for n in range(nodes):
        cos[n], sin[n] = x, y
        x, y = x * turn_x - y * turn_y, x * turn_y + y * turn_x
    signs = np.zeros((2 * elements, nodes))
    by_phase, by_coherence = np.zeros((2 * elements, nodes)), np.zeros((2 * elements, nodes))
    for i in range(2 * elements):
        coherence, phase = coherences[i // 2], phases[i // 2] - i % 2 * math.pi / 2
        alike = coherence**2 / (1 - coherence**2)
        snr = alike / _flat_advantage(alike)
        peak, total_sigma = math.sqrt(2 * snr), math.sqrt(1 + snr)
        growth = (1 + alike) / coherence * (1 - 1.1 * snr / (2 + alike))  # of ln(peak)
        x, y = peak * math.cos(phase), peak * math.sin(phase)
        # Find the threshold that gives this comparator the mean sign that was seen.
        target = sign_mean(offsets[i])[0]
        threshold = peak * math.sin(math.pi / 2 * target) if peak > 2 else offsets[i] * total_sigma
        mean = slope = pull = 0.0
        for _ in range(12):
            mean = slope = pull = 0.0
            for n in range(nodes):
                level = x * cos[n] - y * sin[n]
                signs[i, n], by_phase[i, n] = sign_mean(level + threshold)
                mean += signs[i, n] / nodes
                slope += by_phase[i, n] / nodes
                pull += by_phase[i, n] * level / nodes
            move = (target - mean) / max(slope, 1e-9)
            if abs(move) < 0.01:
                break
            threshold += min(2.0, max(-2.0, move))
        shift, pull = (target - mean) / max(slope, 1e-9), pull / max(slope, 1e-9)
        for n in range(nodes):
            density = by_phase[i, n]
            signs[i, n] += shift * density - target
            by_phase[i, n] = -density * (x * sin[n] + y * cos[n])
            level = x * cos[n] - y * sin[n]
            by_coherence[i, n] = density * (level - pull) * growth

    model = np.zeros((4, elements * (elements - 1)))
    for term in range(terms):
        left = by_phase if term == BY_PHASE else by_coherence if term == BY_LATER else signs
        right = by_coherence if term == BY_EARLIER else signs
        value = 0
        for i in range(0, 2 * elements, 2):
            for j in range(0, i, 2):
                x = y = 0.0
                for n in range(nodes):
                    x += left[i, n] * right[j, n] + left[i + 1, n] * right[j + 1, n]
                    y += left[i + 1, n] * right[j, n] - left[i, n] * right[j + 1, n]
                model[term, value], model[term, value + 1] = x / (2 * nodes), y / (2 * nodes)
                value += 2
    return model
