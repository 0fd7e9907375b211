"""The two F ratios, for P equal parts. In noise each is near 1."""

import numpy as np

from blocks.core.arrays import Floats
from blocks.estimation.plain.models import observed


def window_ratio(z: Floats, contrasts: Floats) -> float:
    """Divides the window's power by the parts' scatter, less that along the window's own mean."""
    P, mean = contrasts.shape[1], observed(z)
    parts = np.array([observed(part) for part in np.hsplit(z, P)])
    scatter = contrasts @ (parts - mean) / np.sqrt(P * (P - 1))
    across = np.sum(scatter**2) - np.sum((scatter @ mean) ** 2) / (mean @ mean)
    return float(mean @ mean / len(mean) / (across / (len(mean) - 1)))


def burst_ratio(z: Floats, P: int) -> float:
    """Divides the most power in one part, or in two neighbours, by the mean of the others."""
    parts = np.array([observed(part) for part in np.hsplit(z, P)])
    places = [[p] for p in range(P)] + [[p, p + 1] for p in range(P - 1)]

    def ratio(on: list[int]) -> float:
        others = np.sum(np.delete(parts, on, axis=0) ** 2, axis=1).mean()
        return float(np.sum(parts[on].sum(axis=0) ** 2) / len(on) / others)

    return max(map(ratio, places))
