"""Bounds the share of an emitter's channel that a neighbour, or a ghost, may hold."""

import math

import numpy as np
from scipy.special import stdtrit

from blocks.core.arrays import Array
from blocks.estimation.budget.terms import Interferer
from blocks.survey.signatures import Signatures

_MOST_SHARE = 0.75  # beyond it, the channel would have been the neighbour's


def interferer_in(own: Array, intruder: Array, most_share: float) -> Interferer:
    """A mixture's pairs are strong where its two sources agree, and weak where they differ."""
    turns, sizes = np.angle(intruder * own.conj()), np.abs(own) / np.abs(own).mean()
    agreement = np.cos(turns) - np.cos(turns).mean()
    spread, freedom, share = float(agreement @ agreement), len(own) - 2, most_share
    if freedom > 0 and spread > 0:
        slope = float(agreement @ sizes) / spread
        scatter = float(np.sum((sizes - 1 - slope * agreement) ** 2)) / freedom
        error = float(stdtrit(freedom, 0.975)) * math.sqrt(scatter / spread)
        share = min(share, max(0.0, slope) + error)
    return Interferer(turns, min(_MOST_SHARE, share))


def neighbours_of(heard: Signatures, channel: int, anchors: dict[int, int]) -> list[Interferer]:
    """A source in the next channel is no stronger in this one. `anchors` are each channel's."""
    return [
        interferer_in(
            heard.pairs[channel], heard.pairs[side], heard.powers[side] / heard.powers[channel]
        )
        for side in (channel - 1, channel + 1)
        if 0 <= side < len(heard.pairs) and heard.detected[side]
        if anchors.get(side, anchors[channel]) != anchors[channel] or not heard.alike(channel, side)
    ]
