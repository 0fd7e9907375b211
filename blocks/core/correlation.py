"""How many errors in a row are worth one independent error."""

import math

import numpy as np

from blocks.core.arrays import Floats


def correlation_length(errors: Floats, sigmas: float = 0.0) -> float:
    """Returns the integrated autocorrelation time of a series of errors, 1 + 2 Σ ρ(lag).

    The sum runs from lag 1 to the first zero of ρ. The result is 1 unless ρ(1) stands so many
    `sigmas` above chance, whose sigma is 1 / √n for n errors.
    """
    products = np.correlate(errors, errors, "full")[len(errors) - 1 :]  # from lag 0
    # From lag 1, and ended by a 0 so that there always is a first zero.
    correlations = np.append(products[1:] / (products[0] + 1e-300), 0.0)
    if correlations[0] * math.sqrt(len(errors)) <= sigmas:
        return 1.0
    first_zero = np.argmax(correlations <= 0)
    return 1 + 2 * float(correlations[:first_zero].sum())
