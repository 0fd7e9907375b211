"""The signal model, which gives μ and ∂μ for any number of sources on a manifold.

Independent sources reach the elements through the manifold and the elements' own errors. Each
element adds white Gaussian noise, and each comparator has an offset.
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
from blocks.estimation.model.manifold import Manifold, steer, steer_into
from blocks.estimation.model.unknowns import (
    KURTOSIS,
    LOG_AMPLITUDE,
    LOG_DUTY,
    Hypothesis,
    Unknowns,
)
from blocks.estimation.statistics.pairs import STUCK_BIAS, Pairs, folded_product
from blocks.kernels.jit import kernel

_PLAIN_OFFSET = 0.04  # below it, offsets change no covariance by 0.1%


class Prediction(NamedTuple):
    """The model at one set of values."""

    incident: Array
    """[source, element]: the complex amplitude against the element's noise."""
    slopes: Array
    """[source, unknown, element]: its logarithm's derivatives by the unknowns of the paths."""
    mean: Floats
    by: Floats
    """As `gaussian` describes."""


def predict(
    manifold: Manifold, hypothesis: Hypothesis, unknowns: Unknowns, values: Floats, pairs: Pairs
) -> Prediction:
    """Of the window, only the comparators' offsets are used."""
    incident, slopes = incident_of(manifold, values, hypothesis.sources, unknowns.axes)
    if hypothesis.echo:
        incident, slopes = _with_echo(manifold, unknowns.sources_in(values)[0], incident, slopes)
    offsets, swing = pairs.offsets, None
    if hypothesis.duty:
        offsets, swing = _while_on(unknowns.sources_in(values), pairs.biases)
    if hypothesis.sources == 1:
        mean, by = lone_source(incident, values[KURTOSIS], math.exp(values[LOG_DUTY]), offsets)
    elif hypothesis.in_turns:
        mean, by = _in_turns(incident, unknowns.sources_in(values), offsets)
    elif hypothesis.envelope or hypothesis.duty or values[KURTOSIS]:
        mean, by = _together(incident, unknowns.sources_in(values), offsets)
    else:
        mean, by = gaussian(incident, offsets)
    return Prediction(incident, slopes, mean if swing is None else mean + swing, by)


@kernel
def incident_of(
    manifold: Manifold, values: Vector, sources: int, axes: int
) -> tuple[ComplexMatrix, ComplexCube]:
    elements = len(manifold.phases_rad)
    size = (len(values) - 2 * elements) // sources
    incident = np.empty((sources, elements), np.complex128)
    slopes = np.empty((sources, axes, elements), np.complex128)
    for d in range(sources):
        first = 2 * elements + d * size
        steer_into(manifold, values[first:], incident[d], slopes[d])
        for k in range(elements):
            gain, phase = (
                math.exp(values[first + size + LOG_AMPLITUDE] + values[k]),
                values[elements + k],
            )
            incident[d, k] *= gain * (math.cos(phase) + 1j * math.sin(phase))
    return incident, slopes


@kernel
def jacobian(by: Cube, slopes: ComplexCube, spare_rows: int) -> tuple[Matrix, Matrix]:
    """Gives ∂μ by the chain rule: a row for each unknown of the sources, and then the spare ones.

    The elements' own rows are mostly 0. So for them it gives only each value's derivatives by the
    phase and the two amplitudes of its pair, summed over the sources.
    """
    (sources, paths, elements), values = slopes.shape, by.shape[2]
    rows, by_element = np.empty((sources * (paths + 3) + spare_rows, values)), np.empty((3, values))
    for d in range(sources):
        first, stop = d * (paths + 3), (d + 1) * (paths + 3)
        for u in range(paths):
            for k in range(elements):
                for place in range(2 * k):
                    v, later, earlier = (
                        k * (k - 1) + place,
                        slopes[d, u, k],
                        slopes[d, u, place // 2],
                    )
                    gains = by[BY_LATER, d, v] * later.real + by[BY_EARLIER, d, v] * earlier.real
                    rows[first + u, v] = by[BY_PHASE, d, v] * (later.imag - earlier.imag) + gains
        for v in range(values):
            rows[stop + LOG_AMPLITUDE, v] = by[BY_LATER, d, v] + by[BY_EARLIER, d, v]
            rows[stop + KURTOSIS, v] = by[BY_KURTOSIS, d, v]
            rows[stop + LOG_DUTY, v] = by[BY_DUTY, d, v]
        for kind in range(3):
            for v in range(values):
                by_element[kind, v] = by[kind, d, v] + (by_element[kind, v] if d else 0.0)
    return rows, by_element


def _with_echo(
    manifold: Manifold, source: Floats, direct: Array, slopes: Array
) -> tuple[Array, Array]:
    axes = slopes.shape[1]
    responses, (_, echo_slopes) = steer(manifold, source[: 2 * axes].reshape(2, axes))
    echo, ratio = responses[1] / responses[0], complex(source[2 * axes], source[2 * axes + 1])
    both = 1 + ratio * echo
    by_paths = np.vstack([slopes[0], ratio * echo * echo_slopes, echo, 1j * echo]) / both
    return direct * both, by_paths[None]


def _while_on(sources: Floats, biases: Floats) -> tuple[Floats, Floats]:
    """Gives the offsets while keyed sources are on. They bias the signs less then, and that swing
    is itself a covariance, which is given too."""
    duties, snrs = np.exp(sources[:, LOG_DUTY]), np.exp(2 * sources[:, LOG_AMPLITUDE])
    duty = min(1.0, float(duties.sum()))
    # A carrier passes through a threshold more quickly than noise of its power does.
    swamping = snrs * (1 - 2 * sources[:, KURTOSIS] * snrs / (1 + snrs))
    shrink = float(duties @ (1 + swamping) ** -0.5 / duties.sum())
    while_off = (biases / (1 - duty + duty * shrink)).clip(-STUCK_BIAS, STUCK_BIAS)
    swing = duty * (1 - duty) * (1 - shrink) ** 2 * folded_product(while_off)
    return ndtri((1 + shrink * while_off) / 2), swing


def _in_turns(incident: Array, sources: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    alone = [
        lone_source(own[None], source[KURTOSIS], math.exp(source[LOG_DUTY]), offsets)
        for own, source in zip(incident, sources, strict=True)
    ]
    return np.sum([mean for mean, _ in alone], 0), np.concatenate([by for _, by in alone], 1)


def _together(incident: Array, sources: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Turns `incident` and `sources` down, if they are louder than the series can follow."""
    kurtoses, duties = sources[:, KURTOSIS].copy(), np.exp(sources[:, LOG_DUTY])
    level = rician.highest_level(np.abs(incident).max(axis=1), kurtoses)
    if level > rician.HIGHEST_LEVEL:
        share = (rician.HIGHEST_LEVEL - rician.TAIL_SIGMAS) / level
        incident *= share
        sources[:, LOG_AMPLITUDE] += math.log(share)
    mean, by = rician.rician(incident, kurtoses, duties, min(level, rician.HIGHEST_LEVEL))
    if np.abs(offsets).max() < _PLAIN_OFFSET:
        return mean, by
    # Offsets are taken to change it as they would change Gaussian sources of its power.
    steady = incident * np.sqrt(duties)[:, None]
    (biased, by_biased), (plain, by_plain) = (gaussian(steady, o) for o in (offsets, 0 * offsets))
    change = by_biased - by_plain
    change[BY_KURTOSIS], change[BY_DUTY] = 0, (change[BY_LATER] + change[BY_EARLIER]) / 2
    return mean + biased - plain, by + change
