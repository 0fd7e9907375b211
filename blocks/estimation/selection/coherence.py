"""Tells a source's moving echoes from other sources.

Over a window, the phase between two paths may turn so far that they seem independent. But it
hardly turns in a few milliseconds, whereas modulation soon scrambles that between two transmitters.
"""

import math

import numpy as np

from blocks.estimation.fit.scoring import Fit
from blocks.estimation.statistics.cells import Cells
from blocks.estimation.statistics.pairs import Pairs, hermitian
from blocks.sliding.schedule import SUB_WINDOWS

_PIECE_S = 2e-3  # so paths whose Doppler shifts differ by up to 70 Hz are coherent
_FEWEST_PIECES = 4  # a shorter window sees only a still echo
_COHERENT = 0.4  # of the squared coherence, which is 1 between paths and 0 between transmitters
_SIGMAS = 3.0  # by which it must stand out, since faint sources' coherence is mostly noise
_LEAST_TOGETHER = 0.2  # of the time: two that are seldom on together show no coherence


def echoes_in(fit: Fit, cells: Cells, pairs: Pairs, sample_rate_hz: float | None) -> int:
    """Returns how many of the fit's sources are coherent with a stronger one.

    `cells` and `pairs` are of the same elements and snapshots as the fit.
    """
    count = SUB_WINDOWS
    if sample_rate_hz:
        count = math.floor(np.ptp(cells.edges) / sample_rate_hz / _PIECE_S)
    count = min(count, len(cells.counts))
    if count < _FEWEST_PIECES or fit.hypothesis.sources >= pairs.elements:
        return 0
    signals = hermitian(np.sin(np.pi / 2 * cells.pooled(count).covariances(pairs)))
    incident = fit.prediction.incident[np.argsort(fit.snrs)].T
    powers = np.sum(np.abs(incident) ** 2, axis=1)
    signals += np.diag(powers / (1 + powers))
    unmixing = np.linalg.pinv(incident / np.sqrt(1 + powers)[:, None])
    between = unmixing @ signals @ unmixing.conj().T  # [piece, source, source]
    mean = between.mean(axis=0)  # which a still echo, or any misfit, would give too
    turning = between - mean
    # Neighbouring pieces share no noise, so their products have no bias.
    products = (turning[1:] * turning[:-1].conj()).real
    squared = products.mean(axis=0)
    own = between.diagonal(axis1=1, axis2=2).real
    both = own[1:].T @ own[:-1] / (count - 1)
    least = _LEAST_TOGETHER * np.abs(np.outer(mean.diagonal(), mean.diagonal()))
    are_coherent = squared > _COHERENT * np.maximum((both + both.T) / 2 - np.abs(mean) ** 2, least)
    are_coherent &= squared > _SIGMAS * products.std(axis=0) / math.sqrt(count - 1)
    return int(np.triu(are_coherent, 1).any(axis=1).sum())
