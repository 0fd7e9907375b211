"""The weights W in (∂μ)ᵀ W (φ̃ − μ) = 0, which is the paper's (23) when W = R_φ⁻¹.

Any weights turn a prediction into the *Gram matrix* X W Xᵀ. Each row of X has L statistics:

    U rows   ∂μ by each of the U parameters of `model.unknowns`, whether or not it is free
    1 row    the residual φ̃ − μ
    P rows   each sub-window's deviations
    2 rows   only with the table's weights: its β, for the coordinate and for the amplitude

So it holds the information, the score, the misfit and the score's noise. A fit's steps, the tests
of selection and the error budget are all read from it, whatever the model and the weights.
"""

import math
from typing import Annotated

import numpy as np

from blocks.core.arrays import Array, Floats, Matrix
from blocks.estimation.model.gaussian import BY_EARLIER, BY_LATER, BY_PHASE
from blocks.estimation.model.signal import Prediction, jacobian
from blocks.estimation.statistics.pairs import Pairs
from blocks.kernels.algebra import fill_products
from blocks.kernels.borrowing import borrowed
from blocks.kernels.jit import array_helper, helper, kernel

TabledBeta = Annotated[Array, "complex64[:, ::1]"]
"""What `Table.weights` returns."""
TABLED_ROWS = 2
NO_BETA = np.zeros((0, 0), np.complex64)


class Weights:
    """Equal weights (W = I), which are consistent for every model and cost least; or the table's.

    The table holds not W but β = R_φ⁻¹ ∂μ, and only for the paper's model. Its two rows join X, and
    give the fit its equations. Every other product in the Gram matrix keeps equal weights.
    """

    def __init__(self, pairs: Pairs, beta: TabledBeta = NO_BETA) -> None:
        self.pairs = pairs
        self.is_tabled = beta is not NO_BETA
        self.least_noise = variance_of_one_count(pairs)
        """The least variance of a weighted statistic that is believed."""
        self.beta = beta

    def gram(self, prediction: Prediction) -> Floats:
        """Returns X W Xᵀ."""
        return gram_of(prediction, self.pairs, self.beta)


@helper
def variance_of_one_count(pairs: Pairs) -> float:
    return 1 / float(pairs.snapshots) ** 2


@kernel
def gram_of(prediction: Prediction, pairs: Pairs, beta: TabledBeta) -> Matrix:
    """Returns X Xᵀ, with any rows of the table's."""
    (incident, slopes, mean, partials), pairs, beta = borrowed((prediction, pairs, beta))
    covariances = pairs.covariances
    deviations = pairs.deviations
    data_rows = 1 + len(deviations) + len(beta)
    rows, by_element = jacobian(partials, slopes, data_rows)
    residual = len(rows) - data_rows
    for v in range(len(mean)):
        rows[residual, v] = covariances[v] - mean[v]
    for p in range(len(deviations)):
        for v in range(len(mean)):
            rows[residual + 1 + p, v] = deviations[p, v]
    if len(beta):
        _fill_beta(rows[-TABLED_ROWS:], beta, incident[0])
    return _products(rows, by_element, incident.shape[1])


@array_helper
def _fill_beta(rows: Floats, beta: TabledBeta, incident: Array) -> None:
    """Fills `rows` with the table's β, with each pair turned to the source's phase."""
    phasors = np.empty(len(incident), np.complex128)
    for k in range(len(incident)):
        phasors[k] = incident[k] * (1 / math.sqrt((incident[k] * incident[k].conjugate()).real))
    for row in range(len(beta)):
        pair = 0
        for k in range(len(phasors)):
            for l in range(k):
                weight = beta[row, pair] * phasors[k] * phasors[l].conjugate()
                rows[row, 2 * pair] = weight.real
                rows[row, 2 * pair + 1] = weight.imag
                pair += 1


@kernel
def _products(rows: Matrix, by_element: Matrix, elements: int) -> Matrix:
    """Returns X Xᵀ for X in the two arrays of `jacobian`.

    The rows of an element's gain and phase are 0 but for its own pairs, and are never formed.
    """
    count = len(rows)
    first = 2 * elements
    gram = np.empty((first + count, first + count))
    _fill_among_elements(gram, by_element, elements)
    among_rows = np.empty((count, count))
    fill_products(among_rows, rows, rows, True)
    scratch = np.empty((2, first))
    for i in range(count):
        _fill_with_elements(gram[first + i], rows[i], by_element, scratch)
        for j in range(count):
            gram[first + i, first + j] = among_rows[i, j]
        for j in range(first):
            gram[j, first + i] = gram[first + i, j]
    return gram


@helper
def _fill_among_elements(gram: Floats, by_element: Floats, elements: int) -> None:
    """Fills the first 2K rows and columns. Each pair adds to its two gains and its two phases."""
    for i in range(2 * elements):
        for j in range(2 * elements):
            gram[i, j] = 0.0
    by_phase = by_element[BY_PHASE]
    by_later = by_element[BY_LATER]
    by_earlier = by_element[BY_EARLIER]
    for k in range(elements):
        for l in range(k):
            v = k * (k - 1) + 2 * l
            indices = (k, l, elements + k, elements + l)
            real = (by_later[v], by_earlier[v], by_phase[v], -by_phase[v])
            imaginary = (by_later[v + 1], by_earlier[v + 1], by_phase[v + 1], -by_phase[v + 1])
            for a in range(4):
                for b in range(4):
                    gram[indices[a], indices[b]] += real[a] * real[b] + imaginary[a] * imaginary[b]


@helper
def _fill_with_elements(products: Floats, row: Floats, by_element: Floats, scratch: Floats) -> None:
    """Fills the first 2K `products`: those of `row` with the rows of the gains and the phases.

    `scratch` [2, 2K] gathers what each element has from the pairs in which it is the earlier.
    """
    elements = scratch.shape[1] // 2
    for column in range(2 * elements):
        scratch[0, column] = scratch[1, column] = 0.0
    for k in range(elements):
        with_gain = with_phase = 0.0
        for column in range(2 * k):
            v = np.uint64(k * (k - 1) + column)  # unsigned, to skip the test for wrapping round
            with_gain += by_element[BY_LATER, v] * row[v]
            with_phase += by_element[BY_PHASE, v] * row[v]
            scratch[0, column] += by_element[BY_EARLIER, v] * row[v]
            scratch[1, column] += by_element[BY_PHASE, v] * row[v]
        products[k] = with_gain
        products[elements + k] = with_phase
    for k in range(elements):
        products[k] += scratch[0, 2 * k] + scratch[0, 2 * k + 1]
        products[elements + k] -= scratch[1, 2 * k] + scratch[1, 2 * k + 1]
