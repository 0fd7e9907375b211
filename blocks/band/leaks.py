"""How far a neighbour, or a ghost, may have pulled an emitter's bearing."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from blocks.band.signatures import Signatures
from blocks.estimation.pairs import pair_elements
from blocks.theory.geometry import Array, Floats

_ALIKE = 0.9
_MOST_SHARE = 0.75  # beyond it, the channel would have been the neighbour's


class Leak(NamedTuple):
    turns: Array
    """[pair]: the phase of the intruder's covariances, against the channel's."""
    share: float
    """Of the channel's power, at most."""
    is_product: bool = False
    """Of the limiter."""

    def is_like(self, turns: Floats) -> bool:
        return float(np.cos(turns - self.turns).mean()) > _ALIKE

    def pull(self, slopes: Floats) -> float:
        """In the coordinate whose element phases have these slopes."""
        later, earlier = pair_elements(len(slopes))
        apart = slopes[later] - slopes[earlier]
        along = abs(float(apart @ np.sin(self.turns))) / max(float(apart @ apart), 1e-300)
        return along * self.share / (1 - self.share)


def leak_into(own: Array, intruder: Array, most_share: float) -> Leak:
    """A mixture's pairs are strong where its two sources agree, and weak where they differ."""
    turns, sizes = np.angle(intruder * own.conj()), np.abs(own) / np.abs(own).mean()
    agreement = np.cos(turns) - np.cos(turns).mean()
    spread, freedom, share = float(agreement @ agreement), len(own) - 2, most_share
    if freedom > 0 and spread > 0:
        slope = float(agreement @ sizes) / spread
        scatter = float(np.sum((sizes - 1 - slope * agreement) ** 2)) / freedom
        doubt = float(stdtrit(freedom, 0.975)) * math.sqrt(scatter / spread)
        share = min(share, max(0.0, slope) + doubt)
    return Leak(turns, min(_MOST_SHARE, share))


def leaks_from_beside(heard: Signatures, anchor: int) -> list[Leak]:
    """A source in the next channel is no stronger in this one."""
    return [
        leak_into(heard.pairs[anchor], heard.pairs[side], heard.powers[side] / heard.powers[anchor])
        for side in (anchor - 1, anchor + 1)
        if 0 <= side < len(heard.pairs) and heard.detected[side] and not heard.alike(anchor, side)
    ]
