"""W in the paper's equation, (∂μ)ᵀ W (φ̃ − μ) = 0. `full` has the choices for several sources.

Each gives the *Gram matrix* X W Xᵀ. The rows of X are the derivative of μ by every unknown, then
the residual φ̃ − μ, and then each part's deviations. All that follows a prediction is read from it.
"""

import math
from typing import Annotated

import numpy as np

from blocks.core.arrays import Array, ComplexCube, ComplexMatrix, Cube, Floats, Matrix, Vector
from blocks.estimation.model.gaussian import BY_EARLIER, BY_LATER, BY_PHASE
from blocks.estimation.model.signal import Prediction, jacobian
from blocks.estimation.statistics.pairs import Pairs
from blocks.kernels.jit import helper, kernel

Tabled = Annotated[Array, "complex64[:, ::1]"]
_NOT_TABLED = np.zeros((0, 0), np.complex64)


class Weights:
    """Equal weights, which are consistent for every model and cost least; or else the table's.

    The table holds only β = (∂μ)ᵀ R_φ⁻¹, for the bearing and the SNR of the paper's own case.
    Those become two more rows of X, whose other products keep equal weights.
    """

    def __init__(self, pairs: Pairs, tabled: Tabled = _NOT_TABLED) -> None:
        self.pairs, self.tabled, self.is_tabled = pairs, tabled, tabled is not _NOT_TABLED
        self.least_noise = 1 / pairs.snapshots**2
        """The variance of a weighted value that is trusted when the parts have no scatter."""

    def gram(self, prediction: Prediction, values: Floats) -> Floats:
        covariances, deviations = self.pairs.covariances, self.pairs.deviations
        return gram_of(
            prediction.mean,
            prediction.partials,
            prediction.incident,
            prediction.slopes,
            values,
            covariances,
            deviations,
            self.tabled,
        )


@helper
def gram_of(
    mean: Vector,
    by: Cube,
    incident: ComplexMatrix,
    slopes: ComplexCube,
    unknowns: Vector,
    covariances: Vector,
    deviations: Matrix,
    tabled: Tabled,
) -> Matrix:
    """Gives X Xᵀ, with the table's rows if it has any."""
    rows, by_element = jacobian(by, slopes, 1 + len(deviations) + len(tabled))
    _turn_to_the_source(tabled, incident, rows[len(rows) - len(tabled) :])
    first = len(unknowns) - 2 * incident.shape[1]
    return _equal_gram(rows, by_element, first, mean, covariances, deviations)


@kernel
def _turn_to_the_source(tabled: Tabled, incident: ComplexMatrix, beta: Matrix) -> None:
    """Fills in the paper's β, each row to its own scale."""
    phasors = np.empty(incident.shape[1], np.complex128)
    for k in range(len(phasors)):
        own = incident[0, k]
        phasors[k] = own * (1 / math.sqrt((own * own.conjugate()).real))
    for by in range(len(tabled)):
        pair = 0
        for k in range(len(phasors)):
            for l in range(k):
                own = tabled[by, pair] * phasors[k] * phasors[l].conjugate()
                beta[by, 2 * pair], beta[by, 2 * pair + 1] = own.real, own.imag
                pair += 1


@kernel
def _equal_gram(
    rows: Matrix,
    by_element: Matrix,
    residual: int,
    mean: Vector,
    covariances: Vector,
    deviations: Matrix,
) -> Matrix:
    """Fills in the rows of the data. An element's rows are 0 but for its own pairs' values."""
    count, values = rows.shape
    for p in range(len(deviations) + 1):
        row = rows[residual + p]
        for v in range(values):
            row[v] = deviations[p - 1, v] if p else covariances[v] - mean[v]
    elements = int(math.sqrt(values)) + 1
    first = 2 * elements
    gram, as_earlier = np.empty((first + count, first + count)), np.empty((2, first))
    turning, later, earlier = by_element[BY_PHASE], by_element[BY_LATER], by_element[BY_EARLIER]
    for i in range(first):
        for j in range(first):
            gram[i, j] = 0.0
    for k in range(elements):
        for l in range(k):
            v, w = k * (k - 1) + 2 * l, k * (k - 1) + 2 * l + 1
            places = (k, l, elements + k, elements + l)
            reals = (later[v], earlier[v], turning[v], -turning[v])
            imaginaries = (later[w], earlier[w], turning[w], -turning[w])
            for a in range(4):
                for b in range(4):
                    gram[places[a], places[b]] += (
                        reals[a] * reals[b] + imaginaries[a] * imaginaries[b]
                    )
    for i in range(count):
        row, out = rows[i], gram[first + i]
        for place in range(first):
            as_earlier[0, place] = as_earlier[1, place] = 0.0
        for k in range(elements):
            gain = phase = 0.0
            for place in range(2 * k):
                own = np.uint64(
                    k * (k - 1) + place
                )  # unsigned, to skip the test for wrapping round
                gain += later[own] * row[own]
                phase += turning[own] * row[own]
                as_earlier[0, place] += earlier[own] * row[own]
                as_earlier[1, place] += turning[own] * row[own]
            out[k], out[elements + k] = gain, phase
        for k in range(elements):
            out[k] += as_earlier[0, 2 * k] + as_earlier[0, 2 * k + 1]
            out[elements + k] -= as_earlier[1, 2 * k] + as_earlier[1, 2 * k + 1]
        for j in range(0, i + 1, 2):  # two at a time, since loads set the pace
            one = other = 0.0
            beside = min(j + 1, i)
            for v in range(values):
                one += row[v] * rows[j, v]
                other += row[v] * rows[beside, v]
            out[first + j], out[first + beside] = one, other
        for j in range(first + i):
            gram[j, first + i] = out[j]
    return gram
