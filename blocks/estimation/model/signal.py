"""The signal model, which gives μ and ∂μ for any number of sources on a manifold.

    y_k = g_k exp(j ψ_k) Σ_d γ_d a_k(direction_d) x_d + η_k,   z = sign(y + offset)

This is the paper's (27), with several independent sources x_d, and with each element's own gain g
and phase error ψ. The noise η is white and Gaussian, of unit variance in each of I and Q.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from blocks.core.arrays import Array, ComplexCube, ComplexMatrix, Cube, Floats, Matrix, Vector
from blocks.estimation.model import rician
from blocks.estimation.model.carrier import lone_source
from blocks.estimation.model.gaussian import (
    BY_DUTY,
    BY_EARLIER,
    BY_KURTOSIS,
    BY_LATER,
    BY_PHASE,
    gaussian,
)
from blocks.estimation.model.manifold import Manifold, steer_into
from blocks.estimation.model.unknowns import (
    KURTOSIS,
    LOG_AMPLITUDE,
    LOG_DUTY,
    SIGNAL_PARAMETERS,
    Hypothesis,
    Unknowns,
)
from blocks.estimation.statistics.pairs import STUCK_BIAS, Pairs, folded_product
from blocks.kernels.jit import kernel

# The offset, in sigmas, below which several sources' statistics ignore it. It changes none by 0.1%.
_NEGLIGIBLE_OFFSET = 0.04


class Prediction(NamedTuple):
    """The model at one vector of parameters."""

    incident: ComplexMatrix
    """[source, K]: each source's complex amplitude, against the element's noise."""
    slopes: ComplexCube
    """[source, coordinate, K]: the derivatives of its logarithm."""
    mean: Vector
    """[L]: μ."""
    partials: Cube
    """[kind, source, L], as `gaussian` describes."""


def predict(
    manifold: Manifold, hypothesis: Hypothesis, unknowns: Unknowns, parameters: Floats, pairs: Pairs
) -> Prediction:
    """Returns the model at these parameters. Of `pairs`, only the comparators' offsets are used."""
    incident, slopes = incident_of(manifold, parameters, hypothesis.sources, unknowns.axes)
    offsets = pairs.offsets
    if hypothesis.duty:
        offsets, from_keyed_biases = _while_on(unknowns.sources_in(parameters), pairs.biases)

    kurtosis = parameters.item(KURTOSIS)
    if hypothesis.sources == 1:
        duty = math.exp(parameters.item(LOG_DUTY))
        mean, partials = lone_source(incident, kurtosis, duty, offsets)
    elif hypothesis.in_turns:
        mean, partials = _in_turns(incident, unknowns.sources_in(parameters), offsets)
    elif hypothesis.envelope or hypothesis.duty or kurtosis:
        mean, partials = _together(incident, unknowns.sources_in(parameters), offsets)
    else:
        mean, partials = gaussian(incident, offsets)

    if hypothesis.duty:
        mean = mean + from_keyed_biases
    return Prediction(incident, slopes, mean, partials)


@kernel
def incident_of(
    manifold: Manifold, parameters: Vector, sources: int, axes: int
) -> tuple[ComplexMatrix, ComplexCube]:
    """Returns a `Prediction`'s `incident` and `slopes`."""
    elements = len(manifold.phases_rad)
    block_size = (len(parameters) - 2 * elements) // sources
    incident = np.empty((sources, elements), np.complex128)
    slopes = np.empty((sources, axes, elements), np.complex128)
    for d in range(sources):
        first = 2 * elements + d * block_size
        steer_into(manifold, parameters[first:], incident[d], slopes[d])
        log_amplitude = parameters[first + block_size + LOG_AMPLITUDE]
        for k in range(elements):
            amplitude = math.exp(log_amplitude + parameters[k])
            phase_error = parameters[elements + k]
            incident[d, k] *= amplitude * (math.cos(phase_error) + 1j * math.sin(phase_error))
    return incident, slopes


