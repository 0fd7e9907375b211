"""Measures each source's spatial signature, which is its complex value at every element."""

import math

import numpy as np

from blocks.core.arrays import Array
from blocks.estimation.budget.sources import SourceEstimate
from blocks.estimation.model.manifold import steer
from blocks.estimation.selection.observation import Observation, Selection


def signatures_of(
    selection: Selection, sources: list[SourceEstimate], kept: tuple[int, ...] | None, elements: int
) -> Array:
    """Returns them as [source, element], with 0 for the elements that were not `kept`."""
    if len(sources) == 1:
        measured = selection.observation.principal[None]
    else:
        measured = _in_the_signal_subspace(selection.observation, sources)
    if kept is None:
        return measured
    signatures = np.zeros((len(sources), elements), complex)
    signatures[:, list(kept)] = measured
    return signatures


def _in_the_signal_subspace(observation: Observation, sources: list[SourceEstimate]) -> Array:
    """Returns each steering vector's projection on the correlation's principal eigenvectors.

    All that is measured of several sources' signatures is that they span those.
    """
    assert observation.full_weights
    subspace = observation.full_weights.eigenvectors[:, -len(sources) :]
    directions = np.array([source.direction for source in sources])
    steering, _ = steer(observation.space.manifold, directions)
    total_power = 1 + sum(source.snr for source in sources)
    amplitudes = [[math.sqrt(source.snr / total_power)] for source in sources]
    return np.asarray(steering.dot(subspace.conj()).dot(subspace.T) * amplitudes)
