"""Bounds the share of an emitter's channel that a neighbour, or a ghost, may hold."""

import math

import numpy as np
from scipy.special import stdtrit

from blocks.core.arrays import Array
from blocks.core.channel_plan import Interferer
from blocks.core.channel_signatures import ChannelSignatures

_MOST_SHARE = 0.75  # beyond it, the channel would have been the neighbour's


def interferer_in(pairs: Array, intruder: Array, most_share: float) -> Interferer:
    """Returns the intruder, with the most of the channel's `pairs` that it can be.

    A mixture's pairs are strong where its two sources agree in phase, and weak where they differ:
    |pair| ∝ 1 + share × cos(difference). The share is the upper 95% limit of that line's slope.
    """
    differences_rad = np.angle(intruder * pairs.conj())
    sizes = np.abs(pairs) / np.abs(pairs).mean()
    agreement = np.cos(differences_rad) - np.cos(differences_rad).mean()
    spread = float(agreement @ agreement)
    freedom = len(pairs) - 2
    share = min(most_share, _MOST_SHARE)
    if freedom > 0 and spread > 0:
        slope = float(agreement @ sizes) / spread
        variance = float(np.sum((sizes - 1 - slope * agreement) ** 2)) / freedom
        error = float(stdtrit(freedom, 0.975)) * math.sqrt(variance / spread)
        share = min(share, max(0.0, slope) + error)
    return Interferer(differences_rad, float(share))


def neighbours_of(
    signatures: ChannelSignatures, channel: int, anchor_of: dict[int, int]
) -> list[Interferer]:
    """Returns the other sources in the next channels, which are no stronger in this one."""
    interferers = []
    for side in (channel - 1, channel + 1):
        if not (0 <= side < len(signatures.pairs) and signatures.detected[side]):
            continue
        is_anothers = side in anchor_of and anchor_of[side] != anchor_of[channel]
        if is_anothers or not signatures.alike(channel, side):
            share = signatures.powers[side] / signatures.powers[channel]
            interferers.append(
                interferer_in(signatures.pairs[channel], signatures.pairs[side], share)
            )
    return interferers
