"""Describes how the array saw one window, for displays."""

import numpy as np

from blocks.core.messages import ArrayView
from blocks.estimation.fit.search import principal_vector
from blocks.estimation.selection.window import Window
from blocks.estimation.statistics.faults import FAULT_NAMES
from blocks.estimation.statistics.pairs import correlation_of


def view_of(window: Window, sources: int) -> ArrayView:
    """Returns each element's phase, coherence, mean signs and fault, with no element left out.

    With several `sources`, the coherence is with all of them together.
    """
    pairs = window.whole if window.kept is not None else window.pairs
    principal = principal_vector(pairs.covariances, pairs.offsets)
    coherences = np.abs(principal)
    if sources > 1:
        rank = min(sources, window.pairs.elements - 1)
        eigenvalues, vectors = np.linalg.eigh(correlation_of(pairs.covariances))
        above_noise = eigenvalues[-rank:] - eigenvalues[:-rank].mean()
        coherences = np.sqrt(np.abs(vectors[:, -rank:]) ** 2 @ above_noise)
    return ArrayView(
        np.angle(principal).tolist(),
        coherences.clip(1e-3, 1).tolist(),
        pairs.biases.tolist(),
        [FAULT_NAMES[fault] for fault in window.faults],
    )