@kernel
def jacobian(partials: Cube, slopes: ComplexCube, spare_rows: int) -> tuple[Matrix, Matrix]:
    """Returns ∂μ by the chain rule, as the paper's (38) to (40) do, in two arrays.

    The first is [row, L], with a row for each parameter of the sources, and then `spare_rows` for
    the caller to fill. The rows for the elements' gains and phases would be mostly 0. So the second
    array is just [3, L]: the partials BY_PHASE, BY_LATER and BY_EARLIER, summed over the sources.
    """
    sources, axes, elements = slopes.shape
    statistics = partials.shape[2]
    block_size = axes + SIGNAL_PARAMETERS
    rows = np.empty((sources * block_size + spare_rows, statistics))
    by_element = np.empty((3, statistics))
    for d in range(sources):
        first = d * block_size
        stop = first + block_size
        for u in range(axes):
            for k in range(elements):
                for column in range(2 * k):
                    v = k * (k - 1) + column
                    later = slopes[d, u, k]
                    earlier = slopes[d, u, column // 2]
                    rows[first + u, v] = (
                        partials[BY_PHASE, d, v] * (later.imag - earlier.imag)
                        + partials[BY_LATER, d, v] * later.real
                        + partials[BY_EARLIER, d, v] * earlier.real
                    )
        for v in range(statistics):
            rows[stop + LOG_AMPLITUDE, v] = partials[BY_LATER, d, v] + partials[BY_EARLIER, d, v]
            rows[stop + KURTOSIS, v] = partials[BY_KURTOSIS, d, v]
            rows[stop + LOG_DUTY, v] = partials[BY_DUTY, d, v]
        for kind in range(len(by_element)):
            for v in range(statistics):
                of_earlier_sources = by_element[kind, v] if d else 0.0
                by_element[kind, v] = of_earlier_sources + partials[kind, d, v]
    return rows, by_element


def _while_on(sources: Floats, biases: Floats) -> tuple[Floats, Floats]:
    """Returns the offsets that hold while keyed sources are on, and an addition to μ.

    An offset biases the signs less while a source is on. So all the biases rise and fall together,
    which is itself a covariance.
    """
    duties = np.exp(sources[:, LOG_DUTY])
    snrs = np.exp(2 * sources[:, LOG_AMPLITUDE])
    duty = min(1.0, float(duties.sum()))
    # A carrier passes through a threshold more quickly than noise of its power does.
    effective_snrs = snrs * (1 - 2 * sources[:, KURTOSIS] * snrs / (1 + snrs))
    on_over_off = float(duties @ (1 + effective_snrs) ** -0.5 / duties.sum())
    biases_off = (biases / (1 - duty + duty * on_over_off)).clip(-STUCK_BIAS, STUCK_BIAS)
    offsets_on = ndtri((1 + on_over_off * biases_off) / 2)
    covariances = duty * (1 - duty) * (1 - on_over_off) ** 2 * folded_product(biases_off)
    return offsets_on, covariances


def _in_turns(incident: Array, sources: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Returns μ and its partials for sources that are never on together, whose statistics add."""
    means = []
    partials = []
    for amplitudes, source in zip(incident, sources, strict=True):
        duty = math.exp(source[LOG_DUTY])
        its_mean, its_partials = lone_source(amplitudes[None], source[KURTOSIS], duty, offsets)
        means.append(its_mean)
        partials.append(its_partials)
    return np.sum(means, axis=0), np.concatenate(partials, axis=1)


def _together(incident: Array, sources: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Returns μ and its partials for independent sources of any kurtosis and duty.

    If they are stronger than the series can follow, it lowers `incident` and `sources` in place.
    """
    kurtoses = sources[:, KURTOSIS].copy()
    duties = np.exp(sources[:, LOG_DUTY])
    level = rician.highest_level(np.abs(incident).max(axis=1), kurtoses)
    if level > rician.HIGHEST_LEVEL:
        attenuation = (rician.HIGHEST_LEVEL - rician.TAIL_SIGMAS) / level
        incident *= attenuation
        sources[:, LOG_AMPLITUDE] += math.log(attenuation)
        level = rician.HIGHEST_LEVEL
    mean, partials = rician.rician(incident, kurtoses, duties, level)
    if np.abs(offsets).max() < _NEGLIGIBLE_OFFSET:
        return mean, partials

    # Offsets are taken to change μ as they would change that of Gaussian sources of these powers.
    steady = incident * np.sqrt(duties)[:, None]
    biased_mean, biased_partials = gaussian(steady, offsets)
    unbiased_mean, unbiased_partials = gaussian(steady, np.zeros_like(offsets))
    change = biased_partials - unbiased_partials
    change[BY_KURTOSIS] = 0
    change[BY_DUTY] = (change[BY_LATER] + change[BY_EARLIER]) / 2
    return mean + biased_mean - unbiased_mean, partials + change
