"""How many errors in a row are worth one independent error."""

import math

import numpy as np

from blocks.core.arrays import Floats


def correlation_length(errors: Floats, sigmas: float = 0.0) -> float:
    """Sums the autocorrelation out to its first zero. Gives 1 unless that of neighbours stands so
    many `sigmas` above chance."""
    products = np.correlate(errors, errors, "full")[len(errors) - 1 :]
    correlations = np.append(products[1:] / (products[0] + 1e-300), 0.0)
    if correlations[0] * math.sqrt(len(errors)) <= sigmas:
        return 1.0
    return 1 + 2 * float(correlations[: np.argmax(correlations <= 0)].sum())
