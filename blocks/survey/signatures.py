"""Describes what each channel heard in one window, and tells whether two heard the same."""

from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, Floats

# One source looks a little different in its skirts, where it is weaker or comes and goes. Two on a
# circle of five differ by this much at about 5° apart.
_SAME_SOURCE_SHARE = 0.05
_OVER_NOISE = 4  # noise alone passes this in under one channel of 10,000, for three elements


class Signatures(NamedTuple):
    """The spatial signature of each channel, which is its arcsine-corrected pair covariances."""

    detected: Array
    pairs: Array
    """[channel, pair]: the complex covariances, scaled to unit length."""
    noise: Floats
    """The share of that length's square which is noise."""
    powers: Floats
    """The power of what the elements have in common, before the limiter."""

    @classmethod
    def of(
        cls, covariances: Floats, deviations: Floats, detected: Array, levels: Floats
    ) -> "Signatures":
        pairs = np.sin(np.pi / 2 * covariances).view(complex)
        lengths = np.maximum(np.linalg.norm(pairs, axis=1), 1e-100)
        # Scatter along the covariances themselves is keying, and no noise.
        swings = np.vecdot(deviations, covariances[:, None])
        variances = np.vecdot(deviations, deviations).sum(axis=1)
        variances -= np.vecdot(swings, swings) / (np.vecdot(covariances, covariances) + 1e-300)
        noise, powers = (
            variances * (np.pi / 2 / lengths) ** 2,
            levels * lengths / np.sqrt(pairs.shape[1]),
        )
        return cls(detected, pairs / lengths[:, None], noise, powers)

    def likeness(self, channels: Array | slice | int, others: Array | int) -> Floats:
        """Gives the cosine between signatures, as [channel, other]."""
        values = self.pairs.view(float)
        return np.asarray(np.inner(values[channels], values[others]))

    def tolerance(self, channels: Array | int, others: Array | int, share: float) -> Floats:
        """Gives how much of a channel another of the same source may leave unexplained."""
        noise = np.add.outer(self.noise[channels], self.noise[others])
        return np.asarray(share + _OVER_NOISE * noise)

    def alike(
        self, channels: Array | int, others: Array | int, share: float = _SAME_SOURCE_SHARE
    ) -> Array:
        likeness = self.likeness(channels, others)
        return np.asarray(
            (likeness > 0) & (1 - likeness**2 < self.tolerance(channels, others, share))
        )


def unexplained(signature: Array, others: Array, most: Floats | None = None) -> float:
    """Gives the share of `signature` that no mixture of the rows of `others` gives.

    Their weights lie between 0 and `most`. The one furthest outside is fixed at its limit in turn.
    """
    rest, basis = signature.view(float), np.ascontiguousarray(others).view(float).T
    limits = np.full(len(others), np.inf) if most is None else most
    while basis.shape[1]:
        weights = np.linalg.lstsq(basis, rest, rcond=1e-3)[0]
        allowed = weights.clip(0, limits)
        worst = int(np.abs(weights - allowed).argmax())
        if weights[worst] == allowed[worst]:
            return float(np.sum((rest - basis @ weights) ** 2))
        rest = rest - allowed[worst] * basis[:, worst]
        basis, limits = np.delete(basis, worst, axis=1), np.delete(limits, worst)
    return float(rest @ rest)
