"""The table's nodes in the form that kernels read, and how a source finds those nearest to it.

Nodes lie on levels of SNR, and evenly in the coordinate along each level. They are numbered level
after level. A lookup that meets an unsolved node names it, for `table.py` to solve.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from blocks.core.arrays import Array, Indices, Vector
from blocks.estimation.model.manifold import Manifold, squared_slopes
from blocks.estimation.weights.weights import TABLED_ROWS, TabledBeta
from blocks.kernels.jit import helper, kernel, lean_kernel

LEVELS_PER_DECADE = 6
"""Between levels the bound is tested to 2%, or to 5% above 10 dB."""
LEVELS = 40
"""They end at 25 dB. Above it, nodes would have to be ever closer and dearer."""
_LOWEST_DECADE = -4  # below −40 dB, the information falls as SNR²
NO_NODE = -1
"""Stands for the missing node where none is, and for the slot of a node that has none."""

Betas = Annotated[Array, "complex64[:, :, ::1]"]
"""[node, coordinate/amplitude, pair]."""


class Nodes(NamedTuple):
    """Its arrays fill as nodes are solved."""

    steps: Vector
    """[level]: from node to node, in the table's own coordinate."""
    origins: Indices
    """[level]: the number of the node at 0."""
    reach: float
    """How far the coordinate goes on either side of 0."""
    period: float
    """That with which the table repeats, or 0 if it does not."""
    is_mirrored: bool
    """Whether its negative half is the mirror image of the other."""
    line_span_rad: float
    """The span of a line, by which another wavelength's coordinate is scaled. Else it is 0."""
    log_information: Vector
    """[node]: for phase slopes whose squares sum to 1. It is NaN until the node is solved."""
    slots: Indices
    """[node]: where `betas` has its weights. A large array's do not all fit."""
    betas: Betas


def snr_of(level: int) -> float:
    return float(10 ** (level / LEVELS_PER_DECADE + _LOWEST_DECADE))


HIGHEST_SNR = snr_of(LEVELS - 1)


@kernel
def nearest_beta(
    nodes: Nodes, manifold: Manifold, coordinate: float, snr: float
) -> tuple[TabledBeta, int]:
    """Returns the nearest node's β for the coordinate and for the amplitude, and any missing node.

    Each row has a norm of 1. Each pair's phase is taken out, for `weights.gram_of` to put back
    that of the source itself.
    """
    position = _position(nodes, manifold, coordinate)
    is_mirror_image = nodes.is_mirrored and position < 0
    level = round(_level_of(snr))
    node = nodes.origins[level] + round(
        (-position if is_mirror_image else position) / nodes.steps[level]
    )
    slot = nodes.slots[node]
    beta = np.empty((TABLED_ROWS, nodes.betas.shape[2]), np.complex64)
    if slot == NO_NODE:
        return beta, node
    for row in range(len(beta)):
        for pair in range(len(beta[row])):
            weight = nodes.betas[slot, row, pair]
            beta[row, pair] = weight.conjugate() if is_mirror_image else weight
    return beta, NO_NODE


@lean_kernel
def information_at(
    nodes: Nodes, manifold: Manifold, direction: Vector, snr: float
) -> tuple[float, int]:
    """Returns one snapshot's pessimistic information on the coordinate, and any missing node.

    Its logarithm is interpolated among the four nearest nodes. Above the table's SNRs it is that of
    the highest, and below them it falls as SNR².
    """
    position = _position(nodes, manifold, direction[0])
    if nodes.is_mirrored:
        position = abs(position)
    level = _level_of(snr)
    below = min(math.floor(level), LEVELS - 2)
    logarithm = 0.0
    for its_level in (below, below + 1):
        index = position / nodes.steps[its_level]
        for its_index in (math.floor(index), math.floor(index) + 1):
            node = nodes.origins[its_level] + its_index
            if math.isnan(nodes.log_information[node]):
                return 0.0, node
            weight = (1 - abs(level - its_level)) * (1 - abs(index - its_index))
            logarithm += weight * nodes.log_information[node]
    below_the_table = min(1.0, snr / 10.0**_LOWEST_DECADE) ** 2
    information = math.exp(logarithm) * below_the_table * squared_slopes(manifold, direction)
    return max(1e-30, information), NO_NODE


@kernel
def store(
    nodes: Nodes, first: int, log_information: Vector, betas: Betas, owners: Indices, slot: int
) -> None:
    """Stores the nodes from `first` on, with any `betas` from that `slot` on.

    `owners` has the node in each slot. No other thread runs meanwhile, so none sees half a node.
    """
    for n in range(len(log_information)):
        nodes.log_information[first + n] = log_information[n]
    for n in range(len(betas)):
        place = (slot + n) % len(owners)
        if owners[place] != NO_NODE:
            nodes.slots[owners[place]] = NO_NODE
        owners[place] = first + n
        nodes.slots[first + n] = place
        for row in range(betas.shape[1]):
            for pair in range(betas.shape[2]):
                nodes.betas[place, row, pair] = betas[n, row, pair]


@helper
def _level_of(snr: float) -> float:
    return min(LEVELS - 1.0, max(0.0, LEVELS_PER_DECADE * (math.log10(snr) - _LOWEST_DECADE)))


@helper
def _position(nodes: Nodes, manifold: Manifold, coordinate: float) -> float:
    """Returns the table's own coordinate."""
    if nodes.line_span_rad:
        lowest = highest = manifold.wavenumbers[0, 0]
        for k in range(manifold.wavenumbers.shape[1]):
            lowest = min(lowest, manifold.wavenumbers[0, k])
            highest = max(highest, manifold.wavenumbers[0, k])
        coordinate *= (highest - lowest) / nodes.line_span_rad
    if nodes.period:
        coordinate -= nodes.period * round(coordinate / nodes.period)
    return min(nodes.reach, max(-nodes.reach, coordinate))
