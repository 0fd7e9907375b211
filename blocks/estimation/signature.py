"""Measures each source's spatial signature, which is its complex value at every element."""

import numpy as np

from blocks.core.arrays import Array
from blocks.estimation.budget.arrivals import Arrival
from blocks.estimation.model.manifold import steer
from blocks.estimation.selection.stepwise import Selection
from blocks.estimation.statistics.pairs import correlation_of


def signatures_of(
    selection: Selection, arrivals: list[Arrival], kept: tuple[int, ...] | None, elements: int
) -> Array:
    """Returns them as [source, element], with 0 for the elements that were not `kept`."""
    if len(arrivals) == 1:
        measured = selection.problem.principal[None]
    else:
        measured = _in_the_signal_subspace(selection, arrivals)
    if kept is None:
        return measured
    signatures = np.zeros((len(arrivals), elements), complex)
    signatures[:, list(kept)] = measured
    return signatures


def _in_the_signal_subspace(selection: Selection, arrivals: list[Arrival]) -> Array:
    """Several sources' signatures are known only to span the correlation's principal eigenvectors.
    So each is taken as the vector in that span which is nearest to its steering vector."""
    problem = selection.problem
    steering, _ = steer(problem.space.manifold, np.array([each.direction for each in arrivals]))
    _, eigenvectors = np.linalg.eigh(correlation_of(problem.weights.pairs.covariances))
    subspace = eigenvectors[:, -len(arrivals) :]
    snrs = np.array([each.snr for each in arrivals])
    amplitudes = np.sqrt(snrs / (1 + snrs.sum()))
    return np.asarray(amplitudes[:, None] * (steering @ subspace.conj() @ subspace.T))
